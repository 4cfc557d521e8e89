"""Integrates over z and t in the Duffy map of `touching`, for given points p and q.

With k the dimension of the shared face, the Jacobian is t^(2d - k - 1) (1 - t)^k, and γ is
t^-(d + σ) times γ between p and q, where σ = s(x) + s(y). So each node (z, t) is an integral over
P × Q like that of two separated cells, times a radial weight. `_quadrature.duffy` has the rules.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dolfinx_frac._kernels.kernel import KERNEL_POINT, PointPairs
from dolfinx_frac._pairs.flux import weigh_by_flux
from dolfinx_frac._pairs.integrand import Cross, Node, Task, Window, Workspace
from dolfinx_frac._pairs.points import (
    POINT,
    SIMPLEX,
    allocate_points,
    allocate_simplices,
    in_cell,
    sample_coefficients,
)
from dolfinx_frac._quadrature.duffy import DuffyRules
from dolfinx_frac._runtime.jit import inlined, internal, signed
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.geometry import Barycentric, spread_four
from dolfinx_frac._simd.lanes import Array, Vector, aligned, in_precision_of, load, spread, store
from dolfinx_frac._simd.power import LN2, exp2, log2

_DIVERGENT = 1e-7  # the integral of t^(e - 1) is left out for a smaller e


class Batch(NamedTuple):
    """LANES pieces with one recipe, and their integrals. The first index is the side."""

    simplices: Array  # (2, fields, LANES)
    points: Array  # (3, points, fields, LANES); the third set is spare
    moments: Array  # (2, moment_count, LANES)
    cross: Cross

    @classmethod
    def allocate(cls, task: Task, points: int, terms: int, dtype: DTypeLike) -> "Batch":
        """Make room for this many points on a side, and terms in the polynomials."""
        size, width = task.integrand.cross_size(), task.integrand.cross_width()
        return cls(
            allocate_simplices(task, 2, terms, dtype),
            allocate_points(task, (3, points), dtype),
            aligned((2, task.integrand.moment_count()), dtype),
            Cross(aligned((task.cross_rows, width), dtype), np.arange(size, dtype=np.int32)),
        )


class Stage(NamedTuple):
    """One sum over the nodes of a Duffy map, of those that make up a piece's integral."""

    row: int  # of DuffyRules.maps
    sign: float
    share: float  # of the degrees above ``floor`` that its rules on P and Q keep
    floor: int


@inlined
def stage_count(rules: DuffyRules, row: int) -> int:
    """Return how many stages the map in this row takes."""
    return 3 - rules.maps[row].summed if rules.maps[row].estimate else 1


@inlined
def stage_of(rules: DuffyRules, row: int, k: int) -> Stage:
    """Return a term of: estimate (full rules) + map (low rules) - estimate (low rules).

    A ``summed`` map takes the last two at once.
    """
    duffy = rules.maps[row]
    if k == 0:
        return Stage(duffy.estimate or row, 1.0, 1.0, 0)
    if k == 1:
        return Stage(row, 1.0, duffy.share, duffy.floor)
    return Stage(duffy.estimate, -1.0, duffy.share, duffy.floor)


@inlined
def lowered(stage: Stage, degree: int) -> int:
    """Return the degree that a stage takes in place of a recipe's."""
    return min(signed(degree), stage.floor + int(stage.share * (degree - stage.floor) + 0.5))


@inlined
def _power(x: Vector, n: int) -> Vector:
    result = spread(x, 1.0)
    for _ in range(n):
        result *= x
    return result


@internal
def radial_weight(
    rules: DuffyRules, row: int, node: int, sigma: Vector, reach: Vector
) -> tuple[Vector, Vector]:
    """Return a node's weight for t^(power - 1 - σ) (1 - t)^k up to ``reach``, and its slope in σ.

    A Gauss node's weight lacks the factor t^-σ, which the points' weights have. An anchor's weight
    is what the Gauss nodes miss of the integral of its Lagrange polynomial: for a graded rule, all
    that lies below its start.
    """
    duffy, level = rules.maps[row], log2(reach) * (reach < 1.0)
    k, gauss = duffy.shared - 1, rules.gauss[duffy.first : duffy.first + duffy.gauss_nodes]
    if node < len(gauss):
        t = gauss[node].t
        weight = _power(reach * t, duffy.power) * _power(1.0 - reach * t, k)
        weight *= exp2(level * (0.0 - sigma)) * (gauss[node].weight / t)
        return weight, weight * (level * -LN2 - np.log(t))
    # Monomials cancel heavily, so the exact integral is taken in float64.
    lagrange, beta = rules.lagrange[duffy.degree, node - len(gauss)], duffy.power - sigma
    exact = exact_slope = spread(lagrange, 0.0)
    end = duffy.start if duffy.start else 1.0
    power_of_end = 1.0
    for i in range(duffy.degree + 1):
        term = spread(lagrange, lagrange[i] * power_of_end)
        power_of_end *= end
        for j in range(k + 1):
            exponent = in_precision_of(lagrange, beta) + (i + j)
            inverse = (_DIVERGENT < exponent) / max(exponent, _DIVERGENT)
            exact, exact_slope = exact + term * inverse, exact_slope + term * inverse * inverse
            term *= in_precision_of(lagrange, reach) * (end * (j - k) / (j + 1))
    weight, slope = in_precision_of(sigma, exact), in_precision_of(sigma, exact_slope)
    if duffy.start:
        level += np.log2(duffy.start)
    for other in gauss[: 0 if duffy.start else len(gauss)]:
        value = 0.0
        for i in range(duffy.degree, -1, -1):
            value = value * other.t + lagrange[i]
        term = exp2((beta - 1.0) * np.log2(other.t)) * _power(1.0 - reach * other.t, k)
        term *= other.weight * value
        weight, slope = weight - term, slope + term * np.log(other.t)
    scale = exp2(level * beta)
    return weight * scale, (slope - weight * level * LN2) * scale


@inlined
def order_at(task: Task, terms: int, on_face: Barycentric, batch: Batch, work: Workspace) -> Vector:
    """Return σ at a point of the shared face."""
    sigma, probe = spread(batch.points, 0.0), batch.points[2]
    for side in range(2):
        node = Node(in_cell(batch.simplices[side], SIMPLEX.face, on_face), 0.0, 0.0, False)
        sample_coefficients(task, batch.simplices[side], terms, node, probe, signed(1), work.spare)
        sigma += load(probe, (0, KERNEL_POINT.order))
    return sigma


class RadialNode(NamedTuple):
    """A node (z, t) of a Duffy map."""

    row: int  # of DuffyRules.maps
    number: int  # among its Gauss nodes and then its anchors
    terms: int  # of the polynomials for s and κ
    on_face: Barycentric
    scale: float  # the weight of z, with the stage's sign


@part
class Jointly(NamedTuple):
    """The `Weighting` of a symmetric kernel: the first side gets a factor for σ = s(x) + s(y)."""

    directions: int = 1

    @inlined
    def weigh(
        self,
        task: Task,
        rules: DuffyRules,
        node: RadialNode,
        pairs: PointPairs,
        batch: Batch,
        work: Workspace,
    ) -> None:
        duffy, xs, ys = rules.maps[node.row], batch.points[0], batch.points[1]
        sigma, scale = spread(xs, 0.0), spread(xs, node.scale)
        if duffy.anchor_t:  # the points' weights have this factor t^-σ
            sigma = order_at(task, node.terms, node.on_face, batch, work)
            scale *= exp2(sigma * np.log2(duffy.anchor_t))
        weight, slope = spread(xs, 1.0), spread(xs, 0.0)
        for i in range(pairs.n):
            if duffy.shared and (pairs.paired or i == 0):  # else all points have the same
                if not duffy.anchor_t:
                    sigma = load(xs, (i, KERNEL_POINT.order)) + load(ys, (i, KERNEL_POINT.order))
                reach = load(xs, (i, POINT.reach))
                weight, slope = radial_weight(rules, node.row, node.number, sigma, reach)
            store(xs, (i, POINT.factor), weight * scale)
            store(xs, (i, POINT.factor_slope), slope * scale)


@internal
def integrate_points(
    task: Task,
    rules: DuffyRules,
    stage: Stage,
    terms: int,
    pairs: PointPairs,
    window: Window,
    batch: Batch,
    work: Workspace,
) -> None:
    """Add the integrals over the points that the batch holds, with the stage's Duffy map."""
    duffy, xs, ys = rules.maps[stage.row], batch.points[0], batch.points[1]
    face = task.rules.span[max(duffy.shared - 1, 0), duffy.face_degree]
    for q in range(face.first, face.first + face.count):
        on_face = spread_four(xs, task.rules.points, q)
        scale = stage.sign * task.rules.weights[q]
        for radial in range(duffy.gauss_nodes + duffy.anchors):
            anchor = radial - duffy.gauss_nodes
            t = (
                rules.gauss[duffy.first + radial].t
                if anchor < 0
                else rules.anchors[duffy.degree, anchor]
            )
            for side in range(2):
                simplex, points = batch.simplices[side], batch.points[side]
                z, n = in_cell(simplex, SIMPLEX.face, on_face), pairs.m if side else pairs.n
                node = Node(z, t, t if anchor < 0 else duffy.anchor_t, duffy.continuous)
                if anchor <= 0:  # all anchors take the coefficients at one t
                    sample_coefficients(task, simplex, terms, node, points, n, work.spare)
                task.integrand.prepare(simplex, node, points, n, work.spare)
            if anchor <= 0:
                task.kernel.evaluate(xs, ys, pairs, work.kernel)
            where = RadialNode(stage.row, radial, terms, on_face, scale)
            task.weighting.weigh(task, rules, where, pairs, batch, work)
            if duffy.facet:
                weigh_by_flux(xs, pairs.n, batch.simplices[1], ys)
            task.integrand.accumulate(xs, ys, pairs, task.kernel, window, work, batch.cross)
            for side in range(2):
                n = pairs.m if side else pairs.n
                task.integrand.contract(batch.points[side], n, batch.moments[side], work.spare)
