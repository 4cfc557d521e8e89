"""Small dense blocks in flat arrays, as they are computed. `strips` is how they are kept."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dolfinx_frac._runtime.exchange import offsets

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
