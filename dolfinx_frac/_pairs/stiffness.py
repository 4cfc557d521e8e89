"""The integrand of the matrix, (φ_a(x) - φ_a(y)) (φ_b(x) - φ_b(y)) γ, multiplied out.

The cross terms are ∫∫ φ_a(x) φ_b(y) γ. The moments of a cell are ∫ φ_a φ_b ρ, where the potential
ρ integrates γ over the other cell. Both use the same points, so their sum is a sum of squares.
For touching cells φ is what `Basis.tabulate` makes of it; see `_operator/singular.py`.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._elements.element import Basis
from dolfinx_frac._kernels.kernel import Kernel, PointPairs, gamma_at
from dolfinx_frac._pairs.integrand import Cross, Node, Window, Workspace
from dolfinx_frac._pairs.points import POINT, basis_point
from dolfinx_frac._runtime.jit import inlined, internal
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.geometry import Barycentric, load_four
from dolfinx_frac._simd.lanes import Array, Vector, add_to, load, spread, store, total

# A point holds the weight times each basis function, and then the functions alone.
_WEIGHTED = POINT.integrand


def moment_functions(size: int) -> tuple[Array, Array]:
    """Return the basis functions a <= b of each moment."""
    second, first = np.tril_indices(size)
    return first, second


@inlined
def add_multiple(sums: Barycentric, value: Vector, terms: Barycentric) -> Barycentric:
    """Return four sums plus a value times four terms."""
    first, second = sums[0] + value * terms[0], sums[1] + value * terms[1]
    return first, second, sums[2] + value * terms[2], sums[3] + value * terms[3]


@inlined
def _add_cross(
    xs: Array, i: int, size: int, sums: Barycentric, column: int, factor: Vector, out: Cross
) -> Vector:
    """Add point i's share of four columns of cross terms; return theirs of its potential."""
    sums = sums[0] * factor, sums[1] * factor, sums[2] * factor, sums[3] * factor
    for a in range(size):
        weighted, row = load(xs, (i, _WEIGHTED + a)), out.rows[a]
        add_to(out.values, (row, column), weighted * sums[0])
        add_to(out.values, (row, column + 1), weighted * sums[1])
        add_to(out.values, (row, column + 2), weighted * sums[2])
        add_to(out.values, (row, column + 3), weighted * sums[3])
    return (sums[0] + sums[1]) + (sums[2] + sums[3])  # the basis functions add up to 1


@inlined
def collect_potentials(xs: Array, source: Array, n: int, lane: int) -> None:
    """Do what `Integrand.collect` asks for, if a point has one potential."""
    for i in range(n):
        xs[i, POINT.potential, lane] += total(load(source, (i, POINT.potential)))


@part
class Stiffness(NamedTuple):
    """An `Integrand`."""

    basis: Basis

    @property
    def point_fields(self) -> int:
        return 2 * self.basis.width()

    @property
    def simplex_fields(self) -> int:
        return 0

    @property
    def spare_rows(self) -> int:
        return self.basis.spare_rows

    @inlined
    def moment_count(self) -> int:
        return self.basis.size * (self.basis.size + 1) // 2

    @inlined
    def cross_size(self) -> int:
        return self.basis.size

    @inlined
    def cross_width(self) -> int:
        return self.basis.width()

    @inlined
    def interacting_fields(self) -> int:
        return self.basis.width()

    @inlined
    def load_cell(self, cell: int, simplex: Array, lane: int) -> None:
        pass

    @internal
    def prepare(self, simplex: Array, node: Node, points: Array, n: int, spare: Array) -> None:
        width = self.basis.width()
        for i in range(n):
            self.basis.tabulate(basis_point(node, points, i), points, i, _WEIGHTED + width, spare)
            weight = load(points, (i, POINT.weight))
            for a in range(width):
                store(points, (i, _WEIGHTED + a), load(points, (i, _WEIGHTED + width + a)) * weight)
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
            factor = load(xs, (i, POINT.factor))
            weight, sums = load(xs, (i, POINT.weight)) * factor, (zero, zero, zero, zero)
            for j in range(first, last):
                value = window.apply(gamma_at(kernel, work.kernel, row + j), xs, i, ys, j)
                sums = add_multiple(sums, value, load_four(ys, j, _WEIGHTED))
                add_to(ys, (j, POINT.potential), value * weight)
                if width > 4:
                    store(work.spare, j, value)
            potential = _add_cross(xs, i, size, sums, 0, factor, out)
            for column in range(4, width, 4):  # four sums at a time stay in registers
                sums = zero, zero, zero, zero
                for j in range(first, last):
                    weighted = load_four(ys, j, _WEIGHTED + column)
                    sums = add_multiple(sums, load(work.spare, j), weighted)
                potential += _add_cross(xs, i, size, sums, column, factor, out)
            store(xs, (i, POINT.potential), potential)

    @inlined
    def collect(self, xs: Array, source: Array, n: int, lane: int) -> None:
        collect_potentials(xs, source, n, lane)

    @internal
    def contract(self, points: Array, n: int, moments: Array, spare: Array) -> None:
        width = self.basis.width()
        for i in range(n):
            potential = load(points, (i, POINT.potential))
            for b in range(width):
                if b < self.basis.size:
                    weighted = potential * load(points, (i, _WEIGHTED + b))
                    for a in range(b + 1):
                        product = weighted * load(points, (i, _WEIGHTED + width + a))
                        add_to(moments, b * (b + 1) // 2 + a, product)
