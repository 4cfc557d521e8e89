"""Evens out the work when the mesh's own partition does not, by recursive coordinate bisection."""

from mpi4py import MPI

import numpy as np

from dolfinx_frac._cells.simplices import Simplices
from dolfinx_frac._runtime.collective import reduced
from dolfinx_frac._runtime.exchange import Route

_WORK = np.array([1.0, 0.12, 0.5])  # by kind of simplex
_TOLERATED = 1.1  # heaviest rank over the mean
_SMALL = 256  # work per rank below which moving simplices does not pay


def balancing_route(comm: MPI.Comm, simplices: Simplices) -> Route | None:
    """Return where to send the simplices, or None if they can stay. Collective."""
    work = _WORK[simplices.kind]
    loads = np.array(comm.allgather(work.sum()))
    if loads.max() <= max(_TOLERATED * loads.mean(), _SMALL):
        return None
    centres = simplices.corners.mean(axis=1)
    # Each simplex knows the first rank of its group; ``ranks`` has the groups' sizes.
    first, ranks = np.zeros(len(work), np.intp), np.zeros(comm.size, np.intp)
    ranks[0] = comm.size
    while ranks.max() > 1:
        bounds = np.full((comm.size, 6), -1e300)
        np.maximum.at(bounds, first, np.hstack([-centres, centres]))
        bounds = reduced(comm, bounds, MPI.MAX)
        axis = np.argmax(bounds[:, :3] + bounds[:, 3:], axis=1)
        low, high = -bounds[np.arange(comm.size), axis], bounds[np.arange(comm.size), 3 + axis]
        key, lower = centres[np.arange(len(work)), axis[first]], ranks // 2
        share = reduced(comm, np.bincount(first, work, comm.size)) * lower / np.maximum(ranks, 1)
        for _ in range(40):
            cut = low / 2 + high / 2
            short = reduced(comm, np.bincount(first, work * (key < cut[first]), comm.size)) < share
            low, high = np.where(short, cut, low), np.where(short, high, cut)
        first += lower[first] * (key >= high[first])
        split = np.flatnonzero(lower)
        ranks[split + lower[split]], ranks[split] = ranks[split] - lower[split], lower[split]
    return Route(comm, first)
