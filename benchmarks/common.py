"""What the benchmarks share. Import it first: it finds the tests' meshes and sets the threads."""

import os
import sys

os.environ.setdefault("OMP_NUM_THREADS", "1")
_HERE = os.path.dirname(os.path.abspath(__file__))
sys.path += [os.path.join(_HERE, os.pardir, folder) for folder in ("tests", "demos")]

# ruff: noqa: E402
import contextlib
import gc
import json
import resource
import subprocess
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numba
import numpy as np
import ufl
from dolfinx import fem
from meshes import unit_ball, zero_on_boundary

import dolfinx_frac as frac

comm = MPI.COMM_WORLD
ROOT, FIRST_RELEASE = Path(__file__).parents[1], "30959ad"


def smooth_order(x: np.ndarray) -> np.ndarray:
    return 0.55 + 0.35 * np.sin(2 * x[0] + x[1])


def left_right_order(x: np.ndarray) -> np.ndarray:
    return np.where(x[0] < 0, 0.25, 0.75)


def ball_problem(dim: int, n: int) -> tuple[Callable[..., Any], Any, list]:
    """Return a maker of forms with an exterior, the test function and the boundary condition."""
    V = fem.functionspace(unit_ball(comm, dim, n), ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def form(s: Any, tol: float = 1e-4) -> frac.NonlocalForm:
        outside = frac.Exterior(0.5 if callable(s) else s)
        return frac.NonlocalForm(u, v, frac.FractionalKernel(s), exterior=outside, tol=tol)

    return form, v, [zero_on_boundary(V)]


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """Return the least wall time, on the slowest rank. Results are dropped, so none is reused."""
    times = []
    for _ in range(repeats):
        gc.collect()
        comm.Barrier()
        start = time.perf_counter()
        work()
        times.append(comm.allreduce(time.perf_counter() - start, MPI.MAX))
    return min(times)


def product_seconds(matrix: Any) -> float:
    """Return the best of 20 means over 5 products, as `peer_side.py` takes it."""
    x, y = matrix.createVecs()
    x.setRandom()
    best = min(timeit.repeat(lambda: matrix.mult(x, y), number=5, repeat=20)) / 5
    return comm.allreduce(best, MPI.MAX)


def operator_bytes(a: frac.NonlocalForm, bcs: list) -> int:
    return sum(frac.assemble_parts(a, bcs).nbytes.values())


def warm_up() -> None:
    """Load or compile the code."""
    form, v, bcs = ball_problem(2, 16)
    frac.LinearProblem(form(smooth_order), v * ufl.dx, bcs=bcs).solve()


def pow_seconds() -> float:
    """Return the time of one scalar pow: the yardstick of this core."""

    @numba.njit
    def powers(x: np.ndarray) -> float:
        total = 0.0
        for value in x:
            total += value ** (-1.0 - value)
        return total

    x = np.random.default_rng(0).uniform(0.01, 1, 2_000_000)
    return seconds(lambda: powers(x), 4) / len(x)


def peak_bytes() -> int:
    """Return this process's highest resident memory so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def rerun(*arguments: Any, ranks: int = 0, **environment: str) -> Any:
    """Run this script again in new processes, and return the JSON on its last line."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [*["mpirun", "-n", str(ranks)] * (ranks > 0), sys.executable, sys.argv[0], *arguments]
    settings = {**os.environ, "PATH": path, **environment}
    if ranks > os.cpu_count():  # waiting ranks then sleep, which would slow a timed product
        settings["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"
    text = subprocess.check_output(list(map(str, command)), env=settings, stdin=subprocess.DEVNULL)
    return json.loads(text.splitlines()[-1])


@contextlib.contextmanager
def earlier_tree(commit: str) -> Iterator[Path]:
    """Unpack a commit's package into a folder, for the PYTHONPATH of `rerun`."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "dolfinx_frac"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def verdict(name: str, value: float, bound: float, at_most: bool = True, unit: str = "") -> None:
    """Print a figure beside its target."""
    met = value <= bound if at_most else value >= bound
    target = f"{'at most' if at_most else 'at least'} {bound:,.6g}"
    if comm.rank == 0:
        print(f"{name}: {value:,.5g}{unit} ({target}: {'met' if met else 'MISSED'})", flush=True)
