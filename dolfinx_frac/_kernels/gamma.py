"""The kernel between packs of points.

A pack has shape (points, fields, LANES): each of its points stands for LANES independent ones.
The kernel reads the fields named here; sqrt(κ) belongs to the quadrature weights.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from dolfinx_frac._kernels.lanes import LANES, Vector, load, spread, sqrt, store
from dolfinx_frac._kernels.power import LN2, exp2, log2
from dolfinx_frac._runtime.jit import inlined, internal

POSITION = 0  # 3 fields: where the power of the distance is taken
ORDER = 3  # s
PLACE = 4  # 3 fields: where tempering and weight are taken; differs only for touching cells
KERNEL_FIELDS = 7


class Gamma(NamedTuple):
    """The constants of γ, in the unit of length of the scaled mesh."""

    dim: int
    tempering: float
    horizon: float  # infinite if there is none
    weight: int  # address of the C callback for a(x, y), or 0


class Factors(NamedTuple):
    """Room for the smooth factor of γ at a list of pairs of points."""

    values: np.ndarray  # (pairs, LANES)
    origin: np.ndarray  # (3, LANES) float64: what each lane's places are measured from
    request: np.ndarray  # flat float64: x, y and the answer, as the callback reads them

    @classmethod
    def allocate(cls, gamma: Gamma, pairs: int, dtype: Any) -> "Factors":
        """Make room for this many pairs, if the kernel has a factor at all."""
        values = np.zeros((pairs if gamma.weight or gamma.tempering else 0, LANES), dtype)
        return cls(values, np.zeros((3, LANES)), np.zeros(7 * values.size if gamma.weight else 0))


@inlined
def modulated(gamma: Gamma) -> bool:
    """Tell whether γ has a factor beside the power of the distance."""
    return gamma.weight != 0 or gamma.tempering > 0.0


@inlined
def triple(pack: np.ndarray, point: int, field: int) -> tuple[Vector, Vector, Vector]:
    """Return three consecutive fields of a point."""
    return (
        load(pack, (point, field)),
        load(pack, (point, field + 1)),
        load(pack, (point, field + 2)),
    )


@inlined
def dot(a: tuple[Any, ...], b: tuple[Any, ...]) -> Any:
    """Return the scalar product of two triples."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def minus(a: tuple[Any, ...], b: tuple[Any, ...]) -> tuple[Any, Any, Any]:
    """Return the difference of two triples."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def radial(x: Any, exponent: Vector, ys: np.ndarray, j: int) -> tuple[Vector, Vector]:
    """Return |x - y|^-(exponent + s(y)) and -ln |x - y|, for point j of a pack."""
    z = minus(x, triple(ys, j, POSITION))
    level = log2(dot(z, z)) * -0.5
    return exp2(level * (exponent + load(ys, (j, ORDER)))), level * LN2


@intrinsic
def _call_back(_: Any, address: Any, request: Any, count: Any, on_mesh: Any) -> Any:
    """Call the C function ``void(double *request, int64 count, int64 on_mesh)``."""

    def emit(context: Any, builder: Any, sig: Any, values: Any) -> None:
        data = context.make_array(sig.args[1])(context, builder, values[1]).data
        kind = ir.FunctionType(ir.VoidType(), [data.type, values[2].type, values[3].type])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), [data, *values[2:]])

    return types.void(types.int64, request, types.int64, types.int64), emit


@internal
def modulate(
    gamma: Gamma,
    xs: np.ndarray,
    n: int,
    ys: np.ndarray,
    m: int,
    paired: bool,
    on_mesh: bool,
    factors: Factors,
) -> None:
    """Write a(x, y) exp(-λ|x - y|) for the pairs (i, j) of n by m points, row after row.

    If ``paired``, only the pairs (i, i). Unless ``on_mesh``, the xs may lie anywhere.
    """
    columns = 1 if paired else m
    count = n * columns * LANES
    for i in range(n):
        for column in range(columns):
            j, pair = i if paired else column, i * columns + column
            value = spread(xs, 1.0)
            if gamma.tempering > 0.0:
                z = minus(triple(xs, i, PLACE), triple(ys, j, PLACE))
                value = exp2(sqrt(dot(z, z)) * (-gamma.tempering / LN2))
            store(factors.values, pair, value)
            for axis in range(3 if gamma.weight else 0):
                for lane in range(LANES):
                    at, origin = axis * count + pair * LANES + lane, factors.origin[axis, lane]
                    factors.request[at] = origin + xs[i, PLACE + axis, lane]
                    factors.request[at + 3 * count] = origin + ys[j, PLACE + axis, lane]
    if gamma.weight:
        _call_back(gamma.weight, factors.request, count, on_mesh)
        for pair in range(n * columns):
            for lane in range(LANES):
                factors.values[pair, lane] *= factors.request[6 * count + pair * LANES + lane]
