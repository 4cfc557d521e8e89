"""Integrates the near blocks: one cell against LANES others at a time, with the selected rule."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dolfinx_frac._cells.simplices import Simplices
from dolfinx_frac._h2.tree import FACET
from dolfinx_frac._kernels.kernel import KERNEL_POINT, PointPairs
from dolfinx_frac._pairs.flux import weigh_by_flux
from dolfinx_frac._pairs.integrand import Cross, Node, NoWindow, Task, Workspace
from dolfinx_frac._pairs.points import (
    POINT,
    allocate_points,
    allocate_simplices,
    lay_rule,
    load_simplex,
    sample_coefficients,
)
from dolfinx_frac._pairs.selection import Selection
from dolfinx_frac._quadrature.rules import DEGREES
from dolfinx_frac._runtime.jit import compiled, inlined, internal, signed, unsigned
from dolfinx_frac._simd.geometry import Triple
from dolfinx_frac._simd.lanes import LANES, Array, Vector, aligned, from_bits, spread, store


class Groups(NamedTuple):
    """One thread's copy of a block's leaves, in groups of LANES: the rows', then the columns'."""

    simplices: Array  # (groups, fields, LANES)
    terms: Array  # (groups,) of the polynomials
    points: Array  # (groups, points, fields, LANES) each rule's where SimplexRules has them
    ready: Array  # (groups, DEGREES) how many points of each rule are in place
    row: Array  # the points of one cell, in all lanes
    cross: Array  # (row slots, cross_width, LANES) against one group of columns
    moments: Array  # (moment_count, LANES)

    @classmethod
    def allocate(cls, task: Task, degree: int, leaf: int, terms: int, dtype: DTypeLike) -> "Groups":
        """Make room for rules up to a degree, on leaves of up to ``leaf`` simplices."""
        count, integrand, rule = 2 * (leaf // LANES + 1), task.integrand, task.rules.span[task.dim]
        first, points = rule["first"][degree], rule["count"][degree]
        return cls(
            allocate_simplices(task, count, terms, dtype),
            np.zeros(count, np.int64),
            allocate_points(task, (count, first + points), dtype),
            np.zeros((count, DEGREES), np.int64),
            allocate_points(task, (points,), dtype),
            aligned((leaf * task.cross_rows, integrand.cross_width()), dtype),
            aligned((integrand.moment_count(),), dtype),
        )


class BlockIntegrals(NamedTuple):
    """What a list of blocks yields."""

    cross: Array  # the blocks on slots, end to end as in `Blocks`
    moments: Array  # (n, moment_count) for each block's rows, then its columns


@internal
def _load_leaf(
    task: Task, source: Simplices, start: int, end: int, origin: Triple, group: int, groups: Groups
) -> int:
    """Fill the groups from this one on, repeating the last simplex; return the next group."""
    for first in range(start, end, LANES):
        terms, simplex = 0, groups.simplices[group]
        for row in range(first, min(first + LANES, end)):
            terms = max(terms, signed(source.terms[row]))
        for lane in range(LANES):
            load_simplex(source, min(first + lane, end - 1), origin, terms, simplex, lane)
            task.integrand.load_cell(min(first + lane, end - 1), simplex, lane)
        for degree in range(DEGREES):
            groups.ready[group, degree] = 0
        groups.terms[group], group = terms, group + 1
    return group


@internal
def _prepare(task: Task, dim: int, degree: int, group: int, groups: Groups, spare: Array) -> None:
    simplex, zero = groups.simplices[group], spread(spare, 0.0)
    points = groups.points[group][task.rules.span[dim, degree].first :]
    n = lay_rule(task.rules, dim, degree, simplex, points)
    node = Node((zero, zero, zero, zero), 1.0, 1.0, False)
    sample_coefficients(task, simplex, groups.terms[group], node, points, n, spare)
    task.integrand.prepare(simplex, node, points, n, spare)
    groups.ready[group, degree] = n


@inlined
def _points(
    task: Task, dim: int, degree: int, group: int, groups: Groups, spare: Array
) -> tuple[Array, int]:
    """Return a group's points for a rule, and their number; they are computed on first use."""
    rule = task.rules.span[dim, degree]
    if not groups.ready[group, rule.degree]:
        _prepare(task, dim, rule.degree, group, groups, spare)
    return groups.points[group][rule.first :], rule.count


@inlined
def _spread_cell(task: Task, xs: Array, n: int, lane: int, taken: Vector, out: Array) -> None:
    """Copy what an interaction reads of one lane's points to all lanes."""
    read = KERNEL_POINT.place if task.kernel.is_power() else KERNEL_POINT.end
    for i in range(n):
        for field in range(read):
            store(out, (i, field), xs[i, unsigned(field), lane])
        for field in range(POINT.integrand, POINT.integrand + task.integrand.interacting_fields()):
            store(out, (i, field), xs[i, unsigned(field), lane])
        store(out, (i, POINT.weight), xs[i, POINT.weight, lane])
        store(out, (i, POINT.factor), taken)
        store(out, (i, POINT.factor_slope), 0.0)


@internal
def _write_moments(
    task: Task, dim: int, group: int, groups: Groups, spare: Array, out: Array
) -> None:
    """Write the moments of the leaf that starts at this group, from all rules that it has used."""
    for first in range(0, len(out), LANES):
        for k in range(len(groups.moments)):
            store(groups.moments, k, 0.0)
        for degree in range(DEGREES):
            if groups.ready[group, degree]:
                points = groups.points[group][task.rules.span[dim, degree].first :]
                task.integrand.contract(points, groups.ready[group, degree], groups.moments, spare)
        for lane in range(min(LANES, len(out) - first)):
            for k in range(len(groups.moments)):
                out[first + lane, k] = groups.moments[k, lane]
        group += 1


@internal
def _write_columns(cross: Array, slots: Array, height: int, width: int, block: Array) -> None:
    """Add a group's cross terms to a block; ``slots`` are those of the group's cells."""
    for lane in range(len(slots)):
        for b in range(slots.shape[1]):
            for row in range(height):
                block[unsigned(row * width + slots[lane, b])] += cross[row, b, lane]


@compiled
def integrate_blocks(
    task: Task,
    source: Simplices,
    slots: Array,
    blocks: Array,
    selection: Selection,
    groups: Groups,
    work: Workspace,
    out: BlockIntegrals,
) -> None:
    """Integrate the selected pairs of an array of `BLOCK`.

    ``slots`` (simplices, dofs of a cell) has each dof's place among those of its leaf.
    """
    done = recorded = stored = 0
    for block in blocks:
        start, rows, height, width = block.first[0], block.count[0], block.slots[0], block.slots[1]
        end, facet = block.first[1] + block.count[1], source.kind[block.first[1]] == FACET
        corner = source.corners[start, 0]
        origin = corner[0], corner[1], corner[2]
        for axis in range(3):
            store(work.kernel.origin, axis, origin[axis])
        columns = _load_leaf(task, source, start, start + rows, origin, 0, groups)
        _load_leaf(task, source, block.first[1], end, origin, columns, groups)
        for first in range(block.first[1], end, LANES):
            group = columns + (first - block.first[1]) // LANES
            for row in range(height):
                for b in range(task.integrand.cross_width()):
                    store(groups.cross, (row, b), 0.0)
            for row in range(rows):
                degree, lanes, done = selection.degree[done], selection.lanes[done], done + 1
                if lanes == 0:
                    continue
                xs, n = _points(task, task.dim, degree, row // LANES, groups, work.spare)
                ys, m = _points(task, task.dim - facet, degree, group, groups, work.spare)
                lane, pairs = unsigned(row % LANES), PointPairs(n, m, False, True)
                _spread_cell(task, xs, n, lane, from_bits(xs, lanes), groups.row)
                if facet:
                    weigh_by_flux(groups.row, n, groups.simplices[group], ys)
                task.kernel.evaluate(groups.row, ys, pairs, work.kernel)
                cross = Cross(groups.cross, slots[start + row])
                task.integrand.accumulate(
                    groups.row, ys, pairs, task.kernel, NoWindow(0), work, cross
                )
                task.integrand.collect(xs, groups.row, n, lane)
            if width:
                cells = slots[first : min(first + LANES, end)]
                _write_columns(groups.cross, cells, height, width, out.cross[stored:])
        middle, last = recorded + rows, recorded + rows + block.count[1]
        _write_moments(task, task.dim, 0, groups, work.spare, out.moments[recorded:middle])
        moments = out.moments[middle:last]
        _write_moments(task, task.dim - facet, columns, groups, work.spare, moments)
        recorded, stored = last, stored + height * width


@compiled
def add_pairs(
    pairs: Array, cross: Array, slots: Array, blocks: Array, starts: Array, out: Array
) -> None:
    """Add the cross terms of pairs, as in `Selection.leftover`, to blocks with these starts."""
    size, ways = cross.shape[2], cross.shape[1] // max(cross.shape[2], 1)
    for k in range(len(pairs)):
        rows, columns, width = slots[pairs[k, 0]], slots[pairs[k, 1]], blocks[pairs[k, 2]].slots[1]
        for way in range(ways if width else 0):
            for a in range(size):
                first = starts[pairs[k, 2]] + (ways * rows[a] + way) * width
                for b in range(size):
                    out[unsigned(first + columns[b])] += cross[k, ways * a + way, b]
