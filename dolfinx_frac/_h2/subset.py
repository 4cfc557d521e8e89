"""Picks the few points of a leaf that decide its basis.

Each next point is the farthest from those before (Gonzalez), with distances that count more towards
the leaf's outside, where the far field varies most. The order is a fourth coordinate.

A few points on a detached part would fix the far field's value there, but not its derivatives. So a
leaf whose subset falls apart keeps all its points.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._runtime.jit import internal, signed, unsigned
from dolfinx_frac._simd.dense import matrices, padded_length
from dolfinx_frac._simd.geometry import Triple
from dolfinx_frac._simd.lanes import LANES, Array, load, spread, store, to_bits
from dolfinx_frac._simd.packed import largest

_CENTRAL = 0.08  # the weight of a squared distance is this plus (r / greatest r)^4
_ORDER_LENGTH = 2.0  # a difference of 1 in the order, in greatest r
_DETACHED = 3.0  # a distance between two parts, over that from any point to the subset
_WEIGHT, _GAP, _NEAREST, _SPARE = 4, 5, 6, 7  # the rows of `Subset.fields`, after the coordinates


class Subset(NamedTuple):
    """Some of a leaf's points, in the leaf's order."""

    points: Array  # (n, 4)
    shares: Array  # of all points, those that are nearest to each
    picked: Array  # their places in the leaf
    fields: Array  # float32 workspace, with rows that have an entry for each point of the leaf

    @classmethod
    def allocate(cls, n: int) -> "Subset":
        """Make room for a leaf with so many points."""
        fields = matrices(1, (_SPARE + 1) * (n + LANES), np.float32)[0]
        return cls(np.empty((n, 4)), np.empty(n), np.empty(n, np.int64), fields)


@internal
def _describe(points: Array, centre: Triple, fields: Array) -> None:
    n, step, greatest = len(points), padded_length(len(points)), 1e-300
    for k in range(n):
        x, y, z = points[k, 0] - centre[0], points[k, 1] - centre[1], points[k, 2] - centre[2]
        greatest = max(greatest, x * x + y * y + z * z)
    scale = 1.0 / np.sqrt(greatest)
    for k in range(step):
        point, square = points[min(k, n - 1)], 0.0
        for c in range(3):
            fields[unsigned(c * step + k)] = x = (point[c] - centre[c]) * scale
            square += x * x
        fields[unsigned(3 * step + k)] = point[3] * _ORDER_LENGTH
        fields[unsigned(_WEIGHT * step + k)] = (_CENTRAL + square * square) * (k < n)
        fields[unsigned(_GAP * step + k)], fields[unsigned(_NEAREST * step + k)] = 100.0, 0.0


@internal
def _take(fields: Array, step: int, point: int) -> int:
    """Bring the squared gaps up to date with this point; return the next one."""
    a, b, c, d = (
        fields[point],
        fields[step + point],
        fields[2 * step + point],
        fields[3 * step + point],
    )
    top = where = spread(fields, 0.0)
    for k in range(0, step, LANES):
        x, y = load(fields, k) - a, load(fields, step + k) - b
        z, s = load(fields, 2 * step + k) - c, load(fields, 3 * step + k) - d
        square, gap = x * x + y * y + z * z + s * s, load(fields, _GAP * step + k)
        if to_bits(gap - square):
            nearest = load(fields, _NEAREST * step + k)
            store(fields, _NEAREST * step + k, nearest + (square < gap) * (point - nearest))
            gap = min(gap, square)
            store(fields, _GAP * step + k, gap)
        score = gap * load(fields, _WEIGHT * step + k)
        top, where = max(top, score), max(where, (top < score) * k)
    store(fields, _SPARE * step, top)
    best, lane = largest(top), 0
    while lane < LANES - 1 and fields[_SPARE * step + lane] != best:
        lane += 1
    store(fields, _SPARE * step, where)
    return signed(fields[_SPARE * step + lane]) + lane if best > 0 else point


@internal
def _longest_link(fields: Array, step: int, picked: Array, links: Array) -> float:
    """Return the longest weighted square in the points' minimum spanning tree (Prim)."""
    longest, weights = 0.0, fields[_WEIGHT * step :]
    for k in range(len(picked)):
        links[k] = np.inf
    for i in range(1, len(picked)):
        a, nearest = unsigned(picked[i - 1]), i
        for j in range(i, len(picked)):
            b, square = unsigned(picked[j]), 0.0
            for c in range(4):
                square += (fields[unsigned(c * step) + a] - fields[unsigned(c * step) + b]) ** 2
            links[j] = min(links[j], square * min(weights[a], weights[b]))
            nearest = j if links[j] < links[nearest] else nearest
        longest, links[nearest] = max(longest, links[nearest]), links[i]
        picked[i], picked[nearest] = picked[nearest], picked[i]
    return longest


@internal
def pick_points(points: Array, centre: Triple, most: int, out: Subset) -> int:
    """Pick up to ``most`` of the points (n, 4), or else all, and return how many."""
    n, step, fields = len(points), padded_length(len(points)), out.fields
    _describe(points, centre, fields)
    point = count = 0
    for k in range(n):
        if k == most:
            left = fields[_GAP * step + point] * fields[_WEIGHT * step + point]
            if _longest_link(fields, step, out.picked[:k], out.shares) < _DETACHED**2 * left:
                break
        out.picked[k] = point
        point = _take(fields, step, point)
    for k in range(n):
        out.shares[k] = 0.0
    for k in range(n):
        out.shares[signed(fields[_NEAREST * step + k])] += 1.0 / n
    for k in range(n):
        if out.shares[k] > 0:
            for c in range(4):
                out.points[count, c] = points[k, c]
            out.shares[count], count = out.shares[k], count + 1
    return count
