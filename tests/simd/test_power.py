"""The vector arithmetic, against NumPy."""

import numba
import numpy as np
import pytest

from dolfinx_frac._simd.lanes import load, store
from dolfinx_frac._simd.power import exp2, log2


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
