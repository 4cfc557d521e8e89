"""Reads a space and a kernel into the arrays that everything below works on."""

import hashlib
import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_frac._cells.elements import (
    AMPLITUDE_ROW,
    ORDER_ROW,
    Elements,
    join,
    measure_and_diameter,
)
from dolfinx_frac._cells.exterior import read_exterior
from dolfinx_frac._cells.fitting import fit_coefficients
from dolfinx_frac._cells.grades import choose_grades
from dolfinx_frac._cells.kernel import (
    Exterior,
    FractionalKernel,
    check_term,
    exterior_value,
)
from dolfinx_frac._cells.space import Space
from dolfinx_frac._h2.tree import ACTIVE
from dolfinx_frac._kernels.gamma import Gamma
from dolfinx_frac._kernels.weight import WeightCallback, symmetric_weight
from dolfinx_frac._quadrature.settings import CUT_FLOOR, TOP_GRADE, Settings
from dolfinx_frac._quadrature.simplex import term_count
from dolfinx_frac._runtime.collective import agreed, extent, together, warn
from dolfinx_frac._runtime.workers import Workers

_ANCHORS = 8  # points that each rank offers as y when the weight is probed


@dataclass
class Model:
    """One nonlocal term as it is at this moment, on this rank."""

    space: Space
    settings: Settings
    elements: Elements  # the owned cells, all ACTIVE, then their facets if there is an exterior
    gamma: Gamma
    weight: WeightCallback | None
    length: float  # the unit of length, a power of two
    box: np.ndarray  # (2, 3) around the whole mesh
    scale: float  # factor between the integrals of the elements and the true ones
    rigid: np.ndarray  # mask of the local dofs whose basis functions have infinite energy
    exterior_order: float | None
    contrast: float  # between the kernel's strengths in neighbouring cells
    margin: float  # how close the order comes to a value at which an energy diverges
    fingerprint: int  # equal on all ranks; changes with anything that changes the operator


def read_model(
    workers: Workers,
    space: Space,
    kernel: FractionalKernel,
    exterior: Exterior | None,
    settings: Settings,
) -> Model:
    """Read and check the mesh and the coefficients. Collective."""
    comm, dim, n, tol = space.comm, space.dim, space.cell_count, settings.quadrature_tol
    with together(comm):
        horizon, tempering = check_term(kernel, exterior)
        if not np.isfinite(space.mesh.geometry.x).all():
            raise ValueError("The mesh has coordinates that are NaN or infinite.")
    horizon, tempering = agreed(comm, "horizon", horizon), agreed(comm, "tempering", tempering)
    if horizon < math.inf and tol < 0.999 * CUT_FLOOR[dim - 1]:
        message = (
            f"In 3D, pairs of cells that the horizon cuts are integrated to about "
            f"{CUT_FLOOR[dim - 1]:g}, not to tol = {tol:g}. Use that tolerance or a larger one."
        )
        warn(comm, message)
    box = np.array([extent(comm, x) for x in space.mesh.geometry.x.T]).T
    if not np.isfinite(box).all():
        raise ValueError("The mesh has no cells.")
    length = 2.0 ** math.frexp(np.linalg.norm(box[1] - box[0]))[1]
    corners = space.corners()
    corners /= length
    measure, diameter = measure_and_diameter(corners, dim)
    with together(comm):
        for cell in np.flatnonzero(measure <= 1e-13 * diameter**dim)[:1]:
            raise ValueError(
                f"The mesh has a degenerate cell, with no volume: {space.describe(cell)}. "
                "Remove it or mend its vertices."
            )

    poles = np.full(n, np.inf)
    if exterior is not None:
        boundary = space.boundary()
        poles[boundary[0]] = 1 - (exterior_value(exterior, "s") or 0.0)
    fit = fit_coefficients(workers, space, kernel, length, diameter, poles, tol)
    probes, slope = _probe_weight(space, kernel, corners * length) if kernel.weight else (None, 0.0)
    variation = fit.variation + np.outer(diameter, [(tempering + 2 * slope) * length, 0])
    vertices = np.full((n, 4), -1)
    vertices[:, : dim + 1] = space.global_dofs[space.cell_dofs]
    elements = Elements(
        corners,
        vertices,
        measure,
        diameter,
        normal=np.zeros((n, 3)),
        polynomials=fit.polynomials,
        terms=np.array([term_count(dim, m) for m in range(TOP_GRADE)], np.int16)[fit.degree],
        grade=np.maximum(fit.degree, choose_grades(space, variation, fit.nearness, tol)),
        kind=np.full(n, ACTIVE, np.int8),
        values=np.zeros((n, 0, 4)),
    )
    contrast = _local_contrast(space, elements)
    rigid, outside, margin = np.zeros(len(space.global_dofs), bool), None, 1.0
    if exterior is not None:
        facets, rigid, outside, margin = read_exterior(
            space, elements, boundary, kernel, exterior, length, tol
        )
        elements = join(elements, facets)

    margin = extent(comm, np.append(1 - fit.polynomials[:, ORDER_ROW, 0], margin))[0]
    top = extent(comm, elements.polynomials[:, AMPLITUDE_ROW, 0])[1]
    elements.polynomials[:, AMPLITUDE_ROW, 0] -= top
    scale, weight = 4.0**top, None
    if kernel.weight and probes is not None:
        typical = extent(comm, probes)[1]
        scale, weight = scale * typical, WeightCallback(kernel.weight, length, typical, box)
    gamma = Gamma(dim, tempering * length, horizon / length, weight.address if weight else 0)

    digest = hashlib.sha1(repr((comm.rank, settings, gamma[:3], length, scale)).encode())
    digest.update(repr(id(kernel.weight)).encode())
    for array in (space.mesh.geometry.x, vertices, elements.polynomials, probes):
        digest.update(b"" if array is None else np.ascontiguousarray(array).data)
    fingerprint = comm.allreduce(int.from_bytes(digest.digest()), MPI.BXOR)
    return Model(
        space,
        settings,
        elements,
        gamma,
        weight,
        length,
        box / length,
        scale,
        rigid,
        outside,
        contrast,
        margin,
        fingerprint,
    )


def _local_contrast(space: Space, cells: Elements) -> float:
    """Estimate the largest factor between the strengths sqrt(κ) h^-s of neighbouring cells."""
    order, amplitude = cells.polynomials[:, :, 0].T
    if all(np.ptp(extent(space.comm, values)) == 0 for values in (order, amplitude)):
        return 1.0
    count = space.around_dofs(np.ones(len(order)))
    means = (space.with_ghosts(space.around_dofs(v) / count) for v in (order, amplitude))
    s, a = (
        values - mean[space.cell_dofs.T]
        for values, mean in zip((order, amplitude), means, strict=True)
    )
    return 4 ** min(extent(space.comm, np.abs(a - s * np.log2(cells.diameter)))[1], 10)


def _probe_weight(
    space: Space, kernel: FractionalKernel, corners: np.ndarray
) -> tuple[np.ndarray, float]:
    """Check the weight from each cell to points near and far; return it and its log's slope."""
    assert kernel.weight is not None
    n, vertices = len(corners), corners[:, : space.dim + 1]
    centres = vertices.mean(axis=1)
    anchors = np.concatenate(space.comm.allgather(centres[:: n // _ANCHORS + 1]))
    x = 0.9 * vertices + 0.1 * centres[:, None]
    shuffled = centres[np.random.default_rng(0).permutation(n)]
    values, slope = [], np.zeros(1)
    with together(space.comm):
        for y in (x[:, 0], np.roll(centres, 1, 0), shuffled, anchors[np.arange(n) % len(anchors)]):
            for vertex in range(space.dim + 1 if n else 0):
                values.append(symmetric_weight(kernel.weight, x[:, vertex].T.copy(), y.T.copy()))
                if vertex:
                    change = np.abs(np.log(values[-1] / values[-1 - vertex]))
                    slope = np.maximum(
                        slope, change / np.linalg.norm(x[:, vertex] - x[:, 0], axis=1)
                    )
    return np.array(values), extent(space.comm, slope)[1]
