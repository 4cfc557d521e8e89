"""Fills the bins of `tabulated.py`, and makes them as fine as a tolerance calls for."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from dolfinx_frac._kernels.kernel import Radial
from dolfinx_frac._kernels.spectrum import order_nodes
from dolfinx_frac._kernels.tabulated import POWERS, Bins
from dolfinx_frac._simd.lanes import Array

_X, _Y = chebyshev.chebpts1(5) / 2, chebyshev.chebpts1(4) / 2  # the samples of a bin
_BITS, _ORDER_NODES = range(2, 9), (5, 9, 17, 33)
_MOST_BINS = 2**19
_SLACK = 2.0**-19  # of the range of s: a lookup stops just short of the last bin's end
_SMALLEST = 1e-25  # products of less with the weights would be lost in float32


class Table(NamedTuple):
    """A profile as piecewise polynomials."""

    bins: Bins
    terms: Array  # (bins of s, bins of r², terms)
    error: float  # the largest, over the scale


def tabulate(
    profile: Radial,
    span: tuple[float, float],
    orders: tuple[float, float],
    scale: Callable[[Array], Array],
    tol: float,
) -> Table:
    """Tabulate a profile over ranges of r and s.

    Args:
        scale: What the error is measured against at given distances; infinite where it is free.
    """
    orders = orders[0], orders[1] + _SLACK * (orders[1] - orders[0])
    octaves = math.floor(2 * math.log2(span[0])), math.ceil(2 * math.log2(span[1]))

    def distances(bits: int) -> Array:
        within = 1 + (np.arange(2**bits)[:, None] + 0.5 + _X) / 2**bits
        return np.sqrt(2.0 ** np.arange(*octaves)[:, None, None] * within).ravel()

    nodes, error = _resolved_orders(profile, distances(0), orders, scale, tol / 4)
    for bits in _BITS:
        r = distances(bits)
        values = profile(r, nodes).reshape(-1, len(_X), len(nodes))
        inverse = 1 / scale(r).reshape(-1, len(_X)).min(axis=1)
        terms, misfit = _fit(values.transpose(2, 0, 1), inverse, False)
        if misfit <= tol / 2:
            break
    count = 0
    while len(nodes) > 1 and (not count or (misfit > tol and terms[..., 0].size < _MOST_BINS / 2)):
        count = max(math.ceil(count * min((misfit / tol) ** (1 / 3) * 1.1, 8)), count + 1, 4)
        places = (np.arange(count)[:, None] + 0.5 + _Y).ravel() * 2 / count - 1
        samples = values @ (chebyshev.chebvander(places, len(nodes) - 1) @ _analysis(len(nodes))).T
        samples = samples.reshape(len(values), len(_X), count, len(_Y)).transpose(2, 0, 1, 3)
        before, (terms, misfit) = (
            misfit,
            _fit(samples.reshape(count, len(values), -1), inverse, True),
        )
        if count > 16 and misfit > 0.8 * before:  # it is not s that limits
            break
    terms *= np.abs(terms) > _SMALLEST
    step = (orders[1] - orders[0]) / count if count else 1.0
    return Table(
        Bins(bits, *octaves, count, float(orders[0]), float(step)), terms, max(error, misfit)
    )


def _analysis(count: int) -> Array:
    """Return the matrix that takes values at Chebyshev points to modes."""
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count), count - 1))


def _resolved_orders(
    profile: Radial,
    r: Array,
    orders: tuple[float, float],
    scale: Callable[[Array], Array],
    tol: float,
) -> tuple[Array, float]:
    """Return the orders to interpolate between, and the error that this leaves."""
    for count in _ORDER_NODES:
        nodes = order_nodes(orders, count)
        modes = np.abs(profile(r, nodes) @ _analysis(len(nodes)).T / scale(r)[:, None]).max(axis=0)
        if modes[1:].sum() <= tol:
            return order_nodes(orders, 1), modes[1:].sum()
        if modes[-2:].max() <= tol:
            break
    return nodes, modes[-2:].max()


def _fit(samples: Array, inverse: Array, varying: bool) -> tuple[Array, float]:
    """Return the terms for samples (bins of s, bins of r², samples), and the largest misfit."""
    x, y = (z.ravel() for z in np.meshgrid(_X, _Y if varying else [0.0], indexing="ij"))
    design = np.column_stack([x**i * y**j for i, j in POWERS if varying or j == 0])
    flat = samples.reshape(-1, len(design))
    terms = flat @ np.linalg.pinv(design).T
    misfit = np.abs(terms @ design.T - flat).reshape(samples.shape) * inverse[:, None]
    return terms.reshape(*samples.shape[:2], -1), float(misfit.max())
