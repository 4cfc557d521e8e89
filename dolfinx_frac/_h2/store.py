"""Collects strips as they are computed, with little more memory than the result takes."""

import numpy as np

from dolfinx_frac._h2.strips import SPARE_BYTES, STRIP, Strips
from dolfinx_frac._runtime.memory import own_pages

_FIRST_SLAB, _SLAB = 2**20, 2**24  # bytes


class StripStore:
    """Keeps the data in slabs, and drops each as it is copied into one array."""

    def __init__(self) -> None:
        self._tables, self._columns = [np.zeros(0, STRIP)], [np.zeros(0, np.int32)]
        self._slabs = [np.empty(_FIRST_SLAB, np.uint8)]
        self._nbytes, self._free = 0, _FIRST_SLAB

    def add(self, part: Strips) -> None:
        """Keep a copy."""
        self._tables.append(part.table.copy())
        self._columns.append(part.columns.copy())
        data = part.data[:-SPARE_BYTES]
        while len(data):
            if not self._free:
                self._slabs.append(own_pages(_SLAB))
                self._free = _SLAB
            n = min(self._free, len(data))
            self._slabs[-1][-self._free :][:n] = data[:n]
            data, self._free, self._nbytes = data[n:], self._free - n, self._nbytes + n

    def joined(self) -> Strips:
        """Return all strips in the order of their arrival. The store is then spent."""
        data, at = np.empty(self._nbytes + SPARE_BYTES, np.uint8), 0
        while self._slabs:
            slab = self._slabs.pop(0)[: self._nbytes - at]
            data[at : at + len(slab)], at = slab, at + len(slab)
        tables, columns, self._tables, self._columns = self._tables, self._columns, [], []
        return Strips(np.concatenate(tables), data, np.concatenate(columns))
