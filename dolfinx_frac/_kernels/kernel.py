"""What the shared loops ask of a kernel, and what a family is told when it is read.

Compiled code evaluates γ between two sets of *points*. Each is an array (points, fields, LANES),
so that one of its points stands for LANES independent ones. sqrt(κ) is not the kernel's business:
it belongs to the quadrature weights.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from numpy.typing import DTypeLike

from dolfinx_frac._runtime.jit import internal
from dolfinx_frac._simd.geometry import Triple
from dolfinx_frac._simd.lanes import LANES, Array, Vector, aligned
from dolfinx_frac._simd.records import offsets_of


class _KernelPoint(NamedTuple):
    """The fields of a point that a kernel reads, by their widths."""

    position: int = 3  # where the power of the distance is taken
    order: int = 1  # s
    place: int = 3  # where smooth factors are taken; differs only in a Duffy map
    end: int = 0


KERNEL_POINT = offsets_of(_KernelPoint())


class PointPairs(NamedTuple):
    """All pairs (i, j) of n by m points, row after row; or if ``paired`` the n pairs (i, i)."""

    n: int
    m: int
    paired: bool
    on_mesh: bool  # if not, the first points are proxies, which may lie anywhere


class KernelValues(NamedTuple):
    """The workspace of one evaluation."""

    logarithm: Array  # (pairs, LANES) the result, log2 γ
    origin: Array  # (3, LANES) float64: what each lane's places are measured from
    spare: Array  # flat float64, for the kernel's own use

    @classmethod
    def allocate(cls, kernel: "Kernel", pairs: int, dtype: DTypeLike) -> "KernelValues":
        """Make room for this many pairs."""
        spare = np.empty(kernel.spare_per_pair * pairs * LANES)
        return cls(aligned((pairs,), dtype, np.empty), np.zeros((3, LANES)), spare)


class Kernel(Protocol):
    """γ, in the unit of length of the scaled mesh. A family implements this as a `part`."""

    @property
    def spare_per_pair(self) -> int:
        """How many numbers of `KernelValues.spare` a pair of points needs."""

    def evaluate(self, xs: Array, ys: Array, pairs: PointPairs, values: KernelValues) -> None:
        """Write log2 γ. Callers take exp2: two short loops run faster than a long one."""

    def order_slope(self, xs: Array, i: int, ys: Array, j: int) -> Vector:
        """Return the derivative of ln γ with respect to the order at either point."""

    def is_power(self) -> bool:
        """Tell whether γ is a plain power, which reads no ``place`` and varies mildly."""

    def importance(self, distance: float) -> float:
        """Return how much the relative error of γ matters at a distance, from 0 to 1."""


class Domain(NamedTuple):
    """The mesh, as a family sees it. Lengths are in the scaled unit."""

    comm: MPI.Comm
    dim: int
    corners: Array  # (n, 4, 3) of the owned cells
    diameter: Array  # (n,)
    box: Array  # (2, 3) around the whole mesh
    length: float  # the unit, in the user's
    physical: Callable[[Array], Array]  # points (3, n) to the user's coordinates
    tol: float


class Gamma(NamedTuple):
    """A kernel, with what the assembly needs to know about it."""

    kernel: Kernel
    horizon: float  # infinite if there is none
    variation: Array  # by owned cell: how much smooth factors change ln γ across it
    scale: float = 1.0  # the true γ over the compiled one
    decay: float = 0.0  # the rate of its exponential decay, if that is known
    extends: bool = True  # whether its formula goes on smoothly beyond the horizon
    fingerprint: bytes = b""  # changes when the kernel does
    check: Callable[[], None] = lambda: None  # raises what compiled code could not


@internal
def spread_points(rows: Array, origin: Triple, unit: float, points: Array) -> int:
    """Spread rows (x, y, z, s) over the lanes, repeating the last; return how many points."""
    count = (len(rows) + LANES - 1) // LANES
    for k in range(count * LANES):
        row, i, lane = min(k, len(rows) - 1), k // LANES, k % LANES
        for c in range(3):
            points[i, KERNEL_POINT.place + c, lane] = rows[row, c] - origin[c]
            points[i, KERNEL_POINT.position + c, lane] = (rows[row, c] - origin[c]) * (1.0 / unit)
        points[i, KERNEL_POINT.order, lane] = rows[row, 3]
    return count
