"""Lists of small dense blocks in flat arrays, and their products with a vector."""

import sys
from typing import Any, NamedTuple

import numpy as np

from dolfinx_frac._runtime.exchange import offsets
from dolfinx_frac._runtime.jit import compiled, inlined, unsigned
from dolfinx_frac._simd.lanes import (
    LANES,
    SHORT,
    Vector,
    add_to,
    aligned,
    load_short,
    prefetch,
    spread,
    store,
    total,
)

PADDING = 16  # vectors and block data end with this many spare entries, for whole-vector loads
FORWARD, TRANSPOSED, BOTH = 1, 2, 3
_LOOKAHEAD = 2048  # entries; a block is read by strips, an order that defeats the hardware's guess
_HUGE_PAGE, _SLAB = 2**21, 2**25  # bytes
_TAIL = np.repeat([1.0, 0.0], SHORT)


def with_padding(*parts: np.ndarray) -> np.ndarray:
    """Return a copy of the parts end to end, followed by the spare entries."""
    return np.concatenate([*parts, np.zeros(PADDING, parts[0].dtype)])


@compiled
def _shorten(bits: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(bits)):
        rounded = bits[k] + 128
        out[3 * k], out[3 * k + 1], out[3 * k + 2] = rounded >> 8, rounded >> 16, rounded >> 24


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

    def shortened(self) -> "Blocks":
        """Return the blocks for storage: float32 is rounded to three bytes, or 1.5e-5."""
        if self.data.dtype != np.float32 or sys.byteorder != "little":
            return self
        data = np.empty(3 * len(self.data), np.uint8)
        _shorten(self.data.view(np.uint32), data)
        return Blocks(self.layout, data)

    @property
    def starts(self) -> np.ndarray:
        """Where each block's data start, and the last one's end."""
        return offsets(self.layout[:, 1].astype(np.int64) * self.layout[:, 3])

    @property
    def nbytes(self) -> int:
        """Bytes held."""
        return self.layout.nbytes + self.data.nbytes


class BlockStore:
    """Collects `Blocks`, moving their data into slabs as they arrive.

    NumPy asks Linux for huge pages for large arrays only, and a product reads those faster.
    """

    def __init__(self) -> None:
        self.parts: list[Blocks] = []
        self._free, self._bytes = np.empty(0, np.uint8), 0

    def add(self, part: Blocks) -> None:
        """Keep the blocks. Less than a huge page in all, or a large part, stays where it is."""
        size = part.data.nbytes
        self._bytes += size
        if self._bytes > _HUGE_PAGE and size < 2 * _HUGE_PAGE:
            if size > len(self._free):
                slab = np.empty(_SLAB + _HUGE_PAGE, np.uint8)
                self._free = slab[-slab.ctypes.data % _HUGE_PAGE :][:_SLAB]
            data, self._free = (
                self._free[:size].view(part.data.dtype),
                self._free[size + -size % 8 :],
            )
            data[:] = part.data
            part = Blocks(part.layout, data)
        self.parts.append(part)


@inlined
def _two_strips(
    data: np.ndarray, where: Any, x: np.ndarray, right: Any, mode: int, sums: np.ndarray
) -> tuple[Vector, Vector]:
    """Go down two strips of SHORT columns, the second starting ``apart`` entries on.

    They are adjacent columns of the same rows, or alternate rows of the same columns. Products
    with ``right`` go to the rows' sums; those of the transposes with x are returned.
    """
    at, step, apart, row, count, rows, ahead = where
    first = second = spread(right[0], 0.0)
    for k in range(count):
        prefetch(data, (ahead + 2 * SHORT * k) * (3 if data.itemsize == 1 else 1))
        a, b, i = load_short(data, at + k * step), load_short(data, at + k * step + apart), k * rows
        if mode != FORWARD:
            first += a * x[unsigned(row + i)]
            second += b * x[unsigned(row + i + rows - 1)]
        if mode != TRANSPOSED:
            add_to(sums, i * SHORT, a * right[0])
            add_to(sums, (i + rows - 1) * SHORT, b * right[1])
    return first, second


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
    at = pending = 0
    for k in range(len(layout)):
        row, m, column, n = layout[k, 0], layout[k, 1], layout[k, 2], layout[k, 3]
        for j in range(0, n if m else 0, 2 * SHORT):
            right, ahead = load_short(x, column + j), at + j * m + _LOOKAHEAD
            if n - j > SHORT:
                inside = load_short(tail, max(2 * SHORT - (n - j), 0))
                both = right, load_short(x, column + j + SHORT) * inside
                where = at + j, n, SHORT, row, m, 1, ahead
                first, second = _two_strips(data, where, x, both, mode, sums)
                if mode != FORWARD:
                    add_to(y, column + j, first)
                    add_to(y, column + j + SHORT, second * inside)
                continue
            inside = load_short(tail, SHORT - (n - j))
            right, where = right * inside, (at + j, 2 * n, n, row, m // 2, 2, ahead)
            first, second = _two_strips(data, where, x, (right, right), mode, sums)
            last = load_short(data, at + (m - 1) * n + j) * (m & 1)
            if mode != TRANSPOSED:
                add_to(sums, (m - 1) * SHORT, last * right)
            if mode != FORWARD:
                add_to(y, column + j, (first + second + last * x[row + m - 1]) * inside)
        at, pending = at + m * n, max(pending, m)
        if mode != TRANSPOSED and (k + 1 == len(layout) or layout[k + 1, 0] != row):
            for i in range(pending):
                partial = load_short(sums, i * SHORT)
                y[row + i] += total(partial)
                store(sums, i * SHORT, spread(partial, 0.0))
            pending = 0


class BlockList:
    """Several `Blocks`, applied one after the other."""

    def __init__(self, parts: list[Blocks]) -> None:
        self.parts = [part for part in parts if len(part.layout)]
        rows = max((int(part.layout[:, 1].max()) for part in self.parts), default=0)
        self._sums = aligned((rows * SHORT // LANES + 1,), np.float64).reshape(-1)

    def apply(self, x: np.ndarray, y: np.ndarray, mode: int) -> None:
        """Add the blocks times x to y: as they are, transposed in reverse order, or both."""
        for layout, data in self.parts[:: -1 if mode == TRANSPOSED else 1]:
            _apply(layout, data, x, y, mode, self._sums, _TAIL)

    @property
    def nbytes(self) -> int:
        """Bytes held."""
        return sum(part.nbytes for part in self.parts)

    def __len__(self) -> int:
        return sum(len(part.layout) for part in self.parts)
