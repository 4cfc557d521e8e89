"""One-sided kernels against an independent dense matrix, closed forms and PyNucleus."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from meshes import unit_ball, zero_on_boundary
from output import gathered
from reference import dense_horizon_matrix, dense_one_sided_matrix
from scipy.special import gamma, hyp1f1, hyp2f1
from support import (
    SMALL_LEAVES,
    WORLD,
    dense,
    fixed_dofs,
    function,
    jittered_mesh,
    order,
    p1,
    reference_matrix,
    unit_mesh,
)

import dolfinx_frac as frac

pytestmark = pytest.mark.parallel


def gentle(x):
    return 0.55 + 0.3 * np.sin(2 * x[0] + x[1] - x[2])


def low(x):
    return 0.25 + 0.2 * np.sin(3 * x[0] + x[1])


def wide(x):
    return 0.5 + 0.42 * np.sin(4 * x[0] + 2 * x[1])


def wavy(x):
    return np.exp(np.sin(3 * x[0] - 2 * x[1]))


def step(msh, left, right):
    values = fem.Function(fem.functionspace(msh, ("DG", 0)))
    values.interpolate(lambda x: np.where(x[0] < 0.5, left, right))
    return values


def form(V, kernel, **options):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return frac.NonlocalForm(u, v, kernel, overrides=SMALL_LEAVES, **options)


def error(computed, exact, energy):
    """Return the largest |v'(computed - exact)u| / (|u| |v|*), as docs/accuracy.md defines it."""
    inverse = np.linalg.inv(np.linalg.cholesky(energy))
    difference, A = (inverse @ matrix @ inverse.T for matrix in (computed - exact, exact))
    root = np.linalg.cholesky((np.eye(len(A)) + A @ A.T) / 2)
    return np.linalg.norm(np.linalg.solve(root, difference), 2)


def energy_of(V, s, kappa, **options):
    """The symmetric kernel's matrix, to 1 %, with constants given the lowest eigenvalue."""
    energy = dense(form(V, frac.FractionalKernel(s, kappa, **options), tol=1e-2))
    mass = dense(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)
    return energy + scipy.linalg.eigvalsh(energy, mass)[1] * mass


def check(V, s, kappa, tols, exact=None, **options):
    if exact is None:
        exact = reference_matrix(V, s, kappa, dense_one_sided_matrix, accuracy=tols[-1] / 100)
    energy = energy_of(V, s, kappa, **options)
    for tol in tols:
        A = dense(form(V, frac.FractionalKernel(s, kappa, symmetric=False, **options), tol=tol))
        assert error(A, exact, energy) <= tol
        assert np.all(np.abs(A.sum(axis=1)) <= 1e-13 * np.abs(A).sum(axis=1))


def scaled_rows(V, W, factor, symmetric):
    """Return A(u, factor v) for u and v in V, given the matrix on a space W that holds both."""
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(W), ufl.TrialFunction(W)
    weights = 1.0, factor(ufl.SpatialCoordinate(V.mesh))
    plain, scaled = (
        np.linalg.solve(dense(w * v * ufl.dx), dense(weight * u * v * ufl.dx)) for weight in weights
    )
    return scaled.T @ symmetric @ plain


def linear(x):
    return 1 + 2 * x[0]


def test_the_reference_scales_the_rows_of_a_symmetric_kernel():
    msh = jittered_mesh(2, 2)
    V, W = (fem.functionspace(msh, ("Lagrange", degree)) for degree in (1, 2))
    expected = scaled_rows(V, W, linear, reference_matrix(W, 0.9))
    found = reference_matrix(V, 0.9, linear, dense_one_sided_matrix)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("dim", "n", "s", "kappa", "tols"),
    [
        (1, 300, gentle, 1.0, (1e-2, 1e-4, 1e-6)),
        (1, 60, "smooth", wavy, (1e-2, 1e-4, 1e-6)),
        (1, 60, "jump", "jump", (1e-2, 1e-4, 1e-6)),
        (1, 60, "random", wavy, (1e-2, 1e-4, 1e-6)),
        (2, 4, gentle, wavy, (1e-2, 1e-4)),
        (2, 4, wide, 1.0, (1e-4, 1e-6)),
        (2, 8, "jump", "jump", (1e-2, 1e-4)),
        pytest.param(3, 1, gentle, 1.0, (1e-2,), marks=pytest.mark.slow),
    ],
)
def test_the_promise(dim, n, s, kappa, tols):
    V = p1(jittered_mesh(dim, n))[0]
    check(V, order(V.mesh, s), step(V.mesh, 1e4, 1.0) if kappa == "jump" else kappa, tols)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "n", "element", "s"),
    [
        (1, 40, ("DG", 0), low),
        (1, 40, ("DG", 1), low),
        (1, 10, ("Lagrange", 2), gentle),
        (1, 10, ("Lagrange", 3), gentle),
        (1, 40, ("Lagrange", 3), "jump"),
        (2, 2, ("Lagrange", 2), gentle),
    ],
)
def test_other_elements(dim, n, element, s):
    msh = jittered_mesh(dim, n)
    check(fem.functionspace(msh, element), order(msh, s), wavy, (3e-4, 5e-5, 1e-5))


@pytest.mark.parametrize(("dim", "n", "s"), [(1, 100, gentle), (1, 100, "jump"), (2, 4, wide)])
def test_the_exterior_needs_no_constants(dim, n, s):
    V = p1(jittered_mesh(dim, n))[0]
    s, bcs = order(V.mesh, s), [zero_on_boundary(V)]
    if isinstance(s, fem.Function):
        s.x.array[:] = s.x.array.clip(min=0.1)
    kernel, free = (
        frac.FractionalKernel(s, wavy, symmetric=False),
        np.ix_(*[~fixed_dofs(V, bcs)] * 2),
    )
    exact = reference_matrix(V, s, wavy, dense_one_sided_matrix, exterior=True)
    for exterior in (frac.Exterior(), frac.Exterior(0.2, 7.0)):
        A = dense(form(V, kernel, exterior=exterior), bcs)
        assert error(A[free], exact[free], energy_of(V, s, wavy)[free]) <= 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "n", "horizon"), [(1, 100, 0.3), (1, 20, 0.03), (2, 4, 0.4)])
def test_a_horizon(dim, n, horizon):
    msh = jittered_mesh(dim, n)
    V, W = (fem.functionspace(msh, ("Lagrange", degree)) for degree in (1, 2))
    symmetric = reference_matrix(W, 0.7, 1.0, dense_horizon_matrix, horizon=horizon)
    check(V, 0.7, linear, (2e-5,), scaled_rows(V, W, linear, symmetric), horizon=horizon)


@pytest.mark.slow
def test_a_diffusivity_scales_the_rows_in_a_cube():
    msh = jittered_mesh(3, 2)
    V, W = (fem.functionspace(msh, ("Lagrange", degree)) for degree in (1, 2))
    symmetric = reference_matrix(W, 0.9, accuracy=3e-5)
    check(V, 0.9, linear, (1e-2, 1e-3), scaled_rows(V, W, linear, symmetric))


def weight(x, y):
    return 1 + x[0] * y[0]


def profile(r, s):
    return (1 + s) / (1 + 4 * s * r * r)


@pytest.mark.slow
def test_tempering_a_profile_and_a_weight():
    V, options = p1(jittered_mesh(1, 80))[0], {"profile": profile, "weight": weight}
    tempered = options | {"profile": lambda r, s: profile(r, s) * np.exp(-2 * r)}
    exact = reference_matrix(V, gentle, wavy, dense_one_sided_matrix, **tempered)
    check(V, gentle, wavy, (1e-5,), exact, tempering=2.0, **options)


def test_constants_give_the_symmetric_kernel():
    V, u, v = p1(unit_mesh(1, 30))
    symmetric = dense(frac.fractional_laplacian(u, v, 0.3))
    for s in (0.3, function(V, lambda x: 0.3 + 0 * x[0])):
        A = dense(frac.fractional_laplacian(u, v, s, exterior_s=0.1, symmetric=False))
        np.testing.assert_allclose(A, symmetric, rtol=0, atol=1e-4 * symmetric.max())


def solution_error(dim, n, exact, source, data):
    """Solve on the unit ball; return the error in L²."""
    msh = mesh.create_interval(WORLD, n, [-1, 1]) if dim == 1 else unit_ball(WORLD, dim, n)
    V, u, v = p1(msh)
    W, s = fem.functionspace(msh, ("Lagrange", 3)), lambda x: 0.5 + 0.3 * np.sin(2 * x[0] + x[1])

    def load(x):
        return (
            4 ** s(x) * gamma(dim / 2 + s(x)) / gamma(dim / 2) * source(s(x), (x * x).sum(axis=0))
        )

    a = frac.fractional_laplacian(u, v, s, symmetric=False)
    bcs = [frac.exterior_condition(exact, V) if data else zero_on_boundary(V)]
    found = frac.LinearProblem(a, function(W, load) * v * ufl.dx, bcs=bcs).solve()
    square = fem.assemble_scalar(fem.form((found - function(W, exact)) ** 2 * ufl.dx))
    return np.sqrt(WORLD.allreduce(square, MPI.SUM))


@pytest.mark.parametrize(("dim", "n"), [(1, 32), (2, 6)])
@pytest.mark.parametrize("name", ["Dyda", "Gaussian"])
def test_convergence_to_closed_forms(dim, n, name):
    exact, source = {
        "Dyda": (
            lambda x: (1 - (x * x).sum(axis=0)).clip(min=0) ** 4,
            lambda s, r2: 24 / gamma(5 - s) * hyp2f1(dim / 2 + s, s - 4, dim / 2, r2.clip(max=1)),
        ),
        "Gaussian": (
            lambda x: np.exp(-(x * x).sum(axis=0)),
            lambda s, r2: hyp1f1(dim / 2 + s, dim / 2, -r2),
        ),
    }[name]
    coarse, fine = (solution_error(dim, m, exact, source, name == "Gaussian") for m in (n, 2 * n))
    assert fine < coarse / 3.5 and fine < 3e-3


def test_pynucleus():
    """The values are from PyNucleus, commit 547fa40: the dense P1 matrix of kernelFactory(
    "fractional", dim=1, s=fractionalOrderFactory("smoothedLeftRight", 0.25, 0.75, r=0.5),
    horizon=inf, normalized=True) on simpleInterval(-1, 1, 256), and its transpose, solved for
    f = 1. They are off by 8e-4 and 2.3e-3 from the dense reference's, which ours meet to 2e-6.
    """
    forward = [0.8730354, 0.9887182, 1.0237434, 0.9986912, 0.9054742, 0.7377256, 0.4791159]
    backward = [1.0268133, 1.337147, 1.3313319, 0.9311229, 0.5859236, 0.4432005, 0.3338987]

    def smooth_step(x):
        t = np.clip(x[0] + 0.5, 0, 1)
        return 0.25 + 0.5 * t * t * (3 - 2 * t)

    V, u, v = p1(mesh.create_interval(WORLD, 256, [-1, 1]))
    a = frac.fractional_laplacian(u, v, smooth_step, symmetric=False)
    for each, expected, rtol in ((a, forward, 1e-3), (ufl.adjoint(a), backward, 3e-3)):
        x, _, values = gathered(
            frac.LinearProblem(each, v * ufl.dx, bcs=[zero_on_boundary(V)]).solve()
        )
        np.testing.assert_allclose(values[np.argsort(x[:, 0])][32:-1:32], expected, rtol=rtol)
