"""A weight: another kernel times the user's a(x, y), which is behind the address of a C function.

That is the weight's compiled formula if it has one, or else a callback into Python. Both take the
user's coordinates in float64. `weight.py` makes them.
"""

import math
from typing import NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from dolfinx_frac._kernels.kernel import KERNEL_POINT, Kernel, KernelValues, PointPairs
from dolfinx_frac._runtime.jit import inlined, internal
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.geometry import dot, minus
from dolfinx_frac._simd.lanes import (
    LANES,
    Array,
    Intrinsic,
    Values,
    Vector,
    in_precision_of,
    load,
    spread,
    store,
    to_bits,
)
from dolfinx_frac._simd.records import offsets_of


class _Spare(NamedTuple):
    """The rows of `KernelValues.spare`, with a column for each pair in each lane."""

    answer: int = 1  # a(x, y)
    x: int = 3  # for the callback
    y: int = 3
    points: int = 6  # not by pair: (n + m, 3, LANES), each point once
    end: int = 0


class _Frame(NamedTuple):
    """The rows of `Weighted.frame`."""

    matrix: int = 3  # the user's coordinates are matrix @ place + offset
    offset: int = 1
    low: int = 1  # the corners of the mesh's box
    high: int = 1
    end: int = 0


SPARE, _FRAME = offsets_of(_Spare()), offsets_of(_Frame())
_FAINTEST = 2.0**-70  # of the typical weight: less counts as zero, which float32 can hold
_NEGLIGIBLE = 1e-13  # the far field's bases need not follow the weight below this


@intrinsic
def _call(
    _: object, address: types.Integer, array: types.Array, integers: types.BaseTuple
) -> Intrinsic:
    """Call the C function ``void(double *array, int64, int64, ...)``."""

    def emit(context: BaseContext, builder: ir.IRBuilder, sig: Signature, values: Values) -> None:
        data = context.make_array(array)(context, builder, values[1]).data
        pairs = zip(cgutils.unpack_tuple(builder, values[2]), integers, strict=True)
        operands = [data, *(context.cast(builder, *pair, types.int64) for pair in pairs)]
        kind = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), operands)

    return types.void(types.int64, array, integers), emit


@part
class Weighted(NamedTuple):
    """A `Kernel`."""

    base: Kernel
    formula: int  # the address of a `Formula`'s code, or 0
    constants: int  # and of its constants
    callback: int  # of ``void(double *spare, int64 columns, int64 check)``
    frame: Array
    typical: float
    least: float  # a value at or below this is an error,
    reach: float  # if the points are closer than this, in the user's unit
    signed: float = 0.0  # 1 if negative values count, and 0 if they stand for zero

    @property
    def spare_per_pair(self) -> int:
        return max(self.base.spare_per_pair, SPARE.end)

    @internal
    def evaluate(self, xs: Array, ys: Array, pairs: PointPairs, values: KernelValues) -> None:
        for pair in range(pairs.n * _columns(pairs)):
            store(values.factor, pair, 1.0)
        self.base.evaluate(xs, ys, pairs, values)
        spare, m = values.spare, pairs.n if pairs.paired else pairs.m
        _place(self.frame, xs, pairs.n, not pairs.on_mesh, values, _points_of(pairs, 0, 0)[0])
        _place(self.frame, ys, m, False, values, _points_of(pairs, 0, 0)[1])
        columns = _columns(pairs)
        if self.formula:
            for i in range(pairs.n):
                x, y = _points_of(pairs, i, 0)
                _call(self.formula, spare, (x, y, columns, i * columns * LANES, self.constants))
        else:
            _ask_python(self.callback, pairs, spare, 0)
        if pairs.on_mesh and _has_fault(pairs, spare, self.least, self.reach):
            _ask_python(self.callback, pairs, spare, 1)
        floor, scale = 0.0 if pairs.on_mesh else _NEGLIGIBLE, 1.0 / self.typical
        for pair in range(pairs.n * columns):
            value = load(spare, pair * LANES) * scale
            above, below = _positive_part(value), _positive_part(value * -self.signed)
            value = in_precision_of(xs, above - below + floor)
            store(values.factor, pair, value * load(values.factor, pair))

    @inlined
    def order_slope(self, xs: Array, i: int, ys: Array, j: int) -> Vector:
        return self.base.order_slope(xs, i, ys, j)

    @inlined
    def is_power(self) -> bool:
        return False

    @inlined
    def importance(self, distance: float) -> float:
        return self.base.importance(distance)


@inlined
def _positive_part(value: Vector) -> Vector:
    return max(value * (value < math.inf) * (_FAINTEST < value), 0.0)  # max takes NaN to 0


@inlined
def _columns(pairs: PointPairs) -> int:
    return 1 if pairs.paired else pairs.m


@inlined
def _points_of(pairs: PointPairs, i: int, column: int) -> tuple[int, int]:
    """Return where a pair's two points start in the spare array."""
    first = SPARE.points * pairs.n * _columns(pairs) * LANES
    return first + 3 * LANES * i, first + 3 * LANES * (pairs.n + column + i * pairs.paired)


@inlined
def _point(spare: Array, at: int) -> tuple[Vector, Vector, Vector]:
    return load(spare, at), load(spare, at + LANES), load(spare, at + 2 * LANES)


@inlined
def _coordinate(frame: Array, points: Array, i: int, c: int, clip: bool, origin: Array) -> Vector:
    x = load(origin, c) + in_precision_of(origin, load(points, (i, KERNEL_POINT.place + c)))
    return min(max(x, frame[_FRAME.low, c]), frame[_FRAME.high, c]) if clip else x


@internal
def _place(frame: Array, points: Array, n: int, clip: bool, values: KernelValues, at: int) -> None:
    """Write n points in the user's coordinates; if ``clip``, moved into the mesh's box."""
    for i in range(n):
        x = _coordinate(frame, points, i, 0, clip, values.origin)
        y = _coordinate(frame, points, i, 1, clip, values.origin)
        z = _coordinate(frame, points, i, 2, clip, values.origin)
        for c in range(3):
            turned = x * frame[c, 0] + y * frame[c, 1] + z * frame[c, 2]
            store(values.spare, at + (3 * i + c) * LANES, turned + frame[_FRAME.offset, c])


@internal
def _ask_python(callback: int, pairs: PointPairs, spare: Array, check: int) -> None:
    columns = _columns(pairs)
    count = pairs.n * columns * LANES
    for c in range(3):
        for i in range(pairs.n):
            for column in range(columns):
                x, y = _points_of(pairs, i, column)
                at = c * count + (i * columns + column) * LANES
                store(spare, at + SPARE.x * count, load(spare, x + c * LANES))
                store(spare, at + SPARE.y * count, load(spare, y + c * LANES))
    _call(callback, spare, (count, check))


@internal
def _has_fault(pairs: PointPairs, spare: Array, least: float, reach: float) -> bool:
    """Tell whether an answer that counts is negative, infinite or NaN."""
    columns, valid = _columns(pairs), spread(spare, 1.0)
    for pair in range(pairs.n * columns):
        valid *= _is_valid(load(spare, pair * LANES), least)
    for pair in range(pairs.n * columns if to_bits(1.0 - valid) else 0):
        x, y = _points_of(pairs, pair // columns, pair % columns)
        z = minus(_point(spare, x), _point(spare, y))
        if to_bits((dot(z, z) < reach * reach) - _is_valid(load(spare, pair * LANES), least)):
            return True
    return False


@inlined
def _is_valid(value: Vector, least: float) -> Vector:
    return (least < value) * (value < math.inf)
