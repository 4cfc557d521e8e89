"""Vectors of SHORT numbers in few bytes, and vectors as wide as one register.

A number takes four bytes as a float32, three as a float32 without its lowest byte, and two or one
as an integer. In registers it is a float64. Accesses may run a few bytes past a vector's end.
"""

import sys
from collections.abc import Callable

from llvmlite import ir
from llvmlite.ir import IRBuilder
from numba import config, types
from numba.core.base import BaseContext
from numba.core.codegen import get_host_cpu_features
from numba.core.typing import Signature
from numba.extending import intrinsic

from dolfinx_frac._runtime.jit import inlined
from dolfinx_frac._simd.lanes import SHORT, Array, Intrinsic, Lanes, Values, Vector, call, filled

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
REGISTER = 8 if "+avx512f" in _FEATURES else 4  # lanes of float64; it matters only for speed


_WORDS, _SINGLES = (ir.VectorType(kind, SHORT) for kind in (ir.IntType(32), ir.FloatType()))
_BYTES = ir.VectorType(ir.IntType(8), 4 * SHORT)
_HIGH_BYTES = [4 * (k // 3) + k % 3 + (sys.byteorder == "little") for k in range(3 * SHORT)]


def _pointer(
    context: BaseContext, builder: IRBuilder, sig: Signature, values: Values, kind: ir.Type
) -> ir.Value:
    """Point at entry ``values[1]`` of the flat array ``values[0]``."""
    array = context.make_array(sig.args[0])(context, builder, values[0])
    offset = context.cast(builder, values[1], sig.args[1], types.intp)
    return builder.bitcast(builder.gep(array.data, [offset]), kind.as_pointer())


def _shuffled(builder: IRBuilder, raw: ir.Value, picks: list[int]) -> ir.Value:
    """Return the bytes with these indices; an index past the end gives zero."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks)
    return builder.shuffle_vector(raw, filled(raw.type, 0), mask)


def _reader(size: int) -> Callable[[Array, int], Vector]:
    def emit(context: BaseContext, builder: IRBuilder, sig: Signature, values: Values) -> ir.Value:
        kind = _BYTES if size > 2 else ir.VectorType(ir.IntType(8 * size), SHORT)
        raw = builder.load(_pointer(context, builder, sig, values, kind), align=1)
        result = context.get_value_type(sig.return_type)
        if size <= 2:
            return builder.sitofp(builder.sext(raw, _WORDS), result)
        if size == 3:
            picks = [
                _HIGH_BYTES.index(k) if k in _HIGH_BYTES else 4 * SHORT for k in range(4 * SHORT)
            ]
            raw = _shuffled(builder, raw, picks)
        return builder.fpext(builder.bitcast(raw, _SINGLES), result)

    @intrinsic
    def read(_: object, data: types.Array, at: types.Integer) -> Intrinsic:
        return Lanes(types.float64, SHORT)(data, at), emit

    return read


def _writer(size: int) -> Callable[[Array, int, Vector], None]:
    def emit(context: BaseContext, builder: IRBuilder, sig: Signature, values: Values) -> None:
        if size <= 2:
            raw = builder.fptosi(call(builder, "rint", values[2].type, values[2]), _WORDS)
            raw = builder.trunc(raw, ir.VectorType(ir.IntType(8 * size), SHORT))
        else:
            raw = builder.bitcast(builder.fptrunc(values[2], _SINGLES), _WORDS)
        if size == 3:
            raw = builder.bitcast(builder.add(raw, filled(_WORDS, 128)), _BYTES)
            raw = _shuffled(builder, raw, _HIGH_BYTES + [4 * SHORT] * SHORT)
        builder.store(raw, _pointer(context, builder, sig, values, raw.type), align=1)

    @intrinsic
    def write(_: object, data: types.Array, at: types.Integer, vector: Lanes) -> Intrinsic:
        return types.void(data, at, vector), emit

    return write


_read_1, _read_2, _read_3, _read_4 = map(_reader, range(1, 5))
_write_1, _write_2, _write_3, _write_4 = map(_writer, range(1, 5))


@inlined
def unpack(data: Array, at: int, size: int) -> Vector:
    """Return the numbers of ``size`` bytes each that start at a byte."""
    if size > 2:
        return _read_4(data, at) if size == 4 else _read_3(data, at)
    return _read_2(data, at) if size == 2 else _read_1(data, at)


@inlined
def pack(data: Array, at: int, size: int, vector: Vector) -> None:
    """Round to the nearest numbers of ``size`` bytes, whose range must hold them."""
    if size == 4:
        _write_4(data, at, vector)
    elif size == 3:
        _write_3(data, at, vector)
    elif size == 2:
        _write_2(data, at, vector)
    else:
        _write_1(data, at, vector)


@intrinsic
def load_register(_: object, array: types.Array, index: types.Integer) -> Intrinsic:
    """Return the entries of a flat array from ``index`` on that fill one register."""

    def emit(context: BaseContext, builder: IRBuilder, sig: Signature, values: Values) -> ir.Value:
        kind = context.get_value_type(sig.return_type)
        return builder.load(_pointer(context, builder, sig, values, kind), align=4)

    return Lanes(array.dtype, REGISTER * 64 // array.dtype.bitwidth)(array, index), emit


@intrinsic
def largest(_: object, vector: Lanes) -> Intrinsic:
    """Return the greatest of the lanes."""

    def emit(context: BaseContext, builder: IRBuilder, sig: Signature, values: Values) -> ir.Value:
        kind = values[0].type.element
        return call(builder, "vector.reduce.fmax", kind, values[0], fastmath=("nnan",))

    return vector.dtype(vector), emit
