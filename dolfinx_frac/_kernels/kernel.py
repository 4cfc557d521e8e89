"""What the shared loops ask of a kernel, and what a family is told when it is read.

Compiled code evaluates γ between two sets of *points*. Each is an array (points, fields, LANES),
so that one of its points stands for LANES independent ones. sqrt(κ) is not the kernel's business:
it belongs to the quadrature weights.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from numpy.typing import DTypeLike

from dolfinx_frac._kernels.rays import POWER_RAYS, Rays
from dolfinx_frac._runtime.jit import inlined, internal
from dolfinx_frac._simd.geometry import Triple
from dolfinx_frac._simd.lanes import LANES, Array, Vector, aligned, load, spread
from dolfinx_frac._simd.power import exp2, log2
from dolfinx_frac._simd.records import offsets_of


class _KernelPoint(NamedTuple):
    """The fields of a point that a kernel reads, by their widths."""

    position: int = 3  # where the power of the distance is taken
    order: int = 1  # s
    place: int = 3  # where smooth factors are taken; differs only in a Duffy map
    end: int = 0


KERNEL_POINT = offsets_of(_KernelPoint())
_FAINTEST = 2.0**-60  # the level of a factor of zero


class PointPairs(NamedTuple):
    """All pairs (i, j) of n by m points, row after row; or if ``paired`` the n pairs (i, i)."""

    n: int
    m: int
    paired: bool
    on_mesh: bool  # if not, the first points are proxies, which may lie anywhere


class KernelValues(NamedTuple):
    """The workspace of one evaluation. Its result is γ = 2^logarithm · factor."""

    logarithm: Array  # (pairs, LANES)
    factor: Array  # likewise, of either sign; it stays 1 unless a family multiplies γ by it
    origin: Array  # (3, LANES) float64: what each lane's places are measured from
    spare: Array  # flat float64, for the kernel's own use

    @classmethod
    def allocate(cls, kernel: "Kernel", pairs: int, dtype: DTypeLike) -> "KernelValues":
        """Make room for this many pairs."""
        spare = np.empty(kernel.spare_per_pair * pairs * LANES)
        logarithm, factor = aligned((pairs,), dtype, np.empty), aligned((pairs,), dtype, np.empty)
        factor[: pairs * (not kernel.is_power())] = 1.0
        return cls(logarithm, factor, np.zeros((3, LANES)), spare)


class Kernel(Protocol):
    """γ, in the unit of length of the scaled mesh. A family implements this as a `part`."""

    @property
    def spare_per_pair(self) -> int:
        """How many numbers of `KernelValues.spare` a pair of points needs."""

    def evaluate(self, xs: Array, ys: Array, pairs: PointPairs, values: KernelValues) -> None:
        """Write γ for `gamma_at` to read: two short loops run faster than a long one."""

    def order_slope(self, xs: Array, i: int, ys: Array, j: int) -> Vector:
        """Return the derivative of ln γ with respect to the order at either point."""

    def is_power(self) -> bool:
        """Tell whether γ is a plain power, which reads no ``place`` and varies mildly."""

    def importance(self, distance: float) -> float:
        """Return how much the relative error of γ matters at a distance, from 0 to 1."""


@inlined
def factor_at(kernel: Kernel, values: KernelValues, pair: int) -> Vector:
    """Return a pair's ``factor``; that of a plain power is known at compile time."""
    return spread(values.factor, 1.0) if kernel.is_power() else load(values.factor, pair)


@inlined
def gamma_at(kernel: Kernel, values: KernelValues, pair: int) -> Vector:
    """Return γ at one of the pairs that were evaluated."""
    return exp2(load(values.logarithm, pair)) * factor_at(kernel, values, pair)


@inlined
def level_at(kernel: Kernel, values: KernelValues, pair: int) -> Vector:
    """Return log2 |γ| there."""
    level, factor = load(values.logarithm, pair), factor_at(kernel, values, pair)
    return level if kernel.is_power() else level + log2(max(factor, 0.0 - factor) + _FAINTEST)


class Domain(NamedTuple):
    """The mesh, as a family sees it. Lengths are in the scaled unit."""

    comm: MPI.Comm
    dim: int
    corners: Array  # (n, 4, 3) of the owned cells
    diameter: Array  # (n,)
    order_change: Array  # (n,) about how much s changes across each
    box: Array  # (2, 3) around the whole mesh
    length: float  # the unit, in the user's
    physical: Callable[[Array], Array]  # points (3, n) to the user's coordinates
    tol: float
    orders: tuple[float, float]  # for a profile: the range of s, on the mesh and off it
    exterior: bool  # whether γ also counts between the mesh and the space around it
    signed: bool  # whether γ may be negative
    thinnest: float  # the least height of any cell
    duffy_power: int  # the least p for which a Duffy map has t^(p - 1 - σ): 2 if nothing jumps
    touching: tuple[float, float] | None = None  # that of touching pairs' means, if it is less

    @property
    def widest(self) -> float:
        """The diameter of the box."""
        return float(np.linalg.norm(np.ptp(self.box, axis=0)))

    @property
    def least_exponent(self) -> float:
        """The β for which the distances below r hold at most r^β of a power kernel's energy.

        Where a jump would have infinite energy, no function may have one.
        """
        exponent = self.duffy_power - 2 * self.orders[1]
        return exponent if exponent > 0 else exponent + 1


type Radial = Callable[[Array, Array], Array]  # n distances and m orders to values (n, m)


def unit_profile(r: Array, s: Array) -> Array:
    """The `Radial` 1."""
    return np.ones((len(r), len(s)))


class Gamma(NamedTuple):
    """A kernel, with what the assembly needs to know about it."""

    kernel: Kernel
    horizon: float  # infinite if there is none
    variation: Array  # by owned cell: how much smooth factors change ln γ across it
    scale: float = 1.0  # the true γ over the compiled one
    # The compiled γ over r^-(d + 2 s), where s is the mean order; None if γ is not radial. It holds
    # up to the horizon, also beyond the mesh.
    profile: Radial | None = unit_profile
    rays: Rays = POWER_RAYS
    wide: bool = False  # whether its table spans more values or distances than float32 holds
    fade: float = math.inf  # beyond this distance γ is negligible, and has no edge to resolve
    inner: tuple["Gamma", ...] = ()  # further terms to be added: one for each kink, or a skew part
    cancellation: float = 1.0  # the size of these terms, or of |γ|, over that of the sum
    outline: Callable[[Array], Array] = np.ones_like  # roughly the whole sum's profile, by r
    weight: Callable[[Array, Array], Array] = lambda x, y: np.ones(x.shape[1])  # as compiled
    bulk: float = 0.0  # a weight that is smaller needs only the absolute accuracy of this
    skew: bool = False  # whether γ(y, x) = -γ(x, y)
    extends: bool = True  # whether its formula goes on smoothly beyond the horizon
    fingerprint: bytes = b""  # changes when the kernel does
    own_check: Callable[[], None] = lambda: None  # of this term

    def check(self) -> None:
        """Raise what compiled code could not."""
        for term in (self, *self.inner):
            term.own_check()

    @property
    def terms(self) -> tuple["Gamma", ...]:
        """The kernels that add up to this one, the one of the longest range first."""
        return self._replace(inner=()), *self.inner

    @property
    def reach(self) -> float:
        """The distance beyond which pairs are left out."""
        return min(self.horizon, self.fade)

    @property
    def edge(self) -> float:
        """The horizon, unless γ has faded before it."""
        return self.horizon if self.horizon <= self.fade else math.inf

    @property
    def declines(self) -> bool:
        """Whether γ is radial, and falls at least as fast as its power of the distance."""
        values = self.outline(np.geomspace(2.0**-30, 1.0, 121))
        return self.profile is not None and all(values <= 1.05 * np.minimum.accumulate(values))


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
