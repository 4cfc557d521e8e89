"""Integrates pieces of pairs, LANES of the same kind at a time."""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_frac._cells.elements import Elements
from dolfinx_frac._kernels.gamma import ORDER, POSITION, dot, minus, triple
from dolfinx_frac._operator.chords import chord_ends, clip_chord, split_chords
from dolfinx_frac._operator.frames import (
    FACE,
    FIELDS,
    LEFT,
    MEASURE,
    PART,
    POLYNOMIAL,
    REACH,
    RIGHT,
    SHIFT,
    WEIGHT,
    Scratch,
    Task,
    dress,
    gather,
    locate,
    rule_point,
    within,
)
from dolfinx_frac._operator.interaction import contract, interact
from dolfinx_frac._operator.pieces import (
    CUT,
    DEGREE_CHORD,
    DEGREE_X,
    DEGREE_Y,
    DIM_X,
    DIM_Y,
    GRADE,
    ON_FACET,
    SHARED,
    Pieces,
    digit,
    shared_vertices,
)
from dolfinx_frac._quadrature.settings import Rules
from dolfinx_frac._runtime.jit import compiled, inlined, internal
from dolfinx_frac._simd.lanes import LANES, Vector, aligned, load, spread, sqrt, store
from dolfinx_frac._simd.power import LN2, exp2, log2


def largest_pack(rules: Rules, dim: int) -> int:
    """Return the most points that one side of a piece can have."""
    count = rules.span[:, rules.split_degree, 1]
    return int(max(count[dim], 3 * count[dim - 1] * count[1]))


class PairRoom(NamedTuple):
    """One thread's arrays, by side."""

    frames: np.ndarray  # (2, rows, LANES)
    packs: np.ndarray  # (3, points, FIELDS, LANES); the third is spare
    moments: np.ndarray  # (2, task.moments, LANES)

    @classmethod
    def allocate(cls, task: Task, terms: int, dtype: Any) -> "PairRoom":
        """Make room for elements with up to ``terms`` monomials."""
        points = largest_pack(task.rules, task.gamma.dim)
        shapes = (2, POLYNOMIAL + 2 * terms), (3, points, FIELDS), (2, task.moments)
        return cls(*(aligned(shape, dtype) for shape in shapes))


@inlined
def _power(x: Vector, n: int) -> Vector:
    result = spread(x, 1.0)
    for _ in range(n):
        result *= x
    return result


@internal
def _node_weight(
    radial: np.ndarray, node: int, a: int, b: int, order: Vector, reach: Vector
) -> tuple[Vector, Vector]:
    """Return a weight for the integral of t^(a-1-order) (1-t)^b up to ``reach``, and its slope.

    The slope is the logarithmic derivative with respect to the order. The nodes of ``radial``
    come first, without their factor t^-order. Any further node is t = 0, which makes the rule
    exact for constants; it is 0 where the integral diverges, as the dofs there must be.
    """
    beta, level = a - order, log2(reach)
    if node < len(radial):
        t = radial[node, 0]
        weight = _power(reach * t, a - 1) * _power(1.0 - reach * t, b) * radial[node, 1]
        return weight * exp2(level * (1.0 - order)), level * -LN2 - np.log(t)
    finite, beta = 1e-7 < beta, max(beta, 1e-7)
    weight = slope = spread(order, 0.0)
    term = spread(order, 1.0)
    for k in range(b + 1):
        weight, slope = weight + term / (beta + k), slope + term / ((beta + k) * (beta + k))
        term *= reach * ((k - b) / (k + 1))
    for j in range(len(radial)):
        t = radial[j, 0]
        term = exp2((beta - 1.0) * np.log2(t)) * _power(1.0 - reach * t, b) * radial[j, 1]
        weight, slope = weight - term, slope + term * np.log(t)
    weight += (weight * weight < 1e-30) * 2e-15
    return weight * exp2(level * beta) * finite, slope / weight - level * LN2


@internal
def _sweep(
    task: Task,
    key: int,
    terms: int,
    n: int,
    m: int,
    room: PairRoom,
    scratch: Scratch,
) -> None:
    """Integrate two located packs, over z and t as well if their elements touch."""
    xs, ys = room.packs[0], room.packs[1]
    rules, shared, facet = task.rules, digit(key, SHARED), digit(key, ON_FACET)
    k, grade, paired = max(shared - 1, 0), digit(key, GRADE), digit(key, CUT) > 0
    first = rules.radial_span[facet, k, grade, 0]
    radial = rules.radial[first : first + (rules.radial_span[facet, k, grade, 1] if shared else 0)]
    # Against a facet the integrand is φ_a(x) φ_b(x), a sum of four terms with different powers
    # of t. Between cells it is t² times a function of p and q.
    nodes, degree = len(radial) + (4 if facet and shared else 1), grade + 2 * facet
    for q in range(rules.span[k, degree, 0], rules.span[k, degree, 0] + rules.span[k, degree, 1]):
        z = rule_point(rules.points, q, xs)
        for node in range(nodes):
            t = radial[node, 0] if node < len(radial) else 0.0 if shared else 1.0
            level, left, right, a, b = np.log2(t) if t else 0.0, 1.0, 1.0, task.gamma.dim - k + 2, k
            if facet and shared:
                term = node - len(radial)
                left, right = (t, t) if term < 0 else (float(term & 1), float(term >> 1))
                extra = 0 if term < 0 else (term & 1) + (term >> 1)
                a, b = a - 2 + extra, b if term < 0 else b + 2 - extra
            for side in range(2):
                frame = room.frames[side]
                where = within(frame, FACE, z), t, level, left, right
                dress(task, frame, terms, where, ys if side else xs, m if side else n, scratch)
            weight = slope = spread(xs, 0.0)
            for i in range(n if shared else 0):
                if paired or i == 0:
                    order = load(xs, (i, ORDER)) + load(ys, (i, ORDER))
                    weight, slope = _node_weight(radial, node, a, b, order, load(xs, (i, REACH)))
                store(xs, (i, SHIFT), slope)
                for field in range(WEIGHT, RIGHT if task.gradient_terms else LEFT):
                    store(xs, (i, field), load(xs, (i, field)) * (weight * rules.weights[q]))
            interact(task.gamma, xs, n, ys, m, paired, facet > 0, room.frames[1], scratch)
            for side in range(2):
                contract(task, ys if side else xs, m if side else n, room.moments[side], scratch)


@internal
def _integrate_cut(task: Task, key: int, terms: int, room: PairRoom, scratch: Scratch) -> None:
    """Integrate pieces that reach beyond the horizon, with a partner of its own for each point."""
    rules, horizon, side = task.rules, task.gamma.horizon, digit(key, CUT) - 1
    frame, pack = room.frames[side], room.packs[side]
    other_frame, other = room.frames[1 - side], room.packs[1 - side]
    shape = digit(key, DIM_X + side), digit(key, DEGREE_X + side), digit(key, DEGREE_CHORD)
    dim, degree = digit(key, DIM_Y - side), digit(key, DEGREE_Y - side)
    if digit(key, SHARED):  # the horizon ends t, at a place with a kink where |p - q| passes it
        fixed = room.packs[2]
        for i in range(locate(rules, dim, degree, other_frame, fixed)):
            centre = triple(fixed, i, POSITION)
            if shape[0]:
                n = split_chords(rules, shape, (centre, centre), horizon, frame, pack)
            else:
                n = locate(rules, shape[0], shape[1], frame, pack)
            for j in range(n):
                for field in range(FIELDS):
                    store(other, (j, field), load(fixed, (i, field)))
                z = minus(centre, triple(pack, j, POSITION))
                reach = min(horizon / sqrt(dot(z, z)), 1.0)
                store(pack, (j, REACH), reach)
                store(other, (j, REACH), reach)
            _sweep(task, key, terms, n, n, room, scratch)
        return
    feet, line = rules.span[dim - 1, degree], rules.span[1, shape[2]]
    for q in range(feet[0], feet[0] + feet[1]):
        ends = chord_ends(rules.points, q, dim, other_frame)
        n = split_chords(rules, shape, ends, horizon, frame, pack)
        for j in range(line[0], line[0] + line[1]):
            clip_chord(rules, (dim, q, j), pack, n, horizon, other_frame, other)
            _sweep(task, key, terms, n, n, room, scratch)


@internal
def _integrate_whole(task: Task, key: int, terms: int, room: PairRoom, scratch: Scratch) -> None:
    n = locate(task.rules, digit(key, DIM_X), digit(key, DEGREE_X), room.frames[0], room.packs[0])
    m = locate(task.rules, digit(key, DIM_Y), digit(key, DEGREE_Y), room.frames[1], room.packs[1])
    _sweep(task, key, terms, n, m, room, scratch)


@inlined
def _gather_piece(
    elements: Elements,
    a: int,
    b: int,
    pieces: Pieces,
    n: int,
    shape: tuple[int, int, int],
    frames: np.ndarray,
) -> None:
    """Put piece n of the elements a and b in a lane; ``shape`` is dimension, terms and lane."""
    dim, terms, lane = shape
    shared, in_a, in_b = shared_vertices(elements.vertices, a, b)
    for side in range(2):
        frame = frames[side]
        gather(elements, b if side else a, elements.corners[a, 0], dim, terms, frame, lane)
        frame[MEASURE, lane] *= pieces.fraction[n, side]
        for k in range(16):
            frame[PART + k, lane] = pieces.part[n, side, k & 3, k >> 2]
        for k in range(shared):
            frame[FACE + 4 * ((in_b if side else in_a) >> 2 * k & 3) + k, lane] = 1.0


@compiled
def integrate_pieces(
    task: Task,
    elements: Elements,
    pairs: np.ndarray,
    pieces: Pieces,
    order: np.ndarray,
    room: PairRoom,
    scratch: Scratch,
    cross: np.ndarray,
    moments: np.ndarray,
    horizon: float | None,
) -> None:
    """Add the pieces, sorted by key in ``order``, to their pairs' results.

    Args:
        cross: (pairs, dim + 1, dim + 1) integrals of φ_a(x) φ_b(y) γ.
        moments: (pairs, 2, task.moments) as `contract` gives them, on each side.
        horizon: None if there is none, which spares compiling the code for it.
    """
    dim, first = task.gamma.dim, 0
    while first < len(order):
        key, count, terms = pieces.key[order[first]], 0, 0
        while count < min(LANES, len(order) - first) and pieces.key[order[first + count]] == key:
            for side in range(2):
                e = pairs[pieces.pair[order[first + count]], side]
                terms = max(terms, elements.terms[e])
            count += 1
        if key >= 0:
            for k in range(16):
                store(scratch.cross, k, 0.0)
                store(room.frames, (0, FACE + k), 0.0)
                store(room.frames, (1, FACE + k), 0.0)
            for k in range(2 * task.moments):
                store(room.moments, (k & 1, k >> 1), 0.0)
            for lane in range(LANES):
                n = order[first + min(lane, count - 1)]
                a, b = np.int64(pairs[pieces.pair[n], 0]), np.int64(pairs[pieces.pair[n], 1])
                _gather_piece(elements, a, b, pieces, n, (dim, terms, lane), room.frames)
                for axis in range(3 if task.gamma.weight else 0):
                    scratch.kernel.origin[axis, lane] = elements.corners[a, 0, axis]
            if horizon is not None and digit(key, CUT):
                _integrate_cut(task, key, terms, room, scratch)
            else:
                _integrate_whole(task, key, terms, room, scratch)
            for lane in range(count):
                pair = np.uint64(pieces.pair[order[first + lane]])
                for i in range(dim + 1):
                    for j in range(dim + 1):
                        cross[pair, i, j] += scratch.cross[4 * i + j, lane]
                for k in range(task.moments):
                    moments[pair, 0, k] += room.moments[0, k, lane]
                    moments[pair, 1, k] += room.moments[1, k, lane]
        first += count
