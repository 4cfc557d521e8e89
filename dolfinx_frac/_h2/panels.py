"""Stores the near blocks of each leaf as one *panel*, with a column for each dof that they reach.

Neighbouring leaves share dofs, and in 3D most of a leaf's dofs are shared. Adding up the columns
of one dof saves two fifths of the entries there. Columns of zeros, as beyond a horizon, go too.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._h2.blocks import Blocks
from dolfinx_frac._h2.store import StripStore
from dolfinx_frac._h2.strips import Strips, pack_floats, strip_bytes
from dolfinx_frac._runtime.jit import compiled, internal, signed, unsigned
from dolfinx_frac._simd.lanes import SHORT


class _Workspace(NamedTuple):
    chief: np.ndarray  # by slot: the one that stands for all slots of its dof
    place: np.ndarray  # by chief slot: its column in the panel, or -1
    targets: np.ndarray  # by column of a block: where it starts in the panel
    panel: np.ndarray  # strip after strip; zero between uses


@internal
def _add_block(
    data: np.ndarray, m: int, slot: int, n: int, work: _Workspace, columns: np.ndarray, width: int
) -> int:
    """Add a block (m, n) to a panel of this width, listing new columns; return the new width."""
    for j in range(n):
        chief, i = work.chief[slot + j], 0
        while work.place[chief] < 0 and i < m:
            if data[i * n + j] != 0:
                work.place[chief], columns[width], width = width, chief, width + 1
            i += 1
        place = max(work.place[chief], 0)
        work.targets[j] = place // SHORT * SHORT * m + place % SHORT
    for i in range(m):
        for j in range(n):
            work.panel[unsigned(work.targets[unsigned(j)] + i * SHORT)] += data[unsigned(i * n + j)]
    return width


@compiled
def _merge(blocks: Blocks, exact: bool, work: _Workspace, out: Strips) -> tuple[int, int]:
    k = at = first = width = 0
    layout = blocks.layout
    for b in range(len(layout)):
        row, m, n = layout[b, 0], signed(layout[b, 1]), signed(layout[b, 3])
        columns = out.columns[k * SHORT :]
        width = _add_block(blocks.data[first:], m, signed(layout[b, 2]), n, work, columns, width)
        first += m * n
        if b + 1 < len(layout) and layout[b + 1, 0] == row and layout[b + 1, 1] == m:
            continue
        for j in range(width + -width % SHORT):
            columns[j] = columns[min(j, width - 1)]
            work.place[columns[j]] = -1
        for j in range(0, width, SHORT):
            out.table[k].row, out.table[k].column = row, 0
            pack_floats(work.panel[j * m :], SHORT, m, m * exact, out, k, at)
            k, at = k + 1, at + strip_bytes(out, k)
        for j in range((width + -width % SHORT) * m):
            work.panel[unsigned(j)] = 0.0
        width = 0
    return k, at


class PanelStore:
    """Collects near blocks on slots. An entry loses 1.5e-5 if it is a float32, and else 6e-8."""

    def __init__(self, dofs: np.ndarray) -> None:
        """Start with no blocks, given the dof of each slot."""
        _, first, inverse = np.unique(dofs, return_index=True, return_inverse=True)
        self._chief, self._place = first[inverse].astype(np.int32), np.full(len(dofs), -1, np.int32)
        self._store = StripStore()
        self._waiting: list[Blocks] = []  # of a row that may go on; with no padding

    def add(self, part: Blocks) -> None:
        """Keep the blocks. Those of a row are merged if they arrive one after the other."""
        if not len(part.layout):
            return
        rows, starts = part.layout[:, 0], part.starts
        last = np.flatnonzero(np.append(True, rows[1:] != rows[:-1]))[-1]
        if last or (self._waiting and self._waiting[-1].layout[-1, 0] != rows[0]):
            self._waiting.append(Blocks(part.layout[:last], part.data[: starts[last]]))
            self._flush()
        self._waiting.append(Blocks(part.layout[last:], part.data[starts[last] : starts[-1]]))

    def _flush(self) -> None:
        blocks = Blocks(*map(np.concatenate, zip(*self._waiting, strict=True)))
        self._waiting.clear()
        row, heights, _, widths = blocks.layout.astype(np.int64).T
        counts = widths // SHORT + 1
        sizes = SHORT * (heights + 1) * counts
        longest = np.add.reduceat(sizes, np.flatnonzero(np.diff(row, prepend=-1))).max()
        targets, panel = np.empty(widths.max(), np.int64), np.zeros(longest)
        out = Strips.empty(counts.sum(), 4 * sizes.sum(), listed=True)
        work = _Workspace(self._chief, self._place, targets, panel)
        strips, nbytes = _merge(blocks, blocks.data.dtype != np.float32, work, out)
        self._store.add(out.between((0, strips), (0, nbytes)))

    def joined(self) -> Strips:
        """Return all panels. The store is then spent."""
        if self._waiting:
            self._flush()
        return self._store.joined()
