"""Pieces: pairs of disjoint simplices, one in each cell of a pair, for a product of two rules."""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._runtime.jit import inlined, internal
from dolfinx_frac._simd.geometry import Triple, dot, minus
from dolfinx_frac._simd.lanes import Array

# How a piece is integrated. Pieces with equal recipes share the lanes of a vector, and a recipe
# fills eight bytes, so that it sorts as an integer.
RECIPE = np.dtype(
    [
        ("dim", np.uint8, 2),  # by side
        ("degree", np.uint8, 2),  # by side
        ("duffy", np.uint8),  # row of DuffyRules.maps
        ("chord_degree", np.uint8),  # 0 unless the horizon cuts the piece
        ("split_side", np.uint8),  # the side whose chords are split
        ("unused", np.uint8),
    ]
)


class Pieces(NamedTuple):
    """One thread's list of pieces."""

    pair: Array  # (n,) the pair that each belongs to
    recipe: Array  # (n,) of RECIPE
    vertices: Array  # (n, 2, 4, 4) by side and vertex: barycentric coordinates in the cell
    fraction: Array  # (n, 2) of the face or cell that each side covers

    @classmethod
    def allocate(cls, n: int) -> "Pieces":
        """Make room for n pieces."""
        vertices = np.empty((n, 2, 4, 4), np.float32)  # holds midpoints of midpoints exactly
        return cls(np.empty(n, np.int64), np.zeros(n, RECIPE), vertices, np.empty((n, 2)))


class Edge(NamedTuple):
    """An edge of one side of a piece."""

    length: float
    first: int
    second: int


class Shape(NamedTuple):
    """One piece in space."""

    corners: Array  # (2, 4, 3) by side and vertex
    dims: tuple[int, int]


@inlined
def corner(shape: Shape, side: int, c: int) -> Triple:
    """Return a vertex of one side."""
    return shape.corners[side, c, 0], shape.corners[side, c, 1], shape.corners[side, c, 2]


@inlined
def across(shape: Shape, i: int, j: int) -> Triple:
    """Return the vector from vertex j of the second side to vertex i of the first."""
    return minus(corner(shape, 0, i), corner(shape, 1, j))


@inlined
def place_side(vertices: Array, cell: Array, origin: Array, side: int, shape: Shape) -> Edge:
    """Put one side in space, given its cell's corners; return its longest edge."""
    length, first, second = 0.0, 0, 0
    for c in range(shape.dims[side] + 1):
        for axis in range(3):
            x = 0.0
            for v in range(4):
                x += vertices[side, c, v] * (cell[v, axis] - origin[axis])
            shape.corners[side, c, axis] = x
        for other in range(c):
            edge = minus(corner(shape, side, c), corner(shape, side, other))
            if dot(edge, edge) > length:
                length, first, second = dot(edge, edge), other, c
    return Edge(np.sqrt(length), first, second)


@inlined
def shortest_link(shape: Shape, closest: Array) -> Triple:
    """Return nearly the shortest vector between the sides, by descent along their edges.

    ``closest`` (2, 4) gets the barycentric coordinates of its ends.
    """
    least, near_x, near_y = np.inf, 0, 0
    for i in range(shape.dims[0] + 1):
        for j in range(shape.dims[1] + 1):
            link = across(shape, i, j)
            if dot(link, link) < least:
                least, near_x, near_y = dot(link, link), i, j
    for c in range(4):
        closest[0, c], closest[1, c] = c == near_x, c == near_y
    link = across(shape, near_x, near_y)
    for _ in range(12):
        for side in range(2):
            for i in range(shape.dims[side] + 1):
                for j in range(i):
                    edge = minus(corner(shape, side, i), corner(shape, side, j))
                    pull = dot(link, edge) * (2 * side - 1)
                    if closest[side, j if pull > 0.0 else i] > 0.0:
                        step = min(max(pull / dot(edge, edge), -closest[side, i]), closest[side, j])
                        closest[side, i] += step
                        closest[side, j] -= step
                        step *= 2 * side - 1
                        link = minus(link, (step * edge[0], step * edge[1], step * edge[2]))
        if dot(link, link) > 0.9 * least:
            break
        least = dot(link, link)
    return link


@internal
def copy_piece(pieces: Pieces, source: int, target: int) -> None:
    """Overwrite one piece with another."""
    pieces.pair[target], pieces.recipe[target] = pieces.pair[source], pieces.recipe[source]
    for side in range(2):
        pieces.fraction[target, side] = pieces.fraction[source, side]
        for c in range(4):
            for v in range(4):
                pieces.vertices[target, side, c, v] = pieces.vertices[source, side, c, v]


@inlined
def bisect(pieces: Pieces, n: int, side: int, edge: Edge, other: int) -> None:
    """Cut piece n through the middle of an edge. It keeps one half, and ``other`` gets one."""
    pieces.fraction[n, side] *= 0.5
    copy_piece(pieces, n, other)
    vertices = pieces.vertices
    for v in range(4):
        middle = (vertices[n, side, edge.first, v] + vertices[n, side, edge.second, v]) / 2
        vertices[n, side, edge.first, v] = vertices[other, side, edge.second, v] = middle
