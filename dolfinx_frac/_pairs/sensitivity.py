"""The integrand of a gradient in s and κ: (u(x) - u(y)) (p(x) - p(y)) γ, for two given functions.

Its potential is the integral over y, and the potential's slope is the derivative of that with
respect to the order. The moments of a cell test both with the monomials in which s and κ vary.
"""

from typing import NamedTuple

from dolfinx_frac._cells.simplices import AMPLITUDE_ROW, ORDER_ROW
from dolfinx_frac._elements.element import Basis
from dolfinx_frac._kernels.kernel import Kernel, PointPairs, gamma_at
from dolfinx_frac._pairs.integrand import Cross, Node, Window, Workspace
from dolfinx_frac._pairs.points import POINT, basis_point, coefficient_point, tabulate_monomials
from dolfinx_frac._runtime.jit import inlined, internal
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.geometry import load_four, store_four
from dolfinx_frac._simd.lanes import Array, add_to, load, spread, store, total
from dolfinx_frac._simd.records import offsets_of


class _Fields(NamedTuple):
    """The fields of a point, by their widths."""

    shared: int = POINT.integrand
    u: int = 1
    p: int = 1
    slope: int = 1  # of the potential
    where: int = 4  # barycentric coordinates of the place where s and κ were taken
    basis: int = 0


_FIELD = offsets_of(_Fields())


@part
class Sensitivity(NamedTuple):
    """An `Integrand`. Its moments are a table (2, terms), laid out as a cell's polynomials are."""

    basis: Basis
    operands: Array  # (cells, 2, basis.size) the dofs of u and p; zero on facets
    dim: int
    steps: Array  # of the monomials to test with

    @property
    def point_fields(self) -> int:
        return _FIELD.basis - POINT.integrand + self.basis.width()

    @property
    def simplex_fields(self) -> int:
        return 2 * self.basis.size

    @property
    def spare_rows(self) -> int:
        return self.basis.spare_rows

    @inlined
    def moment_count(self) -> int:
        return 2 * len(self.steps)

    @inlined
    def cross_size(self) -> int:
        return 0

    @inlined
    def cross_width(self) -> int:
        return 0

    @inlined
    def interacting_fields(self) -> int:
        return _FIELD.slope - POINT.integrand

    @inlined
    def load_cell(self, cell: int, simplex: Array, lane: int) -> None:
        first = len(simplex) - 2 * self.basis.size
        for a in range(self.basis.size):
            simplex[first + 2 * a, lane] = self.operands[cell, 0, a]
            simplex[first + 2 * a + 1, lane] = self.operands[cell, 1, a]

    @internal
    def prepare(self, simplex: Array, node: Node, points: Array, n: int, spare: Array) -> None:
        first = len(simplex) - 2 * self.basis.size
        for i in range(n):
            self.basis.tabulate(basis_point(node, points, i), points, i, _FIELD.basis, spare)
            u = p = spread(points, 0.0)
            for a in range(self.basis.size):
                u += load(points, (i, _FIELD.basis + a)) * load(simplex, first + 2 * a)
                p += load(points, (i, _FIELD.basis + a)) * load(simplex, first + 2 * a + 1)
            store(points, (i, _FIELD.u), u)
            store(points, (i, _FIELD.p), p)
            store_four(points, i, _FIELD.where, coefficient_point(node, points, i))
            store(points, (i, POINT.potential), 0.0)
            store(points, (i, _FIELD.slope), 0.0)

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
        for i in range(pairs.n):
            first, last, row = (i, i + 1, 0) if pairs.paired else (0, pairs.m, i * pairs.m)
            u, p = load(xs, (i, _FIELD.u)), load(xs, (i, _FIELD.p))
            factor, factor_slope = load(xs, (i, POINT.factor)), load(xs, (i, POINT.factor_slope))
            weight = load(xs, (i, POINT.weight))
            potential = potential_slope = spread(xs, 0.0)
            for j in range(first, last):
                value = window.apply(gamma_at(kernel, work.kernel, row + j), xs, i, ys, j)
                value *= (u - load(ys, (j, _FIELD.u))) * (p - load(ys, (j, _FIELD.p)))
                slope = value * (kernel.order_slope(xs, i, ys, j) * factor + factor_slope)
                value *= factor
                potential += value * load(ys, (j, POINT.weight))
                potential_slope += slope * load(ys, (j, POINT.weight))
                add_to(ys, (j, POINT.potential), value * weight)
                add_to(ys, (j, _FIELD.slope), slope * weight)
            store(xs, (i, POINT.potential), potential)
            store(xs, (i, _FIELD.slope), potential_slope)

    @inlined
    def collect(self, xs: Array, source: Array, n: int, lane: int) -> None:
        for i in range(n):
            xs[i, POINT.potential, lane] += total(load(source, (i, POINT.potential)))
            xs[i, _FIELD.slope, lane] += total(load(source, (i, _FIELD.slope)))

    @internal
    def contract(self, points: Array, n: int, moments: Array, spare: Array) -> None:
        terms = len(self.steps)
        for i in range(n):
            tabulate_monomials(
                self.steps, self.dim, terms, load_four(points, i, _FIELD.where), spare
            )
            potential = load(points, (i, POINT.potential)) * load(points, (i, POINT.weight))
            slope = load(points, (i, _FIELD.slope)) * load(points, (i, POINT.weight))
            for k in range(terms):
                add_to(moments, ORDER_ROW * terms + k, slope * load(spare, k))
                add_to(moments, AMPLITUDE_ROW * terms + k, potential * load(spare, k))
