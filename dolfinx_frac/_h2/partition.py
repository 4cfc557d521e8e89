"""The partition of all pairs of simplices into near and far blocks, across ranks.

Each rank walks its tree against every rank's, level by level, and fetches a remote cluster only
when the walk reaches it. What it ends up knowing is its locally essential tree.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_frac._h2.tree import ACTIVE, FACET, Clusters
from dolfinx_frac._runtime.collective import anywhere
from dolfinx_frac._runtime.exchange import Exchange, runs
from dolfinx_frac._runtime.jit import compiled

_SIMILAR = 1.15  # clusters whose diameters differ less are both opened
_FAR, _NEAR, _OPEN_FIRST, _OPEN_SECOND = 1, 2, 4, 8


class Separation(NamedTuple):
    """When two clusters are far apart."""

    admissibility: float  # least gap, in cluster diameters
    cell_ratio: float  # least gap, in cell diameters
    reach: float  # more distant clusters don't interact
    edge: float  # the kernel is not smooth across this distance
    between_cells: bool  # if not, only the blocks with boundary facets are wanted


class Partition(NamedTuple):
    """The blocks that this rank computes and stores, each pair of clusters once."""

    clusters: Clusters  # this rank's own, then the remote ones that it knows
    own: int  # number of own clusters
    owner: np.ndarray  # by cluster: its rank
    row: np.ndarray  # by cluster: its row there
    near: np.ndarray  # (n, 2) pairs of leaves; a cluster of facets comes second
    far: np.ndarray  # (n, 2) pairs of clusters, likewise
    reach: np.ndarray  # (own, 2) least and greatest distance to a far partner, on any rank


@compiled
def _classify(
    clusters: Clusters, pairs: np.ndarray, rule: Separation, verdict: np.ndarray, reach: np.ndarray
) -> None:
    """Judge each pair, in a way that does not depend on its order, and record far ones' reach."""
    box = clusters.box
    for k in range(len(pairs)):
        a, b = pairs[k, 0], pairs[k, 1]
        gap = span = width_a = width_b = 0.0
        for c in range(3):
            gap += max(box[a, 0, c] - box[b, 1, c], box[b, 0, c] - box[a, 1, c], 0.0) ** 2
            span += max(box[a, 1, c] - box[b, 0, c], box[b, 1, c] - box[a, 0, c]) ** 2
            width_a += (box[a, 1, c] - box[a, 0, c]) ** 2
            width_b += (box[b, 1, c] - box[b, 0, c]) ** 2
        gap, span = np.sqrt(gap), np.sqrt(span)
        least = max(
            rule.admissibility * np.sqrt(max(width_a, width_b)),
            rule.cell_ratio * max(clusters.size[a], clusters.size[b]),
        )
        inner_a, inner_b = clusters.child[a] >= 0, clusters.child[b] >= 0
        wanted = rule.between_cells or clusters.kind[a] == FACET or clusters.kind[b] == FACET
        wanted &= clusters.kind[a] == ACTIVE or clusters.kind[b] == ACTIVE
        if gap >= rule.reach or not wanted:
            verdict[k] = 0
        elif gap >= least and span <= rule.edge:
            verdict[k] = _FAR
            for row in (a, b):
                if row < len(reach):
                    reach[row, 0], reach[row, 1] = min(reach[row, 0], gap), max(reach[row, 1], span)
        elif inner_a or inner_b:
            first = inner_a and (not inner_b or width_a * _SIMILAR**2 >= width_b)
            second = inner_b and (not inner_a or width_b * _SIMILAR**2 >= width_a)
            verdict[k] = _OPEN_FIRST * first + _OPEN_SECOND * second
        else:
            verdict[k] = _NEAR


class _EssentialTree:
    """This rank's clusters, and remote ones as they are fetched."""

    def __init__(self, comm: MPI.Comm, tree: Clusters) -> None:
        self.comm, self.tree, self.clusters = comm, tree, tree
        self.owner, self.index = np.full(len(tree.size), comm.rank), np.arange(len(tree.size))
        self.first_child = tree.child.copy()  # as a row here; -1 until it is fetched
        roots = np.array(comm.allgather(int(np.sum(tree.depth == 0))))
        roots[comm.rank] = 0
        self._fetch(np.repeat(np.arange(comm.size), roots), runs(0 * roots, roots))

    def _fetch(self, owner: np.ndarray, index: np.ndarray) -> None:
        exchange = Exchange(self.comm, owner, index)
        columns = zip(self.clusters, self.tree, strict=True)
        self.clusters = Clusters(*(np.concatenate([a, exchange.pull(b)]) for a, b in columns))
        self.owner, self.index = np.append(self.owner, owner), np.append(self.index, index)
        self.first_child = np.append(self.first_child, np.full(len(owner), -1))

    def open(self, rows: np.ndarray) -> None:
        """Make sure that the children of these clusters are known. Collective."""
        rows = np.unique(rows[self.first_child[rows] < 0])
        if anywhere(self.comm, len(rows)):
            self.first_child[rows] = len(self.owner) + 2 * np.arange(len(rows))
            children = self.clusters.child[rows, None] + np.arange(2)
            self._fetch(np.repeat(self.owner[rows], 2), children.ravel())

    def share(self, pairs: np.ndarray) -> np.ndarray:
        """Keep this rank's half of the pairs that two ranks have found, sorted by row."""
        a, b = pairs.T
        mixed = (self.index[a] + 1) * (self.index[b] + 1) * 2654435761 >> 17
        mixed += self.owner[a] + self.owner[b]
        keep = (self.owner[a] == self.owner[b]) | ((self.owner[a] < self.owner[b]) == mixed % 2)
        a, b = a[keep], b[keep]
        swap = self.clusters.kind[a] == FACET
        a, b = np.where(swap, b, a), np.where(swap, a, b)
        return np.column_stack([a, b])[np.argsort(a * len(self.owner) + b)]


def partition_blocks(comm: MPI.Comm, tree: Clusters, rule: Separation) -> Partition:
    """Find this rank's blocks. Collective."""
    known, own = _EssentialTree(comm, tree), len(tree.size)
    roots = np.flatnonzero(known.clusters.depth == 0)
    pairs = np.array([(a, b) for a in roots[roots < own] for b in roots if a <= b], np.int64)
    pairs = pairs.reshape(-1, 2)
    reach = np.tile([np.inf, 0.0], (own, 1))
    near, far = [pairs[:0]], [pairs[:0]]
    while anywhere(comm, len(pairs)):
        verdict = np.empty(len(pairs), np.int8)
        _classify(known.clusters, pairs, rule, verdict, reach)
        near.append(pairs[verdict == _NEAR])
        far.append(pairs[verdict == _FAR])
        known.open(pairs[verdict & _OPEN_SECOND > 0, 1])
        pairs = _children(pairs[verdict > _NEAR], verdict[verdict > _NEAR], known.first_child)
    for depth in range(tree.depth.max(initial=0)):  # a basis also serves its ancestors' blocks
        parents = np.flatnonzero((tree.depth == depth) & (tree.child >= 0))
        for rows in (tree.child[parents], tree.child[parents] + 1):
            reach[rows, 0] = np.minimum(reach[rows, 0], reach[parents, 0])
            reach[rows, 1] = np.maximum(reach[rows, 1], reach[parents, 1])
    mine = [known.share(np.concatenate(found)) for found in (near, far)]
    return Partition(known.clusters, own, known.owner, known.index, mine[0], mine[1], reach)


def _children(pairs: np.ndarray, verdict: np.ndarray, first_child: np.ndarray) -> np.ndarray:
    """Replace each pair by those of its opened sides' children."""
    opened = np.column_stack([verdict & _OPEN_FIRST, verdict & _OPEN_SECOND]) > 0
    base = np.where(opened, first_child[pairs], pairs)
    first, second, distinct = opened[:, 0], opened[:, 1], pairs[:, 0] != pairs[:, 1]
    return np.concatenate(
        [base, base[second] + [0, 1], base[first & distinct] + [1, 0], base[first & second] + 1]
    )
