"""Large variable-order problems on all cores, beside an earlier commit in one run.

The problem is A u + u = f on the unit square or cube, with the coefficients of a mesh-free affine
energy, which checks the operator at full size. It has a million unknowns in 2D, where it also runs
on two ranks, and 100,000 in 3D. One with a tenth of them shows how the cost grows.
"""

import common  # isort: skip
import argparse
import json
import os
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_frac as frac


class Case(NamedTuple):
    tol: float
    side: int  # squares or cubes
    speed_up: float  # the targets
    peaks: dict[int, float]  # GB, by the number of ranks


class Figures(NamedTuple):
    unknowns: int
    assembly: float  # seconds
    solve: float
    iterations: int
    storage: int  # bytes
    peak: int  # summed over the ranks
    energy: float


CASES = {2: Case(1e-4, 1000, 1.6, {1: 4, 2: 5}), 3: Case(1e-3, 46, 4, {1: 3.3})}


def measure(dim: int, n: int) -> Figures:
    create, tol = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube, CASES[dim].tol
    V = fem.functionspace(create(common.comm, *[n] * dim), ("Lagrange", 1))
    u, v, affine = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    affine.interpolate(lambda x: x[0] + 0.5 * x[1] - 0.3 * x[2])
    kernel = frac.FractionalKernel(
        lambda x: 0.5 + 0.3 * np.sin(2 * x[0] + x[dim - 1]), lambda x: 1 + x[0] ** 2
    )
    a = frac.NonlocalForm(u, v, kernel, tol=tol)
    problem = frac.LinearProblem(a + u * v * ufl.dx, affine * v * ufl.dx)
    times = common.seconds(lambda: frac.assemble_matrix(a)), common.seconds(problem.solve)
    energy = frac.assemble_scalar(frac.NonlocalForm(affine, affine, kernel, tol=tol))
    peak, energy = map(common.comm.allreduce, (common.peak_bytes(), energy))
    iterations, storage = problem.solver.getIterationNumber(), common.operator_bytes(a, [])
    return Figures((n + 1) ** dim, *times, iterations, storage, peak, energy)


def run(label: str, tree: Path, dim: int, n: int, ranks: int = 1) -> Figures:
    """Measure in new processes, and print the figures."""
    environment = {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": str(max(os.cpu_count() // ranks, 1))}
    f = Figures(*common.rerun("--measure", dim, n, ranks=ranks * (ranks > 1), **environment))
    print(
        f"{label}, {f.unknowns:,} unknowns{f' on {ranks} ranks' * (ranks > 1)}: assembly "
        f"{f.assembly:.1f} s ({f.assembly / f.unknowns * 1e6:.0f} µs and "
        f"{f.storage / f.unknowns / 1e3:.1f} kB each), solve {f.solve:.1f} s in {f.iterations} "
        f"iterations, peak {f.peak / 1e9:.2f} GB, energy {f.energy:.8g}",
        flush=True,
    )
    return f


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dim", type=int, choices=CASES)
    parser.add_argument("commit", nargs="?", default=common.FIRST_RELEASE, help='or "none"')
    parser.add_argument("--side", type=int, help="squares or cubes per side, for a quick look")
    arguments = parser.parse_args()
    dim, case = arguments.dim, CASES[arguments.dim]
    values = json.loads((common.ROOT / "tests/reference/values.json").read_text())["affine_energy"]
    exact = next(c["value"] for c in values["cases"] if c["dim"] == dim and "sin" in c["s"])
    side = arguments.side or case.side
    small = run("now", common.ROOT, dim, round((side + 1) / 10 ** (1 / dim)) - 1)
    now = {ranks: run("now", common.ROOT, dim, side, ranks) for ranks in case.peaks}
    for ranks, figures in now.items():
        common.verdict(
            f"peak on {ranks} rank(s)", figures.peak / 1e9, case.peaks[ranks], unit=" GB"
        )
        common.verdict("affine energy error", abs(figures.energy / exact - 1), case.tol)
    for name in ("assembly", "storage"):
        each = [getattr(figures, name) / figures.unknowns for figures in (small, now[1])]
        common.verdict(f"growth of {name} per unknown", round(each[1] / each[0], 2), 1.3)
    if arguments.commit != "none":
        with common.earlier_tree(arguments.commit) as tree:
            earlier = {ranks: run("earlier", tree, dim, side, ranks) for ranks in case.peaks}[1]
        ratio = (earlier.assembly + earlier.solve) / (now[1].assembly + now[1].solve)
        common.verdict("speed-up of assembly and solve", round(ratio, 2), case.speed_up, False)


if sys.argv[1:2] == ["--measure"]:
    common.warm_up()
    measure(int(sys.argv[2]), 4)
    result = measure(*map(int, sys.argv[2:]))
    if common.comm.rank == 0:
        print(json.dumps(result))
else:
    main()
