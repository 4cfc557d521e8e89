"""Quadrature points on LANES simplices at once.

A *frame* (rows, LANES) describes one element per lane, and a part of it to integrate over. A
*pack* (points, FIELDS, LANES) holds the points of one rule on those parts. Every integral of the
near field is a sum over the pairs of points of two packs.
"""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_frac._cells.elements import AMPLITUDE_ROW, ORDER_ROW, Elements
from dolfinx_frac._kernels.gamma import (
    KERNEL_FIELDS,
    ORDER,
    PLACE,
    POSITION,
    Gamma,
    KernelRoom,
    modulated,
)
from dolfinx_frac._quadrature.settings import Rules
from dolfinx_frac._runtime.jit import inlined, internal
from dolfinx_frac._simd.lanes import Vector, load, spread, store
from dolfinx_frac._simd.power import exp2

# Rows of a frame. Those that come in fours have one row for each of four vertices.
CORNER = 0  # 3 fours: coordinates
NORMAL = 12  # 3 rows
MEASURE = 15  # of the part
DIAMETER = 16
VALUE = 17  # 2 fours: the functions of a gradient
PART = 25  # 4 fours: barycentric coordinates of the part's vertices
FACE = 41  # 4 fours: those of the face that two touching elements share
POLYNOMIAL = 57  # 2 rows per term: order and amplitude

# Fields of a point, after those that the kernel reads.
WEIGHT = KERNEL_FIELDS  # quadrature weight times amplitude
RIGHT = WEIGHT + 1  # 4 fields: WEIGHT times the basis; in a gradient the two functions instead
LEFT = RIGHT + 4  # 4 fields: the basis; in a gradient where the coefficients are taken
SUM = LEFT + 4  # the integral over the other pack
LOG_SUM = SUM + 1  # in a gradient, its derivative with respect to s
SHIFT = LOG_SUM + 1  # in a gradient, the derivative of log WEIGHT with respect to s(x) + s(y)
BARYCENTRIC = SHIFT + 1  # 4 fields: of POSITION
RULE = BARYCENTRIC + 4  # quadrature weight alone
REACH = RULE + 1  # where the horizon ends the singular direction, or 1
FIELDS = REACH + 1

PRODUCTS = 10  # moments of a matrix: φ_a φ_b with a <= b, at b (b + 1) / 2 + a


class Task(NamedTuple):
    """What is integrated."""

    gamma: Gamma
    rules: Rules
    gradient_terms: int  # 0 for a matrix; else the monomials that a gradient is tested with
    moments: int  # numbers that each element collects


class Scratch(NamedTuple):
    """One thread's small arrays."""

    cross: np.ndarray  # (16, LANES) the integrals of φ_a(x) φ_b(y) γ, at 4 a + b
    monomials: np.ndarray  # (terms, LANES)
    kernel: KernelRoom


@inlined
def four(array: np.ndarray, point: int, field: int) -> tuple[Vector, Vector, Vector, Vector]:
    """Return four consecutive fields of a point."""
    a, b = load(array, (point, field)), load(array, (point, field + 1))
    return a, b, load(array, (point, field + 2)), load(array, (point, field + 3))


@inlined
def combine(frame: np.ndarray, row: int, w: tuple[Vector, ...]) -> Vector:
    """Return the combination of four rows with weights w."""
    first = load(frame, row) * w[0] + load(frame, row + 1) * w[1]
    return first + load(frame, row + 2) * w[2] + load(frame, row + 3) * w[3]


@inlined
def within(frame: np.ndarray, row: int, w: tuple[Vector, ...]) -> tuple[Vector, ...]:
    """Return the barycentric coordinates of a point of the simplex PART or FACE."""
    a, b = combine(frame, row, w), combine(frame, row + 4, w)
    return a, b, combine(frame, row + 8, w), combine(frame, row + 12, w)


@inlined
def rule_point(points: np.ndarray, q: int, like: np.ndarray) -> tuple[Vector, ...]:
    """Return row q of a table of barycentric points, in every lane."""
    a, b = spread(like, points[q, 0]), spread(like, points[q, 1])
    return a, b, spread(like, points[q, 2]), spread(like, points[q, 3])


@inlined
def _between(z: tuple[Vector, ...], p: tuple[Vector, ...], t: Vector) -> tuple[Vector, ...]:
    a, b = z[0] + (p[0] - z[0]) * t, z[1] + (p[1] - z[1]) * t
    return a, b, z[2] + (p[2] - z[2]) * t, z[3] + (p[3] - z[3]) * t


@inlined
def gather(
    elements: Elements, e: int, origin: Any, dim: int, terms: int, frame: np.ndarray, lane: int
) -> None:
    """Put element e in a lane, with coordinates from ``origin``."""
    for axis in range(dim):
        frame[NORMAL + axis, lane] = elements.normal[e, axis]
        for c in range(4):
            frame[CORNER + 4 * axis + c, lane] = elements.corners[e, c, axis] - origin[axis]
    frame[MEASURE, lane], frame[DIAMETER, lane] = elements.measure[e], elements.diameter[e]
    for k in range(terms):
        frame[POLYNOMIAL + 2 * k, lane] = elements.polynomials[e, ORDER_ROW, k]
        frame[POLYNOMIAL + 2 * k + 1, lane] = elements.polynomials[e, AMPLITUDE_ROW, k]
    for k in range(4 * elements.values.shape[1]):
        frame[VALUE + k, lane] = elements.values[e, k >> 2, k & 3]


@inlined
def put(frame: np.ndarray, p: tuple[Vector, ...], weight: Vector, pack: np.ndarray, i: int) -> None:
    """Make point i of the pack the one with barycentric coordinates p."""
    for axis in range(3):
        store(pack, (i, POSITION + axis), combine(frame, CORNER + 4 * axis, p))
    store(pack, (i, BARYCENTRIC), p[0])
    store(pack, (i, BARYCENTRIC + 1), p[1])
    store(pack, (i, BARYCENTRIC + 2), p[2])
    store(pack, (i, BARYCENTRIC + 3), p[3])
    store(pack, (i, RULE), weight)
    store(pack, (i, REACH), 1.0)


@internal
def locate(rules: Rules, dim: int, degree: int, frame: np.ndarray, pack: np.ndarray) -> int:
    """Lay a rule over the frame's parts, which have this dimension; return its size."""
    first, count = rules.span[dim, degree, 0], rules.span[dim, degree, 1]
    for i in range(count):
        p = within(frame, PART, rule_point(rules.points, first + i, frame))
        put(frame, p, load(frame, MEASURE) * rules.weights[first + i], pack, i)
    return count


@inlined
def next_monomial(
    steps: np.ndarray, k: int, dim: int, pack: np.ndarray, i: int, monomials: np.ndarray
) -> Vector:
    """Compute and keep monomial k > 0 at the coordinates in LEFT, given the lower ones."""
    value = load(monomials, steps[k, 0]) * (load(pack, (i, LEFT + steps[k, 1])) - 1.0 / (dim + 1))
    store(monomials, k, value)
    return value


@internal
def dress(
    task: Task, frame: np.ndarray, terms: int, node: Any, pack: np.ndarray, n: int, scratch: Scratch
) -> None:
    """Evaluate coefficients and basis functions for the n located points p.

    ``node`` is (z, t, log2 t, left, right). Coefficients are taken at z + t (p - z), where t is
    scaled by REACH, and t^-s goes into the weight. The two factors of a product of basis
    functions are taken at ``left`` and ``right`` in place of t. Elements that don't touch have
    t = left = right = 1.
    """
    z, t, level, left, right = node
    dim, steps, monomials = task.gamma.dim, task.rules.steps, scratch.monomials
    store(monomials, 0, 1.0)
    for i in range(n):
        p = four(pack, i, BARYCENTRIC)
        x = _between(z, p, load(pack, (i, REACH)) * t)
        for c in range(4):
            store(pack, (i, LEFT + c), x[c])
        order, amplitude = load(frame, POLYNOMIAL), load(frame, POLYNOMIAL + 1)
        for k in range(1, terms):
            monomial = next_monomial(steps, k, dim, pack, i, monomials)
            order += monomial * load(frame, POLYNOMIAL + 2 * k)
            amplitude += monomial * load(frame, POLYNOMIAL + 2 * k + 1)
        weight = load(pack, (i, RULE)) * exp2(amplitude - order * level)
        store(pack, (i, ORDER), order)
        store(pack, (i, WEIGHT), weight)
        store(pack, (i, SUM), 0.0)
        if modulated(task.gamma):
            for axis in range(3):
                store(pack, (i, PLACE + axis), combine(frame, CORNER + 4 * axis, x))
        first, second = _between(z, p, spread(frame, left)), _between(z, p, spread(frame, right))
        if task.gradient_terms:
            store(pack, (i, RIGHT), combine(frame, VALUE, first))
            store(pack, (i, RIGHT + 1), combine(frame, VALUE + 4, second))
            store(pack, (i, LOG_SUM), 0.0)
            store(pack, (i, SHIFT), 0.0)
        else:
            for c in range(4):
                store(pack, (i, LEFT + c), first[c])
                store(pack, (i, RIGHT + c), second[c] * weight)


@inlined
def plain_node(frame: np.ndarray) -> Any:
    """Return the node for `dress` on elements that don't touch."""
    zero = spread(frame, 0.0)
    return (zero, zero, zero, zero), 1.0, 0.0, 1.0, 1.0
