"""Near blocks in bulk: one cell against LANES elements at a time, all with the same rule.

Pairs that touch, that the horizon may cut, or that would make the rule too dear for the other
lanes are left to be integrated one by one.
"""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_frac._cells.elements import Elements
from dolfinx_frac._h2.tree import FACET
from dolfinx_frac._kernels.gamma import dot, minus
from dolfinx_frac._operator.frames import (
    CORNER,
    DIAMETER,
    FIELDS,
    LEFT,
    LOG_SUM,
    PART,
    POLYNOMIAL,
    SUM,
    WEIGHT,
    Scratch,
    Task,
    dress,
    gather,
    locate,
    plain_node,
)
from dolfinx_frac._operator.interaction import contract, interact
from dolfinx_frac._quadrature.settings import DEGREES, Rules
from dolfinx_frac._runtime.jit import compiled, inlined, internal
from dolfinx_frac._simd.lanes import (
    LANES,
    Vector,
    add_to,
    aligned,
    load,
    spread,
    sqrt,
    store,
    total,
)

_SINGLE_PAIR_COST = 60  # of leaving one pair for later, in evaluations of the kernel on all lanes


class BulkRoom(NamedTuple):
    """One thread's arrays. The first index counts groups: the row leaf's, then the columns'."""

    frames: np.ndarray  # (groups, rows, LANES)
    grade: np.ndarray  # (groups,) highest in the group
    terms: np.ndarray  # (groups,) likewise
    packs: np.ndarray  # (groups, points, FIELDS, LANES) with the points where Rules has them
    ready: np.ndarray  # (groups, DEGREES) how many points of each rule are in place
    single: np.ndarray  # pack of one cell in all lanes
    lanes: np.ndarray  # (2, LANES) each lane's number, and a mask to read lane by lane
    rows: np.ndarray  # (slots, 4, LANES) a block's rows, by column element and vertex
    moments: np.ndarray  # (task.moments, LANES)

    @classmethod
    def allocate(cls, task: Task, leaf: int, terms: int, dtype: Any) -> "BulkRoom":
        """Make room for leaves of up to ``leaf`` elements with ``terms`` monomials."""
        groups = 2 * (leaf // LANES + 1)
        first, count, _ = task.rules.span[task.gamma.dim, task.rules.block_degree]
        room = cls(
            aligned((groups, POLYNOMIAL + 2 * terms), dtype),
            np.zeros(groups, np.int64),
            np.zeros(groups, np.int64),
            aligned((groups, first + count, FIELDS), dtype),
            np.zeros((groups, DEGREES), np.int64),
            aligned((count, FIELDS), dtype),
            aligned((2,), dtype),
            aligned((4 * leaf, 4), dtype),
            aligned((task.moments,), dtype),
        )
        room.frames[:, PART : PART + 16] = np.eye(4).reshape(16, 1)
        room.lanes[0] = np.arange(LANES)
        return room


class BulkOutput(NamedTuple):
    """What a list of blocks yields."""

    data: np.ndarray  # the blocks of φ_a(x) φ_b(y) γ, as in Blocks; empty in a gradient
    moments: np.ndarray  # (n, task.moments) for each block's row elements, then its columns
    left: np.ndarray  # (n, 3) pairs left over: two elements and the block


@internal
def _gather_leaf(
    elements: Elements, start: int, count: int, origin: Any, dim: int, base: int, room: BulkRoom
) -> int:
    """Fill the groups from ``base`` on, repeating the last element; return the next group."""
    groups = (count + LANES - 1) // LANES
    for g in range(base, base + groups):
        first, last = start + (g - base) * LANES, start + count - 1
        room.grade[g] = room.terms[g] = 0
        for e in range(first, min(first + LANES, last + 1)):
            room.grade[g] = max(room.grade[g], elements.grade[e])
            room.terms[g] = max(room.terms[g], elements.terms[e])
        for lane in range(LANES):
            e = min(first + lane, last)
            gather(elements, e, origin, dim, room.terms[g], room.frames[g], lane)
        for degree in range(DEGREES):
            room.ready[g, degree] = 0
    return base + groups


@inlined
def _corner(frame: np.ndarray, c: int) -> tuple[Vector, Vector, Vector]:
    return load(frame, CORNER + c), load(frame, CORNER + 4 + c), load(frame, CORNER + 8 + c)


@inlined
def _distance_bounds(
    own: np.ndarray, lane: int, other: np.ndarray, dim: int, bounded: bool
) -> tuple[Vector, Vector]:
    """Bound the distances from one element to each lane's, from below and if asked from above."""
    zero = spread(other, 0.0)
    axis = zero, zero, zero
    for c in range(dim + 1):
        x = own[CORNER + c, lane], own[CORNER + 4 + c, lane], own[CORNER + 8 + c, lane]
        axis = minus(axis, minus(x, _corner(other, c)))
    behind, ahead, span = zero - 1e30, zero + 1e30, zero
    for c in range(dim + 1):
        x = own[CORNER + c, lane], own[CORNER + 4 + c, lane], own[CORNER + 8 + c, lane]
        behind, ahead = max(behind, dot(axis, x)), min(ahead, dot(axis, _corner(other, c)))
        for k in range(dim + 1 if bounded else 0):
            z = minus(x, _corner(other, k))
            span = max(span, dot(z, z))
    return (ahead - behind) / (sqrt(dot(axis, axis)) + 1e-30), sqrt(span)


@inlined
def _choose_degree(rules: Rules, dim: int, least: int, ratio: Vector, wanted: Vector) -> Any:
    """Return the cheapest degree, and the wanted lanes for which it suffices."""
    best, taken, lowest = 0, wanted * 0.0, total(wanted) * _SINGLE_PAIR_COST * 8.0
    degree = least
    while degree <= rules.block_degree:
        count, degree = rules.span[dim, degree, 1], rules.span[dim, degree, 2]
        missed = wanted * (ratio < rules.ratio[0, dim, degree])
        cost = count * count + total(missed) * (_SINGLE_PAIR_COST + count * count / 8.0)
        if cost < lowest:
            best, taken, lowest = degree, wanted - missed, cost
        if total(missed) == 0.0:
            break
        degree += 1
    return best, taken


@internal
def _prepare(
    task: Task,
    dim: int,
    degree: int,
    terms: int,
    frame: np.ndarray,
    pack: np.ndarray,
    scratch: Scratch,
) -> None:
    count = locate(task.rules, dim, degree, frame, pack)
    dress(task, frame, terms, plain_node(frame), pack, count, scratch)


@inlined
def _pack(task: Task, g: int, dim: int, degree: int, room: BulkRoom, scratch: Scratch) -> Any:
    """Return a group's points for a rule, and their number; they are computed on first use."""
    first = task.rules.span[dim, degree, 0]
    count, degree = task.rules.span[dim, degree, 1], task.rules.span[dim, degree, 2]
    pack = room.packs[g][first:]
    if not room.ready[g, degree]:
        room.ready[g, degree] = count
        _prepare(task, dim, degree, room.terms[g], room.frames[g], pack, scratch)
    return pack, count


@inlined
def _integrate_row(
    task: Task,
    where: Any,
    degree: int,
    taken: Vector,
    facet: bool,
    room: BulkRoom,
    scratch: Scratch,
) -> None:
    """Integrate one cell against the lanes taken; ``where`` is its group, its lane, their group."""
    own, lane, other = where
    xs, n = _pack(task, own, task.gamma.dim, degree, room, scratch)
    ys, m = _pack(task, other, task.gamma.dim - facet, degree, room, scratch)
    single = room.single
    for i in range(n):
        for field in range(WEIGHT):
            store(single, (i, field), xs[i, field, np.uint64(lane)])
        for field in range(WEIGHT, LEFT):
            store(single, (i, field), taken * xs[i, field, np.uint64(lane)])
    for k in range(16):
        store(scratch.cross, k, 0.0)
    interact(task.gamma, single, n, ys, m, False, facet, room.frames[other], scratch)
    for i in range(n):
        xs[i, SUM, lane] += total(load(single, (i, SUM)) * taken)
        if task.gradient_terms:
            xs[i, LOG_SUM, lane] += total(load(single, (i, LOG_SUM)) * taken)


@internal
def _record(
    task: Task, dim: int, base: int, count: int, room: BulkRoom, scratch: Scratch, out: np.ndarray
) -> None:
    """Write the moments of a leaf's elements, from all rules that were used on them."""
    for first in range(0, count, LANES):
        g = base + first // LANES
        for k in range(task.moments):
            store(room.moments, k, 0.0)
        for degree in range(DEGREES):
            if room.ready[g, degree]:
                pack = room.packs[g][task.rules.span[dim, degree, 0] :]
                contract(task, pack, room.ready[g, degree], room.moments, scratch)
        for lane in range(min(LANES, count - first)):
            for k in range(task.moments):
                out[first + lane, k] = room.moments[k, lane]


@compiled
def integrate_blocks(
    task: Task,
    elements: Elements,
    slots: np.ndarray,
    blocks: np.ndarray,
    room: BulkRoom,
    scratch: Scratch,
    out: BulkOutput,
) -> int:
    """Integrate blocks of leaves; return the number of pairs left over.

    Args:
        slots: (elements, 4) each vertex's place among its leaf's dofs.
        blocks: (n, 6) first element, elements and dofs to store: of the rows, then the columns.
    """
    dim, horizon, rules = task.gamma.dim, task.gamma.horizon, task.rules
    left = recorded = at = 0
    for k in range(len(blocks)):
        start, count, height = blocks[k, 0], blocks[k, 1], blocks[k, 2]
        other, others, width = blocks[k, 3], blocks[k, 4], blocks[k, 5]
        facet, origin = elements.kind[other] == FACET, elements.corners[start, 0]
        for axis in range(3):
            store(scratch.kernel.origin, axis, origin[axis])
        base = _gather_leaf(elements, start, count, origin, dim, np.int64(0), room)
        for g in range(base, _gather_leaf(elements, other, others, origin, dim, base, room)):
            first, frame = other + (g - base) * LANES, room.frames[g]
            for row in range(4 * height if width else 0):
                store(room.rows, (row >> 2, row & 3), 0.0)
            for e in range(start, start + count):
                own, lane = (e - start) // LANES, (e - start) % LANES
                wanted = load(room.lanes, 0) < other + others - first
                if start == other:  # each pair once
                    wanted *= e - first - 1 < load(room.lanes, 0)
                gap, span = _distance_bounds(room.frames[own], lane, frame, dim, horizon < np.inf)
                wanted *= gap < horizon
                ratio = gap / max(load(frame, DIAMETER), room.frames[own, DIAMETER, lane])
                least = max(rules.least_degree, elements.grade[e] + 1, room.grade[g] + 1)
                degree, taken = _choose_degree(rules, dim, least, ratio, wanted * (span < horizon))
                if total(wanted - taken) > 0.0:
                    store(room.lanes, 1, wanted - taken)
                    for j in range(LANES):
                        if room.lanes[1, j] > 0.0:
                            out.left[left, 0], out.left[left, 1] = e, first + j
                            out.left[left, 2], left = k, left + 1
                if total(taken) > 0.0:
                    _integrate_row(task, (own, lane, g), degree, taken, facet, room, scratch)
                    for a in range(dim + 1 if width else 0):
                        for b in range(dim + 1):
                            add_to(room.rows, (slots[e, a], b), load(scratch.cross, 4 * a + b))
            for j in range(min(LANES, other + others - first) if width else 0):
                for b in range(dim + 1):
                    column = at + slots[first + j, b]
                    for row in range(height):
                        out.data[np.uint64(column + row * width)] += room.rows[row, b, j]
        _record(task, dim, np.int64(0), count, room, scratch, out.moments[recorded:])
        _record(task, dim - facet, base, others, room, scratch, out.moments[recorded + count :])
        recorded, at = recorded + count + others, at + height * width
    return left
