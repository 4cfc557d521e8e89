"""Finds the pairs of axis-aligned boxes that meet, on one rank or across ranks.

Boxes have shape (2, gdim, n): the lower corners, then the upper ones. Trees split at the median,
so neither grading nor stretching unbalances them.
"""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from dolfinx_frac._runtime.exchange import Route

_BATCH = 2**15  # pairs in one step, which bounds the memory
_COVER_DEPTH = 6  # each rank tells the others where it is with 2^6 boxes


def around(x: np.ndarray, margin: np.ndarray | float = 0.0) -> np.ndarray:
    """Return the boxes of simplices with coordinates (vertices, gdim, n)."""
    return np.stack([x.min(axis=0) - margin, x.max(axis=0) + margin])


class _Tree:
    """A complete binary tree; node i of a level has the children 2 i and 2 i + 1.

    Attributes:
        rows: The box at each leaf of the whole tree. Some repeat, to fill it.
        levels: The nodes' boxes, from the root down to ``depth``, by default to the leaves.
    """

    def __init__(self, boxes: np.ndarray, depth: int = 64) -> None:
        count = boxes.shape[2]
        height = (count - 1).bit_length()
        depth, order = min(depth, height), np.arange(2**height)
        self.rows = order * count >> height
        repeats = np.diff(self.rows, prepend=-1) == 0
        centres = (boxes[0] + boxes[1]).take(self.rows, axis=1)
        for level in range(min(depth, height - 1)):
            nodes = centres.reshape(len(centres), 2**level, -1)
            widest = np.ptp(nodes, axis=2).argmax(axis=0)
            half = np.argpartition(nodes[widest, np.arange(2**level)], nodes.shape[2] // 2, axis=1)
            moves = (half + nodes.shape[2] * np.arange(2**level)[:, None]).ravel()
            order, centres = order.take(moves), centres.take(moves, axis=1)
        self.rows = self.rows[order]
        leaves = boxes.take(self.rows, axis=2)
        leaves[0, :, repeats[order]], leaves[1, :, repeats[order]] = np.inf, -np.inf
        self.levels = [leaves]
        for _ in range(height):
            a, b = self.levels[0][..., ::2], self.levels[0][..., 1::2]
            self.levels.insert(0, np.stack([np.minimum(a[0], b[0]), np.maximum(a[1], b[1])]))
        del self.levels[depth + 1 :]


def _within_reach(boxes: np.ndarray, few: np.ndarray) -> np.ndarray:
    """Return the rows of the boxes that may meet one of the few, judged on a grid.

    This spares the cells inside a domain from being sorted into a tree.
    """
    gdim, count = boxes.shape[1:]
    bins = int(count ** (1 / gdim)) + 1
    ends = np.sort(boxes[0, :, :: max(1, count // (8 * bins))], axis=1)
    planes = ends[:, :: max(1, ends.shape[1] // bins)]
    shape = (planes.shape[1] + 2,) * gdim

    def corners(these: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the sign and the place in the grid of each corner."""
        spans = [np.searchsorted(planes[c], these[:, c]) + [[0], [1]] for c in range(gdim)]
        for sides in np.ndindex(*[2] * gdim):
            index = [span[side] for span, side in zip(spans, sides, strict=True)]
            yield (-1) ** sum(sides), np.ravel_multi_index(index, shape)

    def running_sums(table: np.ndarray) -> np.ndarray:
        for axis in range(gdim):
            table = table.cumsum(axis=axis)
        return table

    steps = sum(sign * np.bincount(at, minlength=np.prod(shape)) for sign, at in corners(few))
    table = running_sums(np.pad(running_sums(np.reshape(steps, shape)), (1, 0)))
    table = table[(slice(-1),) * gdim].ravel()
    return np.flatnonzero(sum(sign * table.take(at) for sign, at in corners(boxes)))


def meeting(first: np.ndarray, second: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, in batches, the rows of each box of ``first`` and one of ``second`` that meet."""
    rows = np.arange(second.shape[2])
    if 0 < 4 * first.shape[2] < len(rows):
        rows = _within_reach(second, first)
    if not (first.shape[2] and len(rows)):
        return
    one = _Tree(first)
    other = one if second is first else _Tree(second.take(rows, axis=2))
    stack = [(len(one.levels), len(other.levels), np.zeros(1, np.intp), np.zeros(1, np.intp))]
    while stack:
        m, n, i, j = stack.pop()  # the levels, counted from the leaves, and the nodes
        a, b = one.levels[-m], other.levels[-n]
        meet = np.ones(len(i), bool)
        for c in range(a.shape[1]):
            meet &= (a[0, c].take(i) <= b[1, c].take(j)) & (b[0, c].take(j) <= a[1, c].take(i))
        i, j = i[meet], j[meet]
        if m == n == 1:
            yield one.rows[i], rows[other.rows[j]]
            continue
        if m >= n:
            m, i, j = m - 1, np.concatenate([2 * i, 2 * i + 1]), np.concatenate([j, j])
        else:
            n, i, j = n - 1, np.concatenate([i, i]), np.concatenate([2 * j, 2 * j + 1])
        stack += [(m, n, i[k : k + _BATCH], j[k : k + _BATCH]) for k in range(0, len(i), _BATCH)]


class Delivery:
    """Carries a row for each of ``boxes`` to every rank with a target that it may meet."""

    def __init__(self, comm: MPI.Comm, boxes: np.ndarray, targets: np.ndarray) -> None:
        self._route = None
        if comm.size == 1:
            return
        cover = _Tree(targets, _COVER_DEPTH).levels[-1] if targets.shape[2] else targets
        covers = comm.allgather(cover)
        owner = np.repeat(np.arange(comm.size), [each.shape[2] for each in covers])
        count, known = max(boxes.shape[2], 1), np.concatenate(covers, axis=2)
        filled = np.flatnonzero(known[0, 0] <= known[1, 0])
        found = [owner[filled[k]] * count + i for k, i in meeting(known[..., filled], boxes)]
        ranks, self._rows = np.divmod(np.unique(np.concatenate([owner[:0], *found])), count)
        self._route = Route(comm, ranks)

    def send(self, values: np.ndarray) -> np.ndarray:
        """Return what arrives here. The last axis of both runs over the boxes. Collective."""
        if self._route is None:
            return values
        arrived = self._route.send(np.moveaxis(values, -1, 0)[self._rows])
        return np.ascontiguousarray(np.moveaxis(arrived, 0, -1))
