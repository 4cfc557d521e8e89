"""Step functions that may have little energy for their size: across clusters, and across islands.

Each family is a set of indicator functions χ at the owned dofs. All methods are collective.
"""

from typing import Protocol

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._h2.tree import ACTIVE
from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._runtime.collective import reduced
from dolfinx_frac._runtime.exchange import Exchange, offsets, runs
from dolfinx_frac._survey.components import components

_STRONG = 0.1  # a coupling of two dofs, over the largest that either has


class Indicators(Protocol):
    """A family of them."""

    def combined(self, heights: np.ndarray) -> np.ndarray:
        """Return the sum of the χ with these heights."""

    def tested(self, values: np.ndarray) -> np.ndarray:
        """Return each χ times a vector."""

    def random(self, rng: np.random.Generator) -> np.ndarray:
        """Return a standard normal height for each χ."""


class ClusterSteps:
    """The `Indicators` of this rank's clusters of active cells."""

    def __init__(self, layout: Layout, dofs: Exchange, owned: int) -> None:
        clusters, slots = layout.partition.clusters, layout.slots
        leaves = layout.leaves[clusters.kind[layout.leaves] == ACTIVE]
        rows = np.flatnonzero(clusters.kind[: layout.partition.own] == ACTIVE)
        self._dofs = dofs
        self._sizes = owned, len(slots.dofs)
        self._slots = runs(slots.start[leaves], slots.length[leaves])
        self._counts = slots.length[leaves]
        # A cluster is a range of leaves.
        self._first = np.searchsorted(clusters.start[leaves], clusters.start[rows])
        ends = clusters.start[rows] + clusters.length[rows]
        self._end = np.searchsorted(clusters.start[leaves], ends)
        self._share = 1 / np.maximum(self._at_dofs(np.ones(len(leaves))), 1.0)

    def _at_dofs(self, of_leaves: np.ndarray) -> np.ndarray:
        result, values = map(np.zeros, self._sizes)
        values[self._slots] = np.repeat(of_leaves, self._counts)
        self._dofs.push(values, result)
        return result

    def combined(self, heights: np.ndarray) -> np.ndarray:
        """Return the sum of the χ with these heights."""
        size = len(self._counts) + 1
        rises = np.bincount(self._first, heights, size) - np.bincount(self._end, heights, size)
        return self._share * self._at_dofs(np.cumsum(rises)[:-1])

    def tested(self, values: np.ndarray) -> np.ndarray:
        """Return each χ times a vector."""
        at_slots = self._dofs.pull(self._share * values)[self._slots]
        of_leaves = np.add.reduceat(at_slots, offsets(self._counts)[:-1])
        # Sums of ranges, with no difference of large partial sums.
        ranges = np.column_stack([self._first, self._end]).ravel()
        return np.add.reduceat(np.append(of_leaves, 0.0), ranges)[::2]

    def random(self, rng: np.random.Generator) -> np.ndarray:
        """Return a standard normal height for each χ."""
        return rng.normal(size=len(self._first))


class Islands:
    """The `Indicators` of the sets of free dofs that strong couplings join.

    Those are the mesh's bodies, and the parts of them where the kernel is far stronger than around
    them. The islands that span ranks come first, and all ranks have the same numbers for those.

    Attributes:
        total: Their number on all ranks.
    """

    def __init__(self, singular: PETSc.Mat, free: np.ndarray) -> None:
        """Read the couplings from B, given a mask of the owned dofs."""
        self._comm = comm = singular.comm.tompi4py()
        self._free = free
        owned, first = len(free), singular.getOwnershipRange()[0]
        starts, columns, values = singular.getValuesCSR()
        rows = np.repeat(np.arange(owned, dtype=columns.dtype), np.diff(starts))
        columns = columns - first
        sizes = np.abs(values) * (rows != columns)
        least = _STRONG * np.maximum.reduceat(np.append(sizes, 0.0), starts[:-1])
        least[~free] = np.inf
        strong = sizes > least[rows]
        rows, columns, sizes = rows[strong], columns[strong], sizes[strong]

        here = (columns >= 0) & (columns < owned)
        joined = here & (rows < columns)
        joined[joined] = sizes[joined] > least[columns[joined]]
        count, island = components(owned, rows[joined], columns[joined])

        names = sum(comm.allgather(count)[: comm.rank]) + np.arange(count)
        remote = Exchange.by_global_index(comm, owned, columns[~here].astype(np.int64) + first)
        links = np.column_stack([names[island[rows[~here]]], remote.pull(names[island])])
        links = np.unique(links[sizes[~here] > remote.pull(least)], axis=0)
        links = np.concatenate(comm.allgather(links))
        linked, ends = np.unique(links, return_inverse=True)
        self._shared, merged = components(len(linked), *ends.reshape(-1, 2).T)

        spans = np.isin(names, linked)
        own = ~spans & (np.bincount(island, free, count) > 0)
        numbers = np.zeros(count, int)
        numbers[spans] = merged[np.searchsorted(linked, names[spans])]
        numbers[own] = self._shared + np.arange(own.sum())
        self._island = numbers[island[free]]
        self._count = self._shared + int(own.sum())
        self.total = self._shared + comm.allreduce(int(own.sum()))

    def combined(self, heights: np.ndarray) -> np.ndarray:
        """Return the sum of the χ with these heights."""
        result = np.zeros(len(self._free))
        result[self._free] = heights[self._island]
        return result

    def tested(self, values: np.ndarray) -> np.ndarray:
        """Return each χ times a vector."""
        sums = np.bincount(self._island, values[self._free], self._count).astype(float)
        sums[: self._shared] = reduced(self._comm, sums[: self._shared])
        return sums

    def random(self, rng: np.random.Generator) -> np.ndarray:
        """Return a standard normal height for each χ."""
        heights = rng.normal(size=self._count)
        heights[: self._shared] = self._comm.bcast(heights[: self._shared])
        return heights
