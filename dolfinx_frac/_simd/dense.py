"""Small dense linear algebra on flat row-major arrays, whose rows are padded to whole vectors.

The heavy loops keep a tile of TILE rows by one register in registers. Loads and stores run past the
end of a row, so the arrays need spare room, and they are quickest if they start on a cache line.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from dolfinx_frac._runtime.jit import inlined, internal, unsigned
from dolfinx_frac._simd.lanes import LANES, Array, Vector, aligned, load, spread, store, total
from dolfinx_frac._simd.packed import REGISTER, load_register

TILE = 8
_SPAN = 512  # columns of a few hundred rows that stay in the cache
# By bytes of a number: a share of a Gram matrix's diagonal that exceeds its rounding errors.
_SHIFT_4, _SHIFT_8 = 3e-5, 1e-13

type Tile = tuple[Vector, Vector, Vector, Vector, Vector, Vector, Vector, Vector]


def matrices(
    count: int, entries: int, dtype: DTypeLike, allocate: Callable[..., Array] = np.zeros
) -> Array:
    """Return an array (count, entries or a few more) whose rows start on cache lines."""
    return aligned((count, entries // LANES + 1), dtype, allocate).reshape(count, -1)


@inlined
def padded_length(n: int) -> int:
    """Round up to whole vectors."""
    return (n + LANES - 1) // LANES * LANES


@inlined
def register_length(array: Array) -> int:
    """Return how many of an array's entries fill a register."""
    return REGISTER * 2 if array.itemsize == 4 else REGISTER


@inlined
def tile_product(
    a: Array, first: int, steps: tuple[int, int], rows: int, b: Array, at: int, step: int, n: int
) -> Tile:
    """Multiply ``rows`` rows of a by n rows of one register of b; the last row fills the tile.

    a starts at ``first``, and has ``steps`` down and across. b starts ``at``, with a ``step`` down.
    """
    (down, across), last = steps, rows - 1
    i1, i2, i3 = min(1, last) * down, min(2, last) * down, min(3, last) * down
    i4, i5, i6, i7 = (
        min(4, last) * down,
        min(5, last) * down,
        min(6, last) * down,
        min(7, last) * down,
    )
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = spread(load_register(b, at), 0.0)
    for k in range(n):
        row, e = load_register(b, at + k * step), first + k * across
        s0, s1 = s0 + row * a[unsigned(e)], s1 + row * a[unsigned(e + i1)]
        s2, s3 = s2 + row * a[unsigned(e + i2)], s3 + row * a[unsigned(e + i3)]
        s4, s5 = s4 + row * a[unsigned(e + i4)], s5 + row * a[unsigned(e + i5)]
        s6, s7 = s6 + row * a[unsigned(e + i6)], s7 + row * a[unsigned(e + i7)]
    return s0, s1, s2, s3, s4, s5, s6, s7


@internal
def multiply(
    a: Array,
    a_steps: tuple[int, int],
    b: Array,
    b_step: int,
    shape: tuple[int, int, int],
    out: Array,
    out_step: int,
) -> None:
    """Set out = a b for ``shape`` (rows, inner, columns), with garbage up to a whole tile."""
    rows, inner, columns = shape
    for j in range(0, columns, register_length(b)):
        for i in range(0, rows, TILE):
            tile = tile_product(a, i * a_steps[0], a_steps, rows - i, b, j, b_step, inner)
            for k in range(TILE):
                store(out, (i + k) * out_step + j, tile[k])


@internal
def substitute(
    triangle: Array, wide: int, upper: bool, rows: Array, step: int, shape: tuple[int, int]
) -> None:
    """Solve in place with a lower or upper triangle, for the first ``shape`` of a matrix.

    The triangle's rows are ``wide`` apart, and the matrix's ``step``.
    """
    m, columns = shape
    sign, start = -1 if upper else 1, (m - 1) * upper
    for j in range(0, columns, register_length(rows)):
        for done in range(0, m, TILE):
            i, steps = start + sign * done, (sign * wide, sign)
            known = tile_product(
                triangle,
                i * wide + start,
                steps,
                m - done,
                rows,
                start * step + j,
                sign * step,
                done,
            )
            for k in range(min(TILE, m - done)):
                row = i + sign * k
                value = load_register(rows, row * step + j) - known[k]
                for other in range(i, row, sign):
                    entry = triangle[unsigned(row * wide + other)]
                    value -= load_register(rows, other * step + j) * entry
                store(rows, row * step + j, value * (1.0 / triangle[unsigned(row * wide + row)]))


@inlined
def _add_products(
    rows: Array, i: int, j: int, step: int, span: range, out: Array, wide: int
) -> None:
    """Add the inner products of rows i to i + 3 with rows j and j + 1, over some columns."""
    s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = spread(load_register(rows, 0), 0.0)
    for k in span:
        p, q = load_register(rows, j * step + k), load_register(rows, (j + 1) * step + k)
        a, b = load_register(rows, i * step + k), load_register(rows, (i + 1) * step + k)
        c, d = load_register(rows, (i + 2) * step + k), load_register(rows, (i + 3) * step + k)
        s0, s1, s2, s3 = s0 + a * p, s1 + b * p, s2 + c * p, s3 + d * p
        t0, t1, t2, t3 = t0 + a * q, t1 + b * q, t2 + c * q, t3 + d * q
    for k, (s, t) in enumerate(((s0, t0), (s1, t1), (s2, t2), (s3, t3))):
        out[unsigned((i + k) * wide + j)] += total(s)
        out[unsigned((i + k) * wide + j + 1)] += total(t)


@internal
def gram_matrix(rows: Array, m: int, n: int, lower: Array) -> None:
    """Write the inner products of m padded rows of length n: a lower triangle, and a bit more."""
    step, wide = padded_length(n), padded_length(m)
    for i in range(m + -m % 4):
        for k in range(n if i < m else 0, step):
            rows[i * step + k] = 0.0
        for k in range(0, wide, LANES):
            store(lower, i * wide + k, 0.0)
    for first in range(0, step, _SPAN):
        span = range(first, min(first + _SPAN, step), register_length(rows))
        for i in range(0, m, 4):
            for j in range(0, i + 4, 2):
                _add_products(rows, i, j, step, span, lower, wide)


@internal
def gram_factor(rows: Array, m: int, n: int, weight: float, lower: Array) -> None:
    """Find L such that m padded rows of length n are L Q, with ``weight`` Q Qᵀ = I or a bit less.

    It is the Cholesky factor of their Gram matrix, with a shift that allows dependent rows. The
    rows' lengths may differ at will, but their angles are resolved only to the shift's root.
    """
    gram_matrix(rows, m, n, lower)
    wide = padded_length(m)
    shift, spare = _SHIFT_4 if rows.itemsize == 4 else _SHIFT_8, m * wide
    for k in range(0, wide, LANES):
        store(lower, spare + k, 0.0)
    for j in range(m):
        least, inverse = max(lower[j * wide + j] * weight * shift, 1e-30), 0.0
        for k in range(j):  # row j as far as it is known, followed by zeros
            lower[unsigned(spare + k)] = lower[unsigned(j * wide + k)]
        for i in range(j, m):
            known = spread(lower, 0.0)
            for k in range(0, j, LANES):
                known += load(lower, i * wide + k) * load(lower, spare + k)
            rest = lower[unsigned(i * wide + j)] * weight - total(known)
            if i == j:
                rest = max(rest, 0.0) + least
                inverse = 1.0 / np.sqrt(rest)
            lower[unsigned(i * wide + j)] = rest * inverse
        for k in range(j + 1, min(j + 4, wide)):
            lower[j * wide + k] = 0.0
