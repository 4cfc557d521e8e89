"""The cluster tree of one rank's simplices."""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._runtime.jit import compiled, internal
from dolfinx_frac._simd.lanes import LANES

# Kinds of simplex. Each has a tree of its own, and only pairs with an active side interact.
ACTIVE, PASSIVE, FACET = 0, 1, 2
_GRADING = 4.0  # a cluster whose simplices differ more in size is no leaf
_SCATTER = 20.0  # nor is one that is wider than this many simplices


class Clusters(NamedTuple):
    """Clusters, one per row. A parent comes before its two children, which are adjacent."""

    box: np.ndarray  # (n, 2, 3) lower and upper corner
    size: np.ndarray  # (n,) largest simplex diameter
    start: np.ndarray  # (n,) first simplex, in the owner's tree order
    length: np.ndarray  # (n,) number of simplices
    child: np.ndarray  # (n,) the owner's row of the first child, or -1 for a leaf
    kind: np.ndarray  # (n,)
    depth: np.ndarray  # (n,)


@internal
def _select(order: np.ndarray, key: np.ndarray, low: int, high: int, k: int) -> None:
    """Permute entries low..high of both arrays so that no key before k exceeds one from k on."""
    while low < high:
        pivot, i, j = key[k], low, high
        while i <= j:
            while key[i] < pivot:
                i += 1
            while key[j] > pivot:
                j -= 1
            if i <= j:
                key[i], key[j] = key[j], key[i]
                order[i], order[j] = order[j], order[i]
                i, j = i + 1, j - 1
        if j < k:
            low = i
        if k < i:
            high = j


@compiled
def _bisect(
    boxes: np.ndarray,
    sizes: np.ndarray,
    leaf_sizes: np.ndarray,
    order: np.ndarray,
    key: np.ndarray,
    tree: Clusters,
    roots: int,
) -> int:
    """Grow the tree from its roots, down to groups of LANES; return the number of rows.

    A cluster is cut near the middle of its longest side, at a multiple of the leaf size. Rows
    inside a leaf only make its groups compact, and get a depth of -1.
    """
    row, rows = 0, roots
    while row < rows:
        start, count = tree.start[row], tree.length[row]
        smallest, axis = np.inf, 0
        for c in range(3):
            tree.box[row, 0, c], tree.box[row, 1, c] = np.inf, -np.inf
        for i in range(start, start + count):
            e = order[i]
            tree.size[row], smallest = max(tree.size[row], sizes[e]), min(smallest, sizes[e])
            for c in range(3):
                tree.box[row, 0, c] = min(tree.box[row, 0, c], boxes[e, 0, c])
                tree.box[row, 1, c] = max(tree.box[row, 1, c], boxes[e, 1, c])
        width = 0.0
        for c in range(3):
            if tree.box[row, 1, c] - tree.box[row, 0, c] > width:
                width, axis = tree.box[row, 1, c] - tree.box[row, 0, c], c
        unit, tree.child[row] = leaf_sizes[tree.kind[row]], -1
        scattered = count <= unit and width > _SCATTER * tree.size[row]
        graded = count > LANES and tree.size[row] > _GRADING * smallest
        inner = tree.depth[row] >= 0 and (count > unit or graded or scattered)
        unit = 1 if scattered and inner else unit if count > unit else LANES
        if count > unit:
            middle, below = tree.box[row, 0, axis] + tree.box[row, 1, axis], 0
            for i in range(start, start + count):
                key[i] = boxes[order[i], 0, axis] + boxes[order[i], 1, axis]
                below += key[i] < middle
            left = unit * min(max((below + unit // 2) // unit, 1), (count - 1) // unit)
            _select(order, key, start, start + count - 1, start + left)
            tree.child[row] = rows if inner else -1
            tree.start[rows], tree.length[rows] = start, left
            tree.start[rows + 1], tree.length[rows + 1] = start + left, count - left
            for _ in range(2):
                tree.kind[rows] = tree.kind[row]
                tree.depth[rows] = tree.depth[row] + 1 if inner else -1
                rows += 1
        row += 1
    return rows


def build_tree(
    boxes: np.ndarray, sizes: np.ndarray, kinds: np.ndarray, leaf_sizes: tuple[int, int, int]
) -> tuple[Clusters, np.ndarray]:
    """Cluster simplices, given their boxes (n, 2, 3), diameters and kinds.

    Returns:
        The clusters, roots first, and the permutation that puts the simplices in tree order.
    """
    order = np.argsort(kinds, kind="stable")
    present, counts = np.unique(kinds, return_counts=True)
    units = np.array([n if n <= LANES else n // LANES * LANES for n in leaf_sizes])
    capacity = 2 * len(order)  # pages that the tree doesn't reach are never touched
    tree = Clusters(
        np.zeros((capacity, 2, 3)), np.zeros(capacity), *np.zeros((5, capacity), np.int64)
    )
    roots = len(present)
    tree.kind[:roots], tree.length[:roots] = present, counts
    tree.start[:roots] = np.cumsum(counts) - counts
    rows = _bisect(boxes, sizes, units, order, np.empty(len(order)), tree, roots)
    kept = tree.depth[:rows] >= 0
    tree = Clusters(*(column[:rows][kept] for column in tree))
    renumbered = np.cumsum(kept) - 1
    return tree._replace(child=np.where(tree.child < 0, -1, renumbered[tree.child])), order
