"""Gives each leaf of cells a *slot* for each of its dofs.

Blocks act on slots, so that a leaf's values are contiguous.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._runtime.jit import compiled


class Slots(NamedTuple):
    """The slots of the leaves that this rank holds."""

    of_cells: np.ndarray  # (simplices, dofs of a cell) each dof's slot, counted within its leaf
    start: np.ndarray  # by cluster: its first slot
    length: np.ndarray  # by cluster: how many it has
    dofs: np.ndarray  # by slot: its global dof


@compiled
def _number(
    dofs: np.ndarray, first: np.ndarray, count: np.ndarray, table: np.ndarray, out: Slots
) -> None:
    """``table`` is a hash table of slots, in which those of earlier leaves count as empty."""
    n = 0
    for leaf in range(len(first)):
        out.start[leaf] = n
        for cell in range(first[leaf], first[leaf] + count[leaf]):
            for a in range(dofs.shape[1]):
                h = dofs[cell, a] * 2654435761 >> 7 & len(table) - 1
                while table[h] >= out.start[leaf] and out.dofs[table[h]] != dofs[cell, a]:
                    h = h + 1 & len(table) - 1
                if table[h] < out.start[leaf]:
                    table[h], out.dofs[n], n = n, dofs[cell, a], n + 1
                out.of_cells[cell, a] = table[h] - out.start[leaf]
        out.length[leaf] = n - out.start[leaf]


def number_slots(
    dofs: np.ndarray, leaves: np.ndarray, first: np.ndarray, count: np.ndarray
) -> Slots:
    """Number the slots of these leaves, given each cluster's first cell and number of cells."""
    start, length = np.zeros((2, len(leaves)), np.int64)
    found = Slots(np.zeros(dofs.shape, np.int32), start, length, np.empty(dofs.size, np.int64))
    table = np.full(2 << int(count[leaves].max(initial=1) * dofs.shape[1]).bit_length(), -1)
    _number(dofs, first[leaves], count[leaves], table, found)
    start, length = np.zeros((2, len(count)), np.int64)
    start[leaves], length[leaves] = found.start, found.length
    return Slots(found.of_cells, start, length, found.dofs[: length.sum()].copy())
