"""The one-sided kernel, which takes its order at x alone, from any kernel of s(x) + s(y).

That kernel is given twice the order on one side, and none on the other. The far field works with
γ(x, y) ℓ^(s(x) - s(y)) for a fixed length ℓ, the *gauge*, and its weights undo that factor. Where
the distance is about ℓ, a jump of s then has the same effect on rows and on columns.
"""

from typing import NamedTuple

from dolfinx_frac._kernels.kernel import KERNEL_POINT, Kernel, KernelValues, PointPairs, gamma_at
from dolfinx_frac._runtime.jit import inlined, internal
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.geometry import dot, load_triple, minus
from dolfinx_frac._simd.lanes import (
    LANES,
    Array,
    Vector,
    add_to,
    in_precision_of,
    load,
    store,
)
from dolfinx_frac._simd.power import exp2, log2

_NONE = 2.0**-60  # a factor that silences an order, and can be undone exactly


@inlined
def _order(points: Array, i: int) -> Vector:
    return load(points, (i, KERNEL_POINT.order))


@inlined
def _log_square(xs: Array, i: int, ys: Array, j: int) -> Vector:
    x, y = load_triple(xs, i, KERNEL_POINT.position), load_triple(ys, j, KERNEL_POINT.position)
    z = minus(x, y)
    return log2(dot(z, z))


@inlined
def _columns(pairs: PointPairs) -> int:
    return 1 if pairs.paired else pairs.m


@inlined
def _scale_orders(xs: Array, ys: Array, pairs: PointPairs, first: float, second: float) -> None:
    for i in range(pairs.n):
        store(xs, (i, KERNEL_POINT.order), _order(xs, i) * first)
    for j in range(pairs.n if pairs.paired else pairs.m):
        store(ys, (j, KERNEL_POINT.order), _order(ys, j) * second)


@internal
def _evaluate_one_way(
    base: Kernel, forward: bool, xs: Array, ys: Array, pairs: PointPairs, values: KernelValues
) -> None:
    """Evaluate γ(x, y), or γ(y, x)."""
    first, second = (2.0, _NONE) if forward else (_NONE, 2.0)
    _scale_orders(xs, ys, pairs, first, second)
    base.evaluate(xs, ys, pairs, values)
    _scale_orders(xs, ys, pairs, 1 / first, 1 / second)


@part
class OneWay(NamedTuple):
    """A `Kernel`: one direction, with the gauge."""

    base: Kernel
    forward: bool
    gauge: float  # log2 ℓ

    @property
    def spare_per_pair(self) -> int:
        return self.base.spare_per_pair

    @internal
    def evaluate(self, xs: Array, ys: Array, pairs: PointPairs, values: KernelValues) -> None:
        _evaluate_one_way(self.base, self.forward, xs, ys, pairs, values)
        columns, gauge = _columns(pairs), self.gauge if self.forward else -self.gauge
        for i in range(pairs.n):
            for column in range(columns):
                difference = _order(xs, i) - _order(ys, column + i * pairs.paired)
                add_to(values.logarithm, i * columns + column, difference * gauge)

    @inlined
    def order_slope(self, xs: Array, i: int, ys: Array, j: int) -> Vector:
        return self.base.order_slope(xs, i, ys, j)

    @inlined
    def is_power(self) -> bool:
        return self.base.is_power()

    @inlined
    def importance(self, distance: float) -> float:
        return self.base.importance(distance)


@part
class EitherWay(NamedTuple):
    """The `Kernel` of the bases, between proxies and a cluster's points, with the gauge.

    Half of the proxies look forward and half backward, so that one basis spans both directions.
    Which, is told by a late digit of a proxy's order.
    """

    base: Kernel
    dim: int
    gauge: float
    lowest_order: float
    turns: float  # how often the direction changes and returns, per unit of the order
    taken: int  # the base's ``spare_per_pair``

    @property
    def spare_per_pair(self) -> int:
        return self.taken + 2

    @internal
    def evaluate(self, xs: Array, ys: Array, pairs: PointPairs, values: KernelValues) -> None:
        count = pairs.n * pairs.m
        kept = values.spare[self.taken * count * LANES :]
        if not self.base.is_power():
            _evaluate_one_way(self.base, False, xs, ys, pairs, values)
            for pair in range(count):
                store(kept, 2 * pair * LANES, in_precision_of(kept, load(values.logarithm, pair)))
                store(
                    kept, (2 * pair + 1) * LANES, in_precision_of(kept, load(values.factor, pair))
                )
            _evaluate_one_way(self.base, True, xs, ys, pairs, values)
        for i in range(pairs.n):
            own = _order(xs, i)
            backward = _in_first_half((own - self.lowest_order) * self.turns)
            # Positions are in the cluster's own unit, whose power -s(y) the bases put back.
            place = load_triple(xs, i, KERNEL_POINT.place)
            position = load_triple(xs, i, KERNEL_POINT.position)
            gauge = self.gauge - log2(dot(place, place) / dot(position, position)) * 0.5
            gauge *= backward * 2.0 - 1.0
            for j in range(pairs.m):
                pair, other = i * pairs.m + j, _order(ys, j)
                if self.base.is_power():
                    power = _either(backward, own, other) + self.dim * 0.5
                    level = 0.0 - _log_square(xs, i, ys, j) * power
                else:
                    level = in_precision_of(xs, load(kept, 2 * pair * LANES))
                    level = _either(backward, load(values.logarithm, pair), level)
                    factor = in_precision_of(xs, load(kept, (2 * pair + 1) * LANES))
                    store(values.factor, pair, _either(backward, load(values.factor, pair), factor))
                store(values.logarithm, pair, level + (other - own) * gauge)

    @inlined
    def order_slope(self, xs: Array, i: int, ys: Array, j: int) -> Vector:
        return self.base.order_slope(xs, i, ys, j)

    @inlined
    def is_power(self) -> bool:
        return self.base.is_power()

    @inlined
    def importance(self, distance: float) -> float:
        return self.base.importance(distance)


@inlined
def _in_first_half(phase: Vector) -> Vector:
    """Return 1 where the fractional part of a number from 0 to 64 is below 1/2."""
    for step in (32.0, 16.0, 8.0, 4.0, 2.0, 1.0):
        phase -= (step < phase) * step
    return phase < 0.5


@inlined
def _either(mask: Vector, zero: Vector, one: Vector) -> Vector:
    return zero * (1.0 - mask) + one * mask


@part
class BothWays(NamedTuple):
    """The `Kernel` of the near field. It writes both directions, for `both_at` alone to read."""

    base: Kernel
    dim: int
    taken: int  # the base's ``spare_per_pair``

    @property
    def spare_per_pair(self) -> int:
        return self.taken + 1

    @internal
    def evaluate(self, xs: Array, ys: Array, pairs: PointPairs, values: KernelValues) -> None:
        columns, forward, backward = _columns(pairs), values.logarithm, values.factor
        count = pairs.n * columns
        if self.base.is_power():  # one logarithm serves both
            for i in range(pairs.n):
                for column in range(columns):
                    j = column + i * pairs.paired
                    store(forward, i * columns + column, _log_square(xs, i, ys, j))
            for i in range(pairs.n):
                power = self.dim * -0.5 - _order(xs, i)
                for column in range(columns):
                    pair, other = i * columns + column, _order(ys, column + i * pairs.paired)
                    level = load(forward, pair)
                    store(forward, pair, exp2(level * power))
                    store(backward, pair, exp2(level * (self.dim * -0.5 - other)))
            return
        kept = values.spare[self.taken * count * LANES :]
        for pair in range(count):
            store(values.factor, pair, 1.0)
        _evaluate_one_way(self.base, False, xs, ys, pairs, values)
        for pair in range(count):
            store(kept, pair * LANES, in_precision_of(kept, gamma_at(self.base, values, pair)))
        _evaluate_one_way(self.base, True, xs, ys, pairs, values)
        for pair in range(count):
            store(forward, pair, gamma_at(self.base, values, pair))
            store(backward, pair, in_precision_of(xs, load(kept, pair * LANES)))

    @inlined
    def order_slope(self, xs: Array, i: int, ys: Array, j: int) -> Vector:
        return self.base.order_slope(xs, i, ys, j)

    @inlined
    def is_power(self) -> bool:
        return self.base.is_power()

    @inlined
    def importance(self, distance: float) -> float:
        return self.base.importance(distance)


@inlined
def both_at(values: KernelValues, pair: int) -> tuple[Vector, Vector]:
    """Return γ(x, y) and γ(y, x), after `BothWays` has been evaluated."""
    return load(values.logarithm, pair), load(values.factor, pair)
