"""Where a profile's energy lies, and so how well it must be known at each distance.

With σ = 2 s, the distances in an e-fold around r hold f(r) r^-σ min(r, λ)² of the energy of a
function whose wavelength is λ. An error in f is judged against the *scale*: the larger of f itself
and what would hold a fair share of some function's energy there.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from dolfinx_frac._kernels.kernel import Radial
from dolfinx_frac._simd.lanes import Array

PER_OCTAVE = 256  # samples
DEPTH = 2.0**-24  # the least distance that is told from 0, over that of the finest cell
_STEP = math.log(2) / PER_OCTAVE
_OUTER_SHARE = 0.03  # a narrow mesh has only a part of a point's distant partners
_FAINT = 1e-3  # of tol: the share of the energy that a fading kernel may lose
_WAVES = 96


def order_nodes(orders: tuple[float, float], count: int) -> Array:
    """Return Chebyshev points in a range of orders, or the one order."""
    low, high = orders
    return (low + high) / 2 + (high - low) / 2 * chebyshev.chebpts1(count if high > low else 1)


class Spectrum(NamedTuple):
    """Samples of a profile, by distance and then by order."""

    r: Array  # in geometric progression
    orders: Array
    values: Array
    finest: float  # the shortest wavelength, or the kernel's range if that is less
    widest: float  # the longest: the mesh's diameter
    scale: Array

    @classmethod
    def of(
        cls, profile: Radial, orders: Array, end: float, finest: float, widest: float
    ) -> "Spectrum":
        """Sample a profile below the distance ``end``."""
        finest = min(finest, end)
        count = int(math.log(end / (DEPTH * finest)) / _STEP)
        r = end * np.exp(-_STEP * np.arange(count - 0.5, 0, -1))
        self = cls(r, orders, profile(r, orders), finest, widest, np.zeros(0))
        self = self._replace(finest=min(finest, self.fade(1.0)))
        return self._replace(scale=self._scale())

    def _density(self, values: Array) -> Array:
        """Return each sample's energy at the longest wavelength."""
        r = self.r[:, None]
        return np.abs(values) * r ** (-2 * self.orders) * np.minimum(r, self.widest) ** 2 * _STEP

    def _energies(self, values: Array) -> tuple[Array, Array]:
        """Return the energies at the wavelength r, that lie within r and beyond it."""
        density, square = self._density(values), np.minimum(self.r, self.widest)[:, None] ** 2
        beyond = np.cumsum((density / square)[::-1], axis=0)[::-1]
        return np.cumsum(density, axis=0), beyond * square

    def _scale(self) -> Array:
        from scipy.ndimage import maximum_filter1d

        inner, outer = self._energies(self.values)
        fair = (inner + _OUTER_SHARE * outer) / self._density(np.ones(1)) * _STEP
        # Below the finest cell, a Duffy map has t to at least this power.
        sigma, first = 2 * self.orders.max(), np.searchsorted(self.r, self.finest / 2)
        power = min(-sigma, 1) if sigma < 0 else 1 - sigma % 1
        fair[:first] = fair[first] * (self.r[first] / self.r[:first, None]) ** power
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
        return float((theirs / own)[self.r >= self.finest / 2].max())

    def norm_ratio(self, sizes: Array, dim: int) -> float:
        """Return about the norm of a convolution with other samples, over that with the profile."""
        from scipy.special import j0

        kept = self.r > self.finest / 64
        r = self.r[kept]
        window = r ** (-2 * self.orders[0]) * np.maximum(1 - r / self.widest, 0) ** dim
        waves = np.append(0, np.geomspace(1 / self.widest, 3 / self.finest, _WAVES))[:, None] * r
        means = (np.cos, j0, lambda x: np.sinc(x / np.pi))[dim - 1](waves)
        return window @ sizes[kept, 0] / np.abs(means @ (window * self.values[kept, 0])).max()
