"""How hard a smooth profile is to integrate across a cell, and along the rays of a Duffy map."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from dolfinx_frac._kernels.kernel import Radial
from dolfinx_frac._kernels.rays import ORDERS, Rays, sample_points
from dolfinx_frac._kernels.spectrum import Spectrum
from dolfinx_frac._simd.lanes import Array

_DEGREE = 24  # of the interpolant on a segment
_CLOSEST = 0.4  # the sides of a piece, in cell diameters
_SINGULAR = 0.3  # the rules for a power of r resolve modes up to this times ρ^-j
_SPACING = 1 / 32  # of distant segments, over their distance
_MOST_LENGTHS = 16  # of rays


def equivalent_rate(modes: Array, tol: float) -> float:
    """Return the v for which exp(v t) is as hard to integrate as these Chebyshev modes.

    Its own mode j is about 2 (v / 4)^j / j!.
    """
    rates = [
        4 * (modes[j] * math.factorial(j) / 2) ** (1 / j)
        for j in range(1, len(modes))
        if modes[j] > tol / 8
    ]
    return max(rates, default=0.0)


def variation_across(
    profile: Radial, spectrum: Spectrum, end: float, diameter: Array, tol: float
) -> tuple[Array, float]:
    """Return `Gamma.variation` for a profile that counts up to ``end``, and what no rule fits."""
    sizes, kind = np.unique(np.ceil(4 * np.log2(np.minimum(diameter, end))), return_inverse=True)
    modes = [_modes(profile, spectrum, end, 2.0 ** (size / 4)) for size in sizes]
    rates = np.array([equivalent_rate(each, tol) for each in modes])
    return rates[kind], max((each[-4:].max() for each in modes), default=0.0)


def _modes(profile: Radial, spectrum: Spectrum, end: float, diameter: float) -> Array:
    """Return the largest modes on any segment that a cell spans, of those that need more degree."""
    first = min(_CLOSEST * diameter, end / 4)
    length = min(diameter, end - first)
    last = end - length
    even = np.arange(first, min(last, length / _SPACING), length / 2)
    spread = length / _SPACING * np.exp(np.arange(0, math.log(end / length * _SPACING), _SPACING))
    starts = np.concatenate([even, spread[spread < last], [last]])
    nodes = chebyshev.chebpts1(_DEGREE + 1)
    r = starts + length * (nodes[:, None] + 1) / 2
    values = profile(r.ravel(), spectrum.orders).reshape(len(nodes), -1)
    modes = np.linalg.solve(chebyshev.chebvander(nodes, _DEGREE), values)
    modes = np.abs(modes).reshape(*r.shape, -1).max(axis=2) / spectrum.scale_at(r).mean(axis=0)
    resolved = _SINGULAR * np.exp(-np.arange(len(nodes))[:, None] * np.arcsinh(2 * starts / length))
    return (modes * (modes > resolved)).max(axis=1)


def rays_of(
    profile: Radial,
    scale: Callable[[Array], Array],
    lengths: tuple[float, float],
    nearest: tuple[float, float],
    orders: tuple[float, float],
) -> Rays:
    """Sample a profile along rays.

    Args:
        profile: The function itself, and not its table.
        scale: What its error is measured against, by distance.
        lengths: The range of the rays' lengths.
        nearest: The distance down to which it is to be sampled, and that at which its table ends.
        orders: The range of s.
    """
    count = min(int(2 * math.log2(lengths[1] / lengths[0])) + 2, _MOST_LENGTHS)
    length = np.geomspace(*lengths, count)
    octaves = math.ceil(math.log2(lengths[1] / nearest[0]))
    r = np.maximum(sample_points(octaves)[:, None] * length, nearest[0])
    s = np.linspace(*orders, ORDERS if orders[1] > orders[0] else 1)
    values = profile(r.ravel(), s).reshape(*r.shape, len(s)) / scale(length)[:, None]
    table_ends = np.repeat(nearest[1] / length, len(s))
    sigma = 2 * orders[0], 2 * orders[1]
    return Rays(sigma, values.tobytes(), octaves, tuple(table_ends.tolist()))
