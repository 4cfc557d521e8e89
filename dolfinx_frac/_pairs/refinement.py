"""Divides the pieces of pairs until rules of moderate degree serve, and writes their recipes."""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._cells.simplices import ORDER_ROW, Simplices
from dolfinx_frac._pairs.horizon import Range
from dolfinx_frac._pairs.pieces import (
    CHORDS,
    GRADED,
    JOINED,
    OUTSIDE,
    PRODUCT,
    Pieces,
    Shape,
    copy_piece,
    needed_degree,
    place_side,
    shortest_link,
    split_edge,
)
from dolfinx_frac._pairs.slabs import MOST_SLICES, Closeness, Slicer
from dolfinx_frac._pairs.touching import MOST_PIECES, Pairs
from dolfinx_frac._quadrature.duffy import EXTERIOR
from dolfinx_frac._quadrature.rules import Criteria, leeway
from dolfinx_frac._runtime.jit import compiled, signed
from dolfinx_frac._simd.geometry import dot
from dolfinx_frac._simd.lanes import Array

_SMALLEST = 2.0**-20  # of a piece, relative to its cell; float32 holds such pieces exactly
# By dimension: few enough for the cache, and enough to sort.
_PIECES_PER_ROUND = (4096, 4096, 16384)
_SPARE = MOST_PIECES + MOST_SLICES


class Refinement(NamedTuple):
    """One thread's arrays."""

    pieces: Pieces
    corners: Array  # as in `Shape`
    closest: Array

    @classmethod
    def allocate(cls, criteria: Criteria) -> "Refinement":
        """Make room for one round."""
        n = _PIECES_PER_ROUND[criteria.dim - 1] + criteria.budget + _SPARE
        return cls(Pieces.allocate(n), np.zeros((4, 4, 3)), np.zeros((2, 4)))


@compiled
def refine_pairs(
    simplices: Simplices,
    pairs: Pairs,
    k: int,
    criteria: Criteria,
    horizon: Range,
    slicer: Slicer,
    work: Refinement,
    unresolved: Array,
) -> tuple[int, int]:
    """List the pieces of the pairs from k on, as many as fit; return the next pair and the count.

    ``unresolved`` marks the pairs that would need more pieces than the budget allows.
    """
    pieces, n, basis = work.pieces, 0, criteria.basis_degree
    while k < len(pairs.rows) and n + criteria.budget + _SPARE < len(pieces.pair):
        a, b, shared = pairs.rows[k, 0], pairs.rows[k, 1], signed(pairs.shared[k])
        grade = signed(max(simplices.grade[a], simplices.grade[b]))
        radial = max(grade, signed(simplices.pole_grade[b]) * (shared == criteria.dim))
        origin, limit = simplices.corners[a, 0], n + criteria.budget
        order = min(simplices.polynomials[a, ORDER_ROW, 0], simplices.polynomials[b, ORDER_ROW, 0])
        factor = leeway(criteria, order) if shared < 2 and pairs.contact[k] != EXTERIOR else 1.0
        # With no horizon, this is `touching.split_pair`.
        end = horizon.split(simplices, pairs, k, criteria.dim, pieces, n)
        while n < end:
            recipe = pieces.recipe[n]
            if recipe.method == GRADED or recipe.method == JOINED:  # the slicer has finished it
                n += 1
                continue
            shape = Shape(
                work.corners, work.closest, (signed(recipe.dim[0]), signed(recipe.dim[1]))
            )
            x = place_side(pieces.vertices[n], simplices.corners[a], origin, 0, shape)
            y = place_side(pieces.vertices[n], simplices.corners[b], origin, 1, shape)
            link, side = shortest_link(shape), signed(y.length > x.length)
            longest, share = y if side else x, pieces.fraction[n, 0] * pieces.fraction[n, 1]
            method = signed(recipe.method)
            cut = horizon.examine(shape, method, link, longest.length, share, shared > 0)
            if cut.empty:
                end -= 1
                copy_piece(pieces, end, n)
                continue
            mapped = 0 if cut.method == OUTSIDE else shared  # vertices that a Duffy map joins
            recipe.method, recipe.duffy = (
                cut.method,
                criteria.duffy[pairs.contact[k], mapped, radial],
            )
            recipe.chord_degree = recipe.split_side = recipe.lower[0] = recipe.lower[1] = 0
            recipe.across_degree = recipe.along_degree = 0
            gap, ratio = max(np.sqrt(dot(link, link)), cut.gap), criteria.ratio[mapped]
            extra = cut.method == CHORDS
            degrees = (
                needed_degree(ratio[shape.dims[0]], basis, gap * factor, x.length) + extra,
                needed_degree(ratio[shape.dims[1]], basis, gap * factor, y.length) + extra,
            )
            degree = max(degrees[0], degrees[1], cut.degree)
            tops = criteria.top_degree[shape.dims[0]], criteria.top_degree[shape.dims[1]]
            if cut.method == CHORDS:
                tops = criteria.split_degree, criteria.split_degree
            exceeded = (
                degrees[0] > tops[0] or degrees[1] > tops[1] or cut.degree > criteria.split_degree
            )
            divisible = longest.length > _SMALLEST * simplices.diameter[b if side else a]
            if end < limit and divisible and cut.method == PRODUCT:
                piece = Closeness(gap, side, longest, degree, grade + basis, shared > 0)
                sliced = slicer.slice(shape, piece, criteria, pieces, n, end)
                if sliced:
                    end = sliced
                    continue
            if exceeded and longest.length:
                if end < limit and divisible:
                    split_edge(pieces, n, side, longest, 0.5, end)
                    end += 1
                    continue
                unresolved[k] = True
            for side in range(2):
                recipe.degree[side] = min(
                    max(degrees[side], min(grade + basis, criteria.split_degree)), tops[side]
                )
            horizon.finish(shape, cut, longest.length, criteria, pieces, n)
            for side in range(2):
                dim = min(shape.dims[side], 1) if cut.method == CHORDS else shape.dims[side]
                recipe.degree[side] = criteria.span[dim, recipe.degree[side]].degree
            n += 1
        k += 1
    return k, n
