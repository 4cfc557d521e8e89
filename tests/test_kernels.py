"""The vector arithmetic and the quadrature tables, against NumPy and closed forms."""

import math

import numba
import numpy as np
import pytest
from scipy.integrate import quad

from dolfinx_frac._h2.blocks import BOTH, FORWARD, PADDING, TRANSPOSED, BlockList, Blocks, Shelf
from dolfinx_frac._kernels.lanes import load, store
from dolfinx_frac._kernels.power import exp2, log2
from dolfinx_frac._quadrature.radial import radial_rule
from dolfinx_frac._quadrature.simplex import TOP_DEGREE, simplex_rule


@numba.njit
def power(x, e, out):
    for i in range(len(x)):
        store(out, i, exp2(load(e, i) * log2(load(x, i))))


@pytest.mark.parametrize(("dtype", "bound"), [(np.float32, 1e-5), (np.float64, 2e-9)])
def test_vector_power(dtype, bound):
    rng = np.random.default_rng(0)
    x = (10 ** rng.uniform(-8, 2, (500, 16))).astype(dtype)
    e, out = rng.uniform(-2.5, -0.5, x.shape).astype(dtype), np.empty_like(x)
    power(x, e, out)
    assert np.abs(out / x.astype(float) ** e - 1).max() < bound


def test_vector_power_compiles_to_vector_instructions():
    power(*np.ones((3, 1, 16), np.float32))
    assert any("<16 x float>" in code for code in power.inspect_llvm().values())


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_simplex_rules_are_exact(dim):
    for degree in range(1, TOP_DEGREE[dim] + 1):
        points, weights = simplex_rule(dim, degree)
        a, b = degree // 2, degree - degree // 2
        exact = math.factorial(a) * math.factorial(b) / math.factorial(degree + dim)
        assert weights @ (points[:, 0] ** a * points[:, dim] ** b) == pytest.approx(exact, 1e-9)


@pytest.mark.parametrize("beta", [0.1, 0.8, 1.9])
def test_radial_rule_on_a_varying_exponent(beta):
    def remainder(t):
        return t ** (beta - 1) * (1 - t) ** 2 * (t ** (0.2 * t) - 1)

    t, w = radial_rule(2, (2,), 0.5, 1e-7)
    whole = 2 / (beta * (beta + 1) * (beta + 2))
    assert abs(w @ remainder(t) - quad(remainder, 0, 1, epsabs=1e-11)[0]) < 1e-7 * whole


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
    rng, shelf, given = np.random.default_rng(2), Shelf(), []
    for k, size in enumerate([0, 5_000_000, *rng.integers(1, 400_000, 80), 0]):
        data = rng.uniform(0, 255, size).astype([np.uint8, np.float32, np.float64][k % 3])
        given.append(Blocks(np.zeros((k, 4), np.int32), data))
        shelf.add(given[-1])
    for kept, part in zip(shelf.parts, given, strict=True):
        assert kept.layout is part.layout and kept.data.dtype == part.data.dtype
        assert kept.data.flags.aligned and np.array_equal(kept.data, part.data)
    slabs = {id(kept.data.base) for kept in shelf.parts if kept.data.base is not None}
    assert 2 <= len(slabs) <= 4
