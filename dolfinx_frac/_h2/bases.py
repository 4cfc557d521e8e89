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


class Leniency(NamedTuple):
    """Factors on the errors of `Compression`, by cluster, own or remote."""

    skeletons: np.ndarray
    modes: np.ndarray  # and couplings


class NestedBases:
    """Bases of all clusters. A parent's modes are combinations of its children's.

    An operator stores only the first modes of each cluster, which are *kept*. The others are a
    reserve, by which the error of leaving them out can be measured. Vectors of coefficients have
    all modes, unless they go with ``kept_passes``.

    Attributes:
        leaves: The leaf bases, one for each batch that was given.
        rank, kept_rank: By cluster, own or remote: the number of its modes, and of the kept ones.
        offset, kept_offset: By cluster: where its coefficients start.
        passes, kept_passes: What a product needs.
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
        leniency: Leniency | None = None,
    ) -> None:
        """Compress from the leaves up. Collective.

        ``leaf_points`` maps a batch of leaves to their points (n, 4), the weights of those, and
        how many each leaf has.
        """
        self._workers, self._kernel, self._goal = workers, kernel, goal
        clusters, own = partition.clusters, partition.own
        self._leniency = leniency = leniency or Leniency(*np.ones((2, len(clusters.size))))
        sizes = np.zeros((len(clusters.size), 2), np.int64)
        self.rank, masses = sizes[:, 1], np.zeros(own)
        self.kept_rank = np.zeros(len(sizes), np.int64)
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
            own_goal = goal._replace(
                skeleton_tol=goal.skeleton_tol * leniency.skeletons[rows].min(),
                mode_tol=goal.mode_tol * leniency.modes[rows].min(),
            )
            result = skeletonise(kernel, own_goal, given, weights, *where)
            new = result.skeletons
            sizes[rows], masses[rows] = new.sizes, weights.masses
            self.kept_rank[rows] = result.kept
            i, j = offsets(new.sizes[:, 0]).tolist(), offsets(new.sizes.prod(axis=1)).tolist()
            for k, row in enumerate(rows.tolist()):
                points[row] = new.points[i[k] : i[k + 1]]
                factors[row] = new.factors[j[k] : j[k + 1]]
            return rows, result._replace(skeletons=gathered([]))

        workers.run(compress, batches, found.append)
        self.leaves = []
        for rows, result in found:
            layout = np.column_stack([0 * rows, self.rank[rows], 0 * rows, result.columns])
            blocks = Blocks(layout.astype(np.int32), result.data)
            probes = result.probes
            sampled = SampledModes(kernel, probes, blocks) if len(probes.frames) else None
            self.leaves.append(LeafBasis(rows, sampled or ListedModes(blocks)))
        found.clear()
        depth = np.where(clusters.child[:own] >= 0, clusters.depth[:own], -1)
        for level in range(max(workers.comm.allgather(int(depth.max(initial=-1)))), -1, -1):
            rows = np.flatnonzero(depth == level)
            jobs = []
            for alike in (rows[leniency.modes[rows] == k] for k in np.unique(leniency.modes[rows])):
                parts = chunks((sizes[clusters.child[alike], 0] + 1) ** 2, _WORK_PER_CHUNK)
                jobs += [alike[part] for part in parts]
            workers.run(compress, jobs, found.append)
        mine = gathered(list(range(own)))
        points.clear()
        factors.clear()
        workers.give_back()
        ghosts, kept_ghosts = self._catalogue(partition, sizes, mine)
        del mine
        transfers, kept_transfers = self._transfers(clusters.child, found)
        workers.give_back()
        self.passes = Passes(transfers, ghosts, int(self.rank[:own].sum()), int(self.rank.sum()))
        kept_sizes = int(self.kept_rank[:own].sum()), int(self.kept_rank.sum())
        self.kept_passes = Passes(kept_transfers, kept_ghosts, *kept_sizes)

    @property
    def has_reserve(self) -> bool:
        """Whether there may be more modes than are kept."""
        return self._goal.reserve < 1

    def _transfers(
        self, child: np.ndarray, parents: list[tuple[np.ndarray, Compressed]]
    ) -> tuple[Strips, Strips]:
        """Store the parents' modes, and the kept ones among them. The list is emptied."""
        whole, kept = StripStore(), StripStore()
        is_kept = np.zeros(self.rank.sum(), bool)
        is_kept[self.kept_coefficients()] = True
        while parents:
            rows, result = parents.pop(0)
            first = child[rows]
            layout = self.offset[rows], self.rank[rows], self.offset[first], result.columns
            blocks = Blocks(np.column_stack(layout).astype(np.int32), result.data)
            whole.add(pack_bases(blocks))
            if self.has_reserve:
                width = self.kept_rank[first] + self.kept_rank[first + 1]
                layout = self.kept_offset[rows], result.kept, self.kept_offset[first], width
                columns = is_kept[runs(self.offset[first], result.columns)]
                kept.add(pack_bases(blocks.cut_down(np.column_stack(layout), columns)))
        transfers = whole.joined()
        return transfers, kept.joined() if self.has_reserve else transfers

    def _catalogue(
        self, partition: Partition, sizes: np.ndarray, own: Skeletons
    ) -> tuple[Exchange, Exchange]:
        """Fetch the skeletons of remote partners.

        Returns the exchanges for their coefficients, and for the kept ones.
        """
        comm, remote = self._workers.comm, np.unique(partition.far[partition.far >= partition.own])
        owner = partition.owner[remote]

        def table() -> np.ndarray:
            counts = *sizes.T, sizes.prod(axis=1), self.kept_rank
            points, modes, factors, kept = (offsets(n)[:-1] for n in counts)
            return np.column_stack([points, counts[0], modes, counts[1], factors, kept, counts[3]])

        def exchange(first: np.ndarray, count: np.ndarray) -> Exchange:
            return Exchange(comm, np.repeat(owner, count), runs(first, count))

        theirs = Exchange(comm, owner, partition.row[remote]).pull(table()).T
        sizes[remote] = theirs[[1, 3]].T
        self.kept_rank[remote] = theirs[6]
        points = exchange(theirs[0], theirs[1]).pull(own.points)
        factors = exchange(theirs[4], theirs[1] * theirs[3]).pull(own.factors)
        self._known = Catalogue(
            table(), np.concatenate([own.points, points]), with_padding(own.factors, factors)
        )
        self.offset = self._known.table[:, 2]
        self.kept_offset = self._known.table[:, 5]
        return exchange(theirs[2], theirs[3]), exchange(theirs[5], theirs[6])

    def serving(self, kernel: Kernel, share: float) -> "NestedBases":
        """Return the bases for another kernel that they span, with a share of the coupling_tol."""
        result = copy.copy(self)
        result._kernel = kernel
        result._goal = self._goal._replace(coupling_tol=share * self._goal.coupling_tol)
        return result

    def kept_coefficients(self) -> np.ndarray:
        """Return where the coefficients of the kept modes lie among all."""
        return runs(self.offset, self.kept_rank)

    def coefficients(self, rows: np.ndarray) -> np.ndarray:
        """Return where the coefficients of these clusters lie."""
        return runs(self.offset[rows], self.rank[rows])

    def couplings(self, pairs: np.ndarray, slope: bool = False) -> tuple[Strips, Strips]:
        """Evaluate γ, or if ``slope`` -γ ln r, on far blocks. Collective.

        Returns the blocks between the kept modes, and the more accurate ones between all modes.
        """
        pairs = pairs[self.rank[pairs].all(axis=1)]
        tols = self._goal.coupling_tol * self._leniency.modes[pairs].min(axis=1)
        stores = StripStore(), StripStore()

        def evaluate(part: slice) -> tuple[Strips, Strips]:
            given = self._known, pairs[part], tols[part]
            return couple(self._kernel, *given, self._goal.reserve, slope)

        def collect(result: tuple[Strips, Strips]) -> None:
            for store, strips in zip(stores, result, strict=True):
                store.add(strips)

        jobs = chunks(self.rank[pairs].prod(axis=1), _ENTRIES_PER_CHUNK)
        self._workers.run(evaluate, jobs, collect)
        kept = stores[0].joined()
        return kept, stores[1].joined() if self.has_reserve else kept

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
