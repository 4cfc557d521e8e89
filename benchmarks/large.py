"""Large variable-order problems on all cores: a million unknowns in 2D, or 100,000 in 3D.

Usage: large.py 2 | 3 [squares or cubes per side ...]. The problem is A u + u = f on the unit square
or cube, with the coefficients of a mesh-free affine energy, which checks the operator at full size.
"""

import os

os.environ.setdefault("OMP_NUM_THREADS", str(os.cpu_count()))

import common  # noqa: E402  # isort: skip

# ruff: noqa: E402
import json
import sys
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem, mesh
from output import say

import dolfinx_frac as frac

dim = int(sys.argv[1])
tol, sizes, minutes, gigabytes = {2: (1e-4, [1000], 5, 8), 3: (1e-3, [12, 20, 30, 46], 15, 12)}[dim]
values = json.loads((Path(__file__).parents[1] / "tests/reference/values.json").read_text())
cases = values["affine_energy"]["cases"]
exact = next(case["value"] for case in cases if case["dim"] == dim and "sin" in case["s"])


def run(n: int) -> tuple[float, float]:
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    V = fem.functionspace(create(common.comm, *[n] * dim), ("Lagrange", 1))
    u, v, affine = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    affine.interpolate(lambda x: x[0] + 0.5 * x[1] - 0.3 * x[2])
    kernel = frac.FractionalKernel(
        lambda x: 0.5 + 0.3 * np.sin(2 * x[0] + x[dim - 1]), lambda x: 1 + x[0] ** 2
    )
    a, unknowns = frac.NonlocalForm(u, v, kernel, tol=tol), (n + 1) ** dim
    problem = frac.LinearProblem(a + u * v * ufl.dx, affine * v * ufl.dx)
    assembly, solve = common.seconds(lambda: frac.assemble_matrix(a)), common.seconds(problem.solve)
    energy = frac.assemble_scalar(frac.NonlocalForm(affine, affine, kernel, tol=tol))
    error = abs(common.comm.allreduce(energy) / exact - 1)
    say(
        f"{unknowns:,} unknowns: assembly {assembly:.1f} s ({assembly / unknowns * 1e6:.0f} µs and "
        f"{common.operator_bytes(a, []) / unknowns / 1e3:.1f} kB each), solve {solve:.1f} s in "
        f"{problem.solver.getIterationNumber()} iterations, energy error {error:.1e}"
    )
    return assembly + solve, error


common.warm_up()
time, error = [run(int(n)) for n in sys.argv[2:] or sizes][-1]
common.verdict("assembly and solve", time / 60, minutes, unit=" min")
common.verdict(
    "peak memory", common.comm.allreduce(common.peak_bytes()) / 1e9, gigabytes, unit=" GB"
)
common.verdict("affine energy error", error, tol)
