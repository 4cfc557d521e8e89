"""Fits the data by a polynomial on each tile, and bisects the tiles where that costs accuracy.

The fit is an L² projection, so its error meets only what polynomials miss of the kernel. To that
comes the error of the rule that takes the moments, which is what a jump in the data shows.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_frac._elements.element import Element
from dolfinx_frac._quadrature.simplex import simplex_rule
from dolfinx_frac._runtime.collective import reduced, together
from dolfinx_frac._tiles.influence import Influence
from dolfinx_frac._tiles.tiles import Tiles, joined, rows_of

type Data = Callable[[np.ndarray], np.ndarray]  # points (n, d) to real (n, columns); the last is 1

FAR_DEGREE = (15, 10, 8)  # by dimension: of the rules for the moments, and for distant tiles
_PROBE_STEPS, _INSET = (1, 8, 4), 1e-4  # by dimension: along an edge; and their way inside
_SAFETY = 3.0  # on the root of the errors' sum of squares
_SPARE_TILES = 30_000  # for all ranks, beyond as many as there are at first
_ROUNDS = 150
_BATCH = 4096
_NEGLIGIBLE = 1e-6  # of tol: the share of a tile that is dropped


class Fit(NamedTuple):
    """The data on some tiles. Weights, sizes and errors are in units of `Influence`."""

    values: np.ndarray  # (n, columns, basis functions)
    weight: np.ndarray  # of the constant 1
    size: np.ndarray  # of the data's absolute value
    faint: np.ndarray  # the part of that where the kernel has all but faded
    error: np.ndarray
    variation: np.ndarray  # of the profile's logarithm
    spacing: np.ndarray  # the size of the nearest facet


class Sampler:
    """Fits data with an element's basis."""

    def __init__(self, data: Data, element: Element, influence: Influence, tail: float) -> None:
        """``tail`` is the weight of all shells from the outermost on, over its own."""
        self._data, self._influence, self._tail = data, influence, tail
        dim, self._degree = element.dim, element.degree
        self._far_degree = FAR_DEGREE[dim - 1]
        (fine, w), (coarse, v) = (simplex_rule(dim, self._far_degree - k) for k in (0, 3))
        probes = _probes(dim)
        points = np.concatenate([fine, coarse, probes])
        self._points, self._basis = points[:, : dim + 1], element.values(points)
        self._mean = np.pad(w / w.sum(), (0, len(points) - len(w)))
        self._check = self._mean - np.pad(v / v.sum(), (len(w), len(probes)))
        weighted = self._basis.T * self._mean
        self._projection = np.linalg.solve(weighted @ self._basis, weighted)

    def values(self, tiles: Tiles) -> np.ndarray:
        """Return `Fit.values`."""
        return np.concatenate([self._sample(part) @ self._projection.T for part in _batches(tiles)])

    def fit(self, tiles: Tiles) -> Fit:
        """Return the whole fit."""
        return joined(*map(self._fit, _batches(tiles)))

    def _sample(self, tiles: Tiles) -> np.ndarray:
        points = self._points @ tiles.corners
        values = self._data(points.reshape(-1, points.shape[2]))
        return values.reshape(*points.shape[:2], values.shape[1]).transpose(0, 2, 1)

    def _fit(self, tiles: Tiles) -> Fit:
        influence, samples, order = self._influence, self._sample(tiles), self._degree + 1
        values, diameter = samples @ self._projection.T, tiles.longest_edge()[1]
        corners, spacing = influence.nearest(tiles.corners)
        distance, nearest = corners @ self._points.T, corners.min(axis=1)
        volume = tiles.volume() * np.where(tiles.outermost, self._tail, 1.0)
        weights = volume[:, None] * influence.weight(distance) * self._mean
        sizes = weights * np.abs(samples[:, :-1]).max(axis=1)

        # What polynomials miss of the kernel: by the Bernstein ellipse, and by Taylor's series.
        ratio = np.maximum(corners.mean(axis=1) / diameter - 0.3, 0.15)
        variation = influence.variation(nearest, nearest + diameter)
        slope, rule = np.minimum(variation / 4, 4.0), self._far_degree - self._degree
        missed = (2 * ratio + np.hypot(2 * ratio, 1)) ** -order + slope**order / math.factorial(
            order
        )
        missed = np.minimum(missed + influence.kinks(nearest, diameter), 1.0)
        misfit = np.abs(samples - values @ self._basis.T)[:, :-1].max(axis=(1, 2)) / 10
        error = misfit * missed + np.abs(samples[:, :-1] @ self._check).max(axis=1)
        weight, size = weights.sum(axis=1), sizes.sum(axis=1)
        apart = tiles.names.max(axis=1) < 0  # else the cells' own rules follow the profile
        error = weight * error + apart * size * slope**rule / math.factorial(rule)
        faint = (sizes * (distance > influence.faint)).sum(axis=1)
        return Fit(values, weight, size, faint, error, variation, spacing.max(axis=1))


def _probes(dim: int) -> np.ndarray:
    """Return barycentric points just inside a tile's faces, for a jump that the rules miss."""
    steps = _PROBE_STEPS[dim - 1]
    lattice = np.indices([steps + 1] * (dim + 1)).reshape(dim + 1, -1).T
    lattice = lattice[(lattice.sum(axis=1) == steps) & (lattice.min(axis=1) == 0)] / steps
    return np.pad(lattice + _INSET * (1 / (dim + 1) - lattice), ((0, 0), (0, 3 - dim)))


def _batches(tiles: Tiles) -> list[Tiles]:
    rows = np.arange(len(tiles.names))
    return [rows_of(tiles, part) for part in np.array_split(rows, len(rows) // _BATCH + 1)]


def adapt(comm: MPI.Comm, tiles: Tiles, sampler: Sampler, tol: float) -> tuple[Tiles, Fit, float]:
    """Bisect this rank's tiles; return them, their fit, and its relative error. Collective."""
    with together(comm):
        fit = sampler.fit(tiles)
    budget = 2 * comm.allreduce(len(tiles.names)) + _SPARE_TILES
    for rounds_left in range(_ROUNDS, -1, -1):
        size, weight, count = reduced(comm, [fit.size.sum(), fit.weight.sum(), len(fit.size)])
        edge, errors = tiles.longest_edge()[0], _SAFETY * fit.error / (size or 1.0)
        # An edge of the mesh must stay whole.
        open_ = errors * (np.take_along_axis(tiles.names, edge, axis=1).min(axis=1) < 0)
        total, squares, cubes = reduced(comm, [errors @ errors, open_ @ open_, open_**2 @ open_])
        if squares <= max((tol / 2) ** 2, total / 10) or count > budget or not rounds_left:
            break
        marked = open_ >= cubes / squares / 3
        parts = rows_of(tiles, marked).split(edge[marked])
        with together(comm):
            fit = joined(rows_of(fit, ~marked), sampler.fit(parts))
        tiles = joined(rows_of(tiles, ~marked), parts)
    kept = fit.size / (size or 1.0) + fit.weight / weight > _NEGLIGIBLE * tol
    kept |= tiles.outermost | (tiles.names.max(axis=1) >= 0)
    return rows_of(tiles, kept), rows_of(fit, kept), math.sqrt(total)
