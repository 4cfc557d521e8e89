"""Samples of a Whittle–Matérn field whose smoothness varies in space.

    (m² - Δ)^s(x) u = white noise

For a constant s in 2D, u has the Matérn covariance of smoothness ν = 2 s - 1. The operator is
m^(2s) plus a fractional kernel times a Bessel profile, and in that form s may vary: see Ruzayqat,
Lei, Bolin, Turkiyyah and Knio, arXiv:2602.16581.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.special import gamma, kv

import dolfinx_frac as frac

M = 8.0  # one over the correlation length
comm = MPI.COMM_WORLD


def bessel(nu: np.ndarray | float, r: np.ndarray) -> np.ndarray:
    """Matérn's function, which falls from 1 at r = 0."""
    return 2 ** (1 - nu) * (M * r) ** nu * kv(nu, M * r) / gamma(nu)


def operator(V: fem.FunctionSpace, s: Callable) -> ufl.Form:
    """The form of (m² - Δ)^s. Nothing leaves the mesh, which shows within 2 / m of its edge."""

    def kappa(x: np.ndarray) -> np.ndarray:
        return 4 ** s(x) * s(x) * gamma(1 + s(x)) / (2 * np.pi * gamma(1 - s(x)))

    kernel = frac.FractionalKernel(s, kappa, profile=lambda r, s: bessel(1 + s, r))
    u, v, reaction = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    reaction.interpolate(lambda x: M ** (2 * s(x)))
    return frac.NonlocalForm(u, v, kernel, tol=1e-3) + reaction * u * v * ufl.dx


def whole(u: fem.Function) -> np.ndarray:
    """Return the rows x, y and u, from all ranks."""
    rows = np.column_stack([u.function_space.tabulate_dof_coordinates()[:, :2], u.x.array])
    return np.concatenate(comm.allgather(rows[: u.x.index_map.size_local])).T


def samples(V: fem.FunctionSpace, s: Callable, count: int) -> list[np.ndarray]:
    """White noise is constant in each cell, with the variance 1 / area."""
    noise, rng = (
        fem.Function(fem.functionspace(V.mesh, ("DG", 0))),
        np.random.default_rng(comm.rank),
    )
    load = noise / ufl.sqrt(ufl.CellVolume(V.mesh)) * ufl.TestFunction(V) * ufl.dx
    problem, fields = frac.LinearProblem(operator(V, s), load), []
    for _ in range(count):  # all solves share one operator
        noise.x.array[:] = rng.normal(size=len(noise.x.array))
        fields.append(whole(problem.solve()))
    return fields


def covariance(V: fem.FunctionSpace, s: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return distances from the origin, the covariance with u there, and its closed form.

    It is the operator's inverse applied twice to a point mass, for which a hat function stands.
    """
    source = fem.Function(V)
    source.interpolate(lambda x: 1.0 * (np.hypot(x[0], x[1]) < 1e-9))
    source.x.array[:] /= comm.allreduce(frac.assemble_scalar(source * ufl.dx))
    a = operator(V, lambda x: np.full(x.shape[1], s))
    problem = frac.LinearProblem(a, source * ufl.TestFunction(V) * ufl.dx)
    for _ in range(2):
        source.x.array[:] = problem.solve().x.array
    x, y, found = whole(source)
    line, nu = (abs(y) < 1e-9) & (x > 0.05) & (x < 0.6), 2 * s - 1
    variance = 1 / (4 * np.pi * nu * M ** (2 * nu))
    return x[line], found[line] / variance, bessel(nu, x[line])


def main(n: int, folder: Path) -> float:
    V = fem.functionspace(mesh.create_rectangle(comm, [[-1, -1], [1, 1]], [n, n]), ("Lagrange", 1))
    fields = samples(V, lambda x: 0.75 + 0.2 * x[0], 2)
    r, found, exact = covariance(V, 0.85)
    error = np.abs(found - exact).max()
    if comm.rank == 0:
        print(f"s = 0.85: the covariance is within {error:.2%} of the variance of its closed form")
        figure = Figure(figsize=(12, 3.9), layout="constrained")
        *panels, ax = figure.subplots(1, 3)
        for panel, (x, y, u) in zip(panels, fields, strict=True):
            panel.tripcolor(x, y, u * M ** (0.5 + 0.4 * x), shading="gouraud", cmap="RdBu")
            panel.set(aspect="equal", title="u m^ν, with ν from 0.1 to 0.9")
        ax.plot(np.sort(r), np.sort(exact)[::-1], label="closed form")
        ax.plot(r, found, "o", markersize=3, label="computed")
        ax.set(xlabel="distance", title="covariance over variance, s = 0.85")
        ax.legend()
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / "matern.png", dpi=110)
    return error


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=160, help="cells along a side; an even number")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    arguments = parser.parse_args()
    main(arguments.n, arguments.output)
