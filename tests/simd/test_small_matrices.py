"""The small dense factorisations, by multiplying their factors out."""

import numpy as np
import pytest

from dolfinx_frac._runtime.jit import compiled
from dolfinx_frac._simd.dense import TILE, gram_factor, padded_length, substitute
from dolfinx_frac._simd.lanes import LANES
from dolfinx_frac._simd.pivoting import Columns, Pivoting, make_projector, pivoted_qr


@compiled
def factorise(matrix, m, n, tol, most, work, spare):
    rank = pivoted_qr(matrix, m, n, tol, most, work)
    make_projector(work, m, max(rank, 0), spare)
    return rank


@compiled
def orthogonalise(rows, m, n, lower):
    gram_factor(rows, m, n, 0.5, lower)
    substitute(lower, padded_length(m), False, rows, padded_length(n), (m, n))


@pytest.mark.parametrize("n", [1, 21, 300])
def test_pivoted_qr_finds_the_rank_and_interpolates(n):
    rng, m, tol = np.random.default_rng(0), 96, 1e-4
    x, y = rng.uniform(size=n) + 1j * rng.uniform(size=n), np.exp(2j * np.arange(m)) + 0.5 + 0.5j
    given, wide = np.abs(x - y[:, None]) ** -1.5, n + -n % LANES
    padded, spare = np.pad(given, ((0, 0), (0, wide - n)), "edge"), np.empty(2 * m * m, np.float32)

    def run(most):
        matrix, work = Columns.allocate(m, n, m, np.float32), Pivoting.allocate(m, m, np.float32)
        matrix.entries[: m * wide] = padded.reshape(m, -1, LANES).transpose(1, 0, 2).ravel()
        matrix.norms[:wide] = np.sum(padded**2, axis=0)
        return matrix, work, factorise(matrix, m, n, tol**2 * m, most, work, spare)

    matrix, work, rank = run(m)
    chosen, r = matrix.chosen[:rank], matrix.triangle[: rank * wide].reshape(rank, wide)[:, :n]
    for rows in (r, work.q[: rank * m].reshape(rank, m) @ given):
        rest = given - given[:, chosen] @ np.linalg.solve(np.triu(r[:, chosen]), rows)
        assert np.sqrt(np.mean(rest**2, axis=0)).max() < 1.1 * tol
    assert rank <= np.sum(np.linalg.svd(given, compute_uv=False) > tol * np.sqrt(m)) + 2
    assert run(rank - 1)[2] == -1


@pytest.mark.parametrize(("m", "n"), [(1, 5), (19, 1100), (19, 12)])
def test_rows_of_any_size_are_orthogonalised_even_if_dependent(m, n):
    sizes = 0.5 ** np.arange(m)[:, None]
    given = np.random.default_rng(1).normal(size=(m, n)) * sizes
    rows, lower = (np.full((m + TILE, k + -k % LANES), np.nan, np.float32) for k in (n, m))
    rows[:m, :n] = given
    orthogonalise(rows.ravel(), m, n, lower.ravel())
    np.testing.assert_allclose(lower[:m, :m] @ rows[:m, :n] / sizes, given / sizes, atol=1e-5)
    np.testing.assert_allclose(np.linalg.svd(rows[:m, :n], compute_uv=False) ** 2, 2, rtol=0.01)
