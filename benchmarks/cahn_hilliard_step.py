"""GMRES iterations for one linearised Cahn-Hilliard step, whose second diagonal block is singular.

Usage: cahn_hilliard_step.py [cells along a side ...]. It runs under mpirun too. The counts include
any that the check of the true residual has asked for.
"""

import common  # isort: skip
import sys

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from output import say
from ufl import dx, grad, inner

import dolfinx_frac as frac

STEPS = 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1


def true_residual(problem: frac.LinearProblem) -> float:
    """Return the larger of the two equations' relative residuals."""
    residual = problem.b.duplicate()
    problem.A.mult(problem.x, residual)
    residual.axpy(-1.0, problem.b)
    pairs = zip(residual.getNestSubVecs(), problem.b.getNestSubVecs(), strict=True)
    return max(left.norm() / data.norm() for left, data in pairs)


def row(n: int) -> list[tuple[int, float, float]]:
    """Return the iterations, the seconds and the residual for each time step."""
    V = fem.functionspace(mesh.create_unit_square(common.comm, n, n), ("Lagrange", 1))
    (c, v), (mu, w) = ((ufl.TrialFunction(S), ufl.TestFunction(S)) for S in (V, V.clone()))
    old, dt = fem.Function(V), fem.Constant(V.mesh, PETSc.ScalarType(1.0))
    old.interpolate(lambda x: 0.3 * np.sin(5 * x[0]) + 0.2 * np.cos(40 * x[0] * x[1]))
    a = [
        [2 * c * v * dx + 1e-3 * frac.NonlocalForm(c, v, frac.FractionalKernel(0.6)), -mu * v * dx],
        [c * w * dx, dt * inner(grad(mu), grad(w)) * dx],
    ]
    problem = frac.LinearProblem(a, [(3 * old - old**3) * v * dx, old * w * dx])
    problem.solve()  # builds the operator
    results = []
    for dt.value in STEPS:
        seconds = common.seconds(problem.solve)
        results.append((problem.solver.getIterationNumber(), seconds, true_residual(problem)))
    return results


say("| mesh |", " | ".join(f"{dt:g}" for dt in STEPS), "| longest solve |\n" + "| --- " * 8 + "|")
table = []
for n in map(int, sys.argv[1:] or (32, 64, 128, 256)):
    table.append(row(n))
    counts, seconds, _ = zip(*table[-1], strict=True)
    say(f"| {n}² |", " | ".join(map(str, counts)), f"| {max(seconds):.1f} s |")
most, _, worst = np.max(table, axis=(0, 1))
common.verdict("most iterations", most, 60)
common.verdict("largest true residual", worst, 1e-5)
