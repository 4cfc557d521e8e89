"""The basis of P1: the barycentric coordinates themselves."""

from typing import NamedTuple

from dolfinx_frac._elements.element import Ray
from dolfinx_frac._runtime.jit import inlined
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.geometry import between, store_four
from dolfinx_frac._simd.lanes import Array


@part
class LinearBasis(NamedTuple):
    """A `Basis`. Its width is known at compile time, so loops over it unroll."""

    size: int

    @property
    def spare_rows(self) -> int:
        return 0

    @inlined
    def width(self) -> int:
        return 4

    @inlined
    def tabulate(self, ray: Ray, points: Array, i: int, field: int, spare: Array) -> None:
        store_four(points, i, field, between(ray.z, ray.p, ray.stretch))
