"""Gives all of a cluster's modes but the first a mean of zero, under the quadrature weights.

A function that is constant on the cluster then has one coefficient, the cluster's *mass*, and
loses nothing when modes or entries of couplings are dropped. Otherwise its loss has the same sign
on each level of the tree, and is the whole error of a body that only the far field holds in place.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._runtime.jit import internal
from dolfinx_frac._simd.dense import padded_length
from dolfinx_frac._simd.lanes import LANES, load, spread, store, total

_MOST_TILT = 8.0  # the weights' norm in the modes over their share in the first, which would swamp


class Weights(NamedTuple):
    """The charges that stand for the constant 1."""

    columns: np.ndarray  # given: at the clusters' points or their children's modes, end to end
    masses: np.ndarray  # found: at each cluster's first mode


@internal
def centre_modes(
    modes: np.ndarray,
    lower: np.ndarray,
    shape: tuple[int, int],
    scales: np.ndarray,
    weights: np.ndarray,
    spare: np.ndarray,
) -> float:
    """Move the means of padded rows of ``shape`` to the first, keeping ``lower`` times them.

    A column's weight is the product of ``scales`` and ``weights``. Returns the mass.
    """
    (rank, columns), largest = shape, 1e-300
    step, lower_step = padded_length(columns), padded_length(rank)
    shares, means = spare[0], spare[1]
    for k in range(columns):
        largest = max(largest, weights[k])
    for k in range(step):
        shares[k] = weights[k] * (1 / largest) * scales[k] if k < columns else 0.0
    squares = 0.0
    for i in range(rank):
        products = spread(modes, 0.0)
        for k in range(0, step, LANES):
            products += load(modes, i * step + k) * load(shares, k)
        means[i] = total(products)
        squares += means[i] ** 2
    for i in range(1, rank if squares < (_MOST_TILT * means[0]) ** 2 else 0):
        tilt = means[i] / means[0]
        for k in range(0, step, LANES):
            store(modes, i * step + k, load(modes, i * step + k) - load(modes, k) * tilt)
        for j in range(i, rank):
            lower[j * lower_step] += lower[j * lower_step + i] * tilt
    return means[0] * largest
