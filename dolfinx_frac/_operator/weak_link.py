"""Finds where bodies are barely within each other's horizon.

A step between two bodies has only the energy of the pairs that link them. If the horizon cuts all
of those, their rules must be accurate relative to the sliver that is inside it.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_frac._cells.gaps import find_bodies
from dolfinx_frac._cells.model import DIFFERENCES
from dolfinx_frac._h2.tree import FACET
from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._runtime.collective import extent
from dolfinx_frac._survey.components import components

_BARELY = 3.0  # cell diameters within the horizon; closer bodies have pairs that it doesn't cut


class Link(NamedTuple):
    """The longest of the shortest links that join all bodies."""

    cell: int  # the row of one end
    beyond: np.ndarray  # by row: whether a cell is not of the bodies at that end


def weakest_link(layout: Layout, centres: np.ndarray) -> Link | None:
    """Return the link on one rank, if it is weak. Collective.

    It is the longest edge of the bodies' minimum spanning tree, by Borůvka's method.
    """
    model, simplices, comm = layout.model, layout.simplices, layout.model.space.comm
    reach = model.gamma.reach
    if model.gaps.bodies == 1 or reach == np.inf or model.pairing != DIFFERENCES:
        return None
    count, body = find_bodies(comm, model.vertices)
    facets = len(model.boundary.cells) if model.boundary else 0
    cells = np.flatnonzero(simplices.kind != FACET)
    body = layout.transport.forth(np.pad(body, (0, facets)))[cells]
    widest = extent(comm, simplices.diameter)[1]
    longest, link = reach - _BARELY * widest, None
    while True:
        distance, partner = _nearest_strangers(centres[cells], body, count, reach + widest)
        distance[cells >= layout.own] = np.inf
        shortest = np.full(count, np.inf)
        np.minimum.at(shortest, body, distance)
        comm.Allreduce(MPI.IN_PLACE, shortest, MPI.MIN)
        linked = np.flatnonzero(shortest < np.inf)
        if not len(linked):
            return link
        ends = np.flatnonzero((distance == shortest[body]) & (distance < np.inf))
        if shortest[linked].max() > longest:
            loosest = linked[np.argmax(shortest[linked])]
            longest, found = shortest[loosest], ends[body[ends] == loosest]
            first_rank = comm.allreduce(comm.rank if len(found) else comm.size, MPI.MIN)
            beyond = np.zeros(len(centres), bool)
            beyond[cells] = body != loosest
            link = Link(cells[found[0]], beyond) if comm.rank == first_rank else None
        joins = np.unique(np.column_stack([body[ends], body[partner[ends]]]), axis=0)
        count, merged = components(count, *np.concatenate(comm.allgather(joins)).T)
        body = merged[body]


def _nearest_strangers(
    points: np.ndarray, body: np.ndarray, count: int, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's distance to the nearest of another body, up to a limit, and which it is.

    Two bodies differ in some bit of their numbers, so there are two searches for each bit.
    """
    from scipy.spatial import KDTree

    distance, partner = np.full(len(points), np.inf), np.zeros(len(points), int)
    for bit in range(int(count - 1).bit_length()):
        halves = [np.flatnonzero(body >> bit & 1 == value) for value in (0, 1)]
        for these, those in (halves, halves[::-1]):
            if len(these) and len(those):
                gap, index = KDTree(points[those]).query(points[these], distance_upper_bound=limit)
                closer = gap < distance[these]
                distance[these[closer]], partner[these[closer]] = gap[closer], those[index[closer]]
    return distance, partner
