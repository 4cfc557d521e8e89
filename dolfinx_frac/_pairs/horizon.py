"""The range of the kernel, as the choice of rules sees it: unlimited, or up to a horizon.

A piece that the horizon cuts gets a smooth `window` if its cells are small beside the horizon, and
else `chords`. For touching cells, the window takes what lies outside away from the whole integral.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from dolfinx_frac._cells.simplices import Simplices
from dolfinx_frac._pairs.pieces import (
    CHORDS,
    INSIDE,
    OUTSIDE,
    PRODUCT,
    Pieces,
    Shape,
    across,
    corner,
)
from dolfinx_frac._pairs.touching import Pairs, split_pair
from dolfinx_frac._quadrature.rules import Criteria, CutRules
from dolfinx_frac._runtime.jit import inlined, internal, signed
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.geometry import Triple, dot, load_triple, minus
from dolfinx_frac._simd.lanes import Array, Vector, spread

_SHARP = 1e-6  # of the horizon: the width of a window that is a plain step


class Cut(NamedTuple):
    """What the range does to a piece."""

    empty: bool  # nothing of it counts
    method: int
    degree: int  # that the horizon calls for
    gap: float  # closer points don't count


class Range(Protocol):
    """It is implemented as a `part`."""

    @property
    def radius(self) -> float:
        """The distance beyond which γ is zero."""

    def covers(self, cell: Array, origin: Triple, columns: Array, dim: int) -> Vector:
        """Return 1 for the lanes whose corners ``columns`` are all in range of all of a cell's."""

    def split(
        self, simplices: Simplices, pairs: Pairs, k: int, dim: int, pieces: Pieces, n: int
    ) -> int:
        """Do as `split_pair`, and give each piece the method that it takes if it is cut."""

    def examine(
        self, shape: Shape, method: int, link: Triple, size: float, share: float, touching: bool
    ) -> Cut:
        """Judge a piece, given its shortest link, its longest edge and its share of the pair."""

    def finish(
        self, shape: Shape, cut: Cut, size: float, criteria: Criteria, pieces: Pieces, n: int
    ) -> None:
        """Complete the recipe of piece n, whose degrees are those that its gap calls for."""


@part
class Unlimited(NamedTuple):
    """A `Range`."""

    radius: float = math.inf

    @inlined
    def covers(self, cell: Array, origin: Triple, columns: Array, dim: int) -> Vector:
        return 1.0

    @inlined
    def split(
        self, simplices: Simplices, pairs: Pairs, k: int, dim: int, pieces: Pieces, n: int
    ) -> int:
        return split_pair(pairs, k, signed(pairs.shared[k]), dim, pieces, n)

    @inlined
    def examine(
        self, shape: Shape, method: int, link: Triple, size: float, share: float, touching: bool
    ) -> Cut:
        return Cut(False, method, 0, 0.0)

    @inlined
    def finish(
        self, shape: Shape, cut: Cut, size: float, criteria: Criteria, pieces: Pieces, n: int
    ) -> None:
        pass


@part
class Horizon(NamedTuple):
    """A `Range`."""

    radius: float
    rules: CutRules

    @inlined
    def covers(self, cell: Array, origin: Triple, columns: Array, dim: int) -> Vector:
        span = spread(columns, 0.0)
        for i in range(dim + 1):
            x = minus((cell[i, 0], cell[i, 1], cell[i, 2]), origin)
            for j in range(dim + 1):
                z = minus(x, load_triple(columns, j, 0))
                span = max(span, dot(z, z))
        return span < self.radius**2

    @inlined
    def split(
        self, simplices: Simplices, pairs: Pairs, k: int, dim: int, pieces: Pieces, n: int
    ) -> int:
        a, b, shared = pairs.rows[k, 0], pairs.rows[k, 1], signed(pairs.shared[k])
        end, size = split_pair(pairs, k, shared, dim, pieces, n), simplices.diameter
        if max(size[a], size[b]) > self.rules.largest * self.radius:
            for piece in range(n, end):
                pieces.recipe[piece].method = CHORDS
        elif not shared:
            pieces.recipe[n].method = INSIDE
        else:
            split_pair(pairs, k, signed(0), dim, pieces, end)
            pieces.recipe[end].method, pieces.fraction[end, 0] = OUTSIDE, 0.5 if a == b else 1.0
            end += 1
        return end

    @inlined
    def examine(
        self, shape: Shape, method: int, link: Triple, size: float, share: float, touching: bool
    ) -> Cut:
        if method == PRODUCT:
            return Cut(False, method, 0, 0.0)
        low, high, rules = np.inf, 0.0, self.rules
        for i in range(shape.dims[0] + 1):
            for j in range(shape.dims[1] + 1):
                z = across(shape, i, j)
                low, high = min(low, dot(z, link)), max(high, dot(z, z))
        if high <= self.radius**2:
            return Cut(method == OUTSIDE, signed(PRODUCT), 0, 0.0)
        if low > self.radius * np.sqrt(dot(link, link)):
            # A piece of a Duffy map also stands for closer points, at smaller t.
            return Cut(not touching, method, 0, 0.0)
        # The integrand is not smooth, and needs many points.
        share = share**0.7 * min(size / self.radius, 3.0) ** 2
        if method == CHORDS:
            share *= 3.0 if touching else 1.0
            degree = int((rules.chord_scale * share) ** rules.chord_power) + rules.excess
            return Cut(False, method, degree, 0.0)
        degree = max(int((rules.window_scale * share) ** rules.window_power), 2) + rules.excess
        if method == INSIDE:
            return Cut(False, method, degree, 0.0)
        widest = rules.widest * self.radius
        degree = max(degree, int(rules.blur * size / widest) + rules.excess)
        return Cut(False, method, degree, self.radius - widest)

    @inlined
    def finish(
        self, shape: Shape, cut: Cut, size: float, criteria: Criteria, pieces: Pieces, n: int
    ) -> None:
        recipe, top = pieces.recipe[n], criteria.split_degree
        if cut.method == CHORDS:
            chord = max(recipe.degree[0], recipe.degree[1]) + criteria.dim
            recipe.chord_degree = criteria.span[1, min(chord, top)].degree
            first, second = pieces.vertices[n, 0], pieces.vertices[n, 1]
            recipe.split_side = _aim(shape, signed(1), second) > _aim(shape, signed(0), first)
        for side in range(2):
            recipe.degree[side] = max(signed(recipe.degree[side]), min(cut.degree, top))
        if cut.method == INSIDE or cut.method == OUTSIDE:
            resolved = min(recipe.degree[0], recipe.degree[1]) - self.rules.excess + 1
            width = self.rules.blur * size / max(resolved, 1) if cut.degree else 0.0
            width = min(width, self.radius - cut.gap) if cut.method == OUTSIDE else width
            pieces.parameters[n, 0] = max(width, _SHARP * self.radius)


@internal
def _aim(shape: Shape, side: int, vertices: Array) -> float:
    """Renumber a side so that its edge from first to last vertex points most nearly at the other.

    Returns how far that edge reaches in this direction, squared, or 0 for a point.
    """
    axis, dim = (0.0, 0.0, 0.0), shape.dims[side]
    for i in range(shape.dims[0] + 1):
        for j in range(shape.dims[1] + 1):
            axis = minus(axis, across(shape, i, j))
    best, reach, first, last = -1.0, 0.0, 0, dim
    for j in range(dim + 1):
        for i in range(j):
            edge = minus(corner(shape, side, i), corner(shape, side, j))
            along = dot(edge, axis) ** 2
            if along / dot(edge, edge) > best:
                best, reach, first, last = along / dot(edge, edge), along + 1e-300, i, j
    for v in range(4):
        vertices[0, v], vertices[first, v] = vertices[first, v], vertices[0, v]
        vertices[dim, v], vertices[last, v] = vertices[last, v], vertices[dim, v]
    return reach
