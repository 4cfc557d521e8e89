"""Radial kernels and integral forms in UFL's algebra and in problems, and their bad input."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pointwise import COMPLEX, irregular, same, whole
from support import dense, function, global_vector, jittered_mesh, p1, scalar, unit_mesh
from ufl import dx, inner

import dolfinx_frac as frac

pytestmark = [pytest.mark.parallel, pytest.mark.complex]
UNIT = 0.6 + 0.8j if COMPLEX else 1.0


def lopsided(x, y):
    return UNIT * np.exp(x[0] - 2 * y[0]) + x[0] * y[0]


FORMS = {
    "radial": lambda u, v: frac.NonlocalForm(u, v, CONE, exterior=OUTSIDE),
    "integral": lambda u, v: frac.IntegralForm(u, v, lopsided),
    "convolution": lambda u, v: frac.IntegralForm(u, v, WAVE),
}
CONE, OUTSIDE = frac.RadialKernel(lambda r: 1 - 4 * r, horizon=0.25), frac.Exterior()
WAVE = frac.RadialKernel(lambda r: UNIT * np.cos(5 * r) + r, singularity=0.5)


@pytest.mark.parametrize("kernel", [CONE, lambda x, y: np.exp(x[0] - 2 * y[0])])
def test_the_parts_of_an_integral_form_add_up(kernel):
    _, u, v = p1(jittered_mesh(1, 60))
    a = frac.IntegralForm(u, v, kernel)
    parts = frac.assemble_parts(a)
    same(sum(map(frac.to_dense, (parts.B, parts.K, parts.M))), dense(a))
    assert "total" in str(parts)


@pytest.mark.parametrize("name", FORMS)
def test_algebra(name):
    (V, u, v), form = p1(jittered_mesh(1, 60)), FORMS[name]
    A, f, g = dense(form(u, v)), irregular(V, 1), irregular(V, 2)
    same(dense(ufl.adjoint(form(u, v))), A.conj().T)
    same(global_vector(ufl.action(form(u, v), f)), A @ whole(f))
    same(global_vector(ufl.rhs(form(u - 2 * f, v))), 2 * A @ whole(f))
    same(dense(frac.derivative(form(f, v), f)), A)
    same(frac.to_dense(frac.assemble_matrix(form(u, v), kind="aij")), A, 1e-6)
    assert scalar(form(f, g)) == pytest.approx(whole(g).conj() @ A @ whole(f), 1e-10)
    W = fem.functionspace(V.mesh, ("Lagrange", 1, (2,)))
    same(dense(form(ufl.TrialFunction(W), ufl.TestFunction(W))), np.kron(A, np.eye(2)))


def test_a_fredholm_equation_of_the_second_kind():
    """u = exp(2 x) integrates to exp(x) + x (e² + 1) / 4 against this kernel."""
    V = fem.functionspace(unit_mesh(1, 40), ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
    f = ufl.exp(2 * x) - 3 * (UNIT * ufl.exp(x) + x * (math.e**2 + 1) / 4)
    a = inner(u, v) * dx - 3 * frac.IntegralForm(u, v, lopsided, tol=1e-6)
    uh = frac.LinearProblem(a, inner(f, v) * dx).solve()
    same(whole(uh), whole(function(V, lambda x: np.exp(2 * x[0]))), 1e-5)


def test_a_nonlinear_problem_with_a_convolution():
    V, _, v = p1(unit_mesh(1, 30))
    u, mean = function(V, lambda x: 1 + x[0]), frac.RadialKernel(2.0)
    F = inner(u * u - 8, v) * dx + frac.IntegralForm(u, v, mean)
    frac.NonlinearProblem(F, u).solve()
    np.testing.assert_allclose(u.x.array, 2.0, rtol=1e-4)


def radial(profile, **options):
    return lambda u, v: frac.NonlocalForm(u, v, frac.RadialKernel(profile, **options))


def integral(kernel):
    return lambda u, v: frac.IntegralForm(u, v, kernel)


def fractional(exterior=None, **options):
    def form(u, v):
        return frac.NonlocalForm(u, v, frac.FractionalKernel(0.3, **options), exterior=exterior)

    return form


@pytest.mark.parametrize(
    ("form", "error", "message"),
    [
        (radial(lambda r: 0.5 - r), ValueError, "positive or zero.*horizon="),
        (radial(-1.0), ValueError, "positive or zero"),
        (radial(lambda r: np.sqrt(0.5 - r)), ValueError, "finite, but it is nan"),
        (radial(lambda r: 1.0 if r < 0.5 else 0.0), TypeError, "np.where in place of if"),
        (radial(lambda r: math.exp(-r)), TypeError, "It is given arrays"),
        (radial(lambda r: np.exp(-r).sum()), ValueError, "one number for each distance"),
        (radial(lambda r: 0 * r), ValueError, "zero at all distances"),
        (radial("cone"), TypeError, "a number or a callable of r"),
        (radial(1.0, singularity=3.0), ValueError, "too singular.*d \\+ 2"),
        (radial(lambda r: r**-2.5, singularity=1.0), ValueError, "grows like r\\^-2.5"),
        (fractional(profile=lambda r: r), TypeError, "profile\\(r, s\\)"),
        (fractional(profile=2.0), TypeError, "belongs in kappa"),
        (fractional(profile=lambda r, s: np.cos(9 * r)), ValueError, "positive or zero"),
        (fractional(profile=lambda r, s: r**-1.5), ValueError, "singular"),
        (fractional(OUTSIDE, weight=lambda x, y: 1 + x[0] * y[0]), NotImplementedError, "collar"),
        (fractional(OUTSIDE, profile=lambda r, s: 1 + r), ValueError, "decays too slowly"),
        (integral(frac.RadialKernel(1.0, singularity=1.0)), ValueError, "too singular"),
        (integral(frac.FractionalKernel(0.3)), TypeError, "RadialKernel or a callable"),
        (integral(lambda x, y: np.log(x[0] - y[0])), ValueError, "finite"),
        (integral(lambda x, y: math.exp(x[0] * y[0])), TypeError, "arrays"),
    ],
)
def test_bad_kernels(form, error, message):
    _, u, v = p1(unit_mesh(1, 12))
    with pytest.raises(error, match=message):
        frac.assemble_matrix(form(u, v))


def test_a_noisy_profile_gets_a_warning():
    _, u, v = p1(unit_mesh(1, 12))
    with pytest.warns(frac.AccuracyWarning) as record:
        frac.assemble_matrix(radial(lambda r: 1 + abs(np.sin(60 * r)))(u, v))
    assert any("profile has many kinks" in str(warning.message) for warning in record)


def test_gradients_that_are_refused_by_name():
    V = p1(unit_mesh(1, 12))[0]
    u, m = function(V, lambda x: x[0]), function(V, lambda x: 0.3 + 0.1 * x[0])
    shaped = frac.FractionalKernel(m, profile=lambda r, s: np.exp(-s * r))
    cut = frac.FractionalKernel(0.2, m, horizon=0.5)
    for name, form in {
        "IntegralForm": frac.IntegralForm(u, u, frac.RadialKernel(1.0, kappa=m)),
        "in s of a kernel with a profile": frac.NonlocalForm(u, u, shaped),
        "that has an Exterior": frac.NonlocalForm(u, u, cut, exterior=frac.Exterior(kappa=1.0)),
    }.items():
        with pytest.raises(NotImplementedError, match=name):
            frac.assemble_vector(frac.derivative(form, m))
