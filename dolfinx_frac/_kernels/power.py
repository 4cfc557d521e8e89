"""The power kernel, γ = |x - y|^-(d + s(x) + s(y))."""

from typing import NamedTuple

from dolfinx_frac._kernels.kernel import KERNEL_POINT, KernelValues, PointPairs
from dolfinx_frac._runtime.jit import inlined, internal
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.geometry import dot, load_triple, minus
from dolfinx_frac._simd.lanes import Array, Vector, load, store
from dolfinx_frac._simd.power import LN2, log2


@part
class Power(NamedTuple):
    """A `Kernel`."""

    dim: int

    @property
    def spare_per_pair(self) -> int:
        return 0

    @internal
    def evaluate(self, xs: Array, ys: Array, pairs: PointPairs, values: KernelValues) -> None:
        columns = 1 if pairs.paired else pairs.m
        for i in range(pairs.n):
            x = load_triple(xs, i, KERNEL_POINT.position)
            exponent = (load(xs, (i, KERNEL_POINT.order)) + self.dim) * -0.5
            for column in range(columns):
                j = column + i * pairs.paired
                z = minus(x, load_triple(ys, j, KERNEL_POINT.position))
                power = exponent - load(ys, (j, KERNEL_POINT.order)) * 0.5
                store(values.logarithm, i * columns + column, log2(dot(z, z)) * power)

    @inlined
    def order_slope(self, xs: Array, i: int, ys: Array, j: int) -> Vector:
        x, y = load_triple(xs, i, KERNEL_POINT.position), load_triple(ys, j, KERNEL_POINT.position)
        z = minus(x, y)
        return log2(dot(z, z)) * (-LN2 / 2)

    @inlined
    def is_power(self) -> bool:
        return True

    @inlined
    def importance(self, distance: float) -> float:
        return 1.0
