"""Quadrature points on LANES simplices at once.

A *simplex* is an array (fields, LANES) that holds one cell or boundary facet in each lane, and the
piece of it to integrate over. *Points* are an array (points, fields, LANES), with one rule on those
pieces. Every integral of the near field is a sum over the pairs of two such sets of points.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dolfinx_frac._cells.simplices import AMPLITUDE_ROW, ORDER_ROW, Simplices
from dolfinx_frac._elements.element import Ray
from dolfinx_frac._h2.tree import FACET
from dolfinx_frac._kernels.kernel import KERNEL_POINT
from dolfinx_frac._pairs.integrand import Node, Task
from dolfinx_frac._pairs.pieces import PARAMETERS
from dolfinx_frac._quadrature.rules import SimplexRules
from dolfinx_frac._runtime.jit import inlined, internal, unsigned
from dolfinx_frac._simd.geometry import (
    Barycentric,
    Triple,
    between,
    load_four,
    load_triple,
    spread_four,
    store_four,
)
from dolfinx_frac._simd.lanes import Array, Vector, aligned, load, spread, store
from dolfinx_frac._simd.power import exp2
from dolfinx_frac._simd.records import offsets_of


class _Simplex(NamedTuple):
    """The fields of a simplex, by their widths. Tables have a row for each of four vertices."""

    corners: int = 3 * 4  # by axis
    normal: int = 3  # of a facet
    measure: int = 1  # of the piece
    piece: int = 4 * 4  # by barycentric coordinate: the vertices of the piece
    face: int = 4 * 4  # likewise, of the face that two touching cells share
    parameters: int = PARAMETERS  # of the piece's method
    polynomials: int = 0  # order and amplitude for each term; then the integrand's fields


class _Point(NamedTuple):
    """The fields of a point, by their widths."""

    kernel: int = KERNEL_POINT.end
    weight: int = 1  # the rule's weight times the amplitude sqrt(κ)
    factor: int = 1  # multiplies γ in all pairs that have this point first
    factor_slope: int = 1  # its derivative with respect to the order
    potential: int = 1  # the integral over the other set of points
    barycentric: int = 4  # of the position: p or q in a Duffy map, not x or y
    rule_weight: int = 1
    reach: int = 1  # the t at which the horizon ends a Duffy map, or 1
    integrand: int = 0  # its own fields


SIMPLEX, POINT = offsets_of(_Simplex()), offsets_of(_Point())


def allocate_simplices(task: Task, count: int, terms: int, dtype: DTypeLike) -> Array:
    """Return ``count`` simplices for polynomials with this many terms, each piece the whole."""
    fields = SIMPLEX.polynomials + 2 * terms + task.integrand.simplex_fields
    simplices = aligned((count, fields), dtype)
    simplices[:, SIMPLEX.piece : SIMPLEX.face] = np.eye(4).reshape(-1, 1)
    return simplices


def allocate_points(task: Task, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return an array of points."""
    return aligned((*shape, POINT.integrand + task.integrand.point_fields), dtype)


@inlined
def load_simplex(
    source: Simplices, row: int, origin: Triple, terms: int, simplex: Array, lane: int
) -> None:
    """Put a cell or a facet in a lane, with coordinates from ``origin``."""
    for axis in range(3):
        for c in range(4):
            x = source.corners[row, c, axis] - origin[axis]
            simplex[SIMPLEX.corners + 4 * axis + c, lane] = x
    for axis in range(3 if source.kind[row] == FACET else 0):
        simplex[SIMPLEX.normal + axis, lane] = source.normal[row, axis]
    simplex[SIMPLEX.measure, lane] = source.measure[row]
    for k in range(terms):
        field = unsigned(SIMPLEX.polynomials + 2 * k)
        simplex[field, lane] = source.polynomials[row, ORDER_ROW, k]
        simplex[field + unsigned(1), lane] = source.polynomials[row, AMPLITUDE_ROW, k]


@inlined
def _combine(simplex: Array, field: int, w: Barycentric) -> Vector:
    first = load(simplex, field) * w[0] + load(simplex, field + 1) * w[1]
    return first + load(simplex, field + 2) * w[2] + load(simplex, field + 3) * w[3]


@inlined
def in_space(simplex: Array, p: Barycentric) -> Triple:
    """Return the coordinates of a point of the cell."""
    x, y = _combine(simplex, SIMPLEX.corners, p), _combine(simplex, SIMPLEX.corners + 4, p)
    return x, y, _combine(simplex, SIMPLEX.corners + 8, p)


@inlined
def in_cell(simplex: Array, field: int, w: Barycentric) -> Barycentric:
    """Take a point of ``SIMPLEX.piece`` or ``SIMPLEX.face`` to the cell's coordinates."""
    a, b = _combine(simplex, field, w), _combine(simplex, field + 4, w)
    return a, b, _combine(simplex, field + 8, w), _combine(simplex, field + 12, w)


@inlined
def set_point(simplex: Array, p: Barycentric, weight: Vector, points: Array, i: int) -> None:
    """Make point i the point p of the cell."""
    x = in_space(simplex, p)
    store(points, (i, KERNEL_POINT.position), x[0])
    store(points, (i, KERNEL_POINT.position + 1), x[1])
    store(points, (i, KERNEL_POINT.position + 2), x[2])
    store_four(points, i, POINT.barycentric, p)
    store(points, (i, POINT.rule_weight), weight)
    store(points, (i, POINT.reach), 1.0)


@internal
def lay_rule(rules: SimplexRules, dim: int, degree: int, simplex: Array, points: Array) -> int:
    """Lay a rule over the pieces, which have this dimension; return its number of points."""
    rule = rules.span[dim, degree]
    for i in range(rule.count):
        p = in_cell(simplex, SIMPLEX.piece, spread_four(simplex, rules.points, rule.first + i))
        weight = load(simplex, SIMPLEX.measure) * rules.weights[rule.first + i]
        set_point(simplex, p, weight, points, i)
    return rule.count


@inlined
def coefficient_point(node: Node, points: Array, i: int) -> Barycentric:
    """Return where point i takes s and κ."""
    t = load(points, (i, POINT.reach)) * node.coefficient_t
    return between(node.z, load_four(points, i, POINT.barycentric), t)


@inlined
def basis_point(node: Node, points: Array, i: int) -> Ray:
    """Return where point i takes the basis functions."""
    t = load(points, (i, POINT.reach)) * node.basis_t
    stretch = spread(t, 1.0) if node.continuous else t
    return Ray(node.z, load_four(points, i, POINT.barycentric), t, stretch)


@inlined
def tabulate_monomials(steps: Array, dim: int, terms: int, x: Barycentric, out: Array) -> None:
    """Write the first monomials at x, as `monomials` defines them, to the rows of ``out``."""
    centre = 1.0 / (dim + 1)
    store(out, 0, 1.0)
    store(out, 1, x[1] - centre)
    store(out, 2, x[2] - centre)
    store(out, 3, x[3] - centre)
    for k in range(dim + 1, terms):
        store(out, k, load(out, steps[k, 0]) * load(out, steps[k, 1]))


@inlined
def _horner(simplex: Array, row: int, dim: int, cubic: bool, point: Barycentric) -> Vector:
    """Evaluate a polynomial of degree 2 or 3. With constant arguments, all loops unroll."""
    centre, first = 1.0 / (dim + 1), SIMPLEX.polynomials + row
    x = point[1] - centre, point[2] - centre, point[3] - centre
    value, square, cube = load(simplex, first), dim + 1, (dim + 1) * (dim + 2) // 2
    for a in range(dim):
        linear = load(simplex, first + 2 * (a + 1))
        for b in range(a, dim):
            quadratic, square = load(simplex, first + 2 * square), square + 1
            for c in range(b, dim if cubic else b):
                quadratic, cube = quadratic + load(simplex, first + 2 * cube) * x[c], cube + 1
            linear += quadratic * x[b]
        value += linear * x[a]
    return value


@inlined
def _coefficients(
    task: Task, simplex: Array, terms: int, x: Barycentric, spare: Array
) -> tuple[Vector, Vector]:
    """Return the order and the amplitude. The usual degrees stay in registers."""
    if task.dim == 2 and terms == 6:
        return _horner(simplex, 0, 2, False, x), _horner(simplex, 1, 2, False, x)
    if task.dim == 3 and terms == 10:
        return _horner(simplex, 0, 3, False, x), _horner(simplex, 1, 3, False, x)
    if task.dim == 3 and terms == 20:
        return _horner(simplex, 0, 3, True, x), _horner(simplex, 1, 3, True, x)
    order, amplitude = load(simplex, SIMPLEX.polynomials), load(simplex, SIMPLEX.polynomials + 1)
    if terms > 1:
        tabulate_monomials(task.steps, task.dim, terms, x, spare)
    for k in range(1, terms):
        order += load(spare, k) * load(simplex, SIMPLEX.polynomials + 2 * k)
        amplitude += load(spare, k) * load(simplex, SIMPLEX.polynomials + 2 * k + 1)
    return order, amplitude


@internal
def sample_coefficients(
    task: Task, simplex: Array, terms: int, node: Node, points: Array, n: int, spare: Array
) -> None:
    """Give n points their order and weight. The weight includes the factor t^-s of a Duffy map."""
    log_t = np.log2(node.coefficient_t) if 0.0 < node.coefficient_t < 1.0 else 0.0
    for i in range(n):
        x = coefficient_point(node, points, i)
        order, amplitude = _coefficients(task, simplex, terms, x, spare)
        store(points, (i, KERNEL_POINT.order), order)
        weight = load(points, (i, POINT.rule_weight)) * exp2(amplitude - order * log_t)
        store(points, (i, POINT.weight), weight)
        if not task.kernel.is_power():
            place = in_space(simplex, x)
            if task.radial:  # x - y is t (p - q), which this keeps exact however small t is
                t = load(points, (i, POINT.reach)) * node.coefficient_t
                p = load_triple(points, i, KERNEL_POINT.position)
                place = p[0] * t, p[1] * t, p[2] * t
            for axis in range(3):
                store(points, (i, KERNEL_POINT.place + axis), place[axis])
