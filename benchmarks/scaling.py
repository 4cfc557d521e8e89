"""Linear cost: the bump problem at 16,129 and 261,121 unknowns, on one core."""

import common  # isort: skip
from bump import bump_problem

import dolfinx_frac as frac


def cost_per_unknown(n: int) -> tuple[float, float]:
    (a, _, bcs), unknowns = bump_problem(n), (n // 2 - 1) ** 2
    time = common.seconds(lambda: frac.assemble_matrix(a, bcs))
    size = common.operator_bytes(a, bcs)
    print(f"{unknowns:,} unknowns: {time:.2f} s, {size / unknowns:,.0f} bytes per unknown")
    return time / unknowns, size / unknowns


common.warm_up()
cost_per_unknown(128)
yardstick, small = common.pow_seconds(), cost_per_unknown(256)
large, again = cost_per_unknown(1024), cost_per_unknown(256)
time = (small[0] + again[0]) / 2
print(f"one pow: {yardstick * 1e9:.1f} ns")
common.verdict("pow calls per unknown", time / yardstick, 55_000)
common.verdict("growth of time per unknown", large[0] / time, 1.3)
common.verdict("growth of memory per unknown", large[1] / small[1], 1.3)
