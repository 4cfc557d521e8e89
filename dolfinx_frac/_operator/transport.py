"""Moves simplices between the mesh's ranks and order, and those of the cluster trees."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_frac._cells.balance import balancing_route
from dolfinx_frac._cells.simplices import Simplices, bounding_boxes
from dolfinx_frac._h2.partition import Partition
from dolfinx_frac._h2.tree import Clusters, build_tree
from dolfinx_frac._runtime.exchange import Exchange, Route, offsets, runs

_FACET_LEAF = (1, 16, 32)  # by dimension; such leaves are about as wide as those of cells


class Transport(NamedTuple):
    """The way of one row for each simplex: to the rank that integrates it, into the tree's order,
    and as copies to the ranks that have near blocks with its leaf."""

    route: Route | None
    order: np.ndarray
    halo: Exchange

    def forth(self, rows: np.ndarray) -> np.ndarray:
        """Take rows from the model's order to the layout's. Collective."""
        own = (self.route.send(rows) if self.route else rows)[self.order]
        return np.concatenate([own, self.halo.pull(own)])

    def back(self, rows: np.ndarray) -> np.ndarray:
        """Sum rows in the layout's order into the model's. Collective."""
        own = rows[: len(self.order)].copy()
        self.halo.push(rows[len(self.order) :], own)
        own[self.order] = own.copy()
        return self.route.reply(own) if self.route else own


class Clustered(NamedTuple):
    """This rank's simplices, in the order of its tree."""

    simplices: Simplices
    tree: Clusters
    route: Route | None  # as in Transport
    order: np.ndarray

    @property
    def leaves(self) -> np.ndarray:
        """The tree's leaves, in the order of their simplices."""
        leaves = np.flatnonzero(self.tree.child < 0)
        return leaves[np.argsort(self.tree.start[leaves])]


def cluster(
    comm: MPI.Comm, simplices: Simplices, dim: int, leaf_size: int | tuple[int, int, int]
) -> Clustered:
    """Balance the work between the ranks, and build each rank's tree. Collective.

    ``leaf_size`` is that of cells, or one for each kind of simplex.
    """
    route = balancing_route(comm, simplices)
    if route:
        simplices = Simplices(*map(route.send, simplices))
    if not isinstance(leaf_size, tuple):
        leaf_size = leaf_size, leaf_size, _FACET_LEAF[dim - 1]
    boxes = bounding_boxes(simplices.corners)
    tree, order = build_tree(boxes, simplices.diameter, simplices.kind, leaf_size)
    simplices = Simplices(*(column.take(order, axis=0) for column in simplices))
    return Clustered(simplices, tree, route, order)


class Halo(NamedTuple):
    """The remote leaves of this rank's near blocks. Their simplices follow its own."""

    leaves: np.ndarray
    exchange: Exchange
    first: np.ndarray  # by cluster, for own ones and those leaves: the first simplex


def find_halo(comm: MPI.Comm, partition: Partition, own: int) -> Halo:
    """Prepare to fetch the halo, on a rank with this many simplices. Collective."""
    clusters, remote = (
        partition.clusters,
        np.unique(partition.near[partition.near >= partition.own]),
    )
    count, first = clusters.length[remote], clusters.start.copy()
    owners, rows = np.repeat(partition.owner[remote], count), runs(first[remote], count)
    first[remote] = own + offsets(count)[:-1]
    return Halo(remote, Exchange(comm, owners, rows), first)
