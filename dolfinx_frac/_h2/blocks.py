"""Lists of small dense blocks in flat arrays, and their products with a vector."""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_frac._kernels.lanes import SHORT, add_to, load_short, spread, store, total
from dolfinx_frac._runtime.exchange import offsets
from dolfinx_frac._runtime.jit import compiled

PADDING = 16  # vectors and block data end with this many spare entries, for whole-vector loads
FORWARD, TRANSPOSED, BOTH = 1, 2, 3
_TAIL = np.repeat([1.0, 0.0], SHORT)


class Blocks(NamedTuple):
    """Blocks that act between ranges of one long vector. Those of a row are adjacent."""

    layout: np.ndarray  # (n, 4) int32: first row, rows, first column, columns
    data: np.ndarray  # the blocks end to end, each row by row

    @classmethod
    def zeros(cls, layout: np.ndarray, dtype: Any) -> "Blocks":
        """Allocate blocks with this layout."""
        layout = np.ascontiguousarray(layout, np.int32)
        size = np.dot(layout[:, 1].astype(np.int64), layout[:, 3])
        return cls(layout, np.zeros(size + PADDING, dtype))

    @property
    def starts(self) -> np.ndarray:
        """Where each block's data start, and the last one's end."""
        return offsets(self.layout[:, 1].astype(np.int64) * self.layout[:, 3])

    @property
    def nbytes(self) -> int:
        """Bytes held."""
        return self.layout.nbytes + self.data.nbytes


@compiled
def _apply(
    layout: np.ndarray,
    data: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    mode: int,
    sums: np.ndarray,
    tail: np.ndarray,
) -> None:
    """Read each block once, for the product and its transpose alike, and sum in float64."""
    at, pending = 0, 0
    for k in range(len(layout)):
        row, m, column, n = layout[k, 0], layout[k, 1], layout[k, 2], layout[k, 3]
        for j in range(0, n, SHORT):
            inside = load_short(tail, max(SHORT - (n - j), 0))
            right, left = load_short(x, column + j) * inside, spread(inside, 0.0)
            for i in range(m):
                entries = load_short(data, at + i * n + j)
                left += entries * x[np.uint64(row + i)]
                add_to(sums, i * SHORT, entries * right)
            if mode != FORWARD:
                add_to(y, column + j, left * inside)
        at, pending = at + m * n, max(pending, m)
        if k + 1 == len(layout) or layout[k + 1, 0] != row:
            for i in range(pending):
                partial = load_short(sums, i * SHORT)
                if mode != TRANSPOSED:
                    y[row + i] += total(partial)
                store(sums, i * SHORT, spread(partial, 0.0))
            pending = 0


class BlockList:
    """Several `Blocks`, applied one after the other."""

    def __init__(self, parts: list[Blocks]) -> None:
        self.parts = [part for part in parts if len(part.layout)]
        rows = max((int(part.layout[:, 1].max()) for part in self.parts), default=0)
        self._room = rows * SHORT

    def apply(self, x: np.ndarray, y: np.ndarray, mode: int) -> None:
        """Add the blocks times x to y: as they are, transposed in reverse order, or both."""
        sums = np.zeros(self._room)
        for layout, data in self.parts[:: -1 if mode == TRANSPOSED else 1]:
            _apply(layout, data, x, y, mode, sums, _TAIL)

    @property
    def nbytes(self) -> int:
        """Bytes held."""
        return sum(part.nbytes for part in self.parts)

    def __len__(self) -> int:
        return sum(len(part.layout) for part in self.parts)
