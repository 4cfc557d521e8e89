"""Radial kernels as a user writes them, beside their smooth branches for the references."""

from typing import NamedTuple

import numpy as np
from reference.radial import dense_radial_matrix
from scipy.special import gamma, kv
from support import reference_matrix

import dolfinx_frac as frac


class Case(NamedTuple):
    profile: object
    branches: list
    excess: float | None = None  # of the singularity over d; None for no singularity
    horizon: float | None = None
    hidden: float = 0.0  # a singularity that the user has left in the profile

    def singularity(self, dim):
        return self.hidden if self.excess is None else dim + self.excess

    def kernel(self, dim, **options):
        singularity = self.singularity(dim) - self.hidden
        return frac.RadialKernel(
            self.profile, singularity=singularity, horizon=self.horizon, **options
        )

    def matrix(self, V, kappa=1.0, **options):
        singularity = self.singularity(V.mesh.topology.dim)
        options["branches"] = self.branches
        return reference_matrix(V, singularity, kappa, dense_radial_matrix, **options)


def smooth(profile, excess=None, horizon=None):
    return Case(profile, [(horizon or np.inf, profile)], excess, horizon)


def gaussian(width):
    return lambda r: np.exp(-((r / width) ** 2))


def matern(m, dim):
    """The profile of (m² - Δ)^s - m^(2s)."""

    def profile(r, s):
        nu, z = dim / 2 + s, np.maximum(m * r, 1e-20)
        return 2 ** (1 - nu) * z**nu * kv(nu, z) / gamma(nu)

    return profile


def _spline(r):
    q = r / 0.2
    return np.where(q < 1, 1 - 1.5 * q**2 + 0.75 * q**3, 0.25 * np.maximum(2 - q, 0) ** 3)


CASES = {
    "constant": Case(2.0, [(0.37, lambda r: 2.0)], horizon=0.37),
    "peridynamic": Case(1.0, [(0.37, lambda r: 1.0)], excess=1.0, horizon=0.37),
    "cone": Case(lambda r: np.maximum(1 - r / 0.43, 0), [(0.43, lambda r: 1 - r / 0.43)]),
    "singular cone": smooth(lambda r: 1 - r / 0.43, excess=0.6, horizon=0.43),
    "steps": Case(
        lambda r: np.where(r < 0.23, 3.0, np.exp(-r)),
        [(0.23, lambda r: 3.0), (np.inf, lambda r: np.exp(-r))],
    ),
    "ring": Case(lambda r: (r > 0.2) & (r < 0.45), [(0.2, lambda r: 0.0), (0.45, lambda r: 1.0)]),
    "spline": Case(
        _spline,
        [
            (0.2, lambda r: 1 - 1.5 * (r / 0.2) ** 2 + 0.75 * (r / 0.2) ** 3),
            (0.4, lambda r: 0.25 * (2 - r / 0.2) ** 3),
        ],
    ),
    "gaussian": smooth(gaussian(0.15)),
    "narrow gaussian": Case(gaussian(0.01), [(0.06, gaussian(0.01))]),
    "tempered": smooth(lambda r: np.exp(-7 * r), excess=1.7),
    "bessel": smooth(lambda r: kv(0, 6 * np.minimum(r, 1e3))),
    "hidden power": Case(
        lambda r: np.exp(-3 * r) / r**0.7, [(np.inf, lambda r: np.exp(-3 * r))], hidden=0.7
    ),
}
