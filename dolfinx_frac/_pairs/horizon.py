"""The range of the kernel, as the choice of rules sees it: unlimited, or up to a horizon."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from dolfinx_frac._pairs.pieces import Shape, across, corner
from dolfinx_frac._runtime.jit import inlined, internal, signed
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.geometry import Triple, dot, load_triple, minus
from dolfinx_frac._simd.lanes import Array, Vector, spread


class Cut(NamedTuple):
    """What the range does to a piece."""

    beyond: bool  # nothing of it is in range
    crosses: bool  # not all of it is
    degree: int  # that the kinks of the integrand call for


class Range(Protocol):
    """It is implemented as a `part`."""

    @property
    def radius(self) -> float:
        """The distance beyond which γ is zero."""

    def covers(self, cell: Array, origin: Triple, columns: Array, dim: int) -> Vector:
        """Return 1 for the lanes whose corners ``columns`` are all in range of all of a cell's."""

    def examine(self, shape: Shape, link: Triple, size: float, share: float, touching: bool) -> Cut:
        """Judge a piece, given its shortest link, its longest edge and its share of the pair."""

    def aim_chords(self, shape: Shape, vertices: Array) -> int:
        """Renumber the vertices of a cut piece for `chords`; return the side to split them on."""


@part
class Unlimited(NamedTuple):
    """A `Range`."""

    radius: float = math.inf

    @inlined
    def covers(self, cell: Array, origin: Triple, columns: Array, dim: int) -> Vector:
        return 1.0

    @inlined
    def examine(self, shape: Shape, link: Triple, size: float, share: float, touching: bool) -> Cut:
        return Cut(False, False, 0)

    @inlined
    def aim_chords(self, shape: Shape, vertices: Array) -> int:
        return 0


@part
class Horizon(NamedTuple):
    """A `Range`. A piece that it cuts needs the degree (scale · share)^power + excess."""

    radius: float
    scale: float
    power: float
    excess: int

    @inlined
    def covers(self, cell: Array, origin: Triple, columns: Array, dim: int) -> Vector:
        span = spread(columns, 0.0)
        for i in range(dim + 1):
            x = minus((cell[i, 0], cell[i, 1], cell[i, 2]), origin)
            for j in range(dim + 1):
                z = minus(x, load_triple(columns, j, 0))
                span = max(span, dot(z, z))
        return span < self.radius**2

    @inlined
    def examine(self, shape: Shape, link: Triple, size: float, share: float, touching: bool) -> Cut:
        low, high = np.inf, 0.0
        for i in range(shape.dims[0] + 1):
            for j in range(shape.dims[1] + 1):
                z = across(shape, i, j)
                low, high = min(low, dot(z, link)), max(high, dot(z, z))
        outside, crosses = low >= self.radius * np.sqrt(dot(link, link)), high > self.radius**2
        degree = 0
        if crosses and not outside:  # the integrand is not smooth, and needs many points
            share = share**0.7 * min(size / self.radius, 3.0) ** 2 * (3.0 if touching else 1.0)
            degree = int((self.scale * share) ** self.power) + self.excess
        # A piece of a Duffy map also stands for closer points, at smaller t.
        return Cut(outside and not touching, crosses, degree)

    @inlined
    def aim_chords(self, shape: Shape, vertices: Array) -> int:
        first, second = _aim(shape, 0, vertices[0]), _aim(shape, 1, vertices[1])
        return signed(second > first)


@internal
def _aim(shape: Shape, side: int, vertices: Array) -> float:
    """Renumber a side so that its edge from first to last vertex points most nearly at the other.

    Returns how far that edge reaches in this direction, squared, or 0 for a point.
    """
    axis, dim = (0.0, 0.0, 0.0), shape.dims[side]
    for i in range(shape.dims[0] + 1):
        for j in range(shape.dims[1] + 1):
            axis = minus(axis, across(shape, i, j))
    best, reach, first, last = -1.0, 0.0, 0, dim
    for j in range(dim + 1):
        for i in range(j):
            edge = minus(corner(shape, side, i), corner(shape, side, j))
            along = dot(edge, axis) ** 2
            if along / dot(edge, edge) > best:
                best, reach, first, last = along / dot(edge, edge), along + 1e-300, i, j
    for v in range(4):
        vertices[0, v], vertices[first, v] = vertices[first, v], vertices[0, v]
        vertices[dim, v], vertices[last, v] = vertices[last, v], vertices[dim, v]
    return reach
