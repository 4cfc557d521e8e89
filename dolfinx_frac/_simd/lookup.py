"""Reads tables from vector code: a row of numbers for each lane.

A processor's own gather takes one number at a time, and is slow. Here each lane loads four
neighbours at once, and shuffles turn those into four vectors.
"""

from llvmlite import ir
from llvmlite.ir import IRBuilder
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from dolfinx_frac._simd.lanes import LANES, Intrinsic, Lanes, Values, filled

_MANTISSA = {32: 23, 64: 52}
_INDEX = ir.IntType(32)


def _shuffled(builder: IRBuilder, a: ir.Value, b: ir.Value, picks: list[int]) -> ir.Value:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(picks)), picks))


def _interleaved(builder: IRBuilder, a: ir.Value, b: ir.Value, pattern: list[int]) -> ir.Value:
    """Pick from each group of four lanes of a (0 to 3) and of b (4 to 7)."""
    picks = [first + k % 4 + k // 4 * LANES for first in range(0, LANES, 4) for k in pattern]
    return _shuffled(builder, a, b, picks)


@intrinsic
def dyadic_bin(_: object, vector: Lanes, bits: types.Integer) -> Intrinsic:
    """Cut each octave into 2^bits equal bins; return each lane's, and its place from -1/2 to 1/2.

    The bin that starts at 1 has the number 0. The lanes must be positive.
    """
    width = vector.dtype.bitwidth

    def emit(context: BaseContext, builder: IRBuilder, sig: Signature, values: Values) -> ir.Value:
        real, whole = values[0].type, ir.VectorType(ir.IntType(width), LANES)
        count = context.cast(builder, values[1], bits, getattr(types, f"int{width}"))
        count = builder.insert_element(filled(whole, 0), count, _INDEX(0))
        count = _shuffled(builder, count, count, [0] * LANES)
        raw, one = (builder.bitcast(x, whole) for x in (values[0], filled(real, 1.0)))
        number = builder.sub(filled(whole, _MANTISSA[width]), count)
        number = builder.ashr(builder.sub(raw, one), number)
        number = builder.sitofp(builder.trunc(number, ir.VectorType(_INDEX, LANES)), real)
        rest = builder.and_(builder.shl(raw, count), filled(whole, 2 ** _MANTISSA[width] - 1))
        place = builder.fsub(builder.bitcast(builder.or_(rest, one), real), filled(real, 1.5))
        return context.make_tuple(builder, sig.return_type, [number, place])

    return types.UniTuple(vector, 2)(vector, bits), emit


@intrinsic
def truncated(_: object, vector: Lanes) -> Intrinsic:
    """Return the whole part of each lane."""

    def emit(context: BaseContext, builder: IRBuilder, sig: Signature, values: Values) -> ir.Value:
        whole = builder.fptosi(values[0], ir.VectorType(_INDEX, LANES))
        return builder.sitofp(whole, values[0].type)

    return vector(vector), emit


@intrinsic
def matching(_: object, like: types.Array, arrays: types.BaseTuple) -> Intrinsic:
    """Return that one of some arrays whose precision is that of another array."""
    k = [array.dtype for array in arrays].index(like.dtype)

    def emit(context: BaseContext, builder: IRBuilder, sig: Signature, values: Values) -> ir.Value:
        return builder.extract_value(values[1], k)

    return arrays[k](like, arrays), emit


@intrinsic
def gather_four(_: object, table: types.Array, starts: types.Array, first: types.Type) -> Intrinsic:
    """Return entries ``starts[first + lane]`` of a flat table, and the next three, as vectors."""
    vector = Lanes(table.dtype)

    def emit(context: BaseContext, builder: IRBuilder, sig: Signature, values: Values) -> ir.Value:
        data, index = (
            context.make_array(sig.args[k])(context, builder, values[k]).data for k in (0, 1)
        )
        index = builder.gep(index, [context.cast(builder, values[2], first, types.intp)])
        row = ir.VectorType(context.get_value_type(table.dtype), 4).as_pointer()

        def four_rows(lane: int) -> ir.Value:
            places = (builder.load(builder.gep(index, [_INDEX(k)])) for k in range(lane, LANES, 4))
            a, b, c, d = (
                builder.load(builder.bitcast(builder.gep(data, [at]), row), align=4)
                for at in places
            )
            low, high = (_shuffled(builder, *pair, list(range(8))) for pair in ((a, b), (c, d)))
            return _shuffled(builder, low, high, list(range(LANES)))

        a, b, c, d = map(four_rows, range(4))
        columns = []
        for pattern in ([0, 4, 1, 5], [2, 6, 3, 7]):
            pairs = _interleaved(builder, a, b, pattern), _interleaved(builder, c, d, pattern)
            columns += [_interleaved(builder, *pairs, x) for x in ([0, 1, 4, 5], [2, 3, 6, 7])]
        return context.make_tuple(builder, sig.return_type, columns)

    return types.UniTuple(vector, 4)(table, starts, first), emit


@intrinsic
def store_indices(_: object, array: types.Array, first: types.Type, vector: Lanes) -> Intrinsic:
    """Write the lanes, which are whole numbers, to an array of int32 from ``first`` on."""

    def emit(context: BaseContext, builder: IRBuilder, sig: Signature, values: Values) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.gep(data, [context.cast(builder, values[1], first, types.intp)])
        whole = builder.fptosi(values[2], ir.VectorType(_INDEX, LANES))
        builder.store(whole, builder.bitcast(address, whole.type.as_pointer()), align=4)

    return types.void(array, first, vector), emit
