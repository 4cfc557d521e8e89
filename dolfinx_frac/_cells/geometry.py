"""The mesh in the coordinates that the assembly uses: scaled, and with no idle dimension."""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_frac._cells.cells import Cells
from dolfinx_frac._cells.simplices import measure_and_diameter
from dolfinx_frac._runtime.collective import extent, reduced, together

_FLAT = 1e-4  # of the thinnest cell; a mesh that is no thicker has its distances right to 1e-8


class Chart(NamedTuple):
    """The map x = offset + length · axesᵀ ξ from the assembly's coordinates ξ to the user's."""

    length: float  # a power of two near the size of the mesh
    span: int  # the dimension of the flat space that holds the mesh; later coordinates are 0
    axes: np.ndarray | None = None  # (3, 3), with zero rows after ``span``; None for the identity
    offset: np.ndarray | None = None

    def scaled(self, corners: np.ndarray) -> np.ndarray:
        """Take the user's points (..., 3) to the chart."""
        return (corners if self.axes is None else corners @ self.axes.T) / self.length

    def physical(self, points: np.ndarray) -> np.ndarray:
        """Take points (3, n) of the chart to the user's coordinates."""
        if self.axes is None or self.offset is None:
            return self.length * points
        return self.offset[:, None] + self.length * self.axes.T @ points


class Geometry(NamedTuple):
    """The owned cells in a chart. The arrays are those of `Simplices`."""

    chart: Chart
    box: np.ndarray  # (2, 3) around the whole mesh
    corners: np.ndarray
    measure: np.ndarray
    diameter: np.ndarray


def _box(comm: MPI.Comm, points: np.ndarray) -> np.ndarray:
    return np.array([extent(comm, x) for x in points.T]).T


def read_geometry(cells: Cells) -> Geometry:
    """Check the coordinates, and find the chart. Collective."""
    comm, dim, gdim = cells.comm, cells.dim, cells.mesh.geometry.dim
    points = cells.mesh.geometry.x.copy()
    points[:, gdim:] = 0.0
    with together(comm):
        if not np.isfinite(points).all():
            raise ValueError("The mesh has coordinates that are NaN or infinite.")
    box = _box(comm, points)
    if not np.isfinite(box).all():
        raise ValueError("The mesh has no cells.")
    chart = Chart(2.0 ** math.frexp(np.linalg.norm(box[1] - box[0]))[1], gdim)
    corners = cells.corners()
    corners /= chart.length
    measure, diameter = measure_and_diameter(corners, dim)
    with together(comm):
        for cell in np.flatnonzero(measure <= 1e-13 * diameter**dim)[:1]:
            raise ValueError(
                f"The mesh has a degenerate cell, with no volume: {cells.describe(cell)}. "
                "Remove it or mend its vertices."
            )
    if gdim > dim:
        thinnest = chart.length * extent(comm, measure / diameter ** (dim - 1))[0]
        chart = _flattened(comm, chart, points, _FLAT * thinnest + 1e-15 * np.abs(box).max())
        corners = chart.scaled(cells.corners())
    return Geometry(chart, _box(comm, chart.scaled(points)), corners, measure, diameter)


def _flattened(comm: MPI.Comm, chart: Chart, points: np.ndarray, thin: float) -> Chart:
    """Drop the directions in which the mesh is thin, and keep the user's axes if that serves."""
    centre = reduced(comm, points.sum(axis=0)) / comm.allreduce(len(points))
    spread = reduced(comm, (points - centre).T @ (points - centre))
    principal = comm.bcast(np.linalg.eigh(spread)[1].T)
    own, turned = (
        axes[np.ptp(_box(comm, (points - centre) @ axes.T), axis=0) > thin]
        for axes in (np.eye(3), principal)
    )
    kept = turned if len(turned) < len(own) else own
    axes = np.pad(kept, ((0, 3 - len(kept)), (0, 0)))
    return Chart(chart.length, len(kept), axes, centre - axes.T @ axes @ centre)
