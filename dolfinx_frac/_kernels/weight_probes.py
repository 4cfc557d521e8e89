"""Checks the user's weight a(x, y), and finds out how large it is, where it ends, how it varies."""

import hashlib
import math
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from dolfinx_frac._kernels.kernel import Domain
from dolfinx_frac._kernels.resolution import equivalent_rate
from dolfinx_frac._runtime.callables import one_per_point
from dolfinx_frac._runtime.collective import extent, reduced, together, warn
from dolfinx_frac._simd.lanes import Array

type WeightFunction = Callable[[Array, Array], ArrayLike]

_ANCHORS = 8  # cells that each rank offers as far partners
ROUNDING = 1e-4  # of the typical weight: a negative value that is taken for zero
_KEPT = 10_000  # pairs on which a compiled formula is verified
_SEGMENTS = 400  # at least this many are sampled for each size of cell
_DEGREE = 14  # of the interpolant on a segment
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_APPROACHED, _DIRECTIONS = 1000, 4  # cells whose centres are approached, and from how many sides
_APPROACH = 1e-3  # the length of an approach, in cell diameters
_FLOOR = 0.03  # of a(x, x): the variation of smaller values is measured against this


class Weight(NamedTuple):
    """The user's callable, on points (3, n) of the scaled mesh."""

    function: WeightFunction
    domain: Domain
    horizon: float
    name: str = "weight"  # of the user's argument

    @property
    def reach(self) -> float:
        """The distance, in the user's unit, within which a value must be valid."""
        return self.horizon * self.domain.length * (1 - 1e-5)

    def at(self, x: Array, y: Array) -> Array:
        """Return a(x, y), given the user's coordinates."""
        with np.errstate(all="ignore"):  # it is also called where its values don't count
            values = self.function(x, y)
        if type(values) is np.ndarray and values.shape == x.shape[1:] and values.dtype == x.dtype:
            return values
        return one_per_point(values, x.shape[1], self.name)

    def checked(self, values: Array, x: Array, y: Array, typical: float) -> Array:
        """Return what `at` gave, which must be finite and of an allowed sign within the horizon."""
        valid = np.isfinite(values) & ((values >= 0) | self.domain.signed)
        if valid.all():
            return values
        for i in np.flatnonzero(~valid & self.domain.signed)[:1]:
            raise ValueError(
                f"The kernel must be finite, but it is {values[i]:g} at x = {x[:, i]}, "
                f"y = {y[:, i]}. For one that is singular at x = y, use a RadialKernel."
            )
        counts = np.linalg.norm(x - y, axis=0) < self.reach
        for i in np.flatnonzero(counts & ~valid & ~(abs(values) <= ROUNDING * typical))[:1]:
            raise ValueError(
                f"weight must be finite and positive or zero, but it is {values[i]:g} at "
                f"x = {x[:, i]}, y = {y[:, i]}. To cut the kernel off, use horizon=; the weight's "
                "values beyond it don't count."
            )
        return np.where(valid, values, 0.0)

    def on_mesh(self, x: Array, y: Array, typical: float) -> Array:
        """Return a(x, y), checked."""
        x, y = self.domain.physical(x), self.domain.physical(y)
        return self.checked(self.at(x.copy(), y.copy()), x, y, typical)

    def anywhere(self, x: Array, y: Array) -> Array:
        """Return a(x, y) with x moved into the mesh's box, or NaN where it is not a weight."""
        x = np.clip(x, *self.domain.box[:, :, None])
        values = self.at(self.domain.physical(x), self.domain.physical(y))
        return np.where((values >= 0) & (values < np.inf), values, np.nan)

    def describe(self, x: Array, y: Array, i: int | np.integer) -> str:
        """Name pair i for a message."""
        return f"x = {self.domain.physical(x)[:, i]}, y = {self.domain.physical(y)[:, i]}"


class Probes(NamedTuple):
    """What samples tell of a weight."""

    typical: float  # the largest value
    horizon: float  # the kernel's, or the distance at which the weight ends if that is less
    variation: Array  # as in Gamma
    digest: bytes  # of the samples
    pairs: tuple[Array, Array]  # some near, far and coincident ones, in the user's coordinates


def probe_weight(weight: Weight) -> Probes:
    """Sample the weight from each cell to points near and far. Collective."""
    domain = weight.domain
    x, y = pairs_on_mesh(domain)
    with together(domain.comm):
        largest = np.nan_to_num(weight.anywhere(x, y)[_within(x, y, weight.horizon)])
        largest = np.append(largest, np.nan_to_num(weight.anywhere(*_close_pairs(weight))))
    typical = extent(domain.comm, largest)[1]
    with together(domain.comm):
        values = _symmetric_values(weight, x, y, typical)
        if not typical > 0:
            raise ValueError(
                "weight is zero wherever it was sampled; it must be positive somewhere."
            )
    horizon = min(weight.horizon, _support(weight, x, y, values, typical))
    _check_limit(weight._replace(horizon=horizon), typical)
    variation = _variation(weight._replace(horizon=horizon))
    kept = np.random.default_rng(0).integers(x.shape[1] or 1, size=min(x.shape[1], _KEPT))
    pairs = domain.physical(x[:, np.tile(kept, 2)]), domain.physical(np.c_[y[:, kept], x[:, kept]])
    return Probes(typical, horizon, variation, hashlib.sha1(values.tobytes()).digest(), pairs)


def _within(x: Array, y: Array, horizon: float) -> Array:
    return np.linalg.norm(x - y, axis=0) < horizon


def _centres(domain: Domain) -> Array:
    return domain.corners[:, : domain.dim + 1].mean(axis=1)


def pairs_on_mesh(domain: Domain) -> tuple[Array, Array]:
    """Pair a point near each vertex of each cell with one in that cell, and three in others."""
    centres, n = _centres(domain), len(domain.corners)
    anchors = np.concatenate(domain.comm.allgather(centres[:: n // _ANCHORS + 1]))
    x = 0.9 * domain.corners[:, : domain.dim + 1] + 0.1 * centres[:, None]
    shuffled = centres[np.random.default_rng(0).permutation(n)]
    y = np.stack([centres, np.roll(centres, 1, 0), shuffled, anchors[np.arange(n) % len(anchors)]])
    first, second = np.broadcast_arrays(x[None], y[:, :, None])
    return first.reshape(-1, 3).T.copy(), second.reshape(-1, 3).T.copy()


def _close_pairs(weight: Weight) -> tuple[Array, Array]:
    """Pair each cell's centre with a point so close that no weight has died out there."""
    domain, centres = weight.domain, _centres(weight.domain)
    step = 1e-3 * np.minimum(weight.horizon / domain.diameter, 1)[:, None]
    return centres.T, (centres + step * (domain.corners[:, 0] - centres)).T


def _symmetric_values(weight: Weight, x: Array, y: Array, typical: float) -> Array:
    """Return a(x, y) within the horizon, having compared it with a(y, x)."""
    inside = _within(x, y, weight.horizon)
    forth, back = (weight.on_mesh(*pair, typical) * inside for pair in ((x, y), (y, x)))
    for i in np.flatnonzero(np.abs(forth - back) > 1e-7 * forth + 1e-13 * typical)[:1]:
        raise ValueError(
            f"weight must be symmetric, but a(x, y) = {forth[i]:.9g} and a(y, x) = {back[i]:.9g} "
            f"at {weight.describe(x, y, i)}. Use (a(x, y) + a(y, x)) / 2."
        )
    return forth


def _support(weight: Weight, x: Array, y: Array, values: Array, typical: float) -> float:
    """Return the distance at which the weight is cut off, if it is the same everywhere.

    Such a weight has a kink or a jump there, which only the rules for a horizon can integrate.
    """
    comm, distance = weight.domain.comm, np.linalg.norm(x - y, axis=0)
    ended = np.flatnonzero((values == 0) & (distance < weight.horizon))
    ended = ended[:: len(ended) // _SEGMENTS + 1]
    start, chord = x[:, ended], y[:, ended] - x[:, ended]
    low, high = np.zeros(len(ended)), np.ones(len(ended))
    with together(comm):
        for _ in range(45 if len(ended) else 0):
            middle = (low + high) / 2
            alive = weight.anywhere(start + middle * chord, start) > 0
            low, high = np.where(alive, middle, low), np.where(alive, high, middle)
        inner = weight.anywhere(start + 0.9 * low * chord, start) if len(ended) else low
    abrupt = inner > 1e-3 * weight.domain.tol * typical  # and not a value that underflows
    least, most = extent(comm, (high * distance[ended])[abrupt])
    revives = extent(comm, distance[values > 0])[1] > most
    return most if math.isclose(least, most, rel_tol=1e-8) and not revives else math.inf


def _limits(weight: Weight, rays: "_Rays", length: Array) -> Array:
    """Extrapolate a(x, y) to x = y, from points x on the first stretch of each ray."""
    nodes = np.linspace(0.2, 1.0, 5)
    at_zero = np.linalg.inv(np.vander(nodes, increasing=True))[0]
    distance = nodes[:, None] * length
    return at_zero @ weight.anywhere(rays.at(distance), rays.at(0 * distance)).reshape(5, -1)


def _check_limit(weight: Weight, typical: float) -> None:
    """Refuse a weight whose limit as y -> x depends on the direction, and warn if it has none.

    The rules for touching cells take a(x, x) for that limit. Collective.
    """
    domain = weight.domain
    count = len(domain.diameter)
    cells = np.repeat(np.arange(0, count, count // _APPROACHED + 1), _DIRECTIONS)
    rays = _rays(domain, cells, np.random.default_rng(0))
    length = _APPROACH * np.minimum(domain.diameter[cells], weight.horizon)
    length = np.minimum(length, rays.room)
    missed = np.zeros(1)
    with together(domain.comm):
        if count:
            far, close = (
                _limits(weight, rays, share * length).reshape(-1, _DIRECTIONS) for share in (1, 0.1)
            )
            allowed = domain.tol / 4 * np.maximum(np.abs(close).max(axis=1), _FLOOR * typical)
            spread = np.ptp(close, axis=1)
            # A weight like |x - y|^(1/2) in some direction has a limit, if a slow one.
            for i in np.flatnonzero((spread > allowed) & (spread > np.ptp(far, axis=1) / 2))[:1]:
                x = domain.physical(rays.start[[i * _DIRECTIONS]].T).ravel()
                raise NotImplementedError(
                    f"weight depends on the direction of y - x, and has no limit as y -> x: at "
                    f"x = {x} it tends to values from {close[i].min():.6g} to "
                    f"{close[i].max():.6g}. A weight must be smooth at x = y. For a distance "
                    "|A (x - y)| with a constant matrix A, map the mesh by A, and multiply kappa "
                    "by 1 / det(A)^2."
                )
            centres = rays.start[::_DIRECTIONS].T
            misses = np.abs(far - weight.anywhere(centres, centres)[:, None]).max(axis=1)
            missed = np.nan_to_num(misses / allowed)
    message = (
        "The weight has a kink or a jump at x = y, or changes there on a scale far below the "
        f"cells, so tol = {domain.tol:g} may be missed. Give a factor that depends on the distance "
        "alone as profile=, and make the rest smooth."
    )
    warn(domain.comm, message if missed.max() > 1 else None)


def _variation(weight: Weight) -> Array:
    """Return for each cell the v for which exp(v t) is as hard to integrate as the weight.

    It is the worst that any cell of the same size meets, as one point crosses a cell, or as two
    close ones cross it together, which they do in a Duffy map.
    """
    domain, rng = weight.domain, np.random.default_rng(0)
    size = np.floor(-2 * np.log2(domain.diameter)).astype(int)
    worst = np.zeros((2, int(extent(domain.comm, size)[1]) + 1))
    with together(domain.comm):
        for k in np.unique(size):
            cells = np.flatnonzero(size == k)
            cells = np.tile(cells, max(2, _SEGMENTS // len(cells)))
            for chunk in np.array_split(cells, len(cells) // 20_000 + 1):
                rays, diameter = _rays(domain, chunk, rng), 2.0 ** (-k / 2)
                apart = _moving_apart(weight, rays, diameter, rng)
                abreast = _moving_together(weight, rays, diameter, rng)
                worst[:, k] = np.max([worst[:, k], apart, abreast], axis=0)
    variation, roughness = reduced(domain.comm, worst, MPI.MAX)
    message = (
        "The weight has a kink or a jump, or changes too much across a cell, so "
        f"tol = {domain.tol:g} may be missed. To cut the kernel off at a distance, use horizon=. "
        "Otherwise smooth the weight, or refine the mesh until it resolves it."
    )
    warn(domain.comm, message if roughness.max() > domain.tol else None)
    return variation[size]


class _Rays(NamedTuple):
    """From the centres of n cells to the wall of the mesh's box."""

    start: Array  # (n, 3)
    direction: Array  # (n, 3)
    room: Array  # (n,) their lengths

    def at(self, distance: Array) -> Array:
        """Return the points (3, m n) at distances (m, n)."""
        return (self.start + distance[:, :, None] * self.direction).reshape(-1, 3).T


def _rays(domain: Domain, cells: Array, rng: np.random.Generator) -> _Rays:
    start = _centres(domain)[cells]
    edges = domain.corners[cells, 1 : domain.dim + 1] - domain.corners[cells, :1]
    direction = np.einsum("ne,nec->nc", rng.normal(size=edges.shape[:2]), edges)
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    wall = np.where(direction > 0, domain.box[1], domain.box[0]) - start
    room = np.divide(wall, direction, out=np.full(wall.shape, np.inf), where=abs(direction) > 1e-9)
    return _Rays(start, direction, room.min(axis=1))


def _moving_apart(
    weight: Weight, rays: _Rays, diameter: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Return what `_resolution` does, for x crossing a cell while y stays at the ray's start."""
    room = np.minimum(rays.room, weight.horizon)
    length = np.minimum(2 * diameter, room)  # the distance changes this much over two cells
    # A third of the segments start at the cell, and the others at any distance.
    spread = np.where(np.arange(len(room)) % 3, rng.uniform(size=len(room)), 0.0)
    start = length * ((room / length) ** spread - 1)
    x = np.vstack([start + length * (_NODES[:, None] + 1) / 2, 1e-3 * length])
    variation, roughness = _resolution(weight, rays, x, 0 * x)
    return variation * min(diameter / length.max(), 1), roughness


def _moving_together(
    weight: Weight, rays: _Rays, diameter: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Return what `_resolution` does, for x and y crossing a cell at a fixed distance."""
    gap = np.minimum(rays.room / 4, min(diameter, weight.horizon))
    gap *= rng.uniform(0.1, 0.9, len(gap))
    y = np.minimum(diameter, rays.room - gap) * (_NODES[:, None] + 1) / 2
    return _resolution(weight, rays, np.vstack([y + gap, 1e-3 * gap]), np.vstack([y, 0 * gap]))


def _resolution(weight: Weight, rays: _Rays, x: Array, y: Array) -> tuple[float, float]:
    """Return the greatest variation on a segment, and what no polynomial fits.

    ``x`` and ``y`` are distances along the rays: a row for each node, then one for a close pair.
    """
    values = weight.anywhere(rays.at(x), rays.at(y)).reshape(x.shape)
    values = values[:, np.isfinite(values).all(axis=0)]  # a segment may leave the mesh
    scale = np.maximum(values[:-1].max(axis=0), _FLOOR * values[-1]) + 1e-300
    modes = np.linalg.solve(chebyshev.chebvander(_NODES, _DEGREE), values[:-1] / scale)
    modes = np.abs(modes).max(axis=1, initial=0)
    return equivalent_rate(modes, weight.domain.tol), modes[-2:].max()
