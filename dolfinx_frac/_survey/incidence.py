"""Which cells share a facet or a vertex, and which vertices are duplicates.

All that ranks know of a vertex or a facet meets on one rank, its home, chosen by blocks of ids.
DOLFINx numbers vertices rank after rank, so most of it stays where it is.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_frac._runtime.collective import anywhere
from dolfinx_frac._runtime.exchange import Route
from dolfinx_frac._survey.boxes import Delivery, around, meeting


def _to_homes(comm: MPI.Comm, ids: np.ndarray) -> Route:
    top = comm.allreduce(int(ids.max(initial=0)), MPI.MAX)
    return Route(comm, ids // (top // comm.size + 1))


def _groups(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct keys; return one row with each, and each row's number."""
    order = np.argsort(keys)
    starts = np.diff(keys[order], prepend=-1) != 0
    group = np.empty(len(keys), np.intp)
    group[order] = np.cumsum(starts) - 1
    return order[starts], group


def count_facets(
    comm: MPI.Comm, vertices: np.ndarray, orientation: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Count the cells at the facet opposite each vertex. Collective.

    Args:
        vertices: Ids with shape (tdim + 1, n), as the results have.
        orientation: The sign of each cell's volume, or zero on a manifold.

    Returns:
        Their number, and whether two of them lie on the same side of the facet.
    """
    size = len(vertices)
    ids = [np.concatenate([vertices[c + (c >= k)] for k in range(size)]) for c in range(size - 1)]
    side = np.concatenate([(-1) ** k * orientation for k in range(size)])
    for a in ([], [0], [0, 1, 0])[size - 2]:  # sort the ids; each swap turns the facet over
        side = np.where(ids[a] > ids[a + 1], -side, side)
        ids[a : a + 2] = np.minimum(*ids[a : a + 2]), np.maximum(*ids[a : a + 2])
    route = _to_homes(comm, ids[0])
    keys, *others = (route.send(column) for column in ids)
    for column in others:
        base = int(column.max(initial=0)) + 1
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = _groups(keys)[1]
        keys = keys * base + column
    group, side = _groups(keys)[1], route.send(side)
    count = route.reply(np.bincount(group)[group])
    twice_the_most = np.bincount(group, np.abs(side)) + np.abs(np.bincount(group, side))
    crowded = route.reply((twice_the_most > 2)[group])
    return count.reshape(size, -1), crowded.reshape(size, -1)


class Vertices:
    """The vertices of the cells, gathered at their homes. Masks have the shape of ``vertices``.

    Attributes:
        torn: Marks the corners that lie elsewhere than another corner with the same id.
    """

    def __init__(
        self, comm: MPI.Comm, x: np.ndarray, vertices: np.ndarray, tolerance: np.ndarray
    ) -> None:
        self._comm, self._shape = comm, vertices.shape
        self._route = route = _to_homes(comm, vertices.ravel())
        ids, limit = route.send(vertices.ravel()), route.send(np.tile(tolerance, len(x)))
        first, self._group = _groups(ids)
        self._ids, self._tolerance = ids[first], np.full(len(first), np.inf)
        np.minimum.at(self._tolerance, self._group, limit)
        self._x, torn = np.empty((x.shape[1], len(first))), np.zeros(len(ids), bool)
        limit = np.maximum(limit, limit[first][self._group])
        for c, column in enumerate(route.send(x[:, c].ravel()) for c in range(x.shape[1])):
            self._x[c] = column[first]
            torn |= np.abs(column - self._x[c].take(self._group)) > limit
        self.torn = route.reply(torn).reshape(self._shape)

    def merged(self, candidates: np.ndarray) -> np.ndarray:
        """Give marked vertices at one place the least of their ids; return all ids. Collective."""
        rows = np.flatnonzero(np.bincount(self._group[self._route.send(candidates.ravel())]))
        x, tolerance, labels = self._x[:, rows], self._tolerance[rows], self._ids[rows]
        boxes = around(x[None], tolerance)
        delivery = Delivery(self._comm, boxes, boxes)
        y, limit = delivery.send(x), delivery.send(tolerance)
        pairs = [np.zeros((2, 0), np.intp)]
        for i, j in meeting(delivery.send(boxes), boxes):
            same = np.abs(y[:, i] - x[:, j]).max(axis=0) <= np.minimum(limit[i], tolerance[j])
            pairs.append(np.stack([i[same], j[same]]))
        i, j = np.concatenate(pairs, axis=1)
        while True:
            offered = delivery.send(labels)[i]
            if not anywhere(self._comm, np.any(offered < labels[j])):
                break
            np.minimum.at(labels, j, offered)
        ids = self._ids.copy()
        ids[rows] = labels
        return self._route.reply(ids[self._group]).reshape(self._shape)
