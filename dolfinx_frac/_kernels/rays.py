"""How a kernel behaves as two points close in on each other, for the rules in t to be tried on."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_frac._simd.lanes import Array

PER_OCTAVE = 32  # samples of t
ORDERS = 5  # at which a profile is sampled, evenly over their range


def sample_points(octaves: int) -> Array:
    """Return the values of t at which rays of this depth are sampled."""
    return np.exp2(np.linspace(-octaves, 0, octaves * PER_OCTAVE + 1))


class Rays(NamedTuple):
    """A kernel is t^-σ F(t) at the distance t r, for an r like the cells' size. It is hashable.

    F is in units of the profile's scale at r, as `Spectrum` defines it.
    """

    sigma: tuple[float, float] = (0.0, 2.0)  # its range
    samples: bytes = b""  # (points, lengths, orders) of F; none for a plain power
    octaves: int = 0  # of t that the samples span; below them F is constant
    table_ends: tuple[float, ...] = ()  # by ray: the t below which the kernel's table is constant

    def at(self, t: Array) -> Array:
        """Return F along a new axis of rays."""
        if not self.samples:
            return np.zeros((*t.shape, 0))
        return _spline(self.samples, self.octaves)(np.log2(np.maximum(t, 2.0**-self.octaves)))

    def tabulated_at(self, t: Array) -> Array:
        """Return what the compiled kernel takes for F."""
        ends = np.array(self.table_ends)
        return np.where(t[..., None] < ends, np.diagonal(self.at(ends)), self.at(t))

    def near(self, sigma: Array) -> Array:
        """Tell, along a new axis of rays, which are those of the orders around σ."""
        low, high = self.sigma
        place = (np.clip(sigma, low, high)[..., None] - low) / (high - low or 1.0) * (ORDERS - 1)
        own = np.arange(len(self.table_ends)) % ORDERS * (high > low)
        return np.abs(place - own) <= 0.6


POWER_RAYS = Rays()  # of a kernel with any order and no profile


@functools.lru_cache(maxsize=4)
def _spline(samples: bytes, octaves: int) -> Callable[[Array], Array]:
    from scipy.interpolate import CubicSpline

    t = sample_points(octaves)
    return CubicSpline(np.log2(t), np.frombuffer(samples).reshape(len(t), -1))
