"""How much a point off the mesh can matter to the solution on it.

The model is the Poisson kernel of a ball: at the distance r, the kernel's mass on the mesh, times
the r^s with which solutions leave the boundary.
"""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_frac._kernels.kernel import Gamma
from dolfinx_frac._tiles.sampling import FAR_DEGREE
from dolfinx_frac._tiles.tiles import Surface

_FADED = 1e-40  # of a profile's largest value; data are not even evaluated from there on
_FAINT = 1e-30  # data that still count there have outgrown the kernel
_RIM = 0.03  # the least share of its influence that a point at the horizon is taken to have
_STEP_ERROR = 0.05  # of a rule, for a step


class RadialLaw(NamedTuple):
    """γ between the mesh and the exterior, where it depends on r and σ = s(x) + s(y) alone."""

    dim: int
    gamma: Gamma
    sigma: tuple[float, float]  # its least and its greatest value

    def profile(self, r: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """Return γ r^(d + σ), with shape (distances, orders)."""
        total = np.zeros((len(r), len(sigma)))
        for term in self.gamma.terms:
            assert term.profile is not None
            if np.any(inside := r <= term.horizon):
                total[inside] += term.scale / self.gamma.scale * term.profile(r[inside], sigma / 2)
        return total

    def at(self, r: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """Return γ r^d likewise."""
        return self.profile(r, sigma) * r[:, None] ** -sigma


class Influence:
    """A bound that falls with the distance from the boundary.

    Attributes:
        law, radius: The kernel, and the size of the mesh.
        reach: Farther points don't count.
        faint: Farther points count only if the data grow as fast as the kernel fades.
    """

    def __init__(
        self, surface: Surface, law: RadialLaw, radius: float, farthest: float, continuous: bool
    ) -> None:
        """``continuous`` tells whether the functions that count are zero on the boundary."""
        from scipy.spatial import KDTree

        samples, facet = surface.samples()
        self._tree, self._size = KDTree(samples), surface.size[facet]
        end = min(farthest, 0.999 * law.gamma.horizon)
        r = np.geomspace(min(surface.size.min(), law.gamma.reach) / 16, end, 800)
        sigma = np.array(law.sigma)
        mass = np.abs(law.at(r, sigma)) * (np.minimum(radius / r, 1.0) ** law.dim)[:, None]
        mass, profile = (
            np.maximum.accumulate(values.max(axis=1)[::-1])[::-1] + 1e-300
            for values in (mass, np.abs(law.profile(r, sigma)))
        )
        self.law = law
        self.radius = radius
        self._horizons = np.array([term.horizon for term in law.gamma.terms])
        self._r, self._profile = r, np.log(profile)
        self._weight = np.log(mass) + np.log(r / (r + radius)) * max(sigma[0] / 2, 0.0)
        self._singularity = max(sigma[1] - continuous, 0.0)
        self._decay = law.dim + max(sigma[0], 0.0)  # the power beyond the table
        self.reach = r[profile < _FADED * profile[0]].min(initial=law.gamma.horizon)
        self.faint = r[profile < _FAINT * profile[0]].min(initial=law.gamma.fade)

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return about the distance of points (..., d) from the boundary, and its facets' size."""
        distance, sample = self._tree.query(points, eps=0.05)
        return distance, self._size[sample]

    def weight(self, distance: np.ndarray) -> np.ndarray:
        """Return the influence of a unit volume."""
        beyond = np.log(np.maximum(distance / self._r[-1], 1.0))
        return np.exp(self._lookup(self._weight, distance) - self._decay * beyond)

    def within_horizon(self, distance: np.ndarray) -> np.ndarray | float:
        """Return about the share of `weight` that is left, where little of the mesh is in range."""
        horizon = self.law.gamma.horizon
        if horizon == np.inf:
            return 1.0
        depth = (horizon - distance) / min(horizon / 2, self.radius)
        return np.maximum(depth.clip(0, 1) ** ((self.law.dim + 1) / 2), _RIM)

    def reaches(self, distance: np.ndarray, spacing: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Tell which simplices may count, given `nearest` of their corners and their diameters."""
        return (0.9 * distance - spacing).max(axis=1) - size < self.reach

    def exposure(self, near: np.ndarray, far: np.ndarray, spacing: np.ndarray) -> np.ndarray:
        """Return a factor on `weight`, for an error between two distances from the mesh.

        In energy it counts more if it falls on few of the boundary's cells. And closer than their
        size ``spacing``, it meets the singularity of a basis function's potential.
        """
        places = np.maximum(self.radius / (near + spacing), 1.0)
        closeness = np.maximum(spacing / (far + 1e-300), 1.0)
        return places ** ((self.law.dim - 1) / 2) * closeness**self._singularity

    def lost_by_rule(self, distance: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Return a rule's relative error for γ, on simplices from where the mesh is a point."""
        near = distance.min(axis=1)
        order = FAR_DEGREE[self.law.dim - 1] + 1
        slope = np.minimum(self.variation(near, near + size) / 4, 4.0)
        cut = np.abs(self._horizons[:, None] - near) < size
        return slope**order / math.factorial(order) + _STEP_ERROR * cut.any(axis=0)

    def variation(self, near: np.ndarray, far: np.ndarray) -> np.ndarray:
        """Return how much the profile's logarithm falls between two distances."""
        return self._lookup(self._profile, near) - self._lookup(self._profile, far)

    def kinks(self, near: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Return the share of γ that no polynomial follows, on tiles that a horizon cuts."""
        horizons, radius = self._horizons[:, None], self.radius
        cut = (near - size < horizons) & (horizons < near + size + 2 * radius)
        return (cut * np.minimum(size / np.minimum(horizons, radius), 1.0)).max(axis=0)

    def _lookup(self, table: np.ndarray, distance: np.ndarray) -> np.ndarray:
        return np.interp(np.log(np.maximum(distance, self._r[0])), np.log(self._r), table)
