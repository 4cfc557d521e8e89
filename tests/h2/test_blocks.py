"""Lists of blocks, against dense matrices."""

import numpy as np
import pytest

from dolfinx_frac._h2.blocks import (
    BOTH,
    FORWARD,
    PADDING,
    TRANSPOSED,
    BlockList,
    Blocks,
    BlockStore,
)


@pytest.mark.parametrize(("dtype", "bound"), [(np.float32, 2e-5), (np.float64, 1e-14)])
@pytest.mark.parametrize("mode", [FORWARD, TRANSPOSED, BOTH])
def test_block_product(dtype, bound, mode):
    rng = np.random.default_rng(1)
    layout = rng.integers(0, 40, (60, 4))
    blocks, matrix = Blocks.zeros(layout[np.argsort(layout[:, 0])], dtype), np.zeros((80, 80))
    blocks.data[:] = rng.uniform(size=len(blocks.data))
    for (row, m, column, n), at in zip(blocks.layout, blocks.starts, strict=False):
        matrix[row : row + m, column : column + n] += blocks.data[at : at + m * n].reshape(m, n)
    x, y = rng.uniform(size=80 + PADDING), np.zeros(80 + PADDING)
    BlockList([blocks.shortened()]).apply(x, y, mode)
    expected = (matrix * (mode != TRANSPOSED) + matrix.T * (mode != FORWARD)) @ x[:80]
    np.testing.assert_allclose(y, np.pad(expected, (0, PADDING)), rtol=bound)


def test_shelf_keeps_every_part_across_slabs():
    rng, store, given = np.random.default_rng(2), BlockStore(), []
    for k, size in enumerate([0, 5_000_000, *rng.integers(1, 400_000, 80), 0]):
        data = rng.uniform(0, 255, size).astype([np.uint8, np.float32, np.float64][k % 3])
        given.append(Blocks(np.zeros((k, 4), np.int32), data))
        store.add(given[-1])
    for kept, part in zip(store.parts, given, strict=True):
        assert kept.layout is part.layout and kept.data.dtype == part.data.dtype
        assert kept.data.flags.aligned and np.array_equal(kept.data, part.data)
    slabs = {id(kept.data.base) for kept in store.parts if kept.data.base is not None}
    assert 2 <= len(slabs) <= 4
