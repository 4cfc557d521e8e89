"""Bisects the pieces of pairs until rules of moderate degree serve, and writes their recipes."""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._cells.simplices import Simplices
from dolfinx_frac._pairs.horizon import Range
from dolfinx_frac._pairs.pieces import (
    Pieces,
    Shape,
    bisect,
    copy_piece,
    place_side,
    shortest_link,
)
from dolfinx_frac._pairs.touching import MOST_PIECES, Pairs, split_pair
from dolfinx_frac._quadrature.rules import DEGREES, Criteria
from dolfinx_frac._runtime.jit import compiled, inlined, signed
from dolfinx_frac._simd.geometry import dot
from dolfinx_frac._simd.lanes import Array

_SMALLEST = 2.0**-20  # of a piece, relative to its cell; float32 holds such pieces exactly
_PIECES_PER_ROUND = (
    4096,
    4096,
    16384,
)  # by dimension: few enough for the cache, and enough to sort


class Refinement(NamedTuple):
    """One thread's arrays."""

    pieces: Pieces
    corners: Array  # (2, 4, 3) the current piece in space
    closest: Array  # (2, 4) its closest points

    @classmethod
    def allocate(cls, criteria: Criteria) -> "Refinement":
        """Make room for one round."""
        n = _PIECES_PER_ROUND[criteria.dim - 1] + criteria.budget + MOST_PIECES
        return cls(Pieces.allocate(n), np.zeros((2, 4, 3)), np.zeros((2, 4)))


@inlined
def _degree(ratio: Array, least: int, gap: float, diameter: float) -> int:
    """Return the degree for a simplex of this diameter, this far from the singularity."""
    degree = least
    while degree < DEGREES - 1 and gap < ratio[degree] * diameter:
        degree += 1
    return degree


@compiled
def refine_pairs(
    simplices: Simplices,
    pairs: Pairs,
    k: int,
    criteria: Criteria,
    reach: Range,
    work: Refinement,
    unresolved: Array,
) -> tuple[int, int]:
    """List the pieces of the pairs from k on, as many as fit; return the next pair and the count.

    ``unresolved`` marks the pairs that would need more pieces than the budget allows.
    """
    pieces, n = work.pieces, 0
    while k < len(pairs.rows) and n + criteria.budget + MOST_PIECES < len(pieces.pair):
        a, b, touching = pairs.rows[k, 0], pairs.rows[k, 1], pairs.shared[k] > 0
        grade = signed(max(simplices.grade[a], simplices.grade[b]))
        least, ratio = grade + criteria.basis_degree, criteria.ratio[signed(touching)]
        origin, limit = simplices.corners[a, 0], n + criteria.budget
        end = split_pair(pairs, k, criteria.dim, pieces, n)
        while n < end:
            recipe = pieces.recipe[n]
            shape = Shape(work.corners, (signed(recipe.dim[0]), signed(recipe.dim[1])))
            x = place_side(pieces.vertices[n], simplices.corners[a], origin, 0, shape)
            y = place_side(pieces.vertices[n], simplices.corners[b], origin, 1, shape)
            link, side = shortest_link(shape, work.closest), signed(y.length > x.length)
            gap, longest = np.sqrt(dot(link, link)), y if side else x
            share = pieces.fraction[n, 0] * pieces.fraction[n, 1]
            cut = reach.examine(shape, link, longest.length, share, touching)
            if cut.beyond:
                end -= 1
                copy_piece(pieces, end, n)
                continue
            degrees = (
                _degree(ratio[shape.dims[0]], criteria.basis_degree, gap, x.length) + cut.crosses,
                _degree(ratio[shape.dims[1]], criteria.basis_degree, gap, y.length) + cut.crosses,
            )
            if max(degrees[0], degrees[1], cut.degree) > criteria.split_degree and longest.length:
                if (
                    end < limit
                    and longest.length > _SMALLEST * simplices.diameter[b if side else a]
                ):
                    bisect(pieces, n, side, longest, end)
                    end += 1
                    continue
                unresolved[k] = True
            recipe.duffy = criteria.duffy[pairs.contact[k], pairs.shared[k], grade]
            recipe.chord_degree = recipe.split_side = 0
            if cut.crosses:
                chord = max(degrees[0], degrees[1], least) + criteria.dim
                recipe.chord_degree = criteria.span[1, min(chord, criteria.split_degree)].degree
                recipe.split_side = reach.aim_chords(shape, pieces.vertices[n])
            for side in range(2):
                degree = min(max(degrees[side], least, cut.degree), criteria.split_degree)
                dim = min(shape.dims[side], 1) if cut.crosses else shape.dims[side]
                recipe.degree[side] = criteria.span[dim, degree].degree
            n += 1
        k += 1
    return k, n
