"""Picks the rules of the near blocks, for one cell against LANES others at a time.

Pairs that touch, that the horizon may cut, or that would make the rule too dear for the other
lanes are left to be integrated pair by pair.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dolfinx_frac._cells.simplices import ORDER_ROW, Simplices
from dolfinx_frac._h2.tree import FACET
from dolfinx_frac._pairs.horizon import Range
from dolfinx_frac._quadrature.rules import MENDED_DEGREE, Criteria, leeway
from dolfinx_frac._runtime.jit import compiled, inlined, signed
from dolfinx_frac._simd.geometry import Triple, dot, load_triple, minus
from dolfinx_frac._simd.lanes import (
    LANES,
    Array,
    Vector,
    aligned,
    from_bits,
    load,
    spread,
    sqrt,
    to_bits,
    total,
)

# A pair of leaves. Each field has the rows' value, then the columns'. Facets are always columns.
BLOCK = np.dtype([("first", np.int64, 2), ("count", np.int64, 2), ("slots", np.int64, 2)])
_SIZE = 4  # the record after the corners in `select_rules`' workspace: diameter and order


class Selection(NamedTuple):
    """The rules, by block, then by group of LANES columns, then by row."""

    degree: Array
    lanes: Array  # a bit for each column that takes the rule
    leftover: Array  # (n, 3) the pairs left over: two simplices and their block


def select_rules(
    simplices: Simplices, blocks: Array, criteria: Criteria, horizon: Range, dtype: DTypeLike
) -> Selection:
    """Choose for an array of `BLOCK`."""
    rows, columns = blocks["count"].T
    size = rows @ -(-columns // LANES)
    leftover = np.empty((rows @ columns, 3), np.int32)
    out = Selection(np.empty(size, np.uint8), np.empty(size, np.uint16), leftover)
    count = _select(simplices, blocks, criteria, horizon, aligned((_SIZE + 1, 3), dtype), out)
    return out._replace(leftover=leftover[:count])


@inlined
def _corner(simplices: Simplices, row: int, c: int, origin: Triple) -> Triple:
    x = simplices.corners[row, c, 0], simplices.corners[row, c, 1], simplices.corners[row, c, 2]
    return minus(x, origin)


@inlined
def _gap(simplices: Simplices, row: int, origin: Triple, columns: Array, dim: int) -> Vector:
    """Bound the distances from one cell to each lane's from below, along the line of centres."""
    zero = spread(columns, 0.0)
    axis = zero, zero, zero
    for c in range(dim + 1):
        axis = minus(axis, minus(_corner(simplices, row, c, origin), load_triple(columns, c, 0)))
    behind, ahead = zero - 1e30, zero + 1e30
    for c in range(dim + 1):
        behind = max(behind, dot(axis, _corner(simplices, row, c, origin)))
        ahead = min(ahead, dot(axis, load_triple(columns, c, 0)))
    return (ahead - behind) / (sqrt(dot(axis, axis)) + 1e-30)


@inlined
def _cheapest(
    criteria: Criteria, least: int, cells: bool, ratio: Vector, wanted: Vector
) -> tuple[int, Vector]:
    """Return the cheapest degree, and the wanted lanes for which it suffices."""
    best, taken, lowest = 0, wanted * 0.0, total(wanted) * criteria.pair_cost * 8.0
    degree = least
    while degree <= criteria.block_degree:
        rule = criteria.span[criteria.dim, degree]
        needed = criteria.ratio[0, criteria.dim, rule.degree]
        if cells and rule.degree == MENDED_DEGREE:
            needed = min(needed, criteria.mended_ratio)
        missed = wanted * (ratio < needed)
        cost = rule.count**2 + total(missed) * (criteria.pair_cost + rule.count**2 / 8.0)
        if cost < lowest:
            best, taken, lowest = rule.degree, wanted - missed, cost
        if to_bits(missed) == 0:
            break
        degree = rule.degree + 1
    return best, taken


@compiled
def _select(
    simplices: Simplices,
    blocks: Array,
    criteria: Criteria,
    horizon: Range,
    columns: Array,
    out: Selection,
) -> int:
    dim, done, leftover = criteria.dim, 0, 0
    for k in range(len(blocks)):
        block = blocks[k]
        start, end = block.first[0], block.first[1] + block.count[1]
        origin = _corner(simplices, start, 0, (0.0, 0.0, 0.0))
        for first in range(block.first[1], end, LANES):
            grade, cells = 0, simplices.kind[first] != FACET
            for lane in range(LANES):
                column = min(first + lane, end - 1)
                for c in range(4):
                    x = _corner(simplices, column, c, origin)
                    columns[c, 0, lane], columns[c, 1, lane], columns[c, 2, lane] = x
                columns[_SIZE, 0, lane] = simplices.diameter[column]
                columns[_SIZE, 1, lane] = simplices.polynomials[column, ORDER_ROW, 0]
                grade = max(grade, simplices.grade[column])
            for row in range(start, start + block.count[0]):
                lanes = (1 << min(end - first, LANES)) - 1
                if start == block.first[1]:  # each pair once
                    lanes &= -1 << min(max(row - first, 0), LANES)
                gap = _gap(simplices, row, origin, columns, dim)
                wanted = from_bits(columns, lanes) * (gap < horizon.radius)
                ratio = gap / max(load(columns, (_SIZE, 0)), simplices.diameter[row])
                order = min(load(columns, (_SIZE, 1)), simplices.polynomials[row, ORDER_ROW, 0])
                ratio *= leeway(criteria, order * signed(cells))
                least = max(grade, simplices.grade[row]) + criteria.separated_excess
                whole = wanted * horizon.covers(simplices.corners[row], origin, columns, dim)
                least = max(least, criteria.least_degree)
                degree, taken = _cheapest(criteria, least, cells, ratio, whole)
                out.degree[done], out.lanes[done], done = degree, to_bits(taken), done + 1
                missed = to_bits(wanted - taken)
                for lane in range(LANES if missed else 0):
                    if missed >> lane & 1:
                        out.leftover[leftover, 0], out.leftover[leftover, 1] = row, first + lane
                        out.leftover[leftover, 2], leftover = k, leftover + 1
    return leftover
