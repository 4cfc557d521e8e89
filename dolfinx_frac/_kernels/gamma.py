"""The kernel between packs of points.

A pack has shape (points, fields, LANES): each of its points stands for LANES independent ones.
The kernel reads the fields named here; sqrt(κ) belongs to the quadrature weights.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from dolfinx_frac._runtime.jit import inlined, internal
from dolfinx_frac._simd.lanes import LANES, Vector, add_to, aligned, load, sqrt, store
from dolfinx_frac._simd.power import LN2, log2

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


class KernelRoom(NamedTuple):
    """Room for γ at a list of pairs of points."""

    logarithm: np.ndarray  # (pairs, LANES) log2 γ
    slope: np.ndarray  # (pairs, LANES) -ln |x - y|, the derivative of ln γ in s; or empty
    origin: np.ndarray  # (3, LANES) float64: what each lane's places are measured from
    request: np.ndarray  # flat float64: x, y and the answer, as the weight's callback reads them

    @classmethod
    def allocate(cls, gamma: Gamma, pairs: int, dtype: Any, slope: bool) -> "KernelRoom":
        """Make room for this many pairs."""
        values, slope_room = (aligned((n,), dtype, np.empty) for n in (pairs, pairs * slope))
        return cls(
            values,
            slope_room,
            np.zeros((3, LANES)),
            np.empty(7 * pairs * LANES * bool(gamma.weight)),
        )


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


@internal
def pack_points(points: np.ndarray, origin: Any, unit: float, pack: np.ndarray) -> int:
    """Spread rows (x, y, z, s) over lanes, repeating the last; return the number of groups."""
    groups = (len(points) + LANES - 1) // LANES
    for k in range(groups * LANES):
        row, group, lane = min(k, len(points) - 1), k // LANES, k % LANES
        for c in range(3):
            pack[group, PLACE + c, lane] = points[row, c] - origin[c]
            pack[group, POSITION + c, lane] = (points[row, c] - origin[c]) * (1.0 / unit)
        pack[group, ORDER, lane] = points[row, 3]
    return groups


@intrinsic
def _call_back(_: Any, address: Any, request: Any, count: Any, on_mesh: Any) -> Any:
    """Call the C function ``void(double *request, int64 count, int64 on_mesh)``."""

    def emit(context: Any, builder: Any, sig: Any, values: Any) -> None:
        data = context.make_array(sig.args[1])(context, builder, values[1]).data
        kind = ir.FunctionType(ir.VoidType(), [data.type, values[2].type, values[3].type])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), [data, *values[2:]])

    return types.void(types.int64, request, types.int64, types.int64), emit


@internal
def _modulate(
    gamma: Gamma, xs: np.ndarray, ys: np.ndarray, shape: Any, on_mesh: bool, room: KernelRoom
) -> None:
    """Add log2 of a(x, y) exp(-λ|x - y|)."""
    n, columns, paired = shape
    count = n * columns * LANES
    for i in range(n):
        for column in range(columns):
            j, pair = i if paired else column, i * columns + column
            z = minus(triple(xs, i, PLACE), triple(ys, j, PLACE))
            add_to(room.logarithm, pair, sqrt(dot(z, z)) * (-gamma.tempering / LN2))
            for axis in range(3 if gamma.weight else 0):
                for lane in range(LANES):
                    at, origin = axis * count + pair * LANES + lane, room.origin[axis, lane]
                    room.request[at] = origin + xs[i, PLACE + axis, lane]
                    room.request[at + 3 * count] = origin + ys[j, PLACE + axis, lane]
    if gamma.weight:
        _call_back(gamma.weight, room.request, count, on_mesh)
        for pair in range(n * columns):
            for lane in range(LANES):
                room.logarithm[pair, lane] += room.request[6 * count + pair * LANES + lane]


@internal
def evaluate(
    gamma: Gamma,
    xs: np.ndarray,
    n: int,
    ys: np.ndarray,
    m: int,
    paired: bool,
    on_mesh: bool,
    room: KernelRoom,
) -> None:
    """Write log2 γ for the pairs (i, j) of n by m points, row after row.

    If ``paired``, only the pairs (i, i). Unless ``on_mesh``, the xs may lie anywhere. Callers
    take exp2 in a loop of their own: two short loops keep the processor busier than a long one.
    """
    columns = 1 if paired else m
    for i in range(n):
        x, exponent = triple(xs, i, POSITION), (load(xs, (i, ORDER)) + gamma.dim) * -0.5
        for column in range(columns):
            j, pair = column + i * paired, i * columns + column
            z = minus(x, triple(ys, j, POSITION))
            level = log2(dot(z, z))
            store(room.logarithm, pair, level * (exponent - load(ys, (j, ORDER)) * 0.5))
            if len(room.slope):
                store(room.slope, pair, level * (-LN2 / 2))
    if modulated(gamma):
        _modulate(gamma, xs, ys, (n, columns, paired), on_mesh, room)
