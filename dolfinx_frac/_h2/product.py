"""Products of strips with one vector or several. Each entry is read once, for the matrix and its
transpose alike, and all sums are in float64.

One vector is bound by memory, and the lanes hold a strip's columns. Several are bound by
arithmetic: a strip is unpacked once, and the lanes hold a register's worth of the vectors.
"""

import itertools

import numpy as np

from dolfinx_frac._h2.blocks import PADDING
from dolfinx_frac._h2.strips import SPARE_BYTES, Strips, strip_bytes, unpack_strip
from dolfinx_frac._runtime.jit import compiled, inlined, signed, unsigned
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
from dolfinx_frac._simd.packed import REGISTER, load_register, unpack

FORWARD, TRANSPOSED, BOTH = 1, 2, 3
_MOST_COLUMNS = 16  # more would push a strip's rows of the vectors out of the fastest cache
_FEWEST_COLUMNS = 4  # fewer are as quick one by one
_LOOKAHEAD = 4096  # bytes
_TALLEST = 2**16  # rows of a strip; pages of the workspace that none reaches are never touched

type _Pair = tuple[Vector, Vector]


def column_groups(count: int) -> list[slice]:
    """Cut so many vectors into the groups that are best multiplied at once."""
    rest = count % _MOST_COLUMNS
    together = count - rest * (rest < _FEWEST_COLUMNS)
    cuts = [*range(0, together, _MOST_COLUMNS), *range(together, count + 1)]
    return [slice(a, b) for a, b in itertools.pairwise(cuts)]


def work_vectors(size: int, count: int) -> np.ndarray:
    """Return zeros (size and some, count or a few more) for `add_product`."""
    width = count if count == 1 else count + -count % REGISTER
    rows = size + PADDING + -size % LANES
    return aligned((rows * width // LANES,), np.float64).reshape(rows, width)


@inlined
def _column(strips: Strips, k: int, j: int) -> int:
    if len(strips.columns):
        return signed(strips.columns[unsigned(k * SHORT + j)])
    return strips.table[k].column + j


@inlined
def _down_rows(
    data: np.ndarray,
    ahead: int,
    size: int,
    rows: tuple[int, int],
    mode: int,
    left: np.ndarray,
    right: Vector,
    sums: np.ndarray,
    across: _Pair,
) -> tuple[np.ndarray, _Pair]:
    """Add entries times ``right`` to the rows' sums, and entries times ``left`` to ``across``."""
    (even, odd), at = across, 0
    for pair in range(rows[0] >> 1, rows[1] >> 1):
        prefetch(data, at + ahead)
        a, b = unpack(data, at, size), unpack(data, at + size * SHORT, size)
        if mode != FORWARD:
            even += a * left[unsigned(2 * pair)]
            odd += b * left[unsigned(2 * pair + 1)]
        if mode != TRANSPOSED:
            add_to(sums, 2 * pair * SHORT, a * right)
            add_to(sums, (2 * pair + 1) * SHORT, b * right)
        at += 2 * size * SHORT
    return data[unsigned(at) :], (even, odd)


@inlined
def _one_vector(strips: Strips, x: np.ndarray, y: np.ndarray, mode: int, work: np.ndarray) -> None:
    table, sums, backwards = strips.table, work[SHORT:], mode == TRANSPOSED
    at, ahead = (len(strips.data) - SPARE_BYTES, -_LOOKAHEAD) if backwards else (0, _LOOKAHEAD)
    pending = clean = 0
    for step in range(len(table)):
        k = unsigned(len(table) - 1 - step if backwards else step)
        row, ends, scale = table[k].row, table[k].ends, table[k].scale
        a, b, c, d = signed(ends[0]), signed(ends[1]), signed(ends[2]), signed(ends[3])
        at -= strip_bytes(strips, k) * backwards
        for i in range(clean, d):
            store(sums, i * SHORT, spread(load_short(x, 0), 0.0))
        clean, pending = max(clean, d), max(pending, d)
        for j in range(SHORT if len(strips.columns) else 0):
            work[j] = x[unsigned(strips.columns[unsigned(signed(k) * SHORT + j)])]
        right = load_short(work, 0) if len(strips.columns) else load_short(x, table[k].column)
        right, left, data = right * scale, x[unsigned(row) :], strips.data[unsigned(at) :]
        across = spread(right, 0.0), spread(right, 0.0)
        data, across = _down_rows(data, ahead, 4, (0, a), mode, left, right, sums, across)
        data, across = _down_rows(data, ahead, 3, (a, b), mode, left, right, sums, across)
        data, across = _down_rows(data, ahead, 2, (b, c), mode, left, right, sums, across)
        data, across = _down_rows(data, ahead, 1, (c, d), mode, left, right, sums, across)
        if mode != FORWARD and len(strips.columns):
            store(work, 0, (across[0] + across[1]) * scale)
            for j in range(SHORT):
                y[unsigned(strips.columns[unsigned(signed(k) * SHORT + j)])] += work[j]
        elif mode != FORWARD:
            add_to(y, table[k].column, (across[0] + across[1]) * scale)
        if backwards:
            continue
        at += strip_bytes(strips, k)
        if step + 1 == len(table) or table[step + 1].row != row:
            for i in range(pending):
                y[unsigned(row + i)] += total(load_short(sums, i * SHORT))
                store(sums, i * SHORT, spread(right, 0.0))
            pending = 0


@compiled
def _times_one(strips: Strips, x: np.ndarray, y: np.ndarray, mode: int, work: np.ndarray) -> None:
    if mode == BOTH:  # a constant mode leaves no test in the inner loops
        _one_vector(strips, x, y, BOTH, work)
    else:
        _one_vector(strips, x, y, mode, work)


@inlined
def _in_registers(
    entries: np.ndarray,
    rows: tuple[int, int, int],
    starts: np.ndarray,
    lane: int,
    x: np.ndarray,
    y: np.ndarray,
    mode: int,
) -> None:
    """Apply an unpacked strip to the REGISTER vectors from ``lane`` on.

    It takes four columns at a time, as their values and sums then fit the 16 registers of AVX2.

    Args:
        rows: Where the first starts in x and y, how many there are, and the step between them.
        starts: Where each column starts there.
    """
    for j in range(0, SHORT, 4):
        c0, c1, c2, c3 = starts[j], starts[j + 1], starts[j + 2], starts[j + 3]
        x0, x1 = load_register(x, c0 + lane), load_register(x, c1 + lane)
        x2, x3 = load_register(x, c2 + lane), load_register(x, c3 + lane)
        y0 = y1 = y2 = y3 = spread(x0, 0.0)
        for i in range(rows[1]):
            at, e = rows[0] + i * rows[2] + lane, unsigned(i * SHORT + j)
            a0, a1 = entries[e], entries[e + unsigned(1)]
            a2, a3 = entries[e + unsigned(2)], entries[e + unsigned(3)]
            if mode != FORWARD:
                left = load_register(x, at)
                y0, y1, y2, y3 = y0 + left * a0, y1 + left * a1, y2 + left * a2, y3 + left * a3
            if mode != TRANSPOSED:
                store(y, at, load_register(y, at) + x0 * a0 + x1 * a1 + x2 * a2 + x3 * a3)
        if mode != FORWARD:
            add_to(y, c0 + lane, y0)
            add_to(y, c1 + lane, y1)
            add_to(y, c2 + lane, y2)
            add_to(y, c3 + lane, y3)


@compiled
def _times_many(
    strips: Strips,
    x: np.ndarray,
    y: np.ndarray,
    width: int,
    mode: int,
    entries: np.ndarray,
    starts: np.ndarray,
) -> None:
    table, backwards = strips.table, mode == TRANSPOSED
    at, ahead = (len(strips.data) - SPARE_BYTES, -_LOOKAHEAD) if backwards else (0, _LOOKAHEAD)
    for step in range(len(table)):
        k = len(table) - 1 - step if backwards else step
        nbytes, following = strip_bytes(strips, k), max(k - 1, 0) if backwards else k + 1
        at -= nbytes * backwards
        unpack_strip(strips, k, at, entries)
        for line in range(0, nbytes, 64):
            prefetch(strips.data, at + ahead + line)
        for j in range(SHORT):
            starts[j] = _column(strips, k, j) * width
            coming = _column(strips, min(following, len(table) - 1), j) * width
            for line in range(0, width, 8):
                prefetch(x, coming + line)
                prefetch(y, coming + line)
        rows = table[k].row * width, signed(table[k].ends[3]), width
        for lane in range(0, width, REGISTER):
            if mode == BOTH:
                _in_registers(entries, rows, starts, lane, x, y, BOTH)
            elif mode == FORWARD:
                _in_registers(entries, rows, starts, lane, x, y, FORWARD)
            else:
                _in_registers(entries, rows, starts, lane, x, y, TRANSPOSED)
        at += nbytes * (not backwards)


def add_product(strips: Strips, x: np.ndarray, y: np.ndarray, mode: int) -> None:
    """Add the strips times x to y: as they are, transposed in reverse order, or both.

    x and y are flat and padded, or from `work_vectors`. They may be one array if no strip reads
    what a later one writes.
    """
    width, x, y = x.size // len(x), x.reshape(-1), y.reshape(-1)
    rows = min(len(x) // width, _TALLEST)
    work = aligned((rows * SHORT // LANES + 2,), np.float64, np.empty).reshape(-1)
    if width == 1:
        _times_one(strips, x, y, mode, work)
    else:
        _times_many(strips, x, y, width, mode, work, np.empty(SHORT, np.int64))
