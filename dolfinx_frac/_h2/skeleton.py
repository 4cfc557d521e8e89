"""Compression of a cluster to a few of its own points: an interpolative decomposition.

A point is (x, s(x)). Seen from anywhere in the far field, at any order, the kernel at each of
the cluster's points is a combination of the kernel at the skeleton's. Proxy points stand in for
the far field, and a pivoted QR factorisation picks the skeleton, so its size adapts to the
tolerance, the geometry and the coefficients.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from dolfinx_frac._h2.blocks import PADDING
from dolfinx_frac._kernels.gamma import (
    KERNEL_FIELDS,
    ORDER,
    PLACE,
    POSITION,
    Factors,
    Gamma,
    modulate,
    modulated,
    radial,
    triple,
)
from dolfinx_frac._kernels.lanes import LANES, aligned, load, spread, store
from dolfinx_frac._kernels.power import exp2
from dolfinx_frac._runtime.jit import compiled, internal

MOST_PROXIES = 2048
_FARTHEST = 1e6  # in gaps; beyond, the far field looks the same
_FAR_EMPHASIS = 4.0  # distant proxies weigh up to this much more, as errors there add up


class Compression(NamedTuple):
    """What all clusters share."""

    tol: float  # on the root mean square of the relative error over the proxies
    proxies: int  # to start with; doubled while the rank is more than half of them
    lowest_order: float
    highest_order: float


class _Room(NamedTuple):
    sequence: np.ndarray  # (MOST_PROXIES, 6) see _proxy_sequence
    proxies: np.ndarray  # pack, one proxy in all lanes of each point
    scale: np.ndarray  # (MOST_PROXIES,) of each proxy's row
    pivot: np.ndarray  # (MOST_PROXIES,) the current orthonormal column
    candidates: np.ndarray  # pack of the cluster's points
    norms: np.ndarray  # (groups, LANES) squared norms of the residual columns
    matrix: np.ndarray  # (groups * proxies, LANES) the kernel, and then its residual
    triangle: np.ndarray  # likewise: the factor R, and then the interpolation weights


@functools.cache
def _proxy_sequence(dim: int) -> np.ndarray:
    """Return a low-discrepancy sequence of: direction (3), depth, order, logarithmic or not."""
    k = np.arange(MOST_PROXIES)
    u = (0.5 + k[:, None] * np.sqrt([1.25, 2.0, 3.0, 7.0]) + k[:, None] * [0.5, 0, 0, 0]) % 1
    height = (2 * u[:, 1] - 1) * (dim == 3)
    angle = np.pi * (k // 4 + k) if dim == 1 else 2 * np.pi * u[:, 0]
    flat = np.sqrt(1 - height**2)
    direction = [flat * np.cos(angle), flat * np.sin(angle) * (dim > 1), height]
    return np.column_stack([*direction, u[:, 2] ** 2, np.sin(np.pi / 2 * u[:, 3]) ** 2, k % 4 == 3])


@internal
def pack_points(
    points: np.ndarray, first: int, count: int, origin: Any, unit: float, pack: np.ndarray
) -> int:
    """Spread rows (x, y, z, s) over lanes, repeating the last; return the number of groups."""
    groups = (count + LANES - 1) // LANES
    for k in range(groups * LANES):
        row, group, lane = first + min(k, count - 1), k // LANES, k % LANES
        for c in range(3):
            pack[group, PLACE + c, lane] = points[row, c] - origin[c]
            pack[group, POSITION + c, lane] = (points[row, c] - origin[c]) * (1.0 / unit)
        pack[group, ORDER, lane] = points[row, 3]
    return groups


@internal
def _place_proxies(
    gamma: Gamma, goal: Compression, half: Any, reach: Any, order: float, m: int, room: _Room
) -> None:
    """Put m proxies around a box at the origin, at the distances that ``reach`` spans."""
    gap, ratio = reach[0], min(reach[1] / reach[0], _FARTHEST)
    unit = gap + np.sqrt(half[0] ** 2 + half[1] ** 2 + half[2] ** 2)
    for i in range(m):
        depth, length, radius = room.sequence[i, 3], 0.0, 0.0
        distance = gap * (ratio**depth if room.sequence[i, 5] else 1 / (1 - depth + depth / ratio))
        for c in range(3):  # from a point beyond the corners to the box, and straight out again
            length += max(abs(room.sequence[i, c]) * (half[c] + unit) - half[c], 0.0) ** 2
        for c in range(3):
            outer = room.sequence[i, c] * (half[c] + unit)
            foot = min(max(outer, -half[c]), half[c])
            y = foot + (outer - foot) * distance / np.sqrt(length)
            store(room.proxies, (i, PLACE + c), y)
            store(room.proxies, (i, POSITION + c), y / unit)
            radius += (y / unit) ** 2
        own = goal.lowest_order + room.sequence[i, 4] * (goal.highest_order - goal.lowest_order)
        store(room.proxies, (i, ORDER), own)
        # Errors count relative to the kernel, but not where tempering has made it negligible.
        decay = gamma.tempering * distance
        room.scale[i] = radius ** ((gamma.dim + order + own) / 2) * (1 + decay) ** 2
        room.scale[i] *= min(distance / gap, _FAR_EMPHASIS)


@internal
def _sample(gamma: Gamma, groups: int, m: int, room: _Room, factors: Factors) -> None:
    """Fill the matrix with the kernel between proxies and candidates, each row near one."""
    matrix = room.matrix
    for g in range(groups if modulated(gamma) else 0):
        modulate(gamma, room.proxies, m, room.candidates[g:], 1, False, False, factors)
        for i in range(m):
            store(matrix, g * m + i, load(factors.values, i))
    for i in range(m if gamma.weight else 0):
        largest = 1e-30
        for k in range(groups * LANES):
            largest = max(largest, abs(matrix[k // LANES * m + i, k % LANES]))
        if largest > 1e-30:
            room.scale[i] /= largest
    for g in range(groups):
        norm = spread(matrix, 0.0)
        for i in range(m):
            exponent = load(room.proxies, (i, ORDER)) + gamma.dim
            value = radial(triple(room.proxies, i, POSITION), exponent, room.candidates, g)[0]
            if modulated(gamma):
                value *= load(matrix, g * m + i)
            value *= room.scale[i]
            store(matrix, g * m + i, value)
            norm += value * value
        store(room.norms, g, norm)


@internal
def _factorise(tol: float, n: int, m: int, room: _Room, chosen: np.ndarray) -> int:
    """Run Gram-Schmidt with column pivoting; return the rank, or -1 if m proxies are too few."""
    matrix, q = room.matrix, room.pivot
    for rank in range(n):
        best, largest = 0, 0.0
        for k in range(n):
            if room.norms[k // LANES, k % LANES] > largest:
                best, largest = k, room.norms[k // LANES, k % LANES]
        if largest <= tol * tol * m or rank == m:
            return rank
        if 2 * rank >= m and 2 * m <= MOST_PROXIES:
            return -1
        chosen[rank], inverse = best, 1.0 / np.sqrt(largest)
        for i in range(m):
            q[i] = matrix[best // LANES * m + i, best % LANES] * inverse
        for g in range((n + LANES - 1) // LANES):
            even = odd = spread(matrix, 0.0)
            for i in range(0, m, 2):
                even += load(matrix, g * m + i) * q[np.uint64(i)]
                odd += load(matrix, g * m + i + 1) * q[np.uint64(i + 1)]
            along = even + odd
            store(room.triangle, g * m + rank, along)
            even = odd = spread(matrix, 0.0)
            for i in range(0, m, 2):
                upper = load(matrix, g * m + i) - along * q[np.uint64(i)]
                lower = load(matrix, g * m + i + 1) - along * q[np.uint64(i + 1)]
                store(matrix, g * m + i, upper)
                store(matrix, g * m + i + 1, lower)
                even, odd = even + upper * upper, odd + lower * lower
            store(room.norms, g, even + odd)
        room.norms[best // LANES, best % LANES] = 0.0
    return n


@internal
def _interpolate(
    rank: int, n: int, m: int, unit: float, room: _Room, chosen: np.ndarray, out: np.ndarray
) -> None:
    """Solve with R for the weights (rank, n), and undo the scaling of lengths by ``unit``."""
    level = np.log2(unit)
    for k in range(rank - 1, -1, -1):
        for later in range(k, rank):
            room.pivot[later] = room.triangle[chosen[later] // LANES * m + k, chosen[later] % LANES]
        for g in range((n + LANES - 1) // LANES):
            value = load(room.triangle, g * m + k)
            for later in range(k + 1, rank):
                value -= load(room.triangle, g * m + later) * room.pivot[later]
            store(room.triangle, g * m + k, value / room.pivot[k])
    for k in range(rank):
        order = room.candidates[chosen[k] // LANES, ORDER, chosen[k] % LANES]
        for g in range((n + LANES - 1) // LANES):
            undo = exp2((order - load(room.candidates, (g, ORDER))) * level)
            store(out, k * n + g * LANES, load(room.triangle, g * m + k) * undo)


@compiled
def _skeletonise(
    gamma: Gamma,
    goal: Compression,
    points: np.ndarray,
    counts: np.ndarray,
    boxes: np.ndarray,
    reach: np.ndarray,
    room: _Room,
    factors: Factors,
    ranks: np.ndarray,
    chosen: np.ndarray,
    data: np.ndarray,
) -> None:
    first = picked = at = 0
    for c in range(len(counts)):
        n, low, high, m = counts[c], boxes[c, 0], boxes[c, 1], goal.proxies
        if n > 0 and reach[c, 1] > 0.0:
            half = (high[0] - low[0]) / 2, (high[1] - low[1]) / 2, (high[2] - low[2]) / 2
            centre = low[0] + half[0], low[1] + half[1], low[2] + half[2]
            unit = reach[c, 0] + np.sqrt(half[0] ** 2 + half[1] ** 2 + half[2] ** 2)
            groups = pack_points(points, first, n, centre, unit, room.candidates)
            least = most = points[first, 3]
            for k in range(first, first + n):
                least, most = min(least, points[k, 3]), max(most, points[k, 3])
            for axis in range(3):
                store(factors.origin, axis, centre[axis])
            while True:
                _place_proxies(gamma, goal, half, reach[c], (least + most) / 2, m, room)
                _sample(gamma, groups, m, room, factors)
                ranks[c] = _factorise(goal.tol, n, m, room, chosen[picked:])
                if ranks[c] >= 0:
                    break
                m *= 2
            _interpolate(ranks[c], n, m, unit, room, chosen[picked:], data[at:])
            for k in range(picked, picked + ranks[c]):
                chosen[k] += first
        first, picked, at = first + n, picked + ranks[c], at + ranks[c] * n


def skeletonise(
    gamma: Gamma,
    goal: Compression,
    points: np.ndarray,
    counts: np.ndarray,
    boxes: np.ndarray,
    reach: np.ndarray,
    dtype: Any,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compress clusters whose ``counts`` points follow each other in ``points`` (n, 4).

    Returns:
        The ranks, the skeleton points end to end, and the data of one block (rank, count) of
        interpolation weights for each cluster.
    """
    groups = int(counts.max()) // LANES + 1
    most = min(MOST_PROXIES, max(goal.proxies, 4 * int(counts.max())))
    room = _Room(
        _proxy_sequence(gamma.dim),
        aligned((most, KERNEL_FIELDS), dtype),
        *np.empty((2, most), dtype),
        aligned((groups, KERNEL_FIELDS), dtype),
        aligned((groups,), dtype),
        *aligned((2, groups * most), dtype, np.empty),
    )
    ranks, chosen = np.zeros(len(counts), np.int64), np.empty(len(points), np.int64)
    data = np.empty(np.dot(counts, np.minimum(counts, most)) + PADDING, dtype)
    factors = Factors.allocate(gamma, most, dtype)
    _skeletonise(gamma, goal, points, counts, boxes, reach, room, factors, ranks, chosen, data)
    data = np.concatenate([data[: np.dot(ranks, counts)], np.zeros(PADDING, dtype)])
    return ranks, points[chosen[: ranks.sum()]], data
