"""Recovers a bump in the order s(x) from noisy observations of u, with SciPy's L-BFGS.

u solves (-Δ)^s(x) u = 1 in the unit square and is zero outside. The data come from a mesh twice as
fine, with 1 % noise. The order is to minimise

    J(s) = ∫ (u - data)² / 2 dx + α ∫ |∇s|² / 2 dx.

With the adjoint p, which solves A(p, v) = -∫ (u - data) v dx, the first term's gradient is the
derivative of A(u, p) with respect to s.
"""

import argparse
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.optimize import minimize
from ufl.core.expr import Expr

import dolfinx_frac as frac

BACKGROUND, NOISE, PENALTY = 0.5, 0.01, 3e-6
comm = MPI.COMM_WORLD


def true_order(x: np.ndarray) -> np.ndarray:
    return BACKGROUND + 0.25 * np.exp(-25 * ((x[0] - 0.4) ** 2 + (x[1] - 0.55) ** 2))


def operator(u: Expr, v: Expr, s: Expr) -> frac.NonlocalForm:
    return frac.fractional_laplacian(u, v, s, exterior_s=BACKGROUND)


def forward(n: int) -> tuple[fem.Function, frac.LinearProblem]:
    """Return the order, as a Function to fill, and the problem for u."""
    V = fem.functionspace(mesh.create_unit_square(comm, n, n), ("Lagrange", 1))
    s, u, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5))
    bcs = [fem.dirichletbc(0.0, sides, V)]
    return s, frac.LinearProblem(operator(u, v, s), v * ufl.dx, bcs=bcs)


def on_grid(u: fem.Function, n: int) -> np.ndarray:
    """Return the values as an array indexed by (y, x), on every rank."""
    V, grid = u.function_space, np.zeros((n + 1, n + 1))
    owned = V.dofmap.index_map.size_local
    i, j, _ = np.rint(n * V.tabulate_dof_coordinates()[:owned]).astype(int).T
    grid[j, i] = u.x.array[:owned]
    return comm.allreduce(grid)


def observations(n: int) -> np.ndarray:
    s, problem = forward(2 * n)
    s.interpolate(true_order)
    exact = on_grid(problem.solve(), 2 * n)[::2, ::2]
    return exact * (1 + NOISE * np.random.default_rng(0).normal(size=exact.shape))


def main(n: int, folder: Path) -> tuple[float, float]:
    grid, (s, problem) = observations(n), forward(n)
    V, u = s.function_space, problem.u
    data, p = fem.Function(V), fem.Function(V)
    data.interpolate(lambda x: grid[tuple(np.rint(n * x[1::-1]).astype(int))])

    # The sensors stay away from the boundary, where the two meshes differ most.
    x = ufl.SpatialCoordinate(V.mesh)
    seen = ufl.conditional(ufl.max_value(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 0.375, 1.0, 0.0)
    cost = 1e3 * (seen * (u - data) ** 2 + PENALTY * ufl.dot(ufl.grad(s), ufl.grad(s))) / 2 * ufl.dx
    adjoint = frac.LinearProblem(problem.a, -frac.derivative(cost, u), bcs=problem.bcs, u=p)
    gradient = frac.derivative(cost + operator(u, p, s), s)
    first, last = V.dofmap.index_map.local_range

    # Every rank runs the same optimiser, on all the values of s.
    def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
        s.x.array[: last - first] = values[first:last]
        s.x.scatter_forward()
        problem.solve()
        adjoint.solve()  # on the same operator
        g = frac.assemble_vector(gradient)
        g.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        value = comm.allreduce(frac.assemble_scalar(cost))
        if comm.rank == 0:
            print(f"cost {value:.5f}")
        return value, np.concatenate(comm.allgather(g.array))

    start, truth = np.full(V.dofmap.index_map.size_global, BACKGROUND), fem.Function(V)
    bounds, limits = [(0.1, 0.9)] * len(start), {"maxiter": max(n, 12), "gtol": 0}
    objective(minimize(objective, start, jac=True, bounds=bounds, options=limits).x)

    truth.interpolate(true_order)
    squares = [frac.assemble_scalar((w - truth) ** 2 * ufl.dx) for w in (BACKGROUND, s)]
    before, after = np.sqrt(comm.allreduce(np.array(squares)))
    shown = {"observed u": grid, "true order": on_grid(truth, n), "recovered order": on_grid(s, n)}
    if comm.rank == 0:
        print(f"L² error of the order: {before:.4f} at the start, {after:.4f} at the end")
        figure = Figure(figsize=(13.8, 3.9), layout="constrained")
        for ax, (title, values) in zip(figure.subplots(1, 3), shown.items(), strict=True):
            scale = {"vmin": 0.45, "vmax": 0.75} if "order" in title else {}
            figure.colorbar(ax.imshow(values, origin="lower", extent=(0, 1, 0, 1), **scale))
            ax.set_title(title)
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / "inverse.png", dpi=110)
    return before, after


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=32, help="cells along a side")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    arguments = parser.parse_args()
    main(arguments.n, arguments.output)
