"""How all blocks are stored: in strips of SHORT columns, each row with the bytes that it needs.

From the top, a strip has rows of four, three, two and one bytes to an entry, an even number of
each. `_simd.packed` defines these numbers, and the strip's scale multiplies them all.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dolfinx_frac._h2.blocks import Blocks
from dolfinx_frac._runtime.exchange import offsets, runs
from dolfinx_frac._runtime.jit import compiled, inlined, internal, signed
from dolfinx_frac._simd.lanes import SHORT, Vector, load_short, spread, store
from dolfinx_frac._simd.packed import largest, pack, unpack

STRIP = np.dtype(
    [
        ("row", np.int32),
        ("column", np.int32),
        ("ends", np.uint16, 4),  # where the rows of each size end
        ("scale", np.float64),
    ]
)
SPARE_BYTES = 4 * SHORT
_EXACT_MODES = 4  # smooth functions pass through a basis's first modes, level after level
_HEADROOM = 100  # a strip's largest float is near 2 to this power, to leave room for small ones


class Strips(NamedTuple):
    """A matrix that acts within one long vector. Strips with the same first row are adjacent."""

    table: np.ndarray  # of STRIP
    data: np.ndarray  # bytes: the strips end to end, each row by row, and spare ones
    columns: np.ndarray  # int32: SHORT for each strip; or none, if they follow the strip's first

    @classmethod
    def empty(cls, strips: int, nbytes: int, listed: bool = False) -> "Strips":
        """Make room, for the columns too if they are ``listed``."""
        columns = np.empty(strips * SHORT * listed, np.int32)
        return cls(np.empty(strips, STRIP), np.empty(nbytes + SPARE_BYTES, np.uint8), columns)

    def between(self, strips: tuple[int, int], nbytes: tuple[int, int]) -> "Strips":
        """Return a view of a range of the strips, given the range of their bytes."""
        columns = self.columns[SHORT * strips[0] : SHORT * strips[1]]
        data = self.data[nbytes[0] : nbytes[1] + SPARE_BYTES]
        return Strips(self.table[slice(*strips)], data, columns)

    def split(self, shares: np.ndarray) -> list["Strips"]:
        """Return views whose numbers of entries are in proportion to the shares."""
        work, at = offsets(self.heights), offsets(SHORT * self.table["ends"].sum(axis=1, dtype=int))
        cuts = np.searchsorted(work, np.cumsum(shares[:-1]) / max(shares.sum(), 1e-300) * work[-1])
        cuts = np.concatenate([[0], cuts.clip(max=len(self.table)), [len(self.table)]])
        ranges = zip(cuts[:-1], cuts[1:], strict=True)
        return [self.between((a, b), (at[a], at[b])) for a, b in ranges]

    @property
    def heights(self) -> np.ndarray:
        """The number of rows of each strip."""
        return self.table["ends"][:, 3]

    @property
    def entries(self) -> int:
        """How many numbers are stored."""
        return SHORT * int(self.heights.sum(dtype=np.int64))

    @property
    def nbytes(self) -> int:
        """Bytes held."""
        return sum(array.nbytes for array in self)

    def to_sparse(self, size: int, shift: int = 0) -> csr_array:
        """Return a square matrix that has this one from row and column ``shift`` on."""
        values, heights = np.empty(self.entries), self.heights.astype(np.int64)
        _unpack_all(self, values)
        adjacent = self.table["column"][:, None] + np.arange(SHORT, dtype=np.int32)
        columns = self.columns.reshape(-1, SHORT) if len(self.columns) else adjacent
        kept = values != 0
        rows = np.repeat(runs(self.table["row"] + shift, heights).astype(np.int32), SHORT)[kept]
        columns = np.repeat(columns + shift, heights, axis=0).ravel()[kept]
        return csr_array((values[kept], (rows, columns)), (size, size))


@inlined
def strip_bytes(strips: Strips, k: int) -> int:
    """Return the length of a strip's data."""
    ends = strips.table[k].ends
    return SHORT * (signed(ends[0]) + signed(ends[1]) + signed(ends[2]) + signed(ends[3]))


@inlined
def _unpack_rows(
    data: np.ndarray, at: int, size: int, first: int, end: int, scale: float, out: np.ndarray
) -> int:
    for i in range(first, end):
        store(out, i * SHORT, unpack(data, at, size) * scale)
        at += size * SHORT
    return at


@inlined
def unpack_strip(strips: Strips, k: int, at: int, out: np.ndarray) -> None:
    """Write the entries of strip k, which start at a byte, row by row."""
    ends, scale = strips.table[k].ends, strips.table[k].scale
    a, b, c, d = signed(ends[0]), signed(ends[1]), signed(ends[2]), signed(ends[3])
    at = _unpack_rows(strips.data, at, 4, 0, a, scale, out)
    at = _unpack_rows(strips.data, at, 3, a, b, scale, out)
    at = _unpack_rows(strips.data, at, 2, b, c, scale, out)
    _unpack_rows(strips.data, at, 1, c, d, scale, out)


@compiled
def _unpack_all(strips: Strips, out: np.ndarray) -> None:
    at = entry = 0
    for k in range(len(strips.table)):
        unpack_strip(strips, k, at, out[entry:])
        at, entry = at + strip_bytes(strips, k), entry + SHORT * signed(strips.table[k].ends[3])


@inlined
def magnitude(vector: Vector) -> Vector:
    """Return the absolute value of each lane."""
    return max(vector, 0.0 - vector)


@internal
def pack_strip(entries: np.ndarray, step: int, height: int, out: Strips, k: int, at: int) -> None:
    """Write the data of strip k, whose row of the table is filled in, from rows ``step`` apart."""
    first, inverse = 0, 1.0 / out.table[k].scale
    for kind in range(4):
        for i in range(first, signed(out.table[k].ends[kind])):
            row = load_short(entries, min(i, height - 1) * step) * (inverse * (i < height))
            pack(out.data, at, 4 - kind, row)
            at, first = at + (4 - kind) * SHORT, i + 1


@internal
def pack_floats(
    entries: np.ndarray, step: int, height: int, exact: int, out: Strips, k: int, at: int
) -> None:
    """Write strip k but for its place: ``exact`` rows of four bytes, and the rest of three."""
    strip, top = out.table[k], spread(load_short(entries, 0), 0.0)
    for i in range(height):
        top = max(top, magnitude(load_short(entries, i * step)))
    strip.scale = math.ldexp(1.0, max(math.frexp(largest(top))[1] - _HEADROOM, -1000))
    for kind in range(4):
        strip.ends[kind] = ((height if kind else min(exact, height)) + 1) // 2 * 2
    pack_strip(entries, step, height, out, k, at)


@compiled
def _pack_blocks(blocks: Blocks, exact: int, rows: np.ndarray, out: Strips) -> tuple[int, int]:
    k = at = first = 0
    for b in range(len(blocks.layout)):
        m, n = signed(blocks.layout[b, 1]), signed(blocks.layout[b, 3])
        for j in range(0, n if m else 0, SHORT):
            for i in range(m):
                store(rows, i * SHORT, load_short(blocks.data, first + i * n + j))
            for column in range(n - j, SHORT):
                for i in range(m):
                    rows[i * SHORT + column] = 0.0
            out.table[k].row, out.table[k].column = blocks.layout[b, 0], blocks.layout[b, 2] + j
            pack_floats(rows, SHORT, m, exact, out, k, at)
            k, at = k + 1, at + strip_bytes(out, k)
        first += m * n
    return k, at


def pack_bases(blocks: Blocks) -> Strips:
    """Store blocks whose rows are modes. An entry loses 1.5e-5 if it is a float32, else 6e-8."""
    heights, counts = blocks.layout[:, 1].astype(np.int64) + 1, blocks.layout[:, 3] // SHORT + 1
    out, tallest = Strips.empty(counts.sum(), 4 * SHORT * heights @ counts), heights.max(initial=0)
    exact = _EXACT_MODES if blocks.data.dtype == np.float32 else int(tallest)
    strips, nbytes = _pack_blocks(blocks, exact, np.zeros((tallest + 1) * SHORT), out)
    return out.between((0, strips), (0, nbytes))
