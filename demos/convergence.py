"""The variable-order convergence studies of Lei, Turkiyyah and Knio.

On the mesh of (-2, 2)², find u, zero outside (-1, 1)², with

    2 p.v. ∫ (u(x) - u(y)) / |x - y|^(2 + s(x) + s(y)) dy = f(x),

where s is 0.7 plus η times a bump. With f = 20 the solution is singular at the edge of (-1, 1)²,
and successive meshes converge at first order in L². For u = (1 - x²)^15 (1 - y²)^15 the order is
two; its f comes from a quadrature of the integral above. The condition number grows nearly like
h^(-2s), with s = 0.7.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.special import roots_legendre

import dolfinx_frac as frac

comm = MPI.COMM_WORLD


def order(x: np.ndarray, eta: float = 0.2) -> np.ndarray:
    bumps = np.exp(-1 / np.maximum([1 - (2 * x[0] + 0.8) ** 2, 1 - (2 * x[1] - 0.8) ** 2], 0.01))
    return 0.7 + eta * bumps[0] * bumps[1]


def pose(n: int, eta: float, **options: dict) -> tuple[frac.LinearProblem, fem.Function]:
    """Return the problem on n x n squares, and its f, as a Function to fill."""
    V = fem.functionspace(mesh.create_rectangle(comm, [[-2, -2], [2, 2]], [n, n]), ("Lagrange", 1))
    f, u, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    collar = mesh.locate_entities(V.mesh, 2, lambda x: np.abs(x).max(axis=0) > 1 - 1e-9)
    collar = collar[np.abs(mesh.compute_midpoints(V.mesh, 2, collar)).max(axis=1) > 1]
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(s=lambda x: order(x, eta)))
    bcs = [frac.volume_constraint(0.0, collar, V)]
    return frac.LinearProblem(a, f * v * ufl.dx, bcs=bcs, **options), f


def singular_solution(n: int, eta: float) -> np.ndarray:
    """Solve with f = 20, and return the values on the grid."""
    problem, f = pose(n, eta)
    f.x.array[:] = 20
    V = f.function_space
    owned = V.dofmap.index_map.size_local
    values = np.concatenate(comm.allgather(problem.solve().x.array[:owned]))
    points = np.concatenate(comm.allgather(V.tabulate_dof_coordinates()[:owned]))
    return values[np.lexsort(points.T.round(9))].reshape(n + 1, n + 1)


def difference(coarse: np.ndarray, fine: np.ndarray) -> float:
    """Return the discrete L² distance between P1 functions on nested grids."""
    same = np.zeros_like(fine)
    same[::2, ::2] = coarse
    same[1::2, ::2] = (coarse[1:] + coarse[:-1]) / 2
    same[::2, 1::2] = (coarse[:, 1:] + coarse[:, :-1]) / 2
    same[1::2, 1::2] = (coarse[1:, 1:] + coarse[:-1, :-1]) / 2
    return float(np.linalg.norm(fine - same) * 4 / (len(fine) - 1))


def smooth(x: np.ndarray) -> np.ndarray:
    return (np.maximum(1 - x[0] ** 2, 0) * np.maximum(1 - x[1] ** 2, 0)) ** 15


def strong_form(points: np.ndarray) -> np.ndarray:
    """Return f(x) = 2 p.v. ∫ (u(x) - u(y)) γ dy, in polar coordinates around each free node."""
    angles = 2 * np.pi * (np.arange(64) + 0.5) / 64  # opposite pairs take the principal value
    ray = np.array([np.cos(angles), np.sin(angles)])[:, :, None]
    t, w = roots_legendre(20)
    inner, f = 1e-6, np.zeros(points.shape[1])
    for k in np.flatnonzero(np.abs(points[:2]).max(axis=0) < 1 + 1e-9):
        x = points[:2, k, None, None]
        wall = ((2 * np.sign(ray) - x) / ray).min(axis=0)
        ends = np.log(np.broadcast_arrays(inner, 0.1, 0.8, wall))[:, :, 0].T
        half = np.diff(ends)[:, :, None] / 2
        r = np.exp(ends[:, :-1, None] + half * (t + 1)).reshape(len(angles), -1)
        weights = (half * w).reshape(r.shape)
        # Below the innermost radius the pairs behave like r^(2 - 2s).
        r = np.column_stack([r, np.full(len(r), inner)])
        weights = np.column_stack([weights, np.full(len(r), 1 / (2 - 2 * order(x).item()))])
        y = x + r * ray
        values = (smooth(x) - smooth(y)) * r ** -(order(x) + order(y))
        f[k] = 4 * np.pi * np.sum(weights * values) / len(angles)
    return f


def smooth_error_and_condition(n: int) -> tuple[float, float]:
    problem, f = pose(n, 0.2, petsc_options={"pc_type": "none", "ksp_max_it": 2000})
    problem.solver.setComputeSingularValues(True)
    f.interpolate(strong_form)
    uh, x = problem.solve(), ufl.SpatialCoordinate(f.function_space.mesh)
    exact = (ufl.max_value(1 - x[0] ** 2, 0) * ufl.max_value(1 - x[1] ** 2, 0)) ** 15
    error = comm.allreduce(frac.assemble_scalar((uh - exact) ** 2 * ufl.dx(degree=6))) ** 0.5

    # Plain CG is a Lanczos process. With a rough f it estimates the extreme eigenvalues.
    f.x.array[:] = 1 + np.random.default_rng(0).normal(size=len(f.x.array))
    f.x.scatter_forward()
    problem.solve()
    largest, smallest = problem.solver.computeExtremeSingularValues()
    return error, largest / smallest


def main(n: int, folder: Path) -> dict[str, float]:
    sizes = [n // 8, n // 4, n // 2, n] if n >= 256 else [n // 4, n // 2, n]
    curves = {}  # each with its panel
    for eta in (0.2, -0.2):
        grids = [singular_solution(size, eta) for size in sizes]
        curves[f"η = {eta:+}"] = 0, list(map(difference, grids[:-1], grids[1:]))
    errors, conditions = zip(*map(smooth_error_and_condition, sizes), strict=True)
    curves |= {"smooth u": (1, errors), "condition number": (2, conditions)}

    figure, slopes = Figure(figsize=(13.8, 3.9), layout="constrained"), {}
    axes, h = figure.subplots(1, 3), 4 * np.sqrt(2) / np.array(sizes)
    titles = "L² distance to the next mesh, f = 20", "L² error", "condition number"
    for name, (panel, values) in curves.items():
        slopes[name] = np.log2(values[-2] / values[-1])
        label = f"{name}: slope {slopes[name]:.2f}"
        axes[panel].loglog(h[: len(values)], values, "o-", label=label)
        axes[panel].set(xlabel="h", title=titles[panel])
        axes[panel].xaxis.set_minor_formatter("")
        axes[panel].legend()
        if comm.rank == 0:
            print(label, "from", *(f"{value:.3e}" for value in values))
    if comm.rank == 0:
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / "convergence.png", dpi=110)
    return slopes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=256, help="squares along a side of the finest mesh")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    arguments = parser.parse_args()
    main(arguments.n, arguments.output)
