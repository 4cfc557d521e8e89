"""A weight: another kernel times the user's a(x, y), which compiled code calls back."""

import ctypes
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from dolfinx_frac._kernels.kernel import (
    KERNEL_POINT,
    Domain,
    Gamma,
    Kernel,
    KernelValues,
    PointPairs,
)
from dolfinx_frac._kernels.weight_probes import Weight, WeightFunction, probe_weight
from dolfinx_frac._runtime.jit import inlined, internal, unsigned
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.lanes import LANES, Array, Vector
from dolfinx_frac._simd.records import offsets_of


class _Request(NamedTuple):
    """The rows of what compiled code hands to the callback, with a column for each pair."""

    x: int = 3
    y: int = 3
    answer: int = 1  # log2 of the weight over its typical value
    end: int = 0


_REQUEST = offsets_of(_Request())
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_double), ctypes.c_int64, ctypes.c_int64)
_ZERO = 2.0**-70  # stands for a weight of zero, relative to the typical one
_NEGLIGIBLE = 1e-13  # the far field's bases need not follow the weight below this


@intrinsic
def _call_back(_: Any, address: Any, request: Any, count: Any, on_mesh: Any) -> Any:
    """Call the C function ``void(double *request, int64 count, int64 on_mesh)``."""

    def emit(context: Any, builder: Any, sig: Any, values: Any) -> None:
        data = context.make_array(sig.args[1])(context, builder, values[1]).data
        kind = ir.FunctionType(ir.VoidType(), [data.type, values[2].type, values[3].type])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), [data, *values[2:]])

    return types.void(types.int64, request, types.int64, types.int64), emit


@part
class Weighted(NamedTuple):
    """A `Kernel`."""

    base: Kernel
    callback: int  # its address

    @property
    def spare_per_pair(self) -> int:
        return max(self.base.spare_per_pair, _REQUEST.end)

    @internal
    def evaluate(self, xs: Array, ys: Array, pairs: PointPairs, values: KernelValues) -> None:
        self.base.evaluate(xs, ys, pairs, values)
        columns = 1 if pairs.paired else pairs.m
        request, count = values.spare, pairs.n * columns * LANES
        for pair in range(pairs.n * columns):
            i = pair // columns
            j = i if pairs.paired else pair % columns
            for axis in range(3):
                for lane in range(LANES):
                    at, origin = axis * count + pair * LANES + lane, values.origin[axis, lane]
                    x, y = xs[i, KERNEL_POINT.place + axis], ys[j, KERNEL_POINT.place + axis]
                    request[unsigned(at + _REQUEST.x * count)] = origin + x[lane]
                    request[unsigned(at + _REQUEST.y * count)] = origin + y[lane]
        _call_back(self.callback, request, count, pairs.on_mesh)
        for pair in range(pairs.n * columns):
            for lane in range(LANES):
                answer = request[unsigned(_REQUEST.answer * count + pair * LANES + lane)]
                values.logarithm[pair, lane] += answer

    @inlined
    def order_slope(self, xs: Array, i: int, ys: Array, j: int) -> Vector:
        return self.base.order_slope(xs, i, ys, j)

    @inlined
    def is_power(self) -> bool:
        return False

    @inlined
    def importance(self, distance: float) -> float:
        return self.base.importance(distance)


class _Callback:
    """Owns the C function. An exception can't pass through compiled code, so `check` raises it."""

    def __init__(self, weight: Weight, typical: float) -> None:
        errors: list[BaseException] = []

        def answer(pointer: Any, count: int, on_mesh: int) -> None:
            try:
                rows = np.ctypeslib.as_array(pointer, (_REQUEST.end, count))
                x, y = rows[_REQUEST.x : _REQUEST.y], rows[_REQUEST.y : _REQUEST.answer]
                rows[_REQUEST.answer] = 0.0
                if errors:
                    return
                if on_mesh:
                    values = np.maximum(weight.on_mesh(x, y, typical) / typical, _ZERO)
                else:
                    values = np.nan_to_num(weight.anywhere(x, y) / typical) + _NEGLIGIBLE
                rows[_REQUEST.answer] = np.log2(values)
            except BaseException as error:
                errors.append(error)

        self._errors, self._function = errors, _CALLBACK(answer)
        self.address = ctypes.cast(self._function, ctypes.c_void_p).value or 0

    def check(self) -> None:
        """Raise the first exception that an evaluation met."""
        if self._errors:
            raise self._errors[0]


def weigh(gamma: Gamma, function: WeightFunction, domain: Domain) -> Gamma:
    """Multiply a kernel by a(x, y). Collective."""
    probes = probe_weight(Weight(function, domain, gamma.horizon))
    callback = _Callback(Weight(function, domain, probes.horizon), probes.typical)
    # Each look at a bound method gives a new object.
    identity = id(getattr(function, "__self__", None)), id(getattr(function, "__func__", function))
    return gamma._replace(
        kernel=Weighted(gamma.kernel, callback.address),
        horizon=probes.horizon,
        variation=gamma.variation + probes.variation,
        scale=gamma.scale * probes.typical,
        fingerprint=gamma.fingerprint + repr(identity).encode() + probes.digest,
        check=callback.check,
    )
