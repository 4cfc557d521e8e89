"""Prepares pieces of flat tetrahedra that lie on top of each other, as layers do, for `joined`.

Such a piece P × Q has *links*: pairs of a vertex of P and one of Q that nearly coincide. It is the
union of two cones from any link, whose bases lack the link's vertex of P or that of Q. Repeating
this until no link is left gives *joins* of a simplex of links and a product P′ × Q′ of faces that
are well apart. That is the Duffy map of `touching`, for vertices that are nearly shared.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._pairs.joined import JOIN, MOST_LINKS
from dolfinx_frac._pairs.pieces import (
    JOINED,
    Pieces,
    Shape,
    across,
    copy_piece,
    longest_edge,
    needed_degree,
    shortest_link,
)
from dolfinx_frac._pairs.slabs import Closeness, Slabs
from dolfinx_frac._quadrature.rules import Criteria, SlabRules
from dolfinx_frac._runtime.jit import inlined, internal, signed
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.geometry import dot, minus

# Over a piece's longest edge: the gap above which bisection is cheaper, and the longest link.
_WIDEST_GAP, _LONGEST_LINK = 0.125, 0.4
_SLANT = 0.9  # the least cosine between a link and the shortest one, and from that to the normal


class _Join(NamedTuple):
    """The vertices of a piece that make up a join."""

    joined: int  # how many links
    links: tuple[int, int]  # by side: two bits for each link, which name its vertex
    kept: tuple[int, int]  # by side: a bit for each vertex of P′ or Q′


@part
class Joins(NamedTuple):
    """A `Slicer`. It leaves needles to `Slabs`."""

    slabs: Slabs

    @inlined
    def slice(
        self, shape: Shape, piece: Closeness, criteria: Criteria, pieces: Pieces, n: int, end: int
    ) -> int:
        if piece.gap < _WIDEST_GAP * piece.longest.length:
            listed = _list_joins(self.slabs.rules, shape, piece, criteria, pieces, n, end)
            if listed:
                return listed
        return self.slabs.slice(shape, piece, criteria, pieces, n, end)


@inlined
def _find_links(shape: Shape, piece: Closeness) -> int:
    """Return a bit for each pair of vertices (i, j) that is a link, at place 4 i + j."""
    links, shortest = 0, across(shape, 0, 0)
    for i in range(shape.dims[0] + 1):
        for j in range(shape.dims[1] + 1):
            z = across(shape, i, j)
            shortest = z if dot(z, z) < dot(shortest, shortest) else shortest
    for i in range(shape.dims[0] + 1):
        for j in range(shape.dims[1] + 1):
            z = across(shape, i, j)
            length = np.sqrt(dot(z, z))
            upright = dot(z, shortest) > _SLANT * length * np.sqrt(dot(shortest, shortest))
            links |= (upright and length < _LONGEST_LINK * piece.longest.length) << 4 * i + j
    return links if piece.gap > _SLANT * np.sqrt(dot(shortest, shortest)) else 0


@inlined
def _pull(shape: Shape, links: int, path: int) -> _Join:
    """Follow one path, whose bits tell which side loses a vertex; a count of 0 means no join."""
    count, first, second = 0, 0, 0
    xs, ys = (2 << shape.dims[0]) - 1, (2 << shape.dims[1]) - 1
    for k in range(16):
        i, j = k >> 2, k & 3
        if links >> k & xs >> i & ys >> j & 1:
            first, second = first | i << 2 * count, second | j << 2 * count
            xs, ys = (xs, ys ^ 1 << j) if path >> count & 1 else (xs ^ 1 << i, ys)
            count += 1
    return _Join(count if xs and ys and not path >> count else 0, (first, second), (xs, ys))


@internal
def _degree(
    rules: SlabRules, criteria: Criteria, dim: int, least: int, gap: float, size: float
) -> int:
    """Return the degree for a simplex, or 0 if none serves. Halving a piece would not help it."""
    if dim == 0:
        return 1
    ratio = rules.ratio_of_joins[dim]
    degree = criteria.span[dim, needed_degree(ratio, min(least, len(ratio) - 1), gap, size)].degree
    return degree if gap >= ratio[degree] * size else 0


@internal
def _write_join(
    rules: SlabRules,
    shape: Shape,
    piece: Closeness,
    join: _Join,
    criteria: Criteria,
    pieces: Pieces,
    n: int,
    target: int,
) -> bool:
    """Make a finished piece of a join of piece n; tell whether there are rules that serve it."""
    copy_piece(pieces, n, target)
    recipe, numbers, corners = pieces.recipe[target], pieces.parameters[target], shape.corners[2:]
    for side in range(2):
        place = links = 0
        for kept in (1, 0):  # the vertices of P′ or Q′ come first
            for c in range(shape.dims[side] + 1):
                if join.kept[side] >> c & 1 == kept:
                    for v in range(4):
                        pieces.vertices[target, side, place, v] = pieces.vertices[n, side, c, v]
                    for axis in range(3):
                        corners[side, place, axis] = shape.corners[side, c, axis]
                    for k in range(join.joined):
                        links |= place * (join.links[side] >> 2 * k & 3 == c) << 2 * k
                    place += 1
            recipe.dim[side] = place - 1 if kept else signed(recipe.dim[side])
        numbers[JOIN.links + side] = links
    faces = Shape(corners, shape.closest, (signed(recipe.dim[0]), signed(recipe.dim[1])))
    apart = shortest_link(faces)
    for side in range(2):
        sizes = np.sqrt(dot(apart, apart)), longest_edge(faces, side).length
        recipe.degree[side] = _degree(rules, criteria, faces.dims[side], piece.least, *sizes)
    shortest, spread, farthest = np.inf, 0.0, 0.0
    for k in range(join.joined):
        z = across(shape, join.links[0] >> 2 * k & 3, join.links[1] >> 2 * k & 3)
        shortest = min(shortest, dot(z, z))
        for m in range(k):
            edge = minus(z, across(shape, join.links[0] >> 2 * m & 3, join.links[1] >> 2 * m & 3))
            spread = max(spread, dot(edge, edge))
    for i in range(faces.dims[0] + 1):
        for j in range(faces.dims[1] + 1):
            farthest = max(farthest, dot(across(faces, i, j), across(faces, i, j)))
    sizes = np.sqrt(shortest), np.sqrt(spread)
    along = _degree(rules, criteria, min(join.joined - 1, 3), piece.least, *sizes)
    recipe.method, recipe.lower[0], recipe.along_degree = JOINED, join.joined, along
    numbers[JOIN.scale] = np.sqrt(shortest / farthest)
    numbers[JOIN.end] = end = np.arcsinh(np.sqrt(farthest / shortest))
    longest = rules.longest_of_joins
    recipe.chord_degree = parts = int(np.ceil(end / longest[-1]))
    recipe.across_degree = min(piece.least + shape.dims[0] + shape.dims[1], len(longest) - 1)
    while recipe.across_degree < len(longest) - 1 and end > parts * longest[recipe.across_degree]:
        recipe.across_degree += 1
    return along > 0 and recipe.degree[0] > 0 and recipe.degree[1] > 0 and parts < 32


@internal
def _list_joins(
    rules: SlabRules,
    shape: Shape,
    piece: Closeness,
    criteria: Criteria,
    pieces: Pieces,
    n: int,
    end: int,
) -> int:
    """Replace piece n by its joins, and return the list's end; or 0 if they would not serve."""
    links, target = _find_links(shape, piece), end
    for path in range(1 << MOST_LINKS + 1 if links else 0):
        join = _pull(shape, links, path)
        if join.joined > MOST_LINKS:
            return 0
        if join.joined:
            if not _write_join(rules, shape, piece, join, criteria, pieces, n, target):
                return 0
            target += 1
    if target == end:
        return 0
    copy_piece(pieces, target - 1, n)
    return target - 1
