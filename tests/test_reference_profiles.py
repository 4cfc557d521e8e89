"""The references for profiles against SciPy's quadrature, each other, and a meshed collar."""

import basix
import numpy as np
import pytest
from geometries import box
from reference import (
    Element,
    affine_energy,
    dense_horizon_matrix,
    dense_matrix,
    dense_one_sided_matrix,
)
from reference.box import box_matrix, exponents, monomials
from reference.coefficients import pad
from reference.profile import Profile
from reference.profiled import dense_profile_matrix
from scipy.integrate import quad
from support import energy_error


def regularised(power, eps, **options):
    return Profile(lambda r, s: (r * r + eps * eps) ** (-power / 2), **options)


def capped(power, radius):
    return Profile(lambda r, s: np.minimum(r**-power, radius**-power), (radius,))


def kernel(name, d):
    """The singularity and the profile."""
    return {
        "regularised": (0, regularised(d + 1.5, 1e-6)),
        "barely regularised": (0, regularised(d + 1.9, 1e-9)),
        "regularised in a horizon": (0, regularised(d + 1.5, 1e-9, horizon=0.3)),
        "shifted": (0, Profile(lambda r, s: (r + 1e-3) ** -(d + 0.8))),
        "capped close by": (0, capped(d + 1.2, 1e-5)),
        "capped": (0, capped(d + 0.7, 0.23)),
        "logarithmic": (d + 1.6, Profile(lambda r, s: np.log1p(1 / r))),
        "ring": (0, Profile(lambda r, s: np.exp(-(((r - 0.5) / 0.2) ** 2)), scale=0.2)),
    }[name]


NAMES = ["regularised", "barely regularised", "regularised in a horizon", "shifted"]
NAMES += ["capped close by", "capped", "logarithmic", "ring"]


def by_quad(function, profile, low=0.0, high=1.0):
    """The integral of function(r) profile(r) over r, in log r."""
    ends = np.unique(
        np.clip([*10.0 ** np.arange(-60, 60, 2), *profile.breaks], max(low, 1e-60), high)
    )
    ends = np.log(ends[np.isfinite(ends)])

    def by_log(t):
        return np.exp(t) * function(np.exp(t)) * profile(np.exp(t), 0.0)

    return sum(
        quad(by_log, a, b, epsabs=0, epsrel=1e-10)[0] for a, b in zip(ends, ends[1:], strict=False)
    )


def on_monomials(matrix, x):
    values = monomials(exponents(x.shape[1], 1), pad(x).T)
    return values @ matrix @ values.T


def mesh_free(d, singularity, profile, exterior=False, **options):
    def gamma(*points_and_distance):
        r = points_and_distance[-1]
        return profile(r, 0.0) * r ** (d - singularity)

    return box_matrix(
        d, 1, gamma, profile, outside=gamma if exterior else None, uniform=True, **options
    )


@pytest.mark.parametrize("name", NAMES)
def test_the_energy_of_x_on_an_interval(name):
    singularity, profile = kernel(name, 1)
    x, cells = box([9], 0.3)
    exact = by_quad(lambda r: 2 * (1 - r) * r ** (2 - singularity), profile)
    matrix = dense_profile_matrix(x, cells, (singularity - 1) / 2, 1.0, profile, accuracy=1e-8)
    assert on_monomials(matrix, x)[1, 1] == pytest.approx(exact, 3e-8)
    assert mesh_free(1, singularity, profile)[1, 1] == pytest.approx(exact, 3e-8)


@pytest.mark.parametrize("horizon", [np.inf, 0.1])
def test_a_logarithm_times_a_power_in_an_integral_form(horizon):
    profile = Profile(lambda r, s: -np.log(r / 2), horizon=horizon)
    x, cells = box([9], 0.3)
    exact = by_quad(lambda r: 2 * (1 - r) * r**-0.7, profile)
    matrix = dense_profile_matrix(x, cells, -0.15, 1.0, profile, plain=True, accuracy=1e-8)
    assert matrix.sum() == pytest.approx(exact, 3e-8)
    assert mesh_free(1, 0.7, profile, kind="plain")[0, 0] == pytest.approx(exact, 3e-8)


@pytest.mark.parametrize("name", NAMES)
def test_the_rules_agree_on_a_square(name):
    singularity, profile = kernel(name, 2)
    x, cells = box([3, 3], 0.2)
    s = (singularity - 2) / 2
    matrix = dense_profile_matrix(x, cells, s, 1.0, profile, accuracy=1e-7)
    assert (
        energy_error(
            on_monomials(matrix, x)[1:, 1:],
            mesh_free(2, singularity, profile)[1:, 1:],
            np.zeros(2, bool),
        )
        < 2e-7
    )
    if not profile.kinks:
        polar = dense_horizon_matrix(x, cells, s, 1.0, profile.horizon, profile=profile.function)
        assert energy_error(matrix, polar) < 2e-7


@pytest.mark.parametrize("name", ["regularised", "capped close by", "logarithmic"])
def test_the_rules_agree_on_a_cube(name):
    singularity, profile = kernel(name, 3)
    x, cells = box([2, 1, 1])
    matrix = dense_profile_matrix(x, cells, (singularity - 3) / 2, 1.0, profile, accuracy=1e-4)
    assert np.diag(on_monomials(matrix, x))[1:] == pytest.approx(
        np.diag(mesh_free(3, singularity, profile))[1:], 1e-4
    )


@pytest.mark.parametrize(("d", "n", "accuracy"), [(1, 9, 1e-7), (2, 3, 3e-6), (3, 1, 1e-4)])
def test_the_exterior_against_the_mesh_free_one(d, n, accuracy):
    x, cells = box([n] * d, 0.2)
    cases = [kernel("shifted", d), (d + 0.4, Profile(lambda r, s: np.exp(-3 * r), scale=0.5))]
    if d < 3:
        cases += [kernel("capped", d), (0, Profile(lambda r, s: 1 + 0 * r, horizon=0.37))]
    for singularity, profile in cases:
        s = (singularity - d) / 2
        options = {"exterior": (s, 1.0), "accuracy": accuracy}
        matrix = on_monomials(dense_profile_matrix(x, cells, s, 1.0, profile, **options), x)
        exact = mesh_free(d, singularity, profile, exterior=True)
        assert energy_error(matrix, exact, np.zeros(d + 1, bool)) < accuracy


@pytest.mark.parametrize("horizon", [0.04, 0.13, 0.25])
def test_the_exterior_of_a_horizon_is_a_collar(horizon):
    x, cells = box([8, 8])
    inside = np.abs(x[cells].mean(axis=1) - 0.5).max(axis=1) < 0.25
    s = np.where(x[cells].mean(axis=1)[:, 0] < 0.5, 0.2, 0.8)
    profile = Profile(lambda r, s: np.exp(-3 * s * r), horizon=horizon)
    options = {"exterior": (0.6, 3.0), "accuracy": 1e-6}
    bare = dense_profile_matrix(x, cells[inside], s[inside], 1.0, profile, **options)
    both = np.where(inside, s, 0.6), np.where(inside, 1.0, 3.0)
    collar = dense_horizon_matrix(x, cells, *both, horizon, profile=profile.function)
    assert energy_error(bare, collar, np.abs(x - 0.5).max(axis=1) > 0.24) < 1e-5


@pytest.mark.parametrize("d", [1, 2])
def test_cubics_on_cells_far_apart_that_a_kink_cuts(d):
    x, cells = box([1] * d)
    x, cells = np.vstack([x, x + 300]), np.vstack([cells, cells + len(x)])
    basis = basix.create_element(
        basix.ElementFamily.P,
        basix.CellType.interval if d == 1 else basix.CellType.triangle,
        3,
        basix.LagrangeVariant.equispaced,
    )
    dofs = np.arange(len(cells) * basis.dim).reshape(len(cells), -1)
    element = Element(3, dofs, lambda points: basis.tabulate(0, points)[0, :, :, 0])
    smooth = Profile(lambda r, s: 1 + r / 300)
    cut, whole = (
        dense_profile_matrix(x, cells, -d / 2, 1.0, profile, element=element, accuracy=1e-8)
        for profile in (smooth._replace(kinks=(300.2 * d**0.5,)), smooth)
    )
    assert energy_error(cut, whole) < 1e-7


def test_a_profile_with_a_weight_and_a_smooth_kappa():
    x, cells = box([3, 3], 0.2)
    s = np.where(np.arange(len(cells)) % 3, 0.2, 0.9)
    options = {"kappa": lambda x: 1 + x[0] ** 2, "weight": lambda x, y: 2 + x[0] * y[0]}
    profile = Profile(lambda r, s: np.exp(-3 * r), scale=1 / 3)
    matrix = dense_profile_matrix(x, cells, s, profile=profile, accuracy=1e-7, **options)
    assert energy_error(matrix, dense_matrix(x, cells, s, tempering=3.0, **options)) < 1e-7


def order(x):
    return 0.4 + 0.2 * np.sin(2 * x[0] + x[1])


@pytest.mark.parametrize(("d", "accuracy"), [(1, 1e-7), (2, 1e-6), (3, 1e-4)])
def test_the_mesh_free_matrix_with_a_smooth_order(d, accuracy):
    def gamma(x, y, r):
        return r ** -(order(x) + order(y))

    matrix = box_matrix(d, 1, gamma, Profile(None, horizon=0.4))
    gradient = np.array([1.0, 0.5, -0.3])[:d][::-1]
    exact = affine_energy(d, order, horizon=0.4)
    assert gradient @ matrix[1:, 1:] @ gradient == pytest.approx(exact, accuracy)


@pytest.mark.parametrize("d", [1, 2])
def test_the_mesh_free_matrix_of_a_one_sided_kernel(d):
    x, cells = box([2] * d)
    exact = on_monomials(dense_one_sided_matrix(x, cells, order), x)
    matrix = box_matrix(d, 1, lambda x, y, r: r ** (-2 * order(x)), Profile(None), kind="one-sided")
    assert matrix == pytest.approx(exact, abs=1e-6 * exact.max())
