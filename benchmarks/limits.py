"""How far assembly and product are from what this core can do, on the disc at 16,129 unknowns."""

import common  # isort: skip
import numba
import numpy as np
from support import operator_of

import dolfinx_frac as frac
from dolfinx_frac._simd.lanes import LANES, aligned, load, store
from dolfinx_frac._simd.power import exp2, log2


@numba.njit
def powers(x: np.ndarray, out: np.ndarray, rounds: int) -> None:
    for k in range(rounds):
        for i in range(len(x)):
            store(out, i, log2(load(x, i)) * (-1.75 + 1e-7 * k))
        for i in range(len(x)):
            store(out, i, exp2(load(out, i)))


common.warm_up()
x, out = aligned((2, 64), np.float32)
x[:] = np.random.default_rng(0).uniform(0.01, 1, x.shape)
power = common.seconds(lambda: powers(x, out, 50_000), 4) / (50_000 * len(x) * LANES)
stream = np.ones(100_000_000)
bandwidth = stream.nbytes / common.seconds(lambda: stream @ stream, 4)
print(f"vector power: {power * 1e9:.2f} ns; scalar pow: {common.pow_seconds() * 1e9:.1f} ns")
print(f"memory bandwidth of one core: {bandwidth / 1e9:.1f} GB/s")

(form, _, bcs), unknowns = common.ball_problem(2, 64), 127**2
assembly, a = common.seconds(lambda: frac.assemble_matrix(form(0.75), bcs), 3), form(0.75)
matrix = frac.assemble_matrix(a, bcs)
operator = operator_of(a)
print("stages:", ", ".join(f"{name} {time:.2f} s" for name, time in operator.seconds.items()))
row, rows, column, columns, _ = operator.block_table[operator.block_table[:, 4] < 0].T.astype(float)
# The least that the near blocks could need: the 6-point rule on each pair of their cells.
evaluations = 36 * np.sum(rows * columns / (1 + (row == column)))
print(f"near blocks: at least {evaluations / unknowns:,.0f} kernel evaluations per unknown")
print(f"assembly takes {assembly / (evaluations * power):.1f} times as long as those powers alone")
speed = common.operator_bytes(a, bcs) / common.product_seconds(matrix)
print(f"a product reads {speed / 1e9:.1f} GB/s, or {speed / bandwidth:.0%} of the bandwidth")
