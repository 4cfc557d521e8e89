"""QR factorisation with column pivoting, by Gram-Schmidt with TILE pivots in each pass.

A pivot at a time is bound by memory. So the pivots of a pass come from a shortlist, which has the
largest column of each stretch of the matrix: neighbouring columns are taken to be alike.

A matrix (m, n) is stored by groups of LANES columns, as vectors ``group * m + i``. m is a multiple
of LANES.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dolfinx_frac._runtime.jit import inlined, internal, unsigned
from dolfinx_frac._simd.dense import (
    TILE,
    gram_matrix,
    matrices,
    padded_length,
    register_length,
    substitute,
    tile_product,
)
from dolfinx_frac._simd.lanes import LANES, Array, load, spread, store, total
from dolfinx_frac._simd.packed import largest, load_register

_SHORTLIST = 2 * LANES
# Squared norms, over the largest at the start of a pass: to be listed, and to be a pivot.
_LISTED, _TAKEN = 1 / 8, 1e-3
_CANCELLED = 1e-2  # a pivot that keeps less of its squared norm is orthogonalised twice


class Columns(NamedTuple):
    """A matrix by groups of columns, and what its factorisation leaves."""

    entries: Array  # flat; they become the residual
    norms: Array  # squared, by column
    triangle: Array  # R, with padded rows
    chosen: Array  # the pivots

    @classmethod
    def allocate(cls, m: int, n: int, rank: int, dtype: DTypeLike) -> "Columns":
        """Make room for these sizes at most."""
        wide = n + -n % LANES
        sizes = m * wide, wide, (rank + 2 * TILE) * wide
        entries, norms, triangle = (matrices(1, size, dtype, np.empty)[0] for size in sizes)
        return cls(entries, norms, triangle, np.empty(rank + TILE, np.int64))


class Pivoting(NamedTuple):
    """The workspace of a factorisation."""

    q: Array  # a row for each pivot: its column of Q
    shortlist: Array  # a row for each column
    origins: Array  # of those, in the matrix
    norms: Array  # squared, of what the pass's pivots leave of them

    @classmethod
    def allocate(cls, m: int, rank: int, dtype: DTypeLike) -> "Pivoting":
        """Make room for these sizes at most."""
        q, rows = (matrices(1, n * m, dtype, np.empty)[0] for n in (rank + TILE, _SHORTLIST))
        return cls(q, rows, np.empty(_SHORTLIST, np.int64), np.empty(_SHORTLIST, dtype))


@inlined
def _at(m: int, i: int, column: int) -> int:
    return (column // LANES * m + i) * LANES + column % LANES


@internal
def _largest_norm(norms: Array, n: int) -> float:
    top = spread(norms, 0.0)
    for k in range(0, n, LANES):
        top = max(top, load(norms, k))
    return largest(top)


@internal
def _fill_shortlist(matrix: Columns, m: int, n: int, least: float, work: Pivoting) -> None:
    for k in range(_SHORTLIST):
        best, top = 0, 0.0
        for column in range(k * n // _SHORTLIST, (k + 1) * n // _SHORTLIST):
            if matrix.norms[unsigned(column)] > top:
                best, top = column, matrix.norms[unsigned(column)]
        work.origins[k], work.norms[k], at = best, top * (top >= least), _at(m, 0, best)
        for i in range(m if top >= least else 0):
            work.shortlist[unsigned(k * m + i)] = matrix.entries[unsigned(at + i * LANES)]


@inlined
def _dot(a: Array, i: int, b: Array, j: int, m: int) -> float:
    products = spread(a, 0.0)
    for k in range(0, m, LANES):
        products += load(a, i * m + k) * load(b, j * m + k)
    return total(products)


@internal
def _take_pivots(m: int, least: float, rank: int, end: int, work: Pivoting, chosen: Array) -> int:
    """Extend Q to ``end`` rows at most, by columns of the shortlist; return how many it has."""
    q, norms = work.q, work.norms
    for new in range(rank, end):
        top, best = _largest_norm(norms, _SHORTLIST), 0
        if not top > least:
            return new
        while norms[best] != top:
            best += 1
        chosen[new], norms[best] = work.origins[best], 0.0
        for k in range(0, m, LANES):
            store(q, new * m + k, load(work.shortlist, best * m + k))
        for _ in range(2 if top < _CANCELLED * _dot(q, new, q, new, m) else 1):
            for old in range(rank, new):
                along = _dot(q, new, q, old, m)
                for k in range(0, m, LANES):
                    store(q, new * m + k, load(q, new * m + k) - load(q, old * m + k) * along)
        inverse = 1.0 / np.sqrt(_dot(q, new, q, new, m))
        for k in range(0, m, LANES):
            store(q, new * m + k, load(q, new * m + k) * inverse)
        for k in range(_SHORTLIST if new + 1 < end else 0):
            if norms[k] > least:
                norms[k] -= _dot(work.shortlist, k, q, new, m) ** 2
    return end


@internal
def _project_out(matrix: Columns, m: int, n: int, rank: int, q: Array) -> None:
    """Remove q's rows from all columns, which gives TILE rows of R and the new norms."""
    entries, step, down = matrix.entries, padded_length(n), m
    for j in range(0, step, register_length(entries)):
        at = _at(m, 0, j)
        r = tile_product(q, 0, (down, 1), TILE, entries, at, LANES, m)
        for k in range(TILE):
            store(matrix.triangle, (rank + k) * step + j, r[k])
        norm = spread(r[0], 0.0)
        for i in range(m):
            rest = load_register(entries, at + i * LANES) - r[0] * q[unsigned(i)]
            rest = rest - r[1] * q[unsigned(down + i)] - r[2] * q[unsigned(2 * down + i)]
            rest -= r[3] * q[unsigned(3 * down + i)]
            more = r[4] * q[unsigned(4 * down + i)] + r[5] * q[unsigned(5 * down + i)]
            rest -= more + r[6] * q[unsigned(6 * down + i)] + r[7] * q[unsigned(7 * down + i)]
            store(entries, at + i * LANES, rest)
            norm += rest * rest
        store(matrix.norms, j, norm)


@internal
def pivoted_qr(matrix: Columns, m: int, n: int, tol: float, most: int, work: Pivoting) -> int:
    """Factorise until no squared norm exceeds tol; return the rank, or -1 if it exceeds ``most``.

    Columns that pad the last group must repeat the last one.
    """
    rank, limit = 0, min(m, n, most)
    while rank < limit:
        top = _largest_norm(matrix.norms, n)
        if not top > tol:
            break
        _fill_shortlist(matrix, m, n, _LISTED * top, work)
        least, end = max(tol, _TAKEN * top), min(rank + TILE, limit)
        end = _take_pivots(m, least, rank, end, work, matrix.chosen)
        if end == rank:
            break
        for k in range(end * m, (rank + TILE) * m, LANES):
            store(work.q, k, 0.0)
        _project_out(matrix, m, n, rank, work.q[rank * m :])
        rank = end
        for k in range(rank):
            matrix.norms[matrix.chosen[k]] = 0.0
        for k in range(n, padded_length(n)):
            matrix.norms[k] = 0.0
    return -1 if most < min(m, n) and _largest_norm(matrix.norms, n) > tol else rank


@internal
def make_projector(work: Pivoting, m: int, rank: int, spare: Array) -> None:
    """Change Q's rows so that they map any column to what it would have in R.

    Q is orthogonal only to rounding over the tolerance. Gram-Schmidt makes up for that by removing
    one row after the other, which is to solve with the lower triangle of Q Qᵀ (Björck).
    """
    gram_matrix(work.q, rank, m, spare)
    substitute(spare, padded_length(rank), False, work.q, m, (rank, m))
