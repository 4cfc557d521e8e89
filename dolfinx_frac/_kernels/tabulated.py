"""A profile: another kernel times f(r, s), read from a table of small polynomials.

The table has a *bin* for each stretch of r², whose width is in proportion to r², and of the mean
order. In a bin f is cubic in the place x of r². If it depends on s, with the place y, it has the
further terms y, y x, y x² and y². `table.py` fills the bins.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._kernels.kernel import KERNEL_POINT, Kernel, KernelValues, PointPairs
from dolfinx_frac._runtime.jit import inlined, internal
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.geometry import dot, load_triple, minus
from dolfinx_frac._simd.lanes import LANES, Array, Vector, load, spread, store
from dolfinx_frac._simd.lookup import dyadic_bin, gather_four, matching, store_indices, truncated

POWERS = ((0, 0), (1, 0), (2, 0), (3, 0), (0, 1), (1, 1), (2, 1), (0, 2))  # of x and y, by term
_BELOW_ONE = 1 - 2.0**-20


class Bins(NamedTuple):
    """Where the bins of a table lie."""

    bits: int  # an octave of r² has two to this power
    first: int  # octave of r²; f is constant below it
    end: int  # and from this one on
    orders: int  # bins of s; if 0, f does not depend on it
    lowest_order: float
    order_step: float


@part
class Tabulated(NamedTuple):
    """A `Kernel`."""

    base: Kernel  # with no factor of its own
    bins: Bins
    squares: tuple[float, float]  # the first r² of the bins, and nearly the last
    terms: tuple[Array, Array]  # flat (bins of s, bins of r², terms), in float32 and float64
    importances: Array  # by half octave of r, from the table's first on

    @classmethod
    def of(cls, base: Kernel, bins: Bins, terms: Array, importances: Array) -> "Tabulated":
        """Return the kernel for a table."""
        squares, flat = (2.0**bins.first, 2.0**bins.end * _BELOW_ONE), terms.ravel()
        single = flat.clip(-1e30, 1e30).astype(np.float32)  # unused for a `Gamma.wide` kernel
        return cls(base, bins, squares, (single, flat), importances)

    @property
    def spare_per_pair(self) -> int:
        return max(self.base.spare_per_pair, 3)

    @internal
    def evaluate(self, xs: Array, ys: Array, pairs: PointPairs, values: KernelValues) -> None:
        self.base.evaluate(xs, ys, pairs, values)
        columns, bins = 1 if pairs.paired else pairs.m, self.bins
        count, terms = pairs.n * columns, matching(xs, self.terms)
        places, starts = (
            values.spare.view(xs.dtype),
            values.spare[2 * count * LANES :].view(np.int32),
        )
        size, inverse = 8.0 if bins.orders else 4.0, 0.5 / bins.order_step
        shift, row = size * (bins.first << bins.bits), size * (bins.end - bins.first << bins.bits)
        for i in range(pairs.n):
            x = load_triple(xs, i, KERNEL_POINT.place)
            own = (load(xs, (i, KERNEL_POINT.order)) - 2 * bins.lowest_order) * inverse
            for column in range(columns):
                j, at = column + i * pairs.paired, (i * columns + column) * LANES
                z = minus(x, load_triple(ys, j, KERNEL_POINT.place))
                square = min(max(dot(z, z), self.squares[0]), self.squares[1])
                number, place = dyadic_bin(square, bins.bits)
                start = number * size - shift
                store(places, 2 * at, place)
                if bins.orders:
                    order = own + load(ys, (j, KERNEL_POINT.order)) * inverse
                    order = min(max(order, 0.0), bins.orders * _BELOW_ONE)
                    start += truncated(order) * row
                    store(places, 2 * at + LANES, order - truncated(order) - 0.5)
                store_indices(starts, at, start)
        for pair in range(count):
            u, (a, b, c, d) = (
                load(places, 2 * pair * LANES),
                gather_four(terms, starts, pair * LANES),
            )
            value = a + u * (b + u * (c + u * d))
            if bins.orders:
                v = load(places, (2 * pair + 1) * LANES)
                a, b, c, d = gather_four(terms[4:], starts, pair * LANES)
                value += v * (a + u * (b + u * c) + v * d)
            store(values.factor, pair, value)

    @inlined
    def order_slope(self, xs: Array, i: int, ys: Array, j: int) -> Vector:
        return spread(xs, 0.0)  # gradients in s are refused

    @inlined
    def is_power(self) -> bool:
        return False

    @inlined
    def importance(self, distance: float) -> float:
        at = min(max(int(2 * np.log2(distance) - self.bins.first), 0), len(self.importances) - 1)
        return self.base.importance(distance) * self.importances[at]
