"""Sums γ over the nodes (z, t) of a Duffy map, before the basis functions meet it.

For P1, a function's difference over t depends on p and q alone. So a node costs only its
coefficients and a value of γ for each pair of points; and a plain power needs no new logarithm.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._kernels.kernel import KERNEL_POINT, PointPairs, gamma_at
from dolfinx_frac._pairs.duffy import Batch, Stage, integrate_points, order_at, radial_weight
from dolfinx_frac._pairs.integrand import Node, NoWindow, Task, Workspace
from dolfinx_frac._pairs.points import POINT, SIMPLEX, in_cell, sample_coefficients
from dolfinx_frac._quadrature.duffy import DuffyRules
from dolfinx_frac._runtime.jit import inlined, internal, signed
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.geometry import spread_four
from dolfinx_frac._simd.lanes import Array, Vector, add_to, load, spread, store
from dolfinx_frac._simd.power import LN2, exp2


@part
class Sums(NamedTuple):
    """A `Window` that puts a table in the place of γ."""

    values: Array
    columns: int

    @inlined
    def apply(self, value: Vector, xs: Array, i: int, ys: Array, j: int) -> Vector:
        return load(self.values, i * self.columns + j)


@inlined
def _add_node(task: Task, pairs: PointPairs, weight: Vector, batch: Batch, work: Workspace) -> None:
    xs, ys, kernel = batch.points[0], batch.points[1], task.kernel
    if not kernel.is_power():
        kernel.evaluate(xs, ys, pairs, work.kernel)
    for i in range(pairs.n):
        factor = load(xs, (i, POINT.weight)) * weight
        exponent = load(xs, (i, KERNEL_POINT.order)) + task.dim
        for j in range(pairs.m):
            pair, power = i * pairs.m + j, exponent + load(ys, (j, KERNEL_POINT.order))
            if kernel.is_power():
                value = exp2(load(work.kernel.logarithm, pair) * power)
            else:
                value = gamma_at(kernel, work.kernel, pair)
            add_to(work.sums, pair, value * load(ys, (j, POINT.weight)) * factor)


@internal
def _integrate_summed(
    task: Task,
    rules: DuffyRules,
    row: int,
    terms: int,
    pairs: PointPairs,
    batch: Batch,
    work: Workspace,
) -> None:
    """Add the integrals of the map in this row, less those of its estimate if it has one."""
    xs, ys, one = batch.points[0], batch.points[1], spread(batch.points, 1.0)
    for i in range(pairs.n):
        for j in range(pairs.m):
            store(work.sums, i * pairs.m + j, 0.0)
            if task.kernel.is_power():  # log2 of 1 / r
                slope = task.kernel.order_slope(xs, i, ys, j)
                store(work.kernel.logarithm, i * pairs.m + j, slope * (1 / LN2))
    for sign in (1.0, -1.0):
        duffy = rules.maps[row]
        face = task.rules.span[duffy.shared - 1, duffy.face_degree]
        for q in range(face.first, face.first + face.count):
            on_face = spread_four(xs, task.rules.points, q)
            for radial in range(duffy.gauss_nodes + 1):
                anchor = radial == duffy.gauss_nodes
                t = duffy.anchor_t if anchor else rules.gauss[duffy.first + radial].t
                for side in range(2):
                    simplex, n = batch.simplices[side], pairs.m if side else pairs.n
                    node = Node(in_cell(simplex, SIMPLEX.face, on_face), t, t, True)
                    sample_coefficients(
                        task, simplex, terms, node, batch.points[side], n, work.spare
                    )
                sigma = load(xs, (0, KERNEL_POINT.order)) + load(ys, (0, KERNEL_POINT.order))
                scale = one * (sign * task.rules.weights[q])
                if duffy.anchor_t:
                    sigma = order_at(task, terms, on_face, batch, work)
                    scale *= exp2(sigma * np.log2(t))
                weight = radial_weight(rules, row, radial, sigma, one)[0]
                _add_node(task, pairs, weight * scale, batch, work)
        row = signed(duffy.estimate)
        if row == 0:
            break
    zero = one * 0.0
    node = Node((zero, zero, zero, zero), 1.0, 1.0, True)  # any z gives the basis at p
    for side in range(2):
        points, n = batch.points[side], pairs.m if side else pairs.n
        for i in range(n):
            store(points, (i, POINT.weight), one)
            store(points, (i, POINT.factor), one)
        task.integrand.prepare(batch.simplices[side], node, points, n, work.spare)
    sums = Sums(work.sums, pairs.m)
    task.integrand.accumulate(xs, ys, pairs, task.kernel, sums, work, batch.cross)
    for side in range(2):
        n = pairs.m if side else pairs.n
        task.integrand.contract(batch.points[side], n, batch.moments[side], work.spare)


@inlined
def integrate_product(
    task: Task,
    rules: DuffyRules,
    stage: Stage,
    terms: int,
    counts: tuple[int, int],
    batch: Batch,
    work: Workspace,
) -> None:
    """Add the integrals over all pairs of the batch's points, of which the sides have so many."""
    pairs = PointPairs(counts[0], counts[1], False, True)
    if rules.maps[stage.row].summed:
        _integrate_summed(task, rules, stage.row, terms, pairs, batch, work)
    else:
        integrate_points(task, rules, stage, terms, pairs, NoWindow(0), batch, work)
