"""Nested cluster bases, and the multipole pass that runs through them."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dolfinx_frac._h2.blocks import Blocks, with_padding
from dolfinx_frac._h2.centring import Weights
from dolfinx_frac._h2.coupling import Catalogue, couple, sum_directly
from dolfinx_frac._h2.leaves import ListedModes, Modes
from dolfinx_frac._h2.modes import Skeletons
from dolfinx_frac._h2.partition import Partition
from dolfinx_frac._h2.product import FORWARD, TRANSPOSED, add_product
from dolfinx_frac._h2.sampled import SampledModes
from dolfinx_frac._h2.skeleton import Compressed, Compression, skeletonise
from dolfinx_frac._h2.store import StripStore
from dolfinx_frac._h2.strips import Strips, pack_bases
from dolfinx_frac._kernels.kernel import Kernel
from dolfinx_frac._runtime.exchange import Exchange, offsets, runs
from dolfinx_frac._runtime.workers import Workers, chunks

_WORK_PER_CHUNK = 200_000
_ENTRIES_PER_CHUNK = 600_000
_KERNEL_VALUES_PER_CHUNK = 5_000_000


class Passes(NamedTuple):
    """The upward and downward passes, on vectors that start with all clusters' coefficients."""

    transfers: Strips  # children to parent, deepest first
    ghosts: Exchange  # fetches remote clusters' coefficients
    own: int  # number of own coefficients; the remote ones follow
    size: int

    def up(self, x: np.ndarray) -> None:
        """Fill in all coefficients from those of the leaves. Collective."""
        add_product(self.transfers, x, x, FORWARD)
        x[self.own : self.size] = self.ghosts.pull(x[: self.own])

    def down(self, y: np.ndarray) -> None:
        """Add all coefficients to those of the leaves. Collective."""
        self.ghosts.push(y[self.own : self.size], y)
        add_product(self.transfers, y, y, TRANSPOSED)

    def from_below(self, leaves: list[Strips]) -> "Passes":
        """Return passes that start a level lower, with these bases. The list is emptied."""
        store = StripStore()
        while leaves:
            store.add(leaves.pop(0))
        store.add(self.transfers)
        return self._replace(transfers=store.joined())


class LeafBasis(NamedTuple):
    """The modes of some leaves."""

    rows: np.ndarray  # the leaves
    modes: Modes


class NestedBases:
    """Bases of all clusters. A parent's modes are combinations of its children's.

    Attributes:
        leaves: The leaf bases, one for each batch that was given.
        rank: By cluster, own or remote: the number of its modes.
        offset: By cluster: where its coefficients start.
        passes: What a product needs.
    """

    def __init__(
        self,
        workers: Workers,
        kernel: Kernel,
        goal: Compression,
        partition: Partition,
        batches: list[np.ndarray],
        leaf_points: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]],
        dtype: DTypeLike,
    ) -> None:
        """Compress from the leaves up. Collective.

        ``leaf_points`` maps a batch of leaves to their points (n, 4), the weights of those, and
        how many each leaf has.
        """
        self._workers, self._kernel, self._goal = workers, kernel, goal
        clusters, own = partition.clusters, partition.own
        sizes = np.zeros((len(clusters.size), 2), np.int64)
        self.rank, masses = sizes[:, 1], np.zeros(own)
        points: list[np.ndarray] = [np.zeros((0, 4))] * own
        factors: list[np.ndarray] = [np.zeros(0, dtype)] * own
        found: list[tuple[np.ndarray, Compressed]] = []

        def gathered(rows: list[int]) -> Skeletons:
            x = np.concatenate([np.zeros((0, 4)), *(points[row] for row in rows)])
            f = np.concatenate([np.zeros(0, dtype), *(factors[row] for row in rows)])
            return Skeletons(sizes[rows], x, f)

        def compress(rows: np.ndarray) -> tuple[np.ndarray, Compressed]:
            if clusters.child[rows[0]] < 0:
                x, charges, counts = leaf_points(rows)
                given = Skeletons(np.column_stack([counts, 0 * counts]), x, np.zeros(0, dtype))
            else:
                children = (clusters.child[rows, None] + np.arange(2)).ravel()
                given, starts = gathered(children.tolist()), offsets(self.rank[children])
                charges = np.bincount(starts[:-1], masses[children], starts[-1])
            where = clusters.box[rows], partition.reach[rows]
            weights = Weights(charges, np.zeros(len(rows)))
            result = skeletonise(kernel, goal, given, weights, *where)
            new = result.skeletons
            sizes[rows], masses[rows] = new.sizes, weights.masses
            i, j = offsets(new.sizes[:, 0]).tolist(), offsets(new.sizes.prod(axis=1)).tolist()
            for k, row in enumerate(rows.tolist()):
                points[row], factors[row] = (
                    new.points[i[k] : i[k + 1]],
                    new.factors[j[k] : j[k + 1]],
                )
            return rows, result._replace(skeletons=gathered([]))

        workers.run(compress, batches, found.append)
        self.leaves = []
        for rows, (_, counts, data, probes) in found:
            layout = np.column_stack([0 * rows, self.rank[rows], 0 * rows, counts])
            blocks = Blocks(layout.astype(np.int32), data)
            sampled = SampledModes(kernel, probes, blocks) if len(probes.frames) else None
            self.leaves.append(LeafBasis(rows, sampled or ListedModes(blocks)))

        found.clear()
        depth = np.where(clusters.child[:own] >= 0, clusters.depth[:own], -1)
        for level in range(max(workers.comm.allgather(int(depth.max(initial=-1)))), -1, -1):
            rows = np.flatnonzero(depth == level)
            parts = chunks((sizes[clusters.child[rows], 0] + 1) ** 2, _WORK_PER_CHUNK)
            workers.run(compress, [rows[part] for part in parts], found.append)

        mine = gathered(list(range(own)))
        points.clear()
        factors.clear()
        workers.give_back()
        ghosts = self._catalogue(partition, sizes, mine)
        del mine
        transfers = StripStore()
        while found:
            rows, (_, counts, data, _) = found.pop(0)
            where = self.offset[rows], self.rank[rows], self.offset[clusters.child[rows]], counts
            transfers.add(pack_bases(Blocks(np.column_stack(where).astype(np.int32), data)))
        workers.give_back()
        self.passes = Passes(
            transfers.joined(), ghosts, int(self.rank[:own].sum()), int(self.rank.sum())
        )

    def _catalogue(self, partition: Partition, sizes: np.ndarray, own: Skeletons) -> Exchange:
        """Fetch the skeletons of remote partners; return the exchange for their coefficients."""
        comm, remote = self._workers.comm, np.unique(partition.far[partition.far >= partition.own])

        def table() -> np.ndarray:
            starts = [offsets(n)[:-1] for n in (*sizes.T, sizes.prod(axis=1))]
            return np.column_stack([starts[0], sizes[:, 0], starts[1], sizes[:, 1], starts[2]])

        owner = partition.owner[remote]
        theirs = Exchange(comm, owner, partition.row[remote]).pull(table())
        sizes[remote] = theirs[:, [1, 3]]
        points, modes, factors = (
            Exchange(comm, np.repeat(owner, count), runs(first, count))
            for first, count in zip(
                theirs.T[::2], (*sizes[remote].T, sizes[remote].prod(axis=1)), strict=True
            )
        )
        self._known = Catalogue(
            table(),
            np.concatenate([own.points, points.pull(own.points)]),
            with_padding(own.factors, factors.pull(own.factors)),
        )
        self.offset = self._known.table[:, 2]
        return modes

    def serving(self, kernel: Kernel, share: float) -> "NestedBases":
        """Return the bases for another kernel that they span, with a share of the coupling_tol."""
        result = copy.copy(self)
        result._kernel = kernel
        result._goal = self._goal._replace(coupling_tol=share * self._goal.coupling_tol)
        return result

    def coefficients(self, rows: np.ndarray) -> np.ndarray:
        """Return where the coefficients of these clusters lie."""
        return runs(self.offset[rows], self.rank[rows])

    def couplings(self, pairs: np.ndarray, slope: bool = False) -> Strips:
        """Evaluate γ, or if ``slope`` -γ ln r, on far blocks. Collective."""
        pairs, tol = pairs[self.rank[pairs].all(axis=1)], self._goal.coupling_tol
        blocks = StripStore()
        self._workers.run(
            lambda part: couple(self._kernel, self._known, pairs[part], tol, slope),
            chunks(self.rank[pairs].prod(axis=1), _ENTRIES_PER_CHUNK),
            blocks.add,
        )
        return blocks.joined()

    def potentials(self, pairs: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return what the second clusters of pairs induce on the first. Collective.

        x and the result are coefficients (count, all). For one product, this is far cheaper than
        to form the couplings.
        """
        known, pairs = self._known, pairs[self.rank[pairs].all(axis=1)]
        factors = Blocks(known.table[:, :4].astype(np.int32), known.factors)
        charges = factors.times(x)
        sums = np.zeros_like(charges)

        def add(result: tuple[slice, np.ndarray]) -> None:
            sums[:, result[0]] += result[1]

        parts = chunks(known.table[pairs, 1].prod(axis=1), _KERNEL_VALUES_PER_CHUNK)
        jobs = [pairs[part] for part in parts]
        self._workers.run(lambda job: sum_directly(self._kernel, known, job, charges), jobs, add)
        return factors.transposed_times(sums)
