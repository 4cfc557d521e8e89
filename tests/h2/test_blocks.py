"""Stored blocks and their products, against dense matrices."""

import numpy as np
import pytest

from dolfinx_frac._h2.blocks import Blocks
from dolfinx_frac._h2.panels import PanelStore
from dolfinx_frac._h2.product import BOTH, FORWARD, TRANSPOSED, add_product, work_vectors
from dolfinx_frac._h2.store import StripStore
from dolfinx_frac._h2.strips import SPARE_BYTES, Strips, pack_bases

SIZE = 80
PRECISIONS = pytest.mark.parametrize(("dtype", "bound"), [(np.float32, 2e-5), (np.float64, 7e-8)])


def random_blocks(dtype, starts):
    """Return blocks whose entries span many orders of magnitude, and their dense matrix."""
    rng = np.random.default_rng(1)
    layout = rng.integers(0, 40, (60, 4))
    layout[:, 0] = np.sort(rng.choice(starts, 60))
    layout[:, 1] = layout[:, 0] * 7 % 40
    blocks, matrix = Blocks.zeros(layout, dtype), np.zeros((SIZE, SIZE))
    blocks.data[:] = 10 ** rng.uniform(-20, 10, len(blocks.data))
    for (row, m, column, n), at in zip(blocks.layout, blocks.starts, strict=False):
        matrix[row : row + m, column : column + n] += blocks.data[at : at + m * n].reshape(m, n)
    return blocks, matrix


def product(strips, values, mode):
    x, y = (work_vectors(SIZE, values.shape[1]) for _ in range(2))
    x[:SIZE, : values.shape[1]] = values
    add_product(strips, x, y, mode)
    assert not y[SIZE:].any()
    return y[:SIZE, : values.shape[1]]


@PRECISIONS
@pytest.mark.parametrize("count", [1, 2, 7, 16])
def test_block_product(dtype, bound, count):
    blocks, matrix = random_blocks(dtype, np.arange(40))
    strips, x = pack_bases(blocks), np.random.default_rng(2).uniform(size=(SIZE, count))
    stored = strips.to_sparse(SIZE).toarray()
    np.testing.assert_allclose(stored, matrix, rtol=bound)
    for mode, expected in {FORWARD: stored, TRANSPOSED: stored.T, BOTH: stored + stored.T}.items():
        np.testing.assert_allclose(product(strips, x, mode), expected @ x, rtol=1e-14)


@PRECISIONS
@pytest.mark.parametrize("count", [1, 5])
def test_panels_add_up_the_columns_of_a_dof(dtype, bound, count):
    rng = np.random.default_rng(3)
    (blocks, matrix), dofs = random_blocks(dtype, [0, 3, 11, 30]), rng.integers(0, 30, SIZE)
    store, starts = PanelStore(dofs), blocks.starts
    for a, b in [(0, 0), (0, 4), (4, 5), (5, 41), (41, 60)]:  # rows run on from part to part
        store.add(Blocks(blocks.layout[a:b], blocks.data[starts[a] :]))
    strips, spread = store.joined(), np.eye(30)[dofs]
    assert len(strips.table) <= 3 * 4  # one panel of at most 30 columns for each row with entries
    stored = strips.to_sparse(SIZE).toarray()
    np.testing.assert_allclose(stored @ spread, matrix @ spread, rtol=bound)
    x = rng.uniform(size=(SIZE, count))
    pieces = [product(piece, x, BOTH) for piece in strips.split(np.array([1.0, 0.0, 2.0]))]
    np.testing.assert_allclose(sum(pieces), (stored + stored.T) @ x, rtol=1e-14)
    assert pieces[0].any() and pieces[2].any() and not pieces[1].any()


def test_panels_drop_columns_of_zeros():
    blocks, store = (
        Blocks.zeros([[0, 2, 2, 40], [2, 2, 0, 9]], np.float32),
        PanelStore(np.arange(50)),
    )
    blocks.data[[3, 79]] = 1.0, 2.0
    store.add(blocks)
    strips = store.joined()
    assert len(strips.table) == 1
    assert dict(strips.to_sparse(50).todok()) == {(0, 5): 1.0, (1, 41): 2.0}


def test_store_keeps_every_byte_across_slabs():
    rng, store, given = np.random.default_rng(2), StripStore(), []
    for size in [0, 40_000_000, *rng.integers(1, 400_000, 20), 0]:
        part = Strips.empty(1, size)
        part.data[:] = np.frombuffer(rng.bytes(len(part.data)), np.uint8)
        given.append(part.data[:size])
        store.add(part)
    joined = store.joined()
    assert len(joined.table) == len(given)
    assert np.array_equal(joined.data[:-SPARE_BYTES], np.concatenate(given))
