"""Pieces: pairs of disjoint simplices, one in each cell of a pair, for a product of two rules."""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._runtime.jit import compiled, inlined, internal
from dolfinx_frac._simd.geometry import Triple, dot, minus
from dolfinx_frac._simd.lanes import Array

# The methods: a product of two rules; one that is graded along two thin sides; likewise between two
# flat ones; chords that end at the horizon; and a product rule with a smooth window on what lies
# inside or outside the horizon.
PRODUCT, GRADED, JOINED, CHORDS, INSIDE, OUTSIDE = range(6)

# How a piece is integrated. Pieces that differ only in the last bytes, the degrees, may share the
# lanes of a vector.
RECIPE = np.dtype(
    [
        ("duffy", np.uint8),  # row of DuffyRules.maps
        ("method", np.uint8),
        ("dim", np.uint8, 2),  # by side
        ("split_side", np.uint8),  # CHORDS: the side whose chords are split
        ("lower", np.uint8, 2),  # GRADED: vertices at each side's lower level; JOINED: links
        ("degree", np.uint8, 2),  # by side
        ("chord_degree", np.uint8),  # CHORDS; JOINED: the number of parts of t's range
        ("across_degree", np.uint8),  # GRADED: for the difference of the levels; JOINED: for t
        ("along_degree", np.uint8),  # GRADED: for their mean; JOINED: for the links
    ]
)
DEGREE_BITS = 5 * 5  # of a recipe's key
PARAMETERS = 6  # numbers that a method may keep for each piece

type Recipe = np.record  # one of RECIPE


class Pieces(NamedTuple):
    """One thread's list of pieces."""

    pair: Array  # (n,) the pair that each belongs to
    recipe: Array  # (n,) of RECIPE
    vertices: Array  # (n, 2, 4, 4) by side and vertex: barycentric coordinates in the cell
    fraction: Array  # (n, 2) of the face or cell that each side covers
    parameters: Array  # (n, PARAMETERS)

    @classmethod
    def allocate(cls, n: int) -> "Pieces":
        """Make room for n pieces."""
        shapes = (n, 2, 4, 4), (n, 2), (n, PARAMETERS)
        return cls(np.empty(n, np.int64), np.zeros(n, RECIPE), *map(np.empty, shapes))


@compiled
def sort_keys(recipes: Array, keys: Array) -> None:
    """Pack each recipe, given as bytes, into an integer. All fields but the first are below 32."""
    for n in range(len(keys)):
        key = 0
        for field in range(recipes.shape[1]):
            key = key << 5 | recipes[n, field]
        keys[n] = key


@inlined
def raise_degrees(recipe: Recipe, other: Recipe) -> None:
    """Make a recipe serve another piece too."""
    for side in range(2):
        recipe.degree[side] = max(recipe.degree[side], other.degree[side])
    recipe.chord_degree = max(recipe.chord_degree, other.chord_degree)
    recipe.across_degree = max(recipe.across_degree, other.across_degree)
    recipe.along_degree = max(recipe.along_degree, other.along_degree)


class Edge(NamedTuple):
    """An edge of one side of a piece."""

    length: float
    first: int
    second: int


class Shape(NamedTuple):
    """One piece in space."""

    corners: Array  # (4, 4, 3) by side and vertex; the last two sides are spare
    closest: Array  # (2, 4) workspace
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
    for c in range(shape.dims[side] + 1):
        for axis in range(3):
            x = 0.0
            for v in range(4):
                x += vertices[side, c, v] * (cell[v, axis] - origin[axis])
            shape.corners[side, c, axis] = x
    return longest_edge(shape, side)


@inlined
def longest_edge(shape: Shape, side: int) -> Edge:
    """Return that of one side."""
    length, first, second = 0.0, 0, 0
    for c in range(shape.dims[side] + 1):
        for other in range(c):
            edge = minus(corner(shape, side, c), corner(shape, side, other))
            if dot(edge, edge) > length:
                length, first, second = dot(edge, edge), other, c
    return Edge(np.sqrt(length), first, second)


@inlined
def shortest_link(shape: Shape) -> Triple:
    """Return nearly the shortest vector between the sides, by descent along their edges."""
    least, near_x, near_y, closest = np.inf, 0, 0, shape.closest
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
    for k in range(PARAMETERS):
        pieces.parameters[target, k] = pieces.parameters[source, k]
    for side in range(2):
        pieces.fraction[target, side] = pieces.fraction[source, side]
        for c in range(4):
            for v in range(4):
                pieces.vertices[target, side, c, v] = pieces.vertices[source, side, c, v]


@inlined
def split_edge(pieces: Pieces, n: int, side: int, edge: Edge, at: float, other: int) -> None:
    """Cut piece n this far along an edge. It keeps the second part; ``other`` gets the first."""
    copy_piece(pieces, n, other)
    pieces.fraction[n, side] *= 1.0 - at
    pieces.fraction[other, side] *= at
    vertices = pieces.vertices
    for v in range(4):
        start, end = vertices[n, side, edge.first, v], vertices[n, side, edge.second, v]
        point = start + at * (end - start)
        vertices[n, side, edge.first, v] = vertices[other, side, edge.second, v] = point


@inlined
def needed_degree(ratio: Array, least: int, gap: float, diameter: float) -> int:
    """Return the degree for a simplex of this diameter, this far from the singularity."""
    degree = least
    while degree < len(ratio) - 1 and gap < ratio[degree] * diameter:
        degree += 1
    return degree
