"""Nested cluster bases, and the multipole pass that runs through them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dolfinx_frac._h2.blocks import BOTH, FORWARD, PADDING, TRANSPOSED, BlockList, Blocks
from dolfinx_frac._h2.coupling import couple
from dolfinx_frac._h2.partition import Partition
from dolfinx_frac._h2.skeleton import Compression, skeletonise
from dolfinx_frac._kernels.gamma import Gamma
from dolfinx_frac._runtime.exchange import Exchange, offsets, runs
from dolfinx_frac._runtime.workers import Workers, chunks

_POINTS_PER_CHUNK = 4000
_ENTRIES_PER_CHUNK = 1_000_000


class Passes(NamedTuple):
    """The upward and downward passes, on vectors that start with all clusters' coefficients."""

    transfers: BlockList  # children to parent, deepest first
    ghosts: Exchange  # fetches remote clusters' coefficients
    own: int  # number of own coefficients; the remote ones follow
    size: int

    def run(self, x: np.ndarray, y: np.ndarray, blocks: BlockList) -> None:
        """Carry the leaves' coefficients in x up, across the blocks, and down to those in y."""
        self.transfers.apply(x, x, FORWARD)
        x[self.own : self.size] = self.ghosts.pull(x[: self.own])
        blocks.apply(x, y, BOTH)
        self.ghosts.push(y[self.own : self.size], y)
        self.transfers.apply(y, y, TRANSPOSED)


class LeafBasis(NamedTuple):
    """Interpolation from the points of some leaves to their skeletons."""

    rows: np.ndarray  # the leaves
    blocks: Blocks  # on a vector of these leaves' coefficients, followed by their points

    def _apply(self, coefficients: Any, charges: Any, mode: int) -> list[np.ndarray]:
        k, n = self.blocks.layout[:, [1, 3]].sum(axis=0)
        vector = np.zeros(k + n + PADDING)
        vector[:k], vector[k : k + n] = coefficients, charges
        BlockList([self.blocks]).apply(vector, vector, mode)
        return np.split(vector[: k + n], [k])

    def restrict(self, charges: np.ndarray) -> np.ndarray:
        """Return the coefficients that stand for charges at the points."""
        return self._apply(0.0, charges, FORWARD)[0]

    def extend(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the potential at the points, given that at the skeletons."""
        return self._apply(coefficients, 0.0, TRANSPOSED)[1]


class NestedBases:
    """Skeletons of all clusters. A parent's is chosen among its children's.

    Attributes:
        leaves: The leaf bases, one for each batch that was given.
        rank: By cluster, own or remote: the size of its skeleton.
        offset: By cluster: where its coefficients start.
        passes: What a product needs.
    """

    def __init__(
        self,
        workers: Workers,
        gamma: Gamma,
        goal: Compression,
        partition: Partition,
        batches: list[np.ndarray],
        leaf_points: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        dtype: Any,
    ) -> None:
        """Compress from the leaves up. Collective.

        ``leaf_points`` maps a batch of leaves to their points (n, 4) and how many each has.
        """
        self._workers, self._gamma, self._dtype = workers, gamma, dtype
        clusters, own = partition.clusters, partition.own
        self.rank = np.zeros(len(clusters.size), np.int64)
        skeletons: list[np.ndarray] = [np.zeros((0, 4))] * own
        found: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

        def compress(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            children = clusters.child[rows, None] + np.arange(2)
            if children[0, 0] < 0:
                points, counts = leaf_points(rows)
            else:
                points = np.concatenate([skeletons[row] for row in children.ravel()])
                counts = self.rank[children].sum(axis=1)
            where = clusters.box[rows], partition.reach[rows]
            ranks, chosen, data = skeletonise(gamma, goal, points, counts, *where, dtype)
            self.rank[rows] = ranks
            for row, start, rank in zip(rows, offsets(ranks), ranks, strict=False):
                skeletons[row] = chosen[start : start + rank]
            return rows, counts, data

        workers.run(compress, batches, found.append)
        self.leaves = []
        for rows, counts, data in found:
            ranks = self.rank[rows]
            columns = ranks.sum() + offsets(counts)[:-1]
            layout = np.column_stack([offsets(ranks)[:-1], ranks, columns, counts])
            self.leaves.append(LeafBasis(rows, Blocks(layout.astype(np.int32), data)))

        found.clear()
        depth = np.where(clusters.child[:own] >= 0, clusters.depth[:own], -1)
        for level in range(max(workers.comm.allgather(int(depth.max(initial=-1)))), -1, -1):
            rows = np.flatnonzero(depth == level)
            parts = chunks(2 * self.rank[clusters.child[rows]] + 1, _POINTS_PER_CHUNK)
            workers.run(compress, [rows[part] for part in parts], found.append)

        ghosts = self._number(partition)
        transfers = []
        for rows, counts, data in found:
            layout = self.offset[rows], self.rank[rows], self.offset[clusters.child[rows]], counts
            transfers.append(Blocks(np.column_stack(layout).astype(np.int32), data))
        points = np.concatenate([np.zeros((0, 4)), *skeletons])
        self._points = np.concatenate([points, ghosts.pull(points)])
        self.passes = Passes(BlockList(transfers), ghosts, len(points), len(self._points))

    def _number(self, partition: Partition) -> Exchange:
        """Place the coefficients of own clusters, then those of remote partners."""
        own, comm = partition.own, self._workers.comm
        remote = np.unique(partition.far[partition.far >= own])
        table = np.column_stack([offsets(self.rank[:own])[:-1], self.rank[:own]])
        owner = partition.owner[remote]
        first, self.rank[remote] = Exchange(comm, owner, partition.index[remote]).pull(table).T
        self.offset = offsets(self.rank)[:-1]
        return Exchange(comm, np.repeat(owner, self.rank[remote]), runs(first, self.rank[remote]))

    def coefficients(self, rows: np.ndarray) -> np.ndarray:
        """Return where the coefficients of these clusters lie."""
        return runs(self.offset[rows], self.rank[rows])

    def couplings(self, pairs: np.ndarray, logarithm: bool = False) -> BlockList:
        """Evaluate γ, or -γ ln r, on far blocks. Collective."""
        a, b = pairs[self.rank[pairs].all(axis=1)].T
        layout = np.column_stack([self.offset[a], self.rank[a], self.offset[b], self.rank[b]])
        parts: list[Blocks] = []
        self._workers.run(
            lambda part: couple(self._gamma, self._points, layout[part], self._dtype, logarithm),
            chunks(self.rank[a] * self.rank[b], _ENTRIES_PER_CHUNK),
            parts.append,
        )
        return BlockList(parts)
