"""Tempering: another kernel times exp(-λ |x - y|)."""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_frac._kernels.kernel import (
    KERNEL_POINT,
    Domain,
    Gamma,
    Kernel,
    KernelValues,
    PointPairs,
    unit_profile,
)
from dolfinx_frac._runtime.jit import inlined, internal
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.geometry import dot, load_triple, minus
from dolfinx_frac._simd.lanes import Array, Vector, add_to, sqrt
from dolfinx_frac._simd.power import LN2


@part
class Tempered(NamedTuple):
    """A `Kernel`."""

    base: Kernel
    rate: float

    @property
    def spare_per_pair(self) -> int:
        return self.base.spare_per_pair

    @internal
    def evaluate(self, xs: Array, ys: Array, pairs: PointPairs, values: KernelValues) -> None:
        self.base.evaluate(xs, ys, pairs, values)
        columns = 1 if pairs.paired else pairs.m
        for i in range(pairs.n):
            x = load_triple(xs, i, KERNEL_POINT.place)
            for column in range(columns):
                z = minus(x, load_triple(ys, column + i * pairs.paired, KERNEL_POINT.place))
                add_to(values.logarithm, i * columns + column, sqrt(dot(z, z)) * (-self.rate / LN2))

    @inlined
    def order_slope(self, xs: Array, i: int, ys: Array, j: int) -> Vector:
        return self.base.order_slope(xs, i, ys, j)

    @inlined
    def is_power(self) -> bool:
        return False

    @inlined
    def importance(self, distance: float) -> float:
        decay = self.rate * distance
        return self.base.importance(distance) * (1 + decay) ** 2 * math.exp(-decay)


def temper(gamma: Gamma, tempering: float, domain: Domain) -> Gamma:
    """Multiply the power kernel by exp(-tempering |x - y|)."""
    rate = tempering * domain.length
    return gamma._replace(
        kernel=Tempered(gamma.kernel, rate),
        variation=gamma.variation + rate * domain.diameter,
        profile=lambda r, s: np.exp(-rate * r)[:, None] * unit_profile(r, s),
        outline=lambda r: np.exp(-rate * r),
        fingerprint=gamma.fingerprint + f"tempered {rate!r}".encode(),
    )
