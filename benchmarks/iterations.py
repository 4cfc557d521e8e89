"""CG iterations to 1e-8 on the disc, and the time of set-up and solve over that of assembly.

Usage: iterations.py [layers ...]; n layers have (2n - 1)² unknowns. It runs under mpirun too.
"""

import common  # isort: skip
import sys

import numpy as np
import ufl
from output import say

import dolfinx_frac as frac

ORDERS = {
    "s = 0.25": 0.25,
    "s = 0.9": 0.9,
    "smooth 0.2 to 0.9": common.smooth_order,
    "jump 0.25 to 0.9": lambda x: np.where(x[0] < 0, 0.25, 0.9),
}


def row(form: frac.NonlocalForm, v: ufl.Argument, bcs: list) -> list[tuple[int, float]]:
    u = ufl.TrialFunction(v.ufl_function_space())
    assembly, results = common.seconds(lambda: frac.assemble_matrix(form, bcs)), []
    for local in (0, 100 * u * v * ufl.dx, 1e4 * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx):
        problem = frac.LinearProblem(form + local, v * ufl.dx, bcs=bcs)
        time = common.seconds(problem.solve)
        results.append((problem.solver.getIterationNumber(), time / assembly))
    return results


common.warm_up()
say("| unknowns | order | alone | with mass | with Laplacian |\n| --- | --- | --- | --- | --- |")
table = []
for n in map(int, sys.argv[1:] or (16, 64, 160, 500)):
    make, v, bcs = common.ball_problem(2, n)
    for name, s in ORDERS.items():
        table += row(make(s), v, bcs)
        cells = " | ".join(f"{count} ({share:.2f})" for count, share in table[-3:])
        say(f"| {(2 * n - 1) ** 2:,} | {name} | {cells} |")
common.verdict("most iterations", max(count for count, _ in table), 45)
common.verdict("set-up and solve over assembly", max(share for _, share in table), 1)
