"""Where a profile's energy lies, and so how well it must be known at each distance.

With σ = 2 s, the distances in an e-fold around r hold f(r) r^-σ min(r, λ)² of the energy of a
function whose wavelength is λ. An error in f is judged against the *scale*: the larger of f itself
and what would hold a fair share of some function's energy there.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from dolfinx_frac._kernels.kernel import Domain, Radial
from dolfinx_frac._simd.lanes import Array

PER_OCTAVE = 256  # samples
# In octaves below the finest cell: how far a table reaches at least and at most, and how much
# farther the profile is looked at to tell what that leaves out.
LEAST_DEPTH, _MOST_DEPTH, LOOKAHEAD = 24, 150, 40
_LEFT_BELOW = 0.01  # of tol: the share of the energy that a table may miss below its end
_STEP = math.log(2) / PER_OCTAVE
_OUTER_SHARE = 0.03  # a narrow mesh has only a part of a point's distant partners
_FAINT = 1e-3  # of tol: the share of the energy that a fading kernel may lose
_WAVES = 96


def order_nodes(orders: tuple[float, float], count: int) -> Array:
    """Return Chebyshev points in a range of orders, or the one order."""
    low, high = orders
    return (low + high) / 2 + (high - low) / 2 * chebyshev.chebpts1(count if high > low else 1)


def probing_distances(finest: float) -> Array:
    """Return the distances, by falling octave, at which a profile is followed towards 0."""
    return finest * 2.0 ** -np.arange(_MOST_DEPTH + LOOKAHEAD + 1)


def _depth(values: Array, exponent: float, tol: float) -> int:
    """Return the octave below which a profile may be taken for constant.

    ``values`` are those at the `probing_distances`, and the octave k holds 2^(-k exponent) of a
    constant profile's energy.
    """
    share = np.exp2(-exponent * np.arange(len(values)))
    depths = np.arange(LEAST_DEPTH, _MOST_DEPTH + 1)
    below = np.arange(len(values)) > depths[:, None]
    missed = np.einsum("dk,dks->ds", below * share, np.abs(values - values[depths, None]))
    too_shallow = (missed > _LEFT_BELOW * tol * (share @ np.abs(values))).any(axis=1)
    return min(depths[too_shallow].max(initial=LEAST_DEPTH - 1) + 1, _MOST_DEPTH)


class Spectrum(NamedTuple):
    """Samples of a profile, by distance and then by order."""

    r: Array  # in geometric progression
    orders: Array
    values: Array
    finest: float  # the shortest wavelength, or the kernel's range if that is less
    widest: float  # the longest: the mesh's diameter
    scale: Array
    depth: int  # of the first sample, in octaves below the finest cell

    @classmethod
    def of(cls, profile: Radial, end: float, finest: float, domain: Domain) -> "Spectrum":
        """Sample a profile from the distance ``end`` down to where it has settled or faded."""
        orders = order_nodes(domain.orders, 3)
        finest = min(finest, end)
        probes = profile(probing_distances(finest / 2), orders)
        depth = _depth(probes, domain.least_exponent, domain.tol)
        count = int(math.log(end / finest) / _STEP) + depth * PER_OCTAVE
        r = end * np.exp(-_STEP * np.arange(count - 0.5, 0, -1))
        self = cls(r, orders, profile(r, orders), finest, domain.widest, np.zeros(0), depth)
        self = self._replace(finest=min(finest, self.fade(1.0)))
        return self._replace(scale=self._scale(domain.least_exponent))

    def _density(self, values: Array) -> Array:
        """Return each sample's energy at the longest wavelength."""
        r = self.r[:, None]
        return np.abs(values) * r ** (-2 * self.orders) * np.minimum(r, self.widest) ** 2 * _STEP

    def _energies(self, values: Array) -> tuple[Array, Array]:
        """Return the energies at the wavelength r, that lie within r and beyond it."""
        density, square = self._density(values), np.minimum(self.r, self.widest)[:, None] ** 2
        beyond = np.cumsum((density / square)[::-1], axis=0)[::-1]
        return np.cumsum(density, axis=0), beyond * square

    def _scale(self, exponent: float) -> Array:
        from scipy.ndimage import maximum_filter1d

        inner, outer = self._energies(self.values)
        first = np.searchsorted(self.r, self.finest / 2)
        fair = (inner + _OUTER_SHARE * outer) * _STEP
        fair[first:] /= self._density(np.ones(1))[first:]
        # Below the finest cell, the share of the energy falls as it does in a Duffy map.
        growth = np.minimum(exponent * np.log(self.r[first] / self.r[:first, None]), 400.0)
        fair[:first] = fair[first] * np.exp(growth)
        envelope = maximum_filter1d(np.abs(self.values), PER_OCTAVE // 8, axis=0)
        return np.maximum(envelope, fair) + 1e-300

    def scale_at(self, r: Array) -> Array:
        """Return the least scale of any order."""
        return np.interp(r, self.r, self.scale.min(axis=1))

    def fade(self, tol: float) -> float:
        """Return the distance beyond which the profile is negligible, or the last sample's."""
        tails = np.cumsum(self._density(self.values)[::-1], axis=0)[::-1]
        count = int((tails > _FAINT * tol * tails[0]).any(axis=1).sum())
        return self.r[min(count, len(self.r) - 1)]

    def importance(self, r: Array) -> Array:
        """Return about the largest share of an energy that lies at or beyond these distances."""
        shares = (np.abs(self.values) / self.scale).max(axis=1)
        return np.interp(r, self.r, np.maximum.accumulate(shares[::-1])[::-1])

    def energy_ratio(self, sizes: Array) -> float:
        """Return how much more energy than the profile other samples have, at any wavelength."""
        theirs, own = (np.add(*self._energies(values)) for values in (sizes, self.values))
        resolved = self.r >= self.finest / 2
        return float((theirs[resolved] / own[resolved]).max())

    def norm_ratio(self, sizes: Array, dim: int) -> float:
        """Return about the norm of a convolution with other samples, over that with the profile."""
        from scipy.special import j0

        kept = self.r > self.finest / 64
        r = self.r[kept]
        window = r ** (-2 * self.orders[0]) * np.maximum(1 - r / self.widest, 0) ** dim
        waves = np.append(0, np.geomspace(1 / self.widest, 3 / self.finest, _WAVES))[:, None] * r
        means = (np.cos, j0, lambda x: np.sinc(x / np.pi))[dim - 1](waves)
        return window @ sizes[kept, 0] / np.abs(means @ (window * self.values[kept, 0])).max()
