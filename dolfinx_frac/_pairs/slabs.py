"""Prepares pieces whose two sides are thin, close and nearly parallel for `graded`.

Bisection would need a number of pieces that grows with the aspect ratio. Here a point's *level* is
its coordinate along the sides. Each side is cut into *slabs*, whose vertices lie at two levels. A
pair of slabs is then cut into ranges of the difference of levels, at each of the integrand's kinks.
"""

from typing import NamedTuple, Protocol

import numpy as np

from dolfinx_frac._pairs.graded import RANGE
from dolfinx_frac._pairs.pieces import (
    GRADED,
    Edge,
    Pieces,
    Shape,
    copy_piece,
    corner,
    needed_degree,
    split_edge,
)
from dolfinx_frac._quadrature.rules import Criteria, SlabRules
from dolfinx_frac._runtime.jit import inlined, internal, signed
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.geometry import Triple, dot, minus
from dolfinx_frac._simd.lanes import Array

MOST_SLICES = 20  # that a `Slicer` makes of one piece
_THIN = 4.0  # the least length of a piece over its width
_NEGLIGIBLE = 1e-9  # of the length


class Closeness(NamedTuple):
    """What is known of a piece."""

    gap: float
    side: int  # that has the longest edge
    longest: Edge
    degree: int  # that a product rule would need
    least: int  # the degree of the basis functions and the coefficients together
    touching: bool


class Slicer(Protocol):
    """It is implemented as a `part`."""

    def slice(
        self, shape: Shape, piece: Closeness, criteria: Criteria, pieces: Pieces, n: int, end: int
    ) -> int:
        """Divide piece n, adding to the list that ends at ``end``; return its new end, or 0."""


@part
class NoSlabs(NamedTuple):
    """The `Slicer` of a mesh with no thin cell."""

    unused: int = 0

    @inlined
    def slice(
        self, shape: Shape, piece: Closeness, criteria: Criteria, pieces: Pieces, n: int, end: int
    ) -> int:
        return 0


@part
class Slabs(NamedTuple):
    """A `Slicer`."""

    rules: SlabRules

    @inlined
    def slice(
        self, shape: Shape, piece: Closeness, criteria: Criteria, pieces: Pieces, n: int, end: int
    ) -> int:
        if piece.degree <= self.rules.product_degree:
            return 0
        side, (length, first, second) = piece.side, piece.longest
        axis = _scaled(minus(corner(shape, side, first), corner(shape, side, second)), 1 / length)
        x, y = _widest(shape, signed(0), axis), _widest(shape, signed(1), axis)
        width, ratio = max(x.length, y.length), self.rules.ratio[signed(piece.touching)]
        if length < _THIN * width:
            return 0
        if piece.gap < ratio[criteria.split_degree] * width:
            side = signed(y.length > x.length)
            split_edge(pieces, n, side, y if side else x, 0.5, end)
            return end + 1
        slack = max(width, _NEGLIGIBLE * length)  # levels that differ less count as one
        for side in range(2):
            edge, at = _middle_level(shape, side, axis, slack)
            if at:
                split_edge(pieces, n, side, edge, at, end)
                return end + 1
        return _list_ranges(self.rules, shape, piece, axis, slack, criteria, pieces, n, end)


@inlined
def _scaled(x: Triple, factor: float) -> Triple:
    return x[0] * factor, x[1] * factor, x[2] * factor


@internal
def _widest(shape: Shape, side: int, axis: Triple) -> Edge:
    """Return the edge that reaches farthest across the axis, with that reach as its length."""
    width, first, second = 0.0, 0, 0
    for j in range(shape.dims[side] + 1):
        for i in range(j):
            edge = minus(corner(shape, side, i), corner(shape, side, j))
            edge = minus(edge, _scaled(axis, dot(edge, axis)))
            if dot(edge, edge) > width:
                width, first, second = dot(edge, edge), i, j
    return Edge(np.sqrt(width), first, second)


@internal
def _ends(shape: Shape, side: int, axis: Triple) -> Edge:
    """Return the edge from the lowest vertex to the highest, with its rise as its length."""
    low, high, first, second = np.inf, -np.inf, 0, 0
    for c in range(shape.dims[side] + 1):
        level = dot(corner(shape, side, c), axis)
        if level < low:
            low, first = level, c
        if level > high:
            high, second = level, c
    return Edge(high - low, first, second)


@internal
def _middle_level(shape: Shape, side: int, axis: Triple, slack: float) -> tuple[Edge, float]:
    """Return where to cut a side at a vertex between its ends; 0 along the edge if it is a slab."""
    ends = _ends(shape, side, axis)
    for c in range(shape.dims[side] + 1):
        rise = dot(minus(corner(shape, side, c), corner(shape, side, ends.first)), axis)
        if slack < rise < ends.length - slack:
            return ends, rise / ends.length
    return ends, 0.0


class _Slab(NamedTuple):
    lower: int  # vertices, which come first; all of them if it is flat
    level: float  # of those
    rise: float
    section: float  # the longest edge at either level


@internal
def _order_slab(shape: Shape, side: int, axis: Triple, slack: float, vertices: Array) -> _Slab:
    """Put the vertices of the lower level first."""
    ends, count = _ends(shape, side, axis), shape.dims[side] + 1
    middle = dot(corner(shape, side, ends.first), axis) + ends.length / 2
    lower, low, high, section = 0, 0.0, 0.0, 0.0
    for c in range(count):
        level = dot(corner(shape, side, c), axis)
        if level > middle and ends.length > slack:
            high += level
            continue
        for v in range(4):
            vertices[lower, v], vertices[c, v] = vertices[c, v], vertices[lower, v]
        for v in range(3):
            x = shape.corners[side]
            x[lower, v], x[c, v] = x[c, v], x[lower, v]
        lower, low = lower + 1, low + level
    for j in range(count):
        for i in range(0 if j < lower else lower, j):
            edge = minus(corner(shape, side, i), corner(shape, side, j))
            section = max(section, dot(edge, edge))
    rise = high / (count - lower) - low / lower if lower < count else 0.0
    return _Slab(lower, low / lower, rise, np.sqrt(section))


@internal
def _drift(shape: Shape, x: _Slab, y: _Slab) -> float:
    """Return how much a point's partner can move against it, as both rise at the same rate."""
    drift, rise = 0.0, min(x.rise, y.rise)
    for a in range(x.lower):
        for b in range(x.lower, shape.dims[0] + 1):
            first = _scaled(minus(corner(shape, 0, b), corner(shape, 0, a)), rise / x.rise)
            for c in range(y.lower):
                for d in range(y.lower, shape.dims[1] + 1):
                    second = minus(corner(shape, 1, d), corner(shape, 1, c))
                    change = minus(first, _scaled(second, rise / y.rise))
                    drift = max(drift, dot(change, change))
    return np.sqrt(drift)


@internal
def _list_ranges(
    rules: SlabRules,
    shape: Shape,
    piece: Closeness,
    axis: Triple,
    slack: float,
    criteria: Criteria,
    pieces: Pieces,
    n: int,
    end: int,
) -> int:
    """Replace a pair of slabs by finished pieces, one for each range; return the list's end."""
    x = _order_slab(shape, signed(0), axis, slack, pieces.vertices[n, 0])
    y = _order_slab(shape, signed(1), axis, slack, pieces.vertices[n, 1])
    offset, drift, ratio = (
        x.level - y.level,
        _drift(shape, x, y),
        rules.ratio[signed(piece.touching)],
    )
    tiny, lines = _NEGLIGIBLE * piece.longest.length, criteria.span[1]
    start, last, target = offset - y.rise, offset + x.rise, n
    while start < last - tiny:
        stop = last
        for kink in (0.0, offset, offset + x.rise - y.rise):
            stop = kink if start + tiny < kink < stop else stop
        low, high = np.arcsinh(start / piece.gap), np.arcsinh(stop / piece.gap)
        parts = np.ceil((high - low) / rules.longest[-1])
        if parts > 1:
            high = low + (high - low) / parts
            stop = piece.gap * np.sinh(high)
        if target != n:
            copy_piece(pieces, n, target)
        recipe, gap = pieces.recipe[target], max(piece.gap, start, -stop)
        recipe.method, recipe.lower[0], recipe.lower[1] = GRADED, x.lower, y.lower
        for side, section in enumerate((x.section, y.section)):
            degree = needed_degree(ratio, criteria.basis_degree, gap, section)
            recipe.degree[side] = min(degree, criteria.split_degree)
        along = needed_degree(ratio, piece.least, gap, drift) + shape.dims[0] + shape.dims[1] - 2
        recipe.along_degree = lines[min(along, len(lines) - 1) if x.rise and y.rise else 1].degree
        across = min(piece.least + criteria.dim, len(lines) - 1)
        while across < len(lines) - 1 and high - low > rules.longest[across]:
            across += 1
        recipe.across_degree = lines[across].degree
        numbers = pieces.parameters[target]
        numbers[RANGE.offset], numbers[RANGE.gap] = offset, piece.gap
        numbers[RANGE.rises], numbers[RANGE.rises + 1] = max(x.rise, tiny), max(y.rise, tiny)
        numbers[RANGE.ends], numbers[RANGE.ends + 1] = low, high
        start, end = stop, end + (target != n)
        target = end
    return end
