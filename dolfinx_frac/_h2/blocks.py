"""Small dense blocks in flat arrays, as they are computed. `strips` is how they are kept."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dolfinx_frac._runtime.exchange import offsets
from dolfinx_frac._runtime.jit import compiled, signed, unsigned
from dolfinx_frac._simd.lanes import SHORT, add_to, load_short, spread, total

PADDING = 16  # vectors and block data end with this many spare entries, for whole-vector loads


def with_padding(*parts: np.ndarray) -> np.ndarray:
    """Return a copy of the parts end to end, followed by the spare entries."""
    return np.concatenate([*parts, np.zeros(PADDING, parts[0].dtype)])


class Blocks(NamedTuple):
    """Blocks that act between ranges of one long vector. Those of a row are adjacent."""

    layout: np.ndarray  # (n, 4) int32: first row, rows, first column, columns
    data: np.ndarray  # the blocks end to end, each row by row

    @classmethod
    def zeros(cls, layout: np.ndarray, dtype: DTypeLike) -> "Blocks":
        """Allocate blocks with this layout."""
        layout = np.ascontiguousarray(layout, np.int32)
        size = np.dot(layout[:, 1].astype(np.int64), layout[:, 3])
        return cls(layout, np.zeros(size + PADDING, dtype))

    @property
    def starts(self) -> np.ndarray:
        """Where each block's data start, and the last one's end."""
        return offsets(self.layout[:, 1].astype(np.int64) * self.layout[:, 3])

    def by_rows(self, count: int) -> list["Blocks"]:
        """Deal the rows of each block out to so many lists of blocks, in turn."""
        if count == 1:
            return [self]
        layout = self.layout // np.array([1, count, 1, 1], np.int32)
        parts = [Blocks.zeros(layout, self.data.dtype) for _ in range(count)]
        for k, part in enumerate(parts):
            _take_rows(self, k, count, part.data)
        return parts

    def cut_down(self, layout: np.ndarray, columns: np.ndarray) -> "Blocks":
        """Return smaller blocks: the first rows of each, and the columns in a mask.

        The mask has the columns of all blocks end to end.
        """
        out = Blocks.zeros(layout, self.data.dtype)
        _cut_down(self, columns, out)
        return out

    def times(self, x: np.ndarray) -> np.ndarray:
        """Multiply each row of x by the block diagonal matrix of the blocks, wherever they are."""
        out = np.empty((len(x), self.layout[:, 1].sum()))
        _times(self, np.ascontiguousarray(x, float), out)
        return out

    def transposed_times(self, x: np.ndarray) -> np.ndarray:
        """Do likewise with the transposes."""
        out = np.zeros((len(x), self.layout[:, 3].sum()))
        _transposed_times(self, np.ascontiguousarray(x, float), out)
        return out


@compiled
def _take_rows(blocks: Blocks, first: int, step: int, out: np.ndarray) -> None:
    source = target = 0
    for b in range(len(blocks.layout)):
        m, n = signed(blocks.layout[b, 1]), signed(blocks.layout[b, 3])
        for i in range(first, m, step):
            for j in range(n):
                out[unsigned(target + j)] = blocks.data[unsigned(source + i * n + j)]
            target += n
        source += m * n


@compiled
def _cut_down(blocks: Blocks, columns: np.ndarray, out: Blocks) -> None:
    source = target = first = 0
    for b in range(len(blocks.layout)):
        m, n = signed(blocks.layout[b, 1]), signed(blocks.layout[b, 3])
        for i in range(out.layout[b, 1]):
            for j in range(n):  # a column that is left out is overwritten by the next
                out.data[unsigned(target)] = blocks.data[unsigned(source + i * n + j)]
                target += columns[unsigned(first + j)]
        source += m * n
        first += n


@compiled
def _times(blocks: Blocks, x: np.ndarray, out: np.ndarray) -> None:
    at = i = first = 0
    for b in range(len(blocks.layout)):
        n = signed(blocks.layout[b, 3])
        for _ in range(blocks.layout[b, 1]):
            for c in range(len(out)):
                row, sums = x[c], spread(load_short(blocks.data, 0), 0.0)
                for j in range(0, n - SHORT + 1, SHORT):
                    sums += load_short(blocks.data, at + j) * load_short(row, first + j)
                out[c, i] = total(sums)
                for j in range(n - n % SHORT, n):
                    out[c, i] += blocks.data[at + j] * row[first + j]
            at, i = at + n, i + 1
        first += n


@compiled
def _transposed_times(blocks: Blocks, x: np.ndarray, out: np.ndarray) -> None:
    at = i = first = 0
    for b in range(len(blocks.layout)):
        n = signed(blocks.layout[b, 3])
        for _ in range(blocks.layout[b, 1]):
            for c in range(len(out)):
                row, factor = out[c], x[c, i]
                for j in range(0, n - SHORT + 1, SHORT):
                    add_to(row, first + j, load_short(blocks.data, at + j) * factor)
                for j in range(n - n % SHORT, n):
                    row[first + j] += blocks.data[at + j] * factor
            at, i = at + n, i + 1
        first += n
