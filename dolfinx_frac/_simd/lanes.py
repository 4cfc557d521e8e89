"""A Numba type for a SIMD vector of floats, with arithmetic, loads and stores.

Writing the vectors out gives full-width instructions in loops that are far too short for the
automatic vectoriser. LLVM maps them to whatever the processor has. A scalar operand takes the
vector's precision, so one source serves float32 and float64.
"""

import operator
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model
from numpy.typing import DTypeLike

LANES = 16
SHORT = 8  # lanes of the float64 vectors in a matrix product

type Array = np.ndarray
type Values = Sequence[ir.Value]  # the operands of an intrinsic
type Intrinsic = tuple[Signature, Callable[..., object]]  # its types, and what emits its code
type Vector = float  # in annotations: one float in each lane, a value of the Numba type below


class Lanes(types.Type):
    """``width`` floats of type ``dtype``."""

    def __init__(self, dtype: types.Float, width: int = LANES) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(name=f"Lanes({dtype}, {width})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


def aligned(
    shape: tuple[int, ...], dtype: DTypeLike, allocate: Callable[..., Array] = np.zeros
) -> np.ndarray:
    """Return an array of shape ``(*shape, LANES)`` that starts on a cache line."""
    nbytes = int(np.prod(shape)) * LANES * np.dtype(dtype).itemsize
    raw = allocate(nbytes + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + nbytes].view(dtype).reshape(*shape, LANES)


def filled(kind: ir.VectorType, value: float) -> ir.Constant:
    """Return the LLVM vector constant with this value in every lane."""
    return ir.Constant(kind, [value] * kind.count)


def call(
    builder: IRBuilder, name: str, result: ir.Type, *operands: ir.Value, **options: object
) -> ir.Value:
    """Call an LLVM intrinsic that is overloaded on its last operand's vector type."""
    vector = operands[-1].type
    name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    kind = ir.FunctionType(result, [operand.type for operand in operands])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, operands, **options)


def _broadcast(
    context: BaseContext, builder: IRBuilder, value: ir.Value, kind: types.Type, target: Lanes
) -> ir.Value:
    if isinstance(kind, Lanes):
        return value
    vector, index = context.get_value_type(target), ir.IntType(32)
    value = context.cast(builder, value, kind, target.dtype)
    first = builder.insert_element(ir.Constant(vector, ir.Undefined), value, index(0))
    return builder.shuffle_vector(first, first, filled(ir.VectorType(index, target.width), 0))


def _binary(
    functions: list[Callable[..., object]],
    emit: Callable[[IRBuilder, ir.Value, ir.Value], ir.Value],
) -> None:
    """Define Python operators between two vectors, or a vector and a scalar."""

    def generic(_: object, arguments: Sequence[types.Type], keywords: object) -> Signature | None:
        vectors = {kind for kind in arguments if isinstance(kind, Lanes)}
        numeric = all(isinstance(kind, Lanes | types.Number) for kind in arguments)
        if len(arguments) == 2 and len(vectors) == 1 and numeric:
            return signature(vectors.pop(), *arguments)
        return None

    def lower(context: BaseContext, builder: IRBuilder, sig: Signature, values: Values) -> ir.Value:
        pairs = zip(values, sig.args, strict=True)
        return emit(builder, *(_broadcast(context, builder, *p, sig.return_type) for p in pairs))

    for function in functions:
        infer_global(function)(type("Binary", (AbstractTemplate,), {"generic": generic}))
        for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(function, *kinds)(lower)


_FUSE = ("contract",)
_binary([operator.add, operator.iadd], lambda b, x, y: b.fadd(x, y, flags=_FUSE))
_binary([operator.sub, operator.isub], lambda b, x, y: b.fsub(x, y, flags=_FUSE))
_binary([operator.mul, operator.imul], lambda b, x, y: b.fmul(x, y, flags=_FUSE))
_binary([operator.truediv], lambda b, x, y: b.fdiv(x, y))
_binary([min], lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
_binary([max], lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
# A comparison gives 1.0 or 0.0 in each lane, to multiply by.
_binary([operator.lt], lambda b, x, y: b.uitofp(b.fcmp_ordered("<", x, y), x.type))


def _address(
    context: BaseContext, builder: IRBuilder, sig: Signature, values: Values, width: int
) -> ir.Value:
    """Point at ``array[index]`` of a flat array, or at the row ``array[index][:LANES]``."""
    kind, index_kind = sig.args[:2]
    array = context.make_array(kind)(context, builder, values[0])
    if isinstance(index_kind, types.BaseTuple):
        parts = list(zip(cgutils.unpack_tuple(builder, values[1]), index_kind, strict=True))
    else:
        parts = [(values[1], index_kind)]
    assert kind.layout == "C" and len(parts) == max(1, kind.ndim - 1)
    offset = context.get_constant(types.intp, 0)
    for size, part in zip(cgutils.unpack_tuple(builder, array.shape), parts, strict=False):
        offset = builder.add(builder.mul(offset, size), context.cast(builder, *part, types.intp))
    if kind.ndim > 1:
        offset = builder.mul(offset, offset.type(LANES))
    vector = context.get_value_type(Lanes(kind.dtype, width))
    return builder.bitcast(builder.gep(array.data, [offset]), vector.as_pointer())


@intrinsic
def load(_: object, array: types.Array, index: types.Type) -> Intrinsic:
    """Return the LANES entries at ``array[index]``."""

    def emit(context: BaseContext, builder: IRBuilder, sig: Signature, values: Values) -> ir.Value:
        return builder.load(_address(context, builder, sig, values, LANES), align=4)

    return Lanes(array.dtype)(array, index), emit


@intrinsic
def load_short(_: object, array: types.Array, index: types.Type) -> Intrinsic:
    """Return the SHORT entries from entry ``index`` on, in float64.

    An array of bytes holds float32 numbers without their lowest byte, three bytes to an entry.
    """

    def emit(context: BaseContext, builder: IRBuilder, sig: Signature, values: Values) -> ir.Value:
        if array.dtype == types.uint8:
            start = builder.mul(values[1], values[1].type(3))
            address = _address(context, builder, sig, [values[0], start], 4 * SHORT)
            raw = builder.load(address, align=1)
            picks = [3 * (k // 4) + k % 4 - 1 if k % 4 else 4 * SHORT for k in range(4 * SHORT)]
            picks = ir.Constant(ir.VectorType(ir.IntType(32), 4 * SHORT), picks)
            raw = builder.shuffle_vector(raw, filled(raw.type, 0), picks)
            value = builder.bitcast(raw, ir.VectorType(ir.FloatType(), SHORT))
        else:
            value = builder.load(_address(context, builder, sig, values, SHORT), align=4)
        return builder.fpext(value, context.get_value_type(sig.return_type))

    return Lanes(types.float64, SHORT)(array, index), emit


@intrinsic
def prefetch(_: object, array: types.Array, index: types.Type) -> Intrinsic:
    """Start to fetch ``array[index]`` into the cache; an index past the end does no harm."""

    def emit(context: BaseContext, builder: IRBuilder, sig: Signature, values: Values) -> None:
        address = builder.bitcast(_address(context, builder, sig, values, 1), cgutils.voidptr_t)
        hints = [ir.IntType(32)(value) for value in (0, 2, 1)]  # to read, into L2, data
        kind = ir.FunctionType(ir.VoidType(), [operand.type for operand in (address, *hints)])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *hints])

    return types.void(array, index), emit


def _writer(accumulate: bool) -> Callable[..., None]:
    @intrinsic
    def write(_: object, array: types.Array, index: types.Type, value: types.Type) -> Intrinsic:
        target = Lanes(array.dtype, getattr(value, "width", LANES))

        def emit(context: BaseContext, builder: IRBuilder, sig: Signature, values: Values) -> None:
            address = _address(context, builder, sig, values, target.width)
            vector = _broadcast(context, builder, values[2], sig.args[2], target)
            if accumulate:
                vector = builder.fadd(builder.load(address, align=4), vector, flags=_FUSE)
            builder.store(vector, address, align=4)

        return types.void(array, index, value), emit

    return write


store = _writer(False)  # array[index] = value, a vector or a scalar for all lanes
add_to = _writer(True)  # array[index] += value


@intrinsic
def spread(_: object, like: Lanes | types.Array, value: types.Type) -> Intrinsic:
    """Return the scalar in every lane, in the precision of a vector or an array."""
    target = like if isinstance(like, Lanes) else Lanes(like.dtype)

    def emit(context: BaseContext, builder: IRBuilder, sig: Signature, values: Values) -> ir.Value:
        return _broadcast(context, builder, values[1], sig.args[1], target)

    return target(like, value), emit


@intrinsic
def total(_: object, vector: Lanes) -> Intrinsic:
    """Return the sum over the lanes."""

    def emit(context: BaseContext, builder: IRBuilder, sig: Signature, values: Values) -> ir.Value:
        kind = values[0].type.element
        operands = kind(-0.0), values[0]
        return call(builder, "vector.reduce.fadd", kind, *operands, fastmath=("reassoc",))

    return vector.dtype(vector), emit


@intrinsic
def sqrt(_: object, vector: Lanes) -> Intrinsic:
    """Return the square root of each lane."""

    def emit(context: BaseContext, builder: IRBuilder, sig: Signature, values: Values) -> ir.Value:
        return call(builder, "sqrt", values[0].type, values[0])

    return vector(vector), emit


@intrinsic
def in_precision_of(_: object, like: Lanes | types.Array, vector: Lanes) -> Intrinsic:
    """Return the vector, rounded or extended to the precision of a vector or an array."""
    target = Lanes(like.dtype)

    def emit(context: BaseContext, builder: IRBuilder, sig: Signature, values: Values) -> ir.Value:
        convert = builder.fpext if target.dtype == types.float64 else builder.fptrunc
        return convert(values[1], context.get_value_type(target))

    return target(like, vector), emit


@intrinsic
def to_bits(_: object, mask: Lanes) -> Intrinsic:
    """Return an integer whose bit k is set if lane k is positive."""

    def emit(context: BaseContext, builder: IRBuilder, sig: Signature, values: Values) -> ir.Value:
        flags = builder.fcmp_ordered(">", values[0], filled(values[0].type, 0.0))
        return builder.zext(builder.bitcast(flags, ir.IntType(LANES)), ir.IntType(64))

    return types.int64(mask), emit


@intrinsic
def from_bits(_: object, like: Lanes | types.Array, bits: types.Integer) -> Intrinsic:
    """Return 1 in lane k if bit k is set, and else 0, in the precision of a vector or an array."""
    target = Lanes(like.dtype)

    def emit(context: BaseContext, builder: IRBuilder, sig: Signature, values: Values) -> ir.Value:
        word = builder.trunc(values[1], ir.IntType(LANES))
        flags = builder.bitcast(word, ir.VectorType(ir.IntType(1), LANES))
        return builder.uitofp(flags, context.get_value_type(target))

    return target(like, types.int64), emit
