"""∫∫ k(x, y) u(y) v(x) against dense matrices and closed forms, as an operator on L²."""

import math
import warnings

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from kernels.profiles import CASES, smooth
from reference.radial import box_energy
from reference.two_point import dense_two_point_matrix
from scipy.optimize import brentq
from support import (
    WORLD,
    dense,
    function,
    jittered_mesh,
    order,
    p1,
    reference_matrix,
    scalar,
    unit_mesh,
)

import dolfinx_frac as frac
from dolfinx_frac._operator import audit

pytestmark = pytest.mark.parallel

RADIAL = {name: CASES[name] for name in ("constant", "cone", "ring", "gaussian", "bessel")}
RADIAL["weakly singular"] = smooth(lambda r: 1 + 0 * r, excess=-0.15)
RADIAL["wave"] = smooth(lambda r: np.cos(14 * r), excess=-0.8)

SMOOTH = {
    "gaussian": lambda x, y: np.exp(-20 * ((x - y) ** 2).sum(axis=0)),
    "skew": lambda x, y: np.sin(4 * (x[0] - y[0]) + x[1] - y[1]),
    "neither": lambda x, y: np.cos(5 * x[0] * y[0] + x[1]) / (1 + 3 * y[0] ** 2 + y[2]),
    "ridge": lambda x, y: np.exp(-60 * (x[0] + y[0] - 1) ** 2),
    "oscillating": lambda x, y: np.cos(30 * (x * y).sum(axis=0)),
}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def check(V, kernel, exact, tols):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    inverse = np.linalg.inv(np.linalg.cholesky(dense(u * v * ufl.dx)))
    for tol in tols:
        A = dense(frac.IntegralForm(u, v, kernel, tol=tol))
        error, size = (np.linalg.norm(inverse @ B @ inverse.T, 2) for B in (A - exact, exact))
        assert error <= tol * size


@pytest.mark.parametrize("name", RADIAL)
def test_radial_kernels_on_an_interval(name):
    V = p1(jittered_mesh(1, 120))[0]
    check(V, RADIAL[name].kernel(1), RADIAL[name].matrix(V, plain=True), (1e-2, 1e-4, 1e-5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "n", "element", "name"),
    [
        (1, 60, ("DG", 0), "weakly singular"),
        (1, 40, ("DG", 1), "cone"),
        (1, 30, ("Lagrange", 3), "bessel"),
        (2, 5, ("Lagrange", 1), "weakly singular"),
        (2, 4, ("DG", 0), "constant"),
        (2, 3, ("Lagrange", 2), "wave"),
    ],
)
def test_radial_kernels_with_other_elements_and_a_factor(dim, n, element, name):
    V = fem.functionspace(jittered_mesh(dim, n), element)
    kappa = order(V.mesh, "random")
    kappa.x.array[:] += 0.3
    exact = RADIAL[name].matrix(V, kappa, plain=True)
    check(V, RADIAL[name].kernel(dim, kappa=kappa), exact, (1e-4,))


@pytest.mark.parametrize(
    ("dim", "n", "name"),
    [(2, 30, "wave"), slow(2, 30, "cone"), slow(3, 4, "weakly singular"), slow(3, 4, "gaussian")],
)
def test_affine_functions_with_no_mesh(dim, n, name):
    u = function(p1(jittered_mesh(dim, n))[0], lambda x: x[0] + 0.5 * x[1] - 0.3 * x[2])
    case, tol = RADIAL[name], 1e-3 if dim == 3 else 1e-4
    exact = box_energy(dim, case.singularity(dim), case.branches, plain=True)
    assert scalar(frac.IntegralForm(u, u, case.kernel(dim), tol=tol)) == pytest.approx(exact, tol)


@pytest.mark.parametrize(
    ("dim", "n", "element", "name", "tols"),
    [
        *[(1, 200, ("Lagrange", 1), name, (1e-2, 1e-4, 1e-5)) for name in SMOOTH],
        (2, 20, ("Lagrange", 1), "neither", (1e-4,)),
        slow(2, 20, ("Lagrange", 1), "oscillating", (1e-4,)),
        slow(2, 12, ("DG", 0), "gaussian", (1e-4,)),
        slow(2, 10, ("Lagrange", 2), "skew", (1e-4,)),
        slow(3, 4, ("Lagrange", 1), "neither", (1e-3,)),
    ],
)
def test_smooth_callables(dim, n, element, name, tols):
    V, degree = fem.functionspace(jittered_mesh(dim, n), element), (12, 8, 5)[dim - 1]
    exact = reference_matrix(V, SMOOTH[name], degree, dense_two_point_matrix)
    check(V, SMOOTH[name], exact, tols)


@pytest.mark.slow
def test_a_smooth_callable_passes_its_first_audit_on_a_deep_tree(monkeypatch):
    """A second try would cost the flat time per unknown; here it would be a warning."""
    monkeypatch.setattr(audit, "_DENSITIES", audit._DENSITIES[:1])
    one = function(p1(jittered_mesh(2, 70))[0], lambda x: 1 + 0 * x[0])

    def kernel(x, y):
        return np.exp(-16 * ((x - y) ** 2).sum(axis=0)) * (1 + x[0])

    with warnings.catch_warnings(action="error"):
        value = scalar(frac.IntegralForm(one, one, kernel))
    line = np.sqrt(np.pi) * math.erf(4) / 4 - (1 - np.exp(-16)) / 16
    assert value == pytest.approx(1.5 * line**2, 1e-4)


@pytest.mark.parametrize(
    "kernel",
    [frac.RadialKernel(lambda r: np.exp(-3 * r)), lambda x, y: np.exp(-3 * abs(x[0] - y[0]))],
    ids=["radial", "callable"],
)
def test_eigenvalues_of_the_exponential_covariance(kernel):
    """They are 6 / (9 + ω²), where ω = k π + 2 atan(3 / ω)."""
    _, u, v = p1(unit_mesh(1, 150))
    A, M = dense(frac.IntegralForm(u, v, kernel, tol=1e-6)), dense(u * v * ufl.dx)
    roots = [brentq(lambda w, k=k: k * np.pi + 2 * np.arctan(3 / w) - w, 0.1, 20) for k in range(4)]
    found = scipy.linalg.eigvalsh(A, M)[:-5:-1]
    np.testing.assert_allclose(found, 6 / (9 + np.square(roots)), atol=1e-6 * found[0], rtol=0)


@pytest.mark.parametrize(
    ("dim", "n", "kernel", "message"),
    [
        (1, 50 * WORLD.size, lambda x, y: 1.0 * (y[0] < x[0]), "kink or a jump"),
        (1, 50 * WORLD.size, lambda x, y: abs(x[0] + y[0] - 0.77), "changes too much"),
        (1, 50 * WORLD.size, lambda x, y: np.cos(4000 * x[0] * y[0]), "changes too much"),
        slow(2, 24, lambda x, y: 1.0 * (y[0] < x[0]), "too rough"),
    ],
    ids=["Volterra", "kink", "unresolved", "far field"],
)
def test_a_rough_callable_gets_a_warning(dim, n, kernel, message):
    _, u, v = p1(unit_mesh(dim, n))
    with pytest.warns(frac.AccuracyWarning) as record:
        dense(frac.IntegralForm(u, v, kernel))
    assert any(message in str(warning.message) for warning in record)
