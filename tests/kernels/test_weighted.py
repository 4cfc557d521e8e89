"""Weights that reach zero: cones, Gaussians and their like."""

import numpy as np
import pytest
from reference import affine_energy
from scipy.integrate import quad
from support import (
    SMALL_LEAVES,
    WORLD,
    affine_energy_of,
    dense,
    energy_error,
    jittered_mesh,
    p1,
    reference_matrix,
    unit_mesh,
)

import dolfinx_frac as frac

pytestmark = pytest.mark.parallel


def radial(profile):
    return lambda x, y: profile(np.linalg.norm(x - y, axis=0))


def cone(r):
    return 1 - r / 0.2


def gaussian(width):
    return lambda r: np.exp(-((r / width) ** 2))


def line_energy(profile, s, end=1.0):
    """A(x, x) on the unit interval, as an integral over the distance."""
    parts = np.linspace(0, end, 41)
    return sum(
        quad(lambda r: 2 * (1 - r) * r ** (1 - 2 * s) * profile(r), a, b)[0]
        for a, b in zip(parts[:-1], parts[1:], strict=True)
    )


@pytest.mark.parametrize(
    ("kernel", "right"),
    [
        ({"s": 0.0, "horizon": 0.2, "weight": radial(cone)}, 0.012),
        ({"s": 0.4, "weight": radial(gaussian(0.03))}, 0.0217316),
    ],
    ids=["negative beyond the horizon", "underflows"],
)
def test_weights_that_reach_zero(kernel, right):
    energy = affine_energy_of(unit_mesh(1, 64), frac.FractionalKernel(**kernel))
    assert energy == pytest.approx(right, 1e-4)


PROFILES = {  # the profile, the horizon that is given, and where the profile ends
    "cone cut off by hand": (lambda r: np.maximum(cone(r), 0), None, 0.2),
    "cone inside a wider horizon": (lambda r: np.maximum(cone(r), 0), 0.5, 0.2),
    "indicator": (lambda r: 1.0 * (r < 0.2), None, 0.2),
    "NaN beyond the horizon": (lambda r: np.sqrt(1 - (r / 0.2) ** 2) ** 2, 0.2, 0.2),
    "Wendland": (lambda r: np.maximum(cone(r), 0) ** 4 * (1 + 20 * r), None, 0.2),
    "zero at the centre": (lambda r: r**2, None, 1.0),
    "zero on a ring": (lambda r: (r - 0.3) ** 2, None, 1.0),
    "Gaussian with a horizon": (gaussian(0.05), 0.15, 0.15),
}


@pytest.mark.parametrize("name", PROFILES)
@pytest.mark.parametrize("n", [16, 500])
def test_profiles_on_a_line(name, n):
    profile, horizon, end = PROFILES[name]
    kernel = frac.FractionalKernel(0.3, horizon=horizon, weight=radial(profile))
    energy = affine_energy_of(jittered_mesh(1, n), kernel)
    assert energy == pytest.approx(line_energy(profile, 0.3, end), 1e-4)


@pytest.mark.parametrize(
    ("dim", "n", "width"),
    [(1, 200, 0.01), (1, 200, 0.1), pytest.param(2, 14, 0.2, marks=pytest.mark.slow)],
)
def test_promise_for_a_gaussian(dim, n, width):
    (V, u, v), weight = p1(jittered_mesh(dim, n)), radial(gaussian(width))
    A = dense(
        frac.NonlocalForm(u, v, frac.FractionalKernel(0.2, weight=weight), overrides=SMALL_LEAVES)
    )
    assert energy_error(A, reference_matrix(V, 0.2, accuracy=3e-6, weight=weight)) <= 1e-4


def test_weight_that_varies_across_a_cell_but_not_within_the_horizon():
    """A(x, x) on the unit interval, where the integral over the midpoint has a closed form."""

    def integrand(r):
        return 2 * (1.1 * (1 - r) + (np.cos(9 * r) - np.cos(18 - 9 * r)) / 18)

    kernel = frac.FractionalKernel(
        0.7, horizon=0.003, weight=lambda x, y: 1.1 + np.sin(9 * (x[0] + y[0]))
    )
    exact = quad(integrand, 0, 0.003, weight="alg", wvar=(-0.4, 0))[0]
    assert affine_energy_of(unit_mesh(1, 4), kernel) == pytest.approx(exact, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("profile", "horizon"), [(cone, 0.2), (gaussian(0.08), None)])
def test_affine_energy_in_the_plane(profile, horizon):
    options = {"horizon": horizon, "weight": radial(profile)}
    energy = affine_energy_of(jittered_mesh(2, 16), frac.FractionalKernel(0.4, **options), tol=1e-3)
    options["horizon"] = horizon or 0.5  # where the Gaussian is 1e-17
    exact = WORLD.bcast(affine_energy(2, 0.4, **options) if WORLD.rank == 0 else None)
    assert energy == pytest.approx(exact, 1e-3)


@pytest.mark.parametrize(
    "weight",
    [
        radial(lambda r: np.maximum(cone(r), 0.3)),
        lambda x, y: np.maximum(0.1 + 0.1 * (x[0] + y[0]) - abs(x[0] - y[0]), 0),
        radial(gaussian(0.002)),
    ],
    ids=["kink", "cut off at a varying distance", "narrower than a cell"],
)
def test_weight_that_no_rule_follows_warns(weight):
    with pytest.warns(frac.AccuracyWarning) as record:
        affine_energy_of(unit_mesh(1, 32), frac.FractionalKernel(0.3, weight=weight))
    assert any("kink" in str(warning.message) for warning in record)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": radial(cone)}, "positive or zero.*horizon="),
        ({"weight": radial(cone), "horizon": 0.3}, "positive or zero"),
        ({"weight": lambda x, y: 0 * x[0]}, "zero wherever"),
    ],
)
def test_negative_or_vanishing_weight_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        affine_energy_of(unit_mesh(1, 32), frac.FractionalKernel(0.3, **options))
