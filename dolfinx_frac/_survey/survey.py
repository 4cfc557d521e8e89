"""Tells a plain domain from a periodic, overlapping, cracked or non-matching mesh."""

import math
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_frac._runtime.collective import anywhere, extent, first_of
from dolfinx_frac._survey.contacts import contacts_in_domain, contacts_on_manifold
from dolfinx_frac._survey.incidence import Vertices, count_facets
from dolfinx_frac._survey.shapes import signed_measure, tolerances

_FRAGMENT = "in Gmsh, call gmsh.model.occ.fragment on all parts (BooleanFragments) before meshing"
_PERIODIC = (
    "The mesh is periodic: a vertex of {} is identified with one at another place. Nonlocal forms "
    "are not supported on periodic meshes, since distances would have to wrap around. Use the "
    "mesh without merged vertices, with several periods of the domain if need be."
)
_OVERLAP = (
    "The mesh has cells that overlap: {}, shares some of its space with another cell. If parts or "
    f"inclusions were meshed separately, make them conform: {_FRAGMENT}. Otherwise remove cells "
    "that are listed twice, or untangle cells that moved vertices have folded over."
)
_DUPLICATES = (
    "The mesh has duplicate vertices, for instance in {}: parts touch without being joined, or "
    "there is a crack. Functions may jump there, and the kernel reaches across. If that is not "
    f"meant, merge the vertices: {_FRAGMENT}, or gmsh.model.mesh.removeDuplicateNodes() after it."
)
_MISMATCH = (
    "The mesh has parts that touch or cross without matching vertices, for instance in {}: there "
    "are hanging nodes, or the two sides of an interface were meshed separately. Make the mesh "
    f"conform: {_FRAGMENT}, and refine with dolfinx.mesh.refine."
)


class Survey(NamedTuple):
    """What a mesh is like. Arrays have a row for each owned cell, and a column for each vertex."""

    vertices: np.ndarray  # global ids, with duplicates merged
    boundary: np.ndarray  # whether the opposite facet is on the boundary of the merged mesh
    seams: np.ndarray  # whether only the merging has given it a second cell
    duplicates: str | None  # on all ranks, a message if vertices were merged
    mismatch: str | None  # likewise, if cells touch without matching vertices


def survey_mesh(
    comm: MPI.Comm,
    corners: np.ndarray,
    vertices: np.ndarray,
    gdim: int,
    describe: Callable[[int], str],
) -> Survey:
    """Examine a mesh whose cells are finite and not degenerate. Collective.

    Args:
        corners: The owned cells' coordinates (n, tdim + 1, gdim), or more, which are ignored.
        vertices: Their global ids (n, tdim + 1) in the mesh's topology.
        describe: Names an owned cell for a message.

    Raises:
        NotImplementedError: The mesh is periodic.
        ValueError: Cells overlap.
    """

    def report(message: str, cells: np.ndarray) -> str | None:
        return first_of(
            comm, message.format(describe(int(cells.argmax()))) if cells.any() else None
        )

    given = np.ascontiguousarray(vertices.T, np.int64)
    x = np.array(corners[:, : len(given), :gdim].transpose(1, 2, 0), order="C")
    spans = [high - low for low, high in (extent(comm, x[:, c]) for c in range(gdim))]
    size, exponent = math.frexp(max(*spans, 0.0))
    x *= 2.0**-exponent
    manifold, measure = gdim >= len(given), signed_measure(x)
    tolerance = tolerances(x, measure, size)
    orientation = np.sign(measure).astype(np.int8) * np.int8(not manifold)

    points = Vertices(comm, x, given, tolerance)
    if message := report(_PERIODIC, points.torn.any(axis=0)):
        raise NotImplementedError(message)

    count, crowded = count_facets(comm, given, orientation)
    rim = boundary = count == 1
    # In a domain only boundary vertices can have duplicates, unless cells overlap.
    merged = points.merged(manifold | (rim.sum(axis=0) > rim))
    del points
    duplicates = report(_DUPLICATES, (merged != given).any(axis=0))
    if duplicates:
        count, crowded = count_facets(comm, merged, orientation)
        boundary = count == 1

    if anywhere(comm, crowded.any()):
        raise ValueError(report(_OVERLAP, crowded.any(axis=0)))
    if manifold:
        contacts = contacts_on_manifold(comm, x, merged, boundary, tolerance)
    else:
        contacts = contacts_in_domain(comm, x, boundary, tolerance)
    if message := report(_OVERLAP, contacts.overlapping):
        raise ValueError(message)
    mismatch = report(_MISMATCH, contacts.touching)
    return Survey(merged.T.copy(), boundary.T.copy(), (rim & ~boundary).T, duplicates, mismatch)
