"""A radial factor on the power kernel, and its integrals along rays, by quadrature in log r."""

from collections.abc import Callable
from math import factorial
from typing import NamedTuple

import numba
import numpy as np

from .rules import gauss

_OCTAVES = 26
_PER_OCTAVE = 256
_DEPTH = 150  # octaves below or above a table, beyond which a profile is taken as constant


class Profile(NamedTuple):
    """f(r, s), which may do anything on the scale of r as r goes to 0."""

    function: Callable
    kinks: tuple = ()  # distances at which it has a kink or a jump
    horizon: float = np.inf
    scale: float = np.inf  # the shortest length on which it varies, other than r itself

    def __call__(self, r, s):
        return self.function(np.minimum(r, self.horizon), s) * (r <= self.horizon)

    @property
    def breaks(self):
        """The ends of its smooth branches; the last is the horizon."""
        return [*sorted(kink for kink in self.kinks if kink < self.horizon), self.horizon]

    def degree(self, diameter, accuracy):
        """The degree of a polynomial that follows a Gaussian of this scale across a cell."""
        ratio = diameter / self.scale / 8**0.5
        return next(n for n in range(90) if 2 * ratio ** (n + 1) < accuracy * _root(n + 1))


def _root(n):
    return float(factorial(n)) ** 0.5


def log_rule(ends, n):
    """Nodes and weights (panel, n) for the integral of f(r) dr / r between successive ends."""
    t, w = gauss(n)
    widths = np.log(ends[1:] / ends[:-1])[:, None]
    return ends[:-1, None] * np.exp(widths * t), widths * w


def radii_up_to(top):
    """The distances of a table."""
    return top * 2.0 ** (np.arange(-_OCTAVES * _PER_OCTAVE, 1) / _PER_OCTAVE)


def _panel_ends(radii, breaks):
    below = radii[0] * 2.0 ** np.arange(-_DEPTH, 0, 0.25)
    return np.unique([*below, *radii, *(end for end in breaks if end < radii[-1])])


def ray_moments(function, breaks, exponents, top):
    """The table (radius R, exponent e) of the integral of t^(e - 1) f(t R) over t in (0, 1).

    It is zero for e <= 0.
    """
    radii = radii_up_to(top)
    ends = _panel_ends(radii, breaks)
    r, w = log_rule(ends, 5)
    values = w * function(r)
    at_radii = np.searchsorted(ends, radii)
    first = function(ends[:1])[0]
    table = np.zeros((len(radii), len(exponents)))
    for column, exponent in enumerate(exponents):
        if exponent > 1e-9:
            panels = (values * (r / top) ** exponent).sum(axis=1)
            start = first * (ends[0] / top) ** exponent / exponent
            sums = np.cumsum(np.append(start, panels))
            table[:, column] = sums[at_radii] / (radii / top) ** exponent
    return table


def tail_profile(function, breaks, sigma, top):
    """The function R -> R^sigma times the integral of r^(-1 - sigma) f(r) beyond R <= top."""
    radii = radii_up_to(top)
    above = top * 2.0 ** np.arange(0, _DEPTH, 0.125)
    ends = _panel_ends(np.append(radii, above), breaks)
    r, w = log_rule(ends, 5)
    panels = (w * function(r) * r**-sigma).sum(axis=1)
    last = function(ends[-1:])[0] * ends[-1] ** -sigma / sigma if sigma > 0 else 0.0
    beyond = np.cumsum(np.append(panels, last)[::-1])[::-1]

    def tail(distance):
        following = np.searchsorted(ends, distance)
        t, weights = gauss(4)
        width = np.log(ends[following] / distance)
        points = distance[..., None] * np.exp(width[..., None] * t)
        rest = width * ((function(points) * points**-sigma) @ weights)
        return (beyond[following] + rest) * distance**sigma

    return tail


@numba.njit(cache=True, error_model="numpy", inline="always")
def stencil(fraction, size):
    """The first of four rows of a table, and their weights, for a distance over the table's top."""
    place = max(size - 1 + np.log2(fraction) * _PER_OCTAVE, 0.0)
    row = min(max(int(place) - 1, 0), size - 4)
    a = place - row
    b, c, d = a - 1, a - 2, a - 3
    return row, (-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6)


@numba.njit(cache=True, error_model="numpy")
def look_up(table, fractions):
    """Values (column, point) of a table, at distances over its top."""
    values = np.empty((table.shape[1], len(fractions)))
    for n in range(len(fractions)):
        row, w = stencil(fractions[n], len(table))
        for k in range(table.shape[1]):
            values[k, n] = (
                w[0] * table[row, k]
                + w[1] * table[row + 1, k]
                + w[2] * table[row + 2, k]
                + w[3] * table[row + 3, k]
            )
    return values
