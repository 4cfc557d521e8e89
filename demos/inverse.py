"""Recovers a bump in the order s(x) from noisy observations of u, with SciPy's L-BFGS.

u solves (-Δ)^s(x) u = 1 in the unit square and is zero outside. The data come from a mesh twice as
fine, with 1% noise. The cost is the misfit plus a penalty on ∇s. With the adjoint p, which solves
A(p, v) = -∫ (u - data) v, the misfit's gradient is the derivative of A(u, p) with respect to s.
"""

from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads MPI for the next line)
from petsc4py import PETSc

import numpy as np
import output
import ufl
from dolfinx import fem, mesh
from meshes import zero_on_boundary
from scipy.optimize import minimize

import dolfinx_frac as frac

BACKGROUND, NOISE, PENALTY = 0.5, 0.01, 3e-6


def true_order(x: np.ndarray) -> np.ndarray:
    return BACKGROUND + 0.25 * np.exp(-25 * ((x[0] - 0.4) ** 2 + (x[1] - 0.55) ** 2))


def operator(u: Any, v: Any, s: Any) -> frac.NonlocalForm:
    return frac.fractional_laplacian(u, v, s, exterior_s=BACKGROUND)


def forward(n: int) -> tuple[fem.Function, frac.LinearProblem]:
    """Return the order, as a Function to fill, and the problem for u."""
    V = fem.functionspace(mesh.create_unit_square(output.comm, n, n), ("Lagrange", 1))
    s, u, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    return s, frac.LinearProblem(operator(u, v, s), v * ufl.dx, bcs=[zero_on_boundary(V)])


def observations(n: int) -> np.ndarray:
    s, problem = forward(2 * n)
    s.interpolate(true_order)
    exact = output.on_grid(problem.solve())[::2, ::2]
    return exact * (1 + NOISE * np.random.default_rng(0).normal(size=exact.shape))


def main(n: int, folder: Path) -> tuple[float, float]:
    grid, (s, problem) = observations(n), forward(n)
    V, u = s.function_space, problem.u
    data, p, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    data.interpolate(lambda x: grid[tuple(np.rint(n * x[1::-1]).astype(int))])

    # The sensors stay away from the boundary, where the two meshes differ most.
    x = ufl.SpatialCoordinate(V.mesh)
    seen = ufl.conditional(ufl.max_value(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 0.375, 1.0, 0.0)
    cost = 1e3 * (seen * (u - data) ** 2 + PENALTY * ufl.dot(ufl.grad(s), ufl.grad(s))) / 2 * ufl.dx
    a, bcs = operator(ufl.TrialFunction(V), v, s), [zero_on_boundary(V)]
    adjoint = frac.LinearProblem(a, -frac.derivative(cost, u), bcs=bcs, u=p)
    gradient = frac.derivative(cost + operator(u, p, s), s)
    first, last = V.dofmap.index_map.local_range

    def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
        s.x.array[: last - first] = values[first:last]
        s.x.scatter_forward()
        problem.solve()
        adjoint.solve()  # on the same operator
        g = frac.assemble_vector(gradient)
        g.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        value = output.integral(cost)
        output.say(f"cost {value:.5f}")
        return value, np.concatenate(output.comm.allgather(g.array))

    start, truth = np.full(V.dofmap.index_map.size_global, BACKGROUND), fem.Function(V)
    bounds, limits = [(0.1, 0.9)] * len(start), {"maxiter": max(n, 12), "gtol": 0}
    objective(minimize(objective, start, jac=True, bounds=bounds, options=limits).x)

    truth.interpolate(true_order)
    before, after = (output.integral((w - truth) ** 2 * ufl.dx) ** 0.5 for w in (BACKGROUND, s))
    output.say(f"L² error of the order: {before:.4f} at the start, {after:.4f} at the end")
    with output.picture(folder / "inverse.png", 3) as axes:
        output.draw(axes[0], data, "observed u")
        output.draw(axes[1], truth, "true order", vmin=0.45, vmax=0.75)
        output.draw(axes[2], s, "recovered order", vmin=0.45, vmax=0.75)
    return before, after


if __name__ == "__main__":
    main(*output.options(__doc__, 32))
