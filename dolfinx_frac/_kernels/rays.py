"""How a kernel behaves as two points close in on each other, for the rules in t to be tried on."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_frac._simd.lanes import Array

NODES = np.exp2(np.linspace(-26, 0, 26 * 32 + 1))  # of t
ORDERS = 5  # at which a profile is sampled, evenly over their range


class Rays(NamedTuple):
    """A kernel is t^-σ F(t) at the distance t r, for an r like the cells' size. It is hashable."""

    sigma: tuple[float, float] = (0.0, 2.0)  # its range
    samples: bytes = b""  # (nodes, lengths, orders) of F, at most 1; none for a plain power

    def at(self, t: Array) -> Array:
        """Return F along a new axis of rays."""
        if not self.samples:
            return np.zeros((*t.shape, 0))
        return _spline(self.samples)(np.log2(np.maximum(t, NODES[0])))

    def near(self, sigma: Array) -> Array:
        """Tell, along a new axis of rays, which are those of the orders around σ."""
        (low, high), count = self.sigma, self.at(np.array(1.0)).size
        place = (np.clip(sigma, low, high)[..., None] - low) / (high - low or 1.0) * (ORDERS - 1)
        return np.abs(place - np.arange(count) % ORDERS * (high > low)) <= 0.6


POWER_RAYS = Rays()  # of a kernel with any order and no profile


@functools.lru_cache(maxsize=4)
def _spline(samples: bytes) -> Callable[[Array], Array]:
    from scipy.interpolate import CubicSpline

    return CubicSpline(np.log2(NODES), np.frombuffer(samples).reshape(len(NODES), -1))
