"""From the factor R of a cluster's skeleton to its modes.

Orthogonalising the rows of R (Stewart's QLP step) gives *modes* of falling importance, of which the
last are dropped. A *factor* turns the modes' coefficients into equivalent charges at the skeleton.

The kernel was sampled in a unit of length of the cluster's own, so that a point's column lacks a
factor unit^-s. Modes take what sets it apart from a mean order, and the factor takes the rest.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dolfinx_frac._h2.centring import centre_modes
from dolfinx_frac._runtime.jit import internal, unsigned
from dolfinx_frac._simd.dense import TILE, matrices, multiply, padded_length, substitute
from dolfinx_frac._simd.lanes import LANES, Array, load, store
from dolfinx_frac._simd.power import exp2


class Skeletons(NamedTuple):
    """The bases of several clusters, with each array's parts end to end."""

    sizes: Array  # (clusters, 2) skeleton points and modes
    points: Array  # (n, 4) coordinates and order
    factors: Array  # a matrix (points, modes) for each


class Orthogonalisation(NamedTuple):
    """The workspace for one cluster. Matrices have padded rows."""

    pivots: Array  # R's pivot columns
    lower: Array  # L, where R = L Q; and then the factor
    on_children: Array  # R on the children's modes
    orders: Array  # by column
    scales: Array
    spare: Array  # (2, columns)

    @classmethod
    def allocate(cls, rank: int, columns: int, dtype: DTypeLike) -> "Orthogonalisation":
        """Make room for these sizes at most."""
        wide = columns + LANES
        pivots, lower, on_children = matrices(3, (rank + TILE) * wide, dtype, np.empty)
        orders, scales = matrices(2, wide, dtype)
        return cls(pivots, lower, on_children, orders, scales, matrices(2, wide, dtype))


@internal
def mean_order(points: Array) -> float:
    """Return the mean of s over points (n, 4)."""
    mean = 0.0
    for k in range(len(points)):
        mean += points[k, 3] / len(points)
    return mean


@internal
def _powers(unit: float, exponents: Array, n: int) -> None:
    for k in range(0, n, LANES):
        store(exponents, k, exp2(load(exponents, k) * np.log2(unit)))


@internal
def on_children(
    children: Skeletons, r: Array, rank: int, unit: float, work: Orthogonalisation
) -> int:
    """Turn R's columns from two children's points to their modes; return how many those are."""
    step, scales = padded_length(children.sizes[0, 0] + children.sizes[1, 0]), work.scales
    columns = children.sizes[0, 1] + children.sizes[1, 1]
    point = mode = at = 0
    for c in range(2):
        count, modes = children.sizes[c, 0], children.sizes[c, 1]
        mean = mean_order(children.points[point : point + count])
        for k in range(count):
            scales[k] = mean - children.points[point + k, 3]
        _powers(unit, scales, count)
        for i in range(rank):
            for k in range(count):
                r[unsigned(i * step + point + k)] *= scales[unsigned(k)]
        wide, factor = padded_length(modes), children.factors[at:]
        multiply(r[point:], (step, 1), factor, modes, (rank, count, modes), work.lower, wide)
        for k in range(modes):
            work.orders[mode + k] = mean
        for i in range(rank):
            for k in range(modes):
                target = unsigned(i * padded_length(columns) + mode + k)
                work.on_children[target] = work.lower[unsigned(i * wide + k)]
        point, mode, at = point + count, mode + modes, at + count * modes
    return columns


@internal
def write_modes(
    rows: Array,
    columns: int,
    weights: Array,
    skeleton: Array,
    unit: float,
    tols: tuple[float, float],
    work: Orthogonalisation,
    basis: Array,
    factor: Array,
) -> tuple[int, int, float]:
    """Turn padded rows into modes, given L and the columns' orders.

    ``tols`` are the squares that may be dropped: for good, and then from what is stored. Returns
    the number of modes, how many of them are kept for storage, and the mass.
    """
    rank, lower, scales, mean = len(skeleton), work.lower, work.scales, mean_order(skeleton)
    step, wide = padded_length(rank), padded_length(columns)
    for k in range(columns):
        scales[k] = mean - work.orders[k]
    _powers(unit, scales, columns)
    substitute(lower, step, False, rows, wide, (rank, columns))
    mass = centre_modes(rows, lower, (rank, columns), scales, weights, work.spare)
    modes = kept = rank
    dropped = 0.0
    for last in range(rank - 1, -1, -1):
        for i in range(last, rank):
            dropped += lower[i * step + last] ** 2
        modes = last if dropped <= tols[0] else modes
        kept = last if dropped <= tols[1] else kept
    substitute(work.pivots, step, True, lower, step, (rank, modes))
    for i in range(modes):
        for k in range(0, columns, LANES):
            store(basis, i * columns + k, load(rows, i * wide + k) * load(scales, k))
    for i in range(rank):
        scale = unit ** (skeleton[i, 3] - mean)
        for k in range(0, modes, LANES):
            store(factor, i * modes + k, load(lower, i * step + k) * scale)
    return modes, kept, mass
