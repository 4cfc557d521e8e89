"""Chooses the patches that serve as tiles, each with one polynomial in place of the data.

That is an L² projection, so its error meets only what polynomials miss of the kernel. A jump needs
no small tiles, then: only ones that are small beside their distance from the mesh.
"""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_frac._runtime.collective import reduced, together
from dolfinx_frac._tiles.patches import TILED, Patches
from dolfinx_frac._tiles.resolving import SAFETY, Resolver, combined, largest, totals
from dolfinx_frac._tiles.sampling import FAR_DEGREE
from dolfinx_frac._tiles.tiles import Tiles, rows_of

_SHARE = 0.5  # of tol
_SMOOTH = 0.2  # the part of a smooth misfit that meets the kernel's
_ALIKE = (1.0, 2.0, 4.0)  # by dimension: for radial data, all tiles of a shell err with one sign
_SPARE_TILES = 30_000  # for all ranks, beyond as many as there are at first
_ROUNDS = 150
_NEGLIGIBLE = 1e-6  # of tol: the share of a tile that is dropped


class Fit(NamedTuple):
    """The data on some tiles."""

    values: np.ndarray  # (n, columns, basis functions); the last column is the constant 1
    weight: np.ndarray  # the influence of that constant
    size: np.ndarray  # that of the data's absolute value
    faint: np.ndarray  # the part of that from where the kernel has all but faded
    distance: np.ndarray  # from the mesh
    error: np.ndarray  # relative to the whole load
    variation: np.ndarray  # of the profile's logarithm
    spacing: np.ndarray  # the size of the nearest facet


def choose_tiles(
    comm: MPI.Comm, patches: Patches, resolver: Resolver, tol: float
) -> tuple[Tiles, Fit]:
    """Go down from the roots until the fit is close enough. Collective."""
    rows = np.flatnonzero((patches.shape.depth == 0) & (patches.shape.block == TILED))
    budget = 2 * comm.allreduce(len(rows)) + _SPARE_TILES
    for _ in range(2):  # under a steep profile, new leaves correct the data's size
        rows = _descend(comm, patches, rows, tol, budget)
        resolver.refine()
    rough = patches.gather()
    size, weight, _ = totals(comm, patches)
    content = patches.content
    shares = content.size[rows] / (size or 1.0) + content.weight[rows] / weight
    rows = rows[(shares > _NEGLIGIBLE * tol) | (patches.shape.names[rows].max(axis=1) >= 0)]

    shape = rows_of(patches.shape, rows)
    nearest = shape.distance.min(axis=1)
    fit = Fit(
        values=np.pad(content.values[rows], ((0, 0), (0, 1), (0, 0)), constant_values=1.0),
        weight=content.weight[rows],
        size=content.size[rows],
        faint=content.faint[rows],
        distance=shape.distance.mean(axis=1),
        error=_errors(patches, rows, rough[rows]) / (size or 1.0),
        variation=patches.influence.variation(nearest, nearest + shape.diameter),
        spacing=shape.spacing.max(axis=1),
    )
    return shape.tiles(), fit


def _descend(
    comm: MPI.Comm, patches: Patches, rows: np.ndarray, tol: float, budget: int
) -> np.ndarray:
    """Replace the tiles with the largest errors by their children, again and again."""
    rough = patches.gather()
    errors = _errors(patches, rows, rough[rows])
    divisible = _divisible(patches, rows, rough[rows])
    for _ in range(_ROUNDS):
        size = totals(comm, patches).size or 1.0
        open_ = errors * divisible / size
        goal = max(_SHARE * tol, combined(comm, errors / size, patches.dim) / 3)
        if combined(comm, open_, patches.dim) <= goal or reduced(comm, len(rows)) > budget:
            break
        marked = largest(comm, open_)
        parents = rows[marked]
        with together(comm):
            new = patches.split(parents[patches.shape.children[parents, 0] < 0])
        rough = np.append(rough, patches.rough(new))
        children = patches.shape.children[parents].ravel()
        rows = np.append(rows[~marked], children)
        errors = np.append(errors[~marked], _errors(patches, children, rough[children]))
        divisible = np.append(divisible[~marked], _divisible(patches, children, rough[children]))
    return rows


def _divisible(patches: Patches, rows: np.ndarray, rough: np.ndarray) -> np.ndarray:
    """Tell which tiles may be split. An edge of the mesh must stay whole.

    To cut beside the longest edge makes flat tiles, which are dear: only rough data are worth it.
    """
    tiles = rows_of(patches.shape, rows).tiles()
    longest_is_free = (
        np.take_along_axis(tiles.names, tiles.longest_edge()[0], axis=1).min(axis=1) < 0
    )
    return patches.next_edge(rows)[1] & (rough | longest_is_free)


def _errors(patches: Patches, rows: np.ndarray, rough: np.ndarray) -> np.ndarray:
    """Return what it costs to take these patches as tiles, in units of `Influence`."""
    influence, content = patches.influence, patches.content
    shape = rows_of(patches.shape, rows)
    order = patches.element.degree + 1
    nearest = shape.distance.min(axis=1)

    # What polynomials miss of the kernel. The terms of the power's series fall as its Bernstein
    # ellipse says, and grow with the order of the pole. The profile's are Taylor's.
    ratio = np.maximum(shape.distance.mean(axis=1) / shape.diameter - 0.3, 0.15)
    pole = patches.dim + max(influence.law.sigma[1], 0.0)
    growth = math.prod((pole + k) / (1 + k) for k in range(order)) ** (1 / order)
    of_power = growth / (2 * ratio + np.hypot(2 * ratio, 1))
    slope = np.minimum(influence.variation(nearest, nearest + shape.diameter) / 4, 4.0)
    of_profile = slope / math.factorial(order) ** (1 / order)
    missed = (of_power + of_profile) ** order + influence.kinks(nearest, shape.diameter)
    missed = np.minimum(missed, 1.0)

    # Rough data may sit just where that is largest.
    worst = content.peak[rows] * patches.exposure(rows)
    alike = np.where(nearest > influence.radius, _ALIKE[patches.dim - 1], 1.0)
    weight = np.where(rough, worst, _SMOOTH * alike * content.weight[rows])

    rule = FAR_DEGREE[patches.dim - 1] - patches.element.degree
    apart = shape.names.max(axis=1) < 0  # else the cells' own rules follow the profile
    of_rule = apart * content.size[rows] * slope**rule / math.factorial(rule)
    return SAFETY * (content.misfit[rows] * missed * weight + of_rule)
