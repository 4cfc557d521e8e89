"""Radial kernels and profiles against dense matrices, mesh-free energies and closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from kernels.profiles import CASES, matern
from meshes import zero_on_boundary
from output import gathered
from reference import dense_horizon_matrix
from reference.radial import box_energy
from scipy.integrate import quad
from scipy.special import gamma
from support import (
    SMALL_LEAVES,
    WORLD,
    affine_energy_of,
    assert_symmetric_with_zero_row_sums,
    dense,
    energy_error,
    function,
    global_vector,
    jittered_mesh,
    order,
    p1,
    reference_matrix,
    scalar,
)

import dolfinx_frac as frac

pytestmark = pytest.mark.parallel


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def check(V, kernel, exact, tols):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    for tol in tols:
        A = dense(frac.NonlocalForm(u, v, kernel, tol=tol, overrides=SMALL_LEAVES))
        assert energy_error(A, exact) <= tol
        assert_symmetric_with_zero_row_sums(A)


@pytest.mark.parametrize("name", CASES)
def test_the_promise_on_an_interval(name):
    V = p1(jittered_mesh(1, 90))[0]
    check(V, CASES[name].kernel(1), CASES[name].matrix(V), (1e-2, 1e-4, 1e-6))


@pytest.mark.parametrize(
    "name", ["constant", *map(slow, ["cone", "singular cone", "ring", "gaussian", "bessel"])]
)
def test_the_promise_on_a_square(name):
    V = p1(jittered_mesh(2, 5))[0]
    check(V, CASES[name].kernel(2), CASES[name].matrix(V), (1e-2, 1e-4))


@pytest.mark.slow
@pytest.mark.parametrize("rate", [3.0, -1.0], ids=["falling", "rising"])
def test_the_promise_in_a_cube(rate):
    V = p1(jittered_mesh(3, 3))[0]
    kernel = frac.RadialKernel(lambda r: np.exp(-rate * r), singularity=4.8)
    check(V, kernel, reference_matrix(V, 0.9, tempering=rate, accuracy=3e-5), (1e-2, 1e-3))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "n", "element", "name"),
    [
        (1, 40, ("DG", 0), "steps"),
        (1, 40, ("DG", 1), "singular cone"),
        (1, 30, ("Lagrange", 2), "peridynamic"),
        (1, 30, ("Lagrange", 3), "spline"),
        (2, 4, ("DG", 0), "constant"),
        (2, 3, ("DG", 1), "cone"),
        (2, 3, ("Lagrange", 2), "tempered"),
    ],
)
def test_other_elements_with_a_diffusivity_that_jumps(dim, n, element, name):
    V = fem.functionspace(jittered_mesh(dim, n), element)
    kappa = order(V.mesh, "random")
    kappa.x.array[:] += 0.3
    check(V, CASES[name].kernel(dim, kappa=kappa), CASES[name].matrix(V, kappa), (1e-4,))


@pytest.mark.parametrize(
    ("dim", "n", "tol", "name"),
    [
        *[(1, 100, 1e-6, name) for name in ("constant", "steps", "singular cone", "hidden power")],
        (2, 12, 1e-4, "cone"),
        slow(2, 12, 1e-4, "narrow gaussian"),
        slow(3, 3, 1e-3, "cone"),
        slow(3, 3, 1e-3, "gaussian"),
        slow(3, 2, 1e-3, "hidden power"),
    ],
)
@pytest.mark.parametrize("exterior", [None, frac.Exterior()], ids=["alone", "exterior"])
def test_affine_energy(dim, n, tol, name, exterior):
    case, msh = CASES[name], jittered_mesh(dim, n)
    exact = box_energy(dim, case.singularity(dim), case.branches, exterior=exterior is not None)
    found = affine_energy_of(msh, case.kernel(dim), exterior=exterior, tol=tol)
    assert found == pytest.approx(exact, tol)


@pytest.mark.parametrize(("dim", "n"), [(1, 100), slow(2, 10)])
def test_exterior_with_a_horizon_and_tempering(dim, n):
    kernel = frac.FractionalKernel(0.3, horizon=0.4, tempering=2.0)
    exact = box_energy(dim, dim + 0.6, [(0.4, lambda r: np.exp(-2 * r))], exterior=True)
    found = affine_energy_of(jittered_mesh(dim, n), kernel, exterior=frac.Exterior())
    assert found == pytest.approx(exact, 1e-4)


@pytest.mark.parametrize("s", [0.2, 0.9, "smooth"])
def test_the_exterior_is_a_collar_as_thick_as_the_horizon(s):
    def kernel(msh):
        def inside(x):
            return np.where(abs(x[0] - 0.5) < 0.5, order(msh, s)(x), 0.6)

        return frac.FractionalKernel(inside if s == "smooth" else s, **options)

    def wave(x):
        return np.sin(3 * np.pi * x[0].clip(0, 1)) ** 3 + np.sin(np.pi * x[0].clip(0, 1))

    options = {"horizon": 0.25, "profile": lambda r, s: 1 + s * np.cos(9 * r)}
    alone, wider = (mesh.create_interval(WORLD, 40 + 2 * k, [-k / 40, 1 + k / 40]) for k in (0, 10))
    u, w = (function(p1(msh)[0], wave) for msh in (alone, wider))
    outside = frac.Exterior(0.6 if s == "smooth" else None)
    found = scalar(frac.NonlocalForm(u, u, kernel(alone), exterior=outside))
    assert found == pytest.approx(scalar(frac.NonlocalForm(w, w, kernel(wider), tol=1e-6)), 1e-4)


@pytest.mark.parametrize(("dim", "n", "tols"), [(1, 60, (1e-2, 1e-4, 1e-6)), slow(2, 4, (1e-4,))])
def test_the_matern_profile_across_a_jump_of_the_order(dim, n, tols):
    V, profile = p1(jittered_mesh(dim, n))[0], matern(5.0, dim)
    s = order(V.mesh, "jump")
    s.x.array[:] = s.x.array.clip(0.15, 0.85)
    exact = reference_matrix(V, s, 1.0, dense_horizon_matrix, horizon=np.inf, profile=profile)
    check(V, frac.FractionalKernel(s, profile=profile), exact, tols)


@pytest.mark.parametrize(("dim", "n", "tols"), [(1, 80, (1e-2, 1e-5)), slow(2, 6, (1e-4,))])
def test_a_profile_gets_the_mean_of_a_smooth_order(dim, n, tols):
    def profile(r, s):
        return np.exp(2 * s - 3 * s * r * r)

    def weight(x, y):
        return profile(np.linalg.norm(x - y, axis=0), (s(x) + s(y)) / 2)

    V, s = p1(jittered_mesh(dim, n))[0], lambda x: 0.5 + 0.3 * np.sin(3 * x[0] + x[1])
    exact = reference_matrix(V, s, weight=weight, accuracy=tols[-1] / 30)
    check(V, frac.FractionalKernel(s, profile=profile), exact, tols)


@pytest.mark.parametrize(("s", "m"), [(0.2, 1.0), (0.75, 30.0)])
def test_the_matern_energy_of_a_hat_against_its_fourier_transform(s, m):
    def density(k):
        return ((m * m + k * k) ** s - m ** (2 * s)) * 16 / (np.pi * k**4)

    # sin⁴(k/2) is taken apart beyond k = 1, so that quad can follow it.
    exact = quad(lambda k: density(k) * np.sin(k / 2) ** 4, 0, 1)[0]
    exact += 3 / 8 * quad(density, 1, np.inf)[0]
    for factor, frequency in ((-1 / 2, 1), (1 / 8, 2)):
        exact += factor * quad(density, 1, np.inf, weight="cos", wvar=frequency)[0]
    hat = function(p1(mesh.create_interval(WORLD, 40, [-1, 1]))[0], lambda x: 1 - np.abs(x[0]))
    kappa = 4**s * s * gamma(0.5 + s) / (2 * np.sqrt(np.pi) * gamma(1 - s))
    kernel = frac.FractionalKernel(s, kappa, profile=matern(m, 1))
    found = scalar(frac.NonlocalForm(hat, hat, kernel, exterior=frac.Exterior(), tol=1e-6))
    assert found == pytest.approx(exact, 1e-6)


@pytest.mark.parametrize("name", ["steps", "tempered"])
def test_the_gradient_in_kappa(name):
    V = p1(jittered_mesh(1, 60))[0]
    u, kappa = function(V, lambda x: np.sin(9 * x[0])), function(V, lambda x: 1 + 3 * x[0] ** 2)
    form = frac.NonlocalForm(u, u, CASES[name].kernel(1, kappa=kappa), tol=1e-6)
    direction = function(V, lambda x: 1 + np.cos(20 * x[0]))
    slope = global_vector(frac.derivative(form, kappa)) @ gathered(direction)[2]
    kappa.x.array[:] += 1e-2 * direction.x.array
    above = scalar(form)
    kappa.x.array[:] -= 2e-2 * direction.x.array
    assert slope == pytest.approx((above - scalar(form)) / 2e-2, 1e-4)


@pytest.mark.parametrize("name", ["constant", "peridynamic", "gaussian"])
def test_a_solve_takes_few_iterations(name):
    V, u, v = p1(jittered_mesh(2, 24))
    a = frac.NonlocalForm(u, v, CASES[name].kernel(2), exterior=frac.Exterior(), tol=1e-3)
    bcs = [zero_on_boundary(V)] * (name == "peridynamic")
    problem = frac.LinearProblem(a, v * ufl.dx, bcs=bcs)
    uh = problem.solve()
    # Without the conditions it is another operator, whose checks may choose other rules.
    x = uh.x.petsc_vec
    energy = x.dot(frac.assemble_matrix(a, bcs) @ x)
    assert energy == pytest.approx(scalar(uh * ufl.dx), 1e-6)
    assert problem.solver.its <= 30


@pytest.mark.parametrize(
    ("dim", "n", "expected", "rtol"),
    [
        (1, 40, [0.0026007975, 0.0713119352, 0.155238915], 1e-6),
        (2, 24, [0.000604114961, 0.00957999761, 0.0397645279], 6e-3),
    ],
)
def test_a_constant_kernel_against_pynucleus(dim, n, expected, rtol):
    """The energies are from PyNucleus, commit 547fa40: the dense P1 matrix, on all dofs, of
    kernelFactory("constant", dim=dim, horizon=0.21, normalized=False), on the same meshes.
    In 2D it takes polygons for the balls, and its energy of x is 0.56 % below the closed form.
    """
    create = mesh.create_unit_interval if dim == 1 else mesh.create_unit_square
    V, kernel = p1(create(WORLD, *[n] * dim))[0], frac.RadialKernel(0.5, horizon=0.21)
    functions = (
        function(V, lambda x: x[0]),
        function(V, lambda x: np.sin(5 * x[0] + 3 * x[dim - 1])),
        function(V, lambda x: np.cos(20 * x[0] * x[dim - 1])),
    )
    found = [scalar(frac.NonlocalForm(w, w, kernel, tol=1e-5)) for w in functions]
    np.testing.assert_allclose(found, expected, rtol=rtol)
