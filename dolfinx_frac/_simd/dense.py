"""Small dense linear algebra on flat row-major arrays, a vector of LANES columns at a time.

Loads and stores run past the end of a row, so the arrays need spare room.
"""

import numpy as np

from dolfinx_frac._runtime.jit import inlined, internal, unsigned
from dolfinx_frac._simd.lanes import LANES, load, spread, store, total


@inlined
def padded_length(n: int) -> int:
    """Round up to whole vectors."""
    return (n + LANES - 1) // LANES * LANES


@internal
def multiply(
    a: np.ndarray,
    a_steps: tuple[int, int],
    b: np.ndarray,
    b_step: int,
    shape: tuple[int, int, int],
    out: np.ndarray,
    out_step: int,
) -> None:
    """Set out = a b for ``shape`` (rows, inner, columns); up to three more rows get garbage."""
    rows, inner, columns = shape
    down, across = a_steps
    for i in range(0, rows, 4):
        second, third, fourth = min(1, rows - 1 - i), min(2, rows - 1 - i), min(3, rows - 1 - i)
        for j in range(0, columns, LANES):
            p = q = r = s = spread(b, 0.0)
            for k in range(inner):
                row, at = load(b, k * b_step + j), i * down + k * across
                p += row * a[unsigned(at)]
                q += row * a[unsigned(at + second * down)]
                r += row * a[unsigned(at + third * down)]
                s += row * a[unsigned(at + fourth * down)]
            store(out, i * out_step + j, p)
            store(out, (i + 1) * out_step + j, q)
            store(out, (i + 2) * out_step + j, r)
            store(out, (i + 3) * out_step + j, s)


@internal
def pivoted_qr(
    matrix: np.ndarray,
    norms: np.ndarray,
    shape: tuple[int, int],
    tol: float,
    most: int,
    q: np.ndarray,
    triangle: np.ndarray,
    chosen: np.ndarray,
) -> int:
    """Run Gram-Schmidt with column pivoting until no squared norm exceeds tol; return the rank.

    The matrix (m, n), m even, is stored by groups of columns, as rows ``group * m + i``. R goes
    to ``triangle`` with padded rows. It returns -1 if the rank would exceed ``most``.
    """
    m, n = shape
    step = padded_length(n)
    for rank in range(min(m, n)):
        best, largest = 0, 0.0
        for k in range(n):
            if norms[k // LANES, k % LANES] > largest:
                best, largest = k, norms[k // LANES, k % LANES]
        if largest <= tol:
            return rank
        if rank == most:
            return -1
        chosen[rank], inverse = best, 1.0 / np.sqrt(largest)
        for i in range(m):
            q[i] = matrix[best // LANES * m + i, best % LANES] * inverse
        for g in range(step // LANES):
            even = odd = spread(matrix, 0.0)
            for i in range(0, m, 2):
                even += load(matrix, g * m + i) * q[unsigned(i)]
                odd += load(matrix, g * m + i + 1) * q[unsigned(i + 1)]
            along = even + odd
            store(triangle, rank * step + g * LANES, along)
            even = odd = spread(matrix, 0.0)
            for i in range(0, m, 2):
                upper = load(matrix, g * m + i) - along * q[unsigned(i)]
                lower = load(matrix, g * m + i + 1) - along * q[unsigned(i + 1)]
                store(matrix, g * m + i, upper)
                store(matrix, g * m + i + 1, lower)
                even, odd = even + upper * upper, odd + lower * lower
            store(norms, g, even + odd)
        norms[best // LANES, best % LANES] = 0.0
    return min(m, n)


@internal
def orthogonalise_rows(rows: np.ndarray, m: int, n: int, weight: float, lower: np.ndarray) -> None:
    """Factorise m padded rows of length n as L Q in place, with ``weight`` Q Qᵀ = I."""
    step, lower_step = padded_length(n), padded_length(m)
    for i in range(m):
        for k in range(n, step):
            rows[i * step + k] = 0.0
        for k in range(0, lower_step, LANES):
            store(lower, i * lower_step + k, 0.0)
    for j in range(m):
        norm = 0.0
        for i in range(j, m):
            products = spread(rows, 0.0)
            for k in range(0, step, LANES):
                products += load(rows, i * step + k) * load(rows, j * step + k)
            along = total(products) * weight
            if i == j:
                norm = along = np.sqrt(along)
            lower[i * lower_step + j] = along
            if norm > 1e-18:
                keep, remove = (1.0 / norm, 0.0) if i == j else (1.0, along)
                for k in range(0, step, LANES):
                    rest = load(rows, i * step + k) * keep - load(rows, j * step + k) * remove
                    store(rows, i * step + k, rest)


@internal
def back_substitute(upper: np.ndarray, m: int, right: np.ndarray, columns: int) -> None:
    """Solve with a triangle (m, m) for the first columns of another; both have padded rows."""
    step = padded_length(m)
    for i in range(m - 1, -1, -1):
        for j in range(0, columns, LANES):
            value = load(right, i * step + j)
            for k in range(i + 1, m):
                value -= load(right, k * step + j) * upper[unsigned(i * step + k)]
            store(right, i * step + j, value / upper[i * step + i])
