"""What the checks of an assembly cost, and what `verify` does.

Usage: checks.py [share | verify]; by default both. The share is of the CPU time of an assembly on
one thread: the tests themselves, and the reserve of modes that the far field builds for its test.
"""

import common  # isort: skip
import gc
import sys
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import ufl
from dolfinx import fem, mesh

import dolfinx_frac as frac
from dolfinx_frac._operator import audit, far, rule_check, term

ORDERS = {"smooth s": common.smooth_order, "s = 0.75": 0.75}


def cpu_seconds(work: Callable[[], Any]) -> float:
    gc.collect()
    start = time.process_time()
    work()
    return max(common.comm.allgather(time.process_time() - start))


def unchecked_seconds(work: Callable[[], Any]) -> float:
    """Time the same operator with every test passed unseen, and no reserve."""
    with (
        mock.patch.object(far, "_RESERVE", 1.0),
        mock.patch.object(audit, "_mean_error", return_value=0.0),
        mock.patch.object(rule_check, "_error", return_value=0.0),
        mock.patch.object(term, "far_field_error", return_value=0.0),
    ):
        return cpu_seconds(work)


def share(dim: int, n: int, tol: float, repeats: int) -> None:
    form, v, bcs = common.ball_problem(dim, n)
    size = v.ufl_function_space().dofmap.index_map.size_global
    for name, s in ORDERS.items():

        def assemble(s: Any = s) -> None:
            frac.assemble_matrix(form(s, tol), bcs)

        times = [(cpu_seconds(assemble), unchecked_seconds(assemble)) for _ in range(repeats)]
        checked, unchecked = map(min, zip(*times, strict=True))
        label = f"{dim}D, {size:,} unknowns, tol = {tol:g}, {name}, {checked:.1f} s: the checks"
        common.verdict(label, round(100 * (1 - unchecked / checked), 1), 15, unit=" %")


def verification(n: int) -> None:
    V = fem.functionspace(mesh.create_unit_square(common.comm, n, n), ("Lagrange", 1))
    kernel = frac.FractionalKernel(common.smooth_order)
    a = frac.NonlocalForm(ufl.TrialFunction(V), ufl.TestFunction(V), kernel)
    assembly = cpu_seconds(lambda: frac.assemble_matrix(a))
    results = []
    ratio = cpu_seconds(lambda: results.append(frac.verify(a))) / assembly
    if n > 100:
        size = V.dofmap.index_map.size_global
        found = f"{results[0].error / results[0].tol:.2f} tol"
        label = f"verify finds {found} on {size:,} unknowns; its time over {assembly:.1f} s"
        common.verdict(label, round(ratio, 1), 10)


common.warm_up()
if "verify" not in sys.argv:
    share(2, 64, 1e-4, 3)
    share(2, 180, 1e-4, 2)
    share(3, 8, 1e-3, 2)
    share(3, 6, 1e-4, 2)
if "share" not in sys.argv:
    verification(20)  # loads the code for float64
    verification(500)
