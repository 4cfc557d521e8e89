"""Evaluates the data on simplices, and remembers enough to tell later whether they have changed."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_frac._quadrature.simplex import simplex_rule
from dolfinx_frac._tiles.tiles import Tiles

type Data = Callable[[np.ndarray], np.ndarray]  # points (d, n) to real values (columns, n)

FAR_DEGREE = (15, 10, 8)  # by dimension: of the rules for the moments, and for distant tiles
_TREND_DEGREE = (6, 5, 4)  # by dimension: as high as leaves the samples many ways to disagree
_PROBE_STEPS = (1, 8, 4)  # by dimension: along an edge
_INSET = (1e-6, 1e-5, 1e-4)  # by dimension: keeps samples off the mesh, and off a jump on a face
_DENSE_LEVELS = (0, 4, 4)  # by dimension: of bisection, for the rule on rough data
_BATCH = 1 << 15  # points in a call of the data
_ROUNDING = 1e-13


class Stencil(NamedTuple):
    """Points at which a simplex is sampled."""

    points: np.ndarray  # (m, d + 1) barycentric
    trend: np.ndarray  # (m, terms) `trend_basis` there
    key: np.ndarray  # (m,) random weights, for a checksum


def trend_basis(points: np.ndarray) -> np.ndarray:
    """Return a basis of the polynomials that smooth data follow, at barycentric points."""
    dim = points.shape[1] - 1
    factors = itertools.combinations_with_replacement(range(dim + 1), _TREND_DEGREE[dim - 1])
    columns = np.array(list(factors)).T
    return functools.reduce(np.multiply, (points[:, column] for column in columns))


def _stencil(points: np.ndarray) -> Stencil:
    return Stencil(points, trend_basis(points), np.random.default_rng(0).uniform(1, 2, len(points)))


def _lattice(dim: int, steps: int) -> np.ndarray:
    """Return evenly spaced barycentric points, the outer ones just inside the faces."""
    last = np.indices([steps + 1] * dim).reshape(dim, -1).T
    last = last[last.sum(axis=1) <= steps]
    points = np.column_stack([steps - last.sum(axis=1), last]) / steps
    return points + _INSET[dim - 1] * (1 / (dim + 1) - points)


@functools.cache
def lattice_stencil(dim: int, steps: int) -> Stencil:
    """Return the lattice with so many steps along an edge."""
    return _stencil(_lattice(dim, steps))


@functools.cache
def moment_stencil(dim: int) -> Stencil:
    """Return the rule's points, and then probes on the faces, which no straight jump can evade."""
    rule = moment_rule(dim, False)[0].points
    probes = _lattice(dim, _PROBE_STEPS[dim - 1])
    on_face = probes.min(axis=1) < _INSET[dim - 1]
    return _stencil(np.concatenate([rule, probes[on_face]]))


@functools.cache
def moment_rule(dim: int, dense: bool) -> tuple[Stencil, np.ndarray]:
    """Return a rule with weights that add up to 1. A dense one repeats it on uneven parts."""
    points, weights = simplex_rule(dim, FAR_DEGREE[dim - 1])
    parts = Tiles(np.eye(dim + 1)[None], np.full((1, dim + 1), -1), np.zeros(1, bool))
    rng = np.random.default_rng(0)
    for _ in range(_DENSE_LEVELS[dim - 1] * dense):
        parts = parts.split(parts.longest_edge()[0], rng.uniform(0.45, 0.55, len(parts.names)))
    weights = np.outer(np.abs(np.linalg.det(parts.corners)), weights).ravel()
    points = (points[:, : dim + 1] @ parts.corners).reshape(-1, dim + 1)
    return _stencil(points), weights / weights.sum()


class Sampler:
    """The data, and a record of their samples.

    Attributes:
        height: The largest absolute value so far, on this rank.
        recording: Whether `changed` is to repeat the samples that are taken from now on.
    """

    def __init__(self, data: Data) -> None:
        self._data = data
        self._record: list[tuple[np.ndarray, Stencil, np.ndarray]] = []
        self.height = 0.0
        self.recording = True

    def at(self, corners: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the values (simplices, columns, points) at barycentric points, unrecorded."""
        count, vertices, dim = corners.shape
        x = corners.transpose(2, 0, 1).reshape(-1, vertices) @ points.T
        values = self._data(x.reshape(dim, -1))
        return values.reshape(len(values), count, len(points)).transpose(1, 0, 2)

    def batches(self, corners: np.ndarray, stencil: Stencil) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield some of the simplices at a time, with their values. There is always one batch."""
        for part in batches_of(len(corners), len(stencil.points)):
            values = self.at(corners[part], stencil.points)
            self.height = max(self.height, values.max(initial=0), -values.min(initial=0))
            if self.recording:
                self._record.append((corners[part], stencil, values @ stencil.key))
            yield part, values

    def changed(self) -> bool:
        """Tell whether the data have another value at any recorded sample."""
        for corners, stencil, checksum in self._record:
            values = self.at(corners, stencil.points)
            change = np.abs(values @ stencil.key - checksum)
            if change.any() and np.any(change > _ROUNDING * np.abs(values) @ stencil.key):
                return True
        return False


def batches_of(count: int, points: int) -> list[slice]:
    """Divide simplices with so many points each into batches that fit the processor's cache."""
    step = max(_BATCH // points, 1)
    return [slice(start, start + step) for start in range(0, max(count, 1), step)]


def products(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return ``values @ matrix`` for values (simplices, columns, m), in one product."""
    flat = values.reshape(-1, len(matrix)) @ matrix
    return flat.reshape(*values.shape[:2], matrix.shape[1])
