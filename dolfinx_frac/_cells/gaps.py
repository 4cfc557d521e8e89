"""Finds gaps in a mesh, across which cells that don't touch hold all of a function's energy."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_frac._cells.geometry import Geometry
from dolfinx_frac._cells.simplices import facets_of, outward_normals
from dolfinx_frac._runtime.collective import anywhere
from dolfinx_frac._runtime.exchange import Route, offsets
from dolfinx_frac._survey.boxes import Delivery, around, meeting
from dolfinx_frac._survey.components import components
from dolfinx_frac._survey.survey import Survey

_NARROW = 2.0  # in cell diameters; the rules for pairs that are farther apart have room to spare
_OPPOSITE = -0.7  # the cosine between two normals


class Gaps(NamedTuple):
    """The same on all ranks."""

    bodies: int  # the number of connected parts
    narrow: bool  # whether the mesh comes close to itself without touching

    @property
    def solid(self) -> bool:
        """Whether the mesh is one body with no gap."""
        return self.bodies == 1 and not self.narrow


def find_gaps(comm: MPI.Comm, geometry: Geometry, survey: Survey) -> Gaps:
    """Examine a conforming mesh. Collective."""
    narrow = _has_narrow_gap(comm, geometry, survey.boundary)
    return Gaps(find_bodies(comm, survey.vertices)[0], narrow)


def find_bodies(comm: MPI.Comm, vertices: np.ndarray) -> tuple[int, np.ndarray]:
    """Return the number of the mesh's connected parts, and each owned cell's. Collective.

    ``vertices`` are the global ones of those cells.
    """
    ids, local = np.unique(vertices, return_inverse=True)
    local = local.reshape(vertices.shape)
    count, part = components(len(ids), local[:, :-1].ravel(), local[:, 1:].ravel())
    of_cells = part[local[:, 0]]
    if comm.size == 1:
        return count, of_cells
    # The parts that have a vertex meet on one rank, and all ranks learn which of them are joined.
    first = offsets(np.array(comm.allgather(count)))
    block = comm.allreduce(int(ids.max(initial=0)), MPI.MAX) // comm.size + 1
    rows = Route(comm, ids // block).send(np.column_stack([ids, first[comm.rank] + part]))
    ids, part = rows[np.argsort(rows[:, 0], kind="stable")].T
    joins = np.unique(np.column_stack([part[:-1], part[1:]])[ids[:-1] == ids[1:]], axis=0)
    count, body = components(first[-1], *np.concatenate(comm.allgather(joins)).T)
    return count, body[first[comm.rank] + of_cells]


def _has_narrow_gap(comm: MPI.Comm, geometry: Geometry, boundary: np.ndarray) -> bool:
    """Tell whether two boundary facets face each other at close range. Collective.

    ``boundary`` is a mask as `facets_of` takes it. A curve or a surface that bends may always come
    close to itself.
    """
    dim = boundary.shape[1] - 1
    if geometry.chart.span > dim:
        return True
    cells, local = facets_of(boundary)
    corners = geometry.corners[cells[:, None], local]
    centres, normals = corners[:, :dim].mean(axis=1).T[:dim], outward_normals(corners, dim).T[:dim]
    reach, points = around(centres[None], _NARROW * geometry.diameter[cells]), around(centres[None])
    delivery = Delivery(comm, reach, points)
    their_centres, their_normals = delivery.send(centres), delivery.send(normals)

    def facing(i: np.ndarray, j: np.ndarray) -> bool:
        opposite = (their_normals.take(i, axis=1) * normals.take(j, axis=1)).sum(axis=0) < _OPPOSITE
        i, j = i[opposite], j[opposite]
        return bool(
            np.any((their_normals[:, i] * (centres[:, j] - their_centres[:, i])).sum(0) > 0)
        )

    return anywhere(comm, any(facing(*pairs) for pairs in meeting(delivery.send(reach), points)))
