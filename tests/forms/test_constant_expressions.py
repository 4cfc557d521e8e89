"""Expressions in Constants have the values that DOLFINx gives them, wherever they stand."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import dense, p1, unit_mesh

import dolfinx_frac as frac
from dolfinx_frac._cells.constants import evaluate

pytestmark = pytest.mark.complex

COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"


@pytest.fixture
def line():
    V, u, v = p1(unit_mesh(1, 10))
    return u, v, fem.Constant(V.mesh, PETSc.ScalarType(0))


def sinc(t):
    return ufl.conditional(ufl.real(t) > 0, ufl.sin(t) / t, 1)


def test_values_are_those_of_compiled_code():
    msh = unit_mesh(1, 1, MPI.COMM_SELF)
    t, pair = fem.Constant(msh, 0.0), fem.Constant(msh, np.array([0.3, -2.0]))
    c, w = pair[0], ufl.variable(t)
    functions = ufl.sqrt, ufl.exp, ufl.ln, ufl.cos, ufl.sin, ufl.tan, ufl.cosh, ufl.sinh, ufl.tanh
    functions += ufl.acos, ufl.asin, ufl.atan, ufl.erf, abs
    expressions = [
        *(function(c) for function in functions),
        *(ufl.conditional(test(t, c), 2, 3) for test in (ufl.lt, ufl.le, ufl.gt, ufl.ge, ufl.eq)),
        ufl.conditional(t > 0, ufl.sin(t) / t, 1),
        ufl.conditional(t > 0, ufl.ln(t), ufl.conditional(ufl.ne(t, 0), ufl.sqrt(-t), 4)),
        ufl.conditional(ufl.And(t > 0, 1 / t > 1), 5, 6),
        ufl.conditional(ufl.Or(ufl.Not(t > 0), t**-2 > 1), 5, 6),
        ufl.conditional(t > 0, pair / t, pair)[1],
        ufl.exp(-1 / t**2),
        ufl.min_value(1 / t, 7) + ufl.max_value(c, t),
        ufl.atan2(c, t) + ufl.sign(t) + ufl.bessel_J(1, c) + ufl.bessel_Y(0, c),
        ufl.det(ufl.outer(pair, pair) + ufl.Identity(2)) + ufl.dot(pair, pair),
        ufl.diff(ufl.conditional(w > 0, ufl.sin(w) / w, 1 + 3 * w), w),
    ]
    compiled = fem.Expression(ufl.as_vector(expressions), np.zeros((1, 1)), dtype=np.float64)
    for t.value in (0.0, 0.5, -2.0):
        right = compiled.eval(msh, np.zeros(1, np.int32)).ravel()
        assert [evaluate(each) for each in expressions] == pytest.approx(right, 1e-13)


@pytest.mark.parallel
def test_guarded_factor(line):
    u, v, t = line
    kernel = frac.FractionalKernel(0.6)
    a = frac.NonlocalForm(u, v, kernel)
    forms = sinc(t) * a, a / (1 / sinc(t)), frac.NonlocalForm(sinc(t) * u, v, kernel)
    for t.value in (0.0, 2.0):
        for form in forms:
            assert dense(form) == pytest.approx(np.sinc(t.value / np.pi) * dense(a))


@pytest.mark.parametrize("name", ["s", "kappa", "horizon", "tempering", "exterior"])
def test_guarded_parameter(line, name):
    u, v, t = line

    def form(value):
        if name == "exterior":
            outside = frac.Exterior(value, value)
            return frac.NonlocalForm(u, v, frac.FractionalKernel(0.3), exterior=outside)
        return frac.NonlocalForm(u, v, frac.FractionalKernel(**{"s": 0.3, name: value}))

    assert dense(form(0.4 * sinc(t))) == pytest.approx(dense(form(0.4)))
    with pytest.raises(ValueError, match="(?i)nan"):
        dense(form(0.4 * ufl.sin(t) / t))


def test_unguarded_factor(line):
    u, v, t = line
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.6))
    for factor in (1 / t, ufl.sin(t) / t, ufl.ln(t)):
        with pytest.raises(ValueError, match="scale must be finite"):
            dense(factor * a)
    with pytest.raises(ValueError, match="diag must be finite"):
        frac.assemble_matrix(a, diag=1 / t)


def test_root_of_a_negative_number(line):
    t = line[2]
    root = evaluate(ufl.sqrt(t - 4))
    assert root == 2j if COMPLEX else np.isnan(root)
