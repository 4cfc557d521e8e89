"""Profiles as users write them: regularised, capped and logarithmic."""

import numpy as np
import pytest
import ufl
from meshes import zero_on_boundary
from reference.radial import box_energy
from scipy.integrate import quad
from support import affine_energy_of, function, jittered_mesh, p1, scalar, unit_mesh

import dolfinx_frac as frac
from dolfinx_frac._kernels.rays import Rays, sample_points
from dolfinx_frac._quadrature.radial import Singularity, radial_rule


def over_distances(integrand, *kinks):
    """The integral over r from 0 to 1, taken in ln r."""
    cuts = np.unique([*np.linspace(-240, 0, 61), *np.log(kinks)])

    def by_log(t):
        return np.exp(t) * integrand(np.exp(t))

    return sum(quad(by_log, *ends, epsabs=0, epsrel=1e-10)[0] for ends in zip(cuts, cuts[1:]))  # noqa: B905


STEEP = {
    "r^-2, eps 1e-6": (lambda r: 1 / (r * r + 1e-12), ()),
    "r^-2, eps 1e-8": (lambda r: 1 / (r * r + 1e-16), ()),
    "r^-2.5, eps 1e-6": (lambda r: (r * r + 1e-12) ** -1.25, ()),
    "eps like a cell": (lambda r: (r * r + 1e-5) ** -1.25, ()),
    "a slow tail down to 1e-14": (lambda r: (r + 1e-14) ** -2.9, ()),
    "all energy at eps": (lambda r: (r * r + 1e-10) ** -2.0, ()),
    "a guard that never counts": (lambda r: (r + 1e-30) ** -2.2, ()),
    "capped": (lambda r: np.minimum(r**-2.5, 1e10), (1e-4,)),
    "a floor under r": (lambda r: np.maximum(r, 1e-12) ** -2.8, (1e-12,)),
    "a logarithm": (lambda r: -np.log(r / 2), ()),
    "a logarithm times r^-2.7": (lambda r: -np.log(r / 2) * r**-2.7, ()),
    "a logarithm's square": (lambda r: np.log(r / 2) ** 2 * r**-2.0, ()),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", STEEP)
@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-6])
def test_energy_on_an_interval(name, tol):
    profile, kinks = STEEP[name]
    if kinks and tol < 1e-5:
        tol = 1e-5  # the parts of a kinked profile take a tighter one
    exact = over_distances(lambda r: 2 * (1 - r) * r * r * profile(r), *kinks)
    found = affine_energy_of(jittered_mesh(1, 100), frac.RadialKernel(profile), tol=tol)
    assert found == pytest.approx(exact, tol)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "profile", [lambda r, d: (r * r + 1e-12) ** -(d / 2 + 0.8), lambda r, d: -np.log(r / 2) / r**d]
)
def test_energy_on_a_box(dim, profile):
    exact = box_energy(dim, 0.0, [(np.inf, lambda r: profile(r, dim))])
    kernel, tol = frac.RadialKernel(lambda r: profile(r, dim)), (1e-4, 1e-3)[dim - 2]
    found = affine_energy_of(jittered_mesh(dim, (10, 3)[dim - 2]), kernel, tol=tol)
    assert found == pytest.approx(exact, tol)


@pytest.mark.parallel
@pytest.mark.parametrize("singularity", [0.0, 0.7, 0.85])
def test_integral_form_of_a_logarithm_times_a_power(singularity):
    one = function(p1(unit_mesh(1, 120))[0], lambda x: 1 + 0 * x[0])
    kernel = frac.RadialKernel(lambda r: -np.log(r / 2), singularity=singularity)
    a, b = 1 - singularity, 2 - singularity
    exact = 2 * (np.log(2) * (1 / a - 1 / b) + a**-2 - b**-2)
    assert scalar(frac.IntegralForm(one, one, kernel)) == pytest.approx(exact, 1e-4)


def test_regularised_power_with_an_exterior():
    """A constant has finite energy, although the power that it stands for would have none."""
    eps = 1e-5
    one = function(p1(unit_mesh(1, 50))[0], lambda x: 1 + 0 * x[0])
    kernel = frac.RadialKernel(lambda r: (r + eps) ** -2.5)
    exact = 4 / 1.5 / 0.5 * (eps**-0.5 - (1 + eps) ** -0.5)
    found = scalar(frac.NonlocalForm(one, one, kernel, exterior=frac.Exterior()))
    assert found == pytest.approx(exact, 1e-4)


def test_a_profile_that_regularises_a_fractional_kernel():
    kernel = frac.FractionalKernel(0.8, profile=lambda r, s: (r / (r + 1e-7)) ** (1 + 2 * s))
    exact = over_distances(lambda r: 2 * (1 - r) * r * r * (r + 1e-7) ** -2.6)
    assert affine_energy_of(unit_mesh(1, 60), kernel) == pytest.approx(exact, 1e-4)


def test_a_logarithm_with_an_exterior_that_fixes_the_boundary():
    V, u, v = p1(unit_mesh(1, 2))
    kernel = frac.RadialKernel(lambda r: np.log(1 + 1 / r), singularity=2.4)
    A = frac.assemble_matrix(
        frac.NonlocalForm(u, v, kernel, exterior=frac.Exterior()), [zero_on_boundary(V)]
    )

    def shifted(r):  # the integral of (hat(x + r) - hat(x))²
        return 4 * r * r * (1 - r) if r < 0.5 else 2 / 3 - 4 / 3 * (1 - r) ** 3

    def gamma(r):
        return np.log1p(1 / r) * r**-2.4

    exact = 2 * over_distances(lambda r: shifted(r) * gamma(r), 0.5)
    exact += 4 / 3 * quad(gamma, 1, np.inf)[0]
    assert frac.to_dense(A).max() == pytest.approx(exact, 1e-4)


def test_energy_below_any_table_is_warned_of():
    _, u, v = p1(unit_mesh(1, 10))
    kernel = frac.RadialKernel(lambda r: -np.log(r / 2), singularity=2.97)
    with pytest.warns(frac.AccuracyWarning, match="short range"):
        frac.assemble_matrix(frac.NonlocalForm(u, v, kernel) + u * v * ufl.dx)


@pytest.mark.parametrize("eps", [1e-2, 1e-6, 1e-11])
def test_graded_rule(eps):
    def profile(t):
        return (t * t + eps * eps) ** -1.25

    rays = Rays((-1.0, -1.0), profile(sample_points(60)).tobytes(), 60, (2.0**-60,))
    t, w, error, start = radial_rule(Singularity(2, (1,), 0, 0.0, rays), 1e-6)
    found = w @ (t * t * (1 - t) * profile(t)) + profile(0.0) * start**3 / 3
    assert error <= 1e-6 and start > 0
    assert found == pytest.approx(over_distances(lambda t: t * t * (1 - t) * profile(t)), 1e-6)
