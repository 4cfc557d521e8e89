"""The integrand of a one-sided kernel, (u(x) - u(y)) (γ(x, y) v(x) - γ(y, x) v(y)), multiplied out.

It is that of `stiffness` in either direction, at the same points, but v and u no longer weigh
alike. Row 2 a of the cross terms has v = φ_a(x) and u = φ_b(y), and row 2 a + 1 has u = φ_a(x) and
v = φ_b(y). A cell's moments are a whole matrix, with a row for each v.

Between touching cells v(x) = v(z) + (v(x) - v(z)). The second part has the power of t that a
symmetric kernel has, and the first has one less. Within one cell that first part may diverge, but
with the coefficients of z both directions cancel: this is the principal value. What is left starts
with t and t log t, and is the difference quotient of the closed form at a tiny ``anchor_t``.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._elements.element import Basis, Ray
from dolfinx_frac._kernels.kernel import KERNEL_POINT, Kernel, PointPairs
from dolfinx_frac._kernels.one_sided import both_at
from dolfinx_frac._pairs.duffy import Batch, RadialNode, radial_weight
from dolfinx_frac._pairs.integrand import Cross, Node, Task, Window, Workspace
from dolfinx_frac._pairs.points import POINT, SIMPLEX, basis_point, in_cell, sample_coefficients
from dolfinx_frac._pairs.stiffness import add_multiple, collect_potentials
from dolfinx_frac._quadrature.duffy import DuffyRules
from dolfinx_frac._runtime.jit import inlined, internal, signed
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.geometry import Barycentric, load_four
from dolfinx_frac._simd.lanes import Array, Vector, add_to, load, spread, store, to_bits
from dolfinx_frac._simd.power import exp2, log2

# A point holds each basis function as a u, then as a v, with their weights; and then φ(z).
_TRIAL = POINT.integrand
_TINY = 1e-37  # stands for a weight of zero
_JUMP = 0.005  # of log2 γ between two cells, from which an estimate is fitted to the jump


@inlined
def _own_weight(points: Array, i: int) -> Vector:
    """Return the weight of a point that gives γ its κ and all of its order."""
    weight = load(points, (i, POINT.weight))
    return weight * (weight / max(load(points, (i, POINT.rule_weight)), _TINY))


@inlined
def _add_rows(
    xs: Array, i: int, field: int, size: int, sums: Barycentric, at: tuple[int, int], out: Cross
) -> None:
    """Add point i's share of four columns of cross terms, ``at`` a direction and a column."""
    for a in range(size):
        weighted, row = load(xs, (i, field + a)), 2 * out.rows[a] + at[0]
        add_to(out.values, (row, at[1]), weighted * sums[0])
        add_to(out.values, (row, at[1] + 1), weighted * sums[1])
        add_to(out.values, (row, at[1] + 2), weighted * sums[2])
        add_to(out.values, (row, at[1] + 3), weighted * sums[3])


@part
class OneSidedStiffness(NamedTuple):
    """An `Integrand`, for the kernel `BothWays`."""

    basis: Basis

    @property
    def point_fields(self) -> int:
        return 3 * self.basis.width()

    @property
    def simplex_fields(self) -> int:
        return 0

    @property
    def spare_rows(self) -> int:
        return self.basis.spare_rows

    @inlined
    def moment_count(self) -> int:
        return self.basis.size**2

    @inlined
    def cross_size(self) -> int:
        return self.basis.size

    @inlined
    def cross_width(self) -> int:
        return self.basis.width()

    @inlined
    def interacting_fields(self) -> int:
        return 2 * self.basis.width()

    @inlined
    def load_cell(self, cell: int, simplex: Array, lane: int) -> None:
        pass

    @internal
    def prepare(self, simplex: Array, node: Node, points: Array, n: int, spare: Array) -> None:
        width, zero = self.basis.width(), spread(points, 0.0)
        if node.continuous:
            ray = Ray(node.z, node.z, zero, zero)
            self.basis.tabulate(ray, points, signed(0), _TRIAL + 2 * width, spare)
        for i in range(n):
            self.basis.tabulate(basis_point(node, points, i), points, i, signed(_TRIAL), spare)
            plain, own = load(points, (i, POINT.rule_weight)), _own_weight(points, i)
            for a in range(width):
                value = load(points, (i, _TRIAL + a))
                store(points, (i, _TRIAL + a), value * plain)
                store(points, (i, _TRIAL + width + a), value * own)
            store(points, (i, POINT.potential), 0.0)

    @internal
    def accumulate(
        self,
        xs: Array,
        ys: Array,
        pairs: PointPairs,
        kernel: Kernel,
        window: Window,
        work: Workspace,
        out: Cross,
    ) -> None:
        size, width, zero = self.basis.size, self.basis.width(), spread(xs, 0.0)
        for i in range(pairs.n):
            first, last, row = (i, i + 1, 0) if pairs.paired else (0, pairs.m, i * pairs.m)
            factor, weight, potential = load(xs, (i, POINT.factor)), zero, zero
            for a in range(width):  # the basis functions add up to 1
                weight += load(xs, (i, _TRIAL + a))
            for column in range(0, width, 4):  # four sums of each direction stay in registers
                there = back = zero, zero, zero, zero
                for j in range(first, last):
                    forward, backward = both_at(work.kernel, row + j)
                    share = window.apply(factor, xs, i, ys, j)
                    forward, backward = forward * share, backward * share
                    there = add_multiple(there, forward, load_four(ys, j, _TRIAL + column))
                    back = add_multiple(back, backward, load_four(ys, j, _TRIAL + width + column))
                    if column == 0:
                        add_to(ys, (j, POINT.potential), backward * weight)
                _add_rows(xs, i, _TRIAL + width, size, there, (0, column), out)
                _add_rows(xs, i, _TRIAL, size, back, (1, column), out)
                potential += (there[0] + there[1]) + (there[2] + there[3])
            store(xs, (i, POINT.potential), potential)

    @inlined
    def collect(self, xs: Array, source: Array, n: int, lane: int) -> None:
        collect_potentials(xs, source, n, lane)

    @internal
    def contract(self, points: Array, n: int, moments: Array, spare: Array) -> None:
        size, width = self.basis.size, self.basis.width()
        for i in range(n):
            potential = load(points, (i, POINT.potential))
            inverse = 1.0 / max(load(points, (i, POINT.rule_weight)), _TINY)
            for b in range(size):
                trial = load(points, (i, _TRIAL + b)) * inverse * potential
                for a in range(size):
                    add_to(moments, a * size + b, trial * load(points, (i, _TRIAL + width + a)))


@inlined
def _at_face(
    task: Task, node: RadialNode, simplex: Array, probe: Array, spare: Array
) -> tuple[Vector, Vector]:
    """Return one cell's order and log2 amplitude at z."""
    z = Node(in_cell(simplex, SIMPLEX.face, node.on_face), 0.0, 0.0, False)
    store(probe, (0, POINT.rule_weight), 1.0)
    sample_coefficients(task, simplex, node.terms, z, probe, signed(1), spare)
    return load(probe, (0, KERNEL_POINT.order)), log2(load(probe, (0, POINT.weight)))


@inlined
def _jumps(task: Task, node: RadialNode, batch: Batch, work: Workspace) -> Vector:
    """Return 1 where s or κ differs between the two cells at z."""
    first = _at_face(task, node, batch.simplices[0], batch.points[2], work.spare)
    second = _at_face(task, node, batch.simplices[1], batch.points[2], work.spare)
    order, level = (first[0] - second[0]) * 4.0, first[1] - second[1]  # at a typical distance
    return _JUMP**2 < order * order + level * level


@internal
def _weights(
    rules: DuffyRules, node: RadialNode, sigma: Vector, reach: Vector, jumps: Vector
) -> tuple[Vector, Vector]:
    """Return the radial weights of (v(x) - v(z)) / t and of v(z)."""
    duffy = rules.maps[node.row]
    weight = radial_weight(rules, node.row, node.number, sigma, reach)[0]
    if not duffy.continuous:
        return weight, weight
    if node.number < duffy.gauss_nodes:
        return weight, weight / (reach * rules.gauss[duffy.first + node.number].t)
    if not duffy.anchor_t:
        return weight, radial_weight(rules, node.row, node.number, sigma + 1.0, reach)[0]
    # Where the directions agree at z, the quotient is right for the terms t and t log t.
    lower = weight / (reach * duffy.anchor_t)
    if to_bits(jumps):
        lower += (
            radial_weight(rules, node.row, node.number, sigma + 1.0, reach)[0] - lower
        ) * jumps
    return weight, lower


@part
class BySide(NamedTuple):
    """The `Weighting` for `OneSidedStiffness`: each side weighs its v with its own order."""

    directions: int = 2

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
        duffy, width = rules.maps[node.row], task.integrand.cross_width()
        jumps = weight = lower = spread(batch.points, 0.0)
        for i in range(pairs.n):
            store(batch.points[0], (i, POINT.factor), node.scale)
        shifted = duffy.anchor_t > 0 and node.number >= duffy.gauss_nodes
        if shifted and duffy.shared <= task.dim:
            jumps = _jumps(task, node, batch, work)
        for side in range(2 if duffy.shared else 0):
            points = batch.points[side]
            for i in range(pairs.m if side else pairs.n):
                if i == 0 or pairs.paired or shifted:  # else all points have the same
                    sigma = load(points, (i, KERNEL_POINT.order)) * 2.0
                    reach = load(points, (i, POINT.reach))
                    weight, lower = _weights(rules, node, sigma, reach, jumps)
                    if shifted:  # the closed form has the t^-σ that the point's weight has too
                        undo = exp2(sigma * np.log2(duffy.anchor_t))
                        weight, lower = weight * undo, lower * undo
                rest = (lower - weight) * _own_weight(points, i)
                for a in range(_TRIAL + width, _TRIAL + 2 * width):
                    value = load(points, (i, a)) * weight
                    if duffy.continuous:
                        value += rest * load(points, (0, a + width))
                    store(points, (i, a), value)
