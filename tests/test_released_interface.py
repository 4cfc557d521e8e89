"""The interface of release 0.1.0, frozen. Later releases may add to this file, but not edit it."""

import inspect

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_frac as frac

SIGNATURES = {
    "Exterior": lambda s=None, kappa=None: None,
    "FractionalKernel": lambda s, kappa=1.0, *, horizon=None, tempering=0.0, weight=None: None,
    "LinearProblem": (
        lambda a, L, *, bcs=None, u=None, petsc_options=None, petsc_options_prefix=None: None
    ),
    "LinearProblem.solve": lambda self: None,
    "NonlinearProblem": (
        lambda F, u, *, bcs=None, J=None, petsc_options=None, petsc_options_prefix=None: None
    ),
    "NonlinearProblem.solve": lambda self: None,
    "NonlocalForm": lambda u, v, kernel, *, exterior=None, tol=1e-4, overrides=None: None,
    "Parts": lambda B, K, M, seconds, nbytes: None,
    "Preconditioner": lambda: None,
    "Preconditioner.apply": lambda self, _, x, y: None,
    "Preconditioner.setUp": lambda self, pc: None,
    "Preconditioner.view": lambda self, _, viewer: None,
    "apply_lifting": lambda b, a, bcs, x0=None, alpha=1.0: None,
    "assemble_matrix": lambda a, bcs=(), diag=1.0: None,
    "assemble_parts": lambda a, bcs=(): None,
    "assemble_scalar": lambda M: None,
    "assemble_vector": lambda b, L=None: None,
    "derivative": lambda form, coefficient, argument=None: None,
    "fractional_laplacian": lambda u, v, s, *, exterior_s=None, tol=1e-4: None,
    "plot_blocks": lambda a, bcs=(), ax=None: None,
    "to_dense": lambda A: None,
    "volume_constraint": lambda value, cells, V: None,
}
OVERRIDES = {
    "quadrature_tol": 1e-4,
    "compression_tol": 1e-4,
    "leaf_size": 8,
    "admissibility": 1.0,
    "single_precision": True,
}


@pytest.fixture
def arguments():
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 8), ("Lagrange", 1))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def test_names():
    assert {name.split(".")[0] for name in SIGNATURES} | {"AccuracyWarning"} <= set(frac.__all__)
    assert issubclass(frac.AccuracyWarning, UserWarning) and isinstance(frac.__version__, str)
    for name in SIGNATURES:
        assert inspect.isclass(getattr(frac, name.split(".")[0])) == name[0].isupper()


@pytest.mark.parametrize("name", SIGNATURES)
def test_signature(name):
    """Each argument keeps its name, kind, place and default; a new one is optional."""
    now = frac
    for part in name.split("."):
        now = getattr(now, part)
    old, new = (inspect.signature(each).parameters for each in (SIGNATURES[name], now))
    for place, parameter in enumerate(old.values()):
        assert new[parameter.name].kind == parameter.kind
        assert parameter.default in (parameter.empty, new[parameter.name].default)
        assert parameter.kind == parameter.KEYWORD_ONLY or list(new)[place] == parameter.name
    assert [key for key in new if key in old] == list(old)
    for added in (new[key] for key in new if key not in old):
        variadic = added.kind in (added.VAR_POSITIONAL, added.VAR_KEYWORD)
        assert variadic or added.default is not added.empty


def test_the_arguments_of_kernels_and_exteriors_are_attributes():
    kernel = {"s": 0.3, "kappa": 2.0, "horizon": 0.5, "tempering": 1.5, "weight": lambda x, y: 1.0}
    for kind, values in [(frac.FractionalKernel, kernel), (frac.Exterior, {"s": 0.2, "kappa": 3})]:
        made = kind(**values)
        for name, value in values.items():
            assert getattr(made, name) == value
            setattr(made, name, value)


def test_forms_are_closed_under_their_operators(arguments):
    _, u, v = arguments
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.3), overrides=OVERRIDES)
    m = u * v * ufl.dx
    A, M = (frac.to_dense(frac.assemble_matrix(form)) for form in (a, m))
    forms = [a + m, m + a, a - m, m - a, -a, 2 * a, a * 2, a / 2, sum([a, a])]
    matrices = [A + M, M + A, A - M, M - A, -A, 2 * A, 2 * A, A / 2, 2 * A]
    for form, matrix in zip(forms, matrices, strict=True):
        assert isinstance(form, frac.NonlocalForm)
        assert np.allclose(frac.to_dense(frac.assemble_matrix(form)), matrix, 1e-10, 1e-12)
    assert isinstance(frac.fractional_laplacian(u, v, 0.3), frac.NonlocalForm)


def test_attributes_of_parts(arguments):
    parts = frac.assemble_parts(frac.fractional_laplacian(*arguments[1:], 0.3))
    assert isinstance(parts, frac.Parts)
    for name in "BKM":
        assert isinstance(getattr(parts, name), PETSc.Mat) and name in str(parts)
        assert parts.seconds[name] >= 0 and parts.nbytes[name] > 0


def test_attributes_of_problems(arguments):
    V, u, v = arguments
    w, L = fem.Function(V), v * ufl.dx
    linear = frac.LinearProblem(frac.fractional_laplacian(u, v, 0.3), L)
    newton = frac.NonlinearProblem(frac.fractional_laplacian(w, v, 0.3) - L, w)
    for problem, solver in [(linear, PETSc.KSP), (newton, PETSc.SNES)]:
        assert problem.solve() is problem.u and isinstance(problem.u, fem.Function)
        assert isinstance(problem.solver, solver)
        assert isinstance(problem.A, PETSc.Mat) and isinstance(problem.b, PETSc.Vec)
    assert newton.u is w
