"""Adaptive refinement against uniform refinement, on a problem whose solution is known.

    (-Δ)^(1/2) u = 1 in the unit disc,      u = 0 outside,

has the solution (2 / π) sqrt(1 - r²), with the energy ∫ u = 4/3. By Galerkin orthogonality, the
squared energy error of a discrete solution is 4/3 less its own integral. The root at the circle
holds uniform meshes to an error like N^(-1/4), for N dofs. Refining where the estimate says gives
N^(-1/2).
"""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from matplotlib.figure import Figure

import dolfinx_frac as frac

ENERGY = 4 / 3
comm = MPI.COMM_WORLD


def rounded(msh: mesh.Mesh) -> np.ndarray:
    """Move the boundary's vertices onto the circle, and return its edges."""
    msh.topology.create_connectivity(1, 2)
    edges = mesh.exterior_facet_indices(msh.topology)
    # A rank may hold such a vertex without holding one of those edges, so ask a function space.
    V = fem.functionspace(msh, ("Lagrange", 1))
    on_rim = np.isin(V.dofmap.list, fem.locate_dofs_topological(V, 1, edges))
    cells = np.arange(len(on_rim), dtype=np.int32)
    nodes, x = np.unique(mesh.entities_to_geometry(msh, 2, cells)[on_rim]), msh.geometry.x
    x[nodes] /= np.linalg.norm(x[nodes], axis=1, keepdims=True)
    return edges


def converge(most: int, adaptive: bool) -> np.ndarray:
    """Return rows of dofs, seconds so far, relative error and its estimate."""
    # The first mesh is a square of 64 triangles, bent into the disc.
    msh = mesh.create_rectangle(
        comm, [[-1, -1], [1, 1]], [4, 4], diagonal=mesh.DiagonalType.crossed
    )
    msh.geometry.x[:, :2] *= np.sqrt(1 - msh.geometry.x[:, 1::-1] ** 2 / 2)

    rows, start = [], time.perf_counter()
    while True:
        edges = rounded(msh)
        V = fem.functionspace(msh, ("Lagrange", 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, edges), V)
        problem = frac.LinearProblem(frac.fractional_laplacian(u, v, 0.5), v * ufl.dx, bcs=[bc])
        uh = problem.solve()
        dofs, seconds = V.dofmap.index_map.size_global, time.perf_counter() - start
        error = np.sqrt(1 - comm.allreduce(frac.assemble_scalar(uh * ufl.dx)) / ENERGY)

        indicators = frac.estimate_error(problem) if adaptive else None
        estimate = la.norm(indicators.x) / np.sqrt(ENERGY) if adaptive else np.nan
        rows.append((dofs, seconds, error, estimate))
        if dofs > most:
            return np.array(rows)
        msh = mesh.refine(msh, frac.mark(indicators) if adaptive else None)[0]


def main(n: int, folder: Path) -> dict[str, np.ndarray]:
    converge(500, True)  # compiles on a first run, outside the times below
    runs = {"uniform": converge(n, False), "adaptive": converge(n, True)}
    if comm.rank == 0:
        figure = Figure(figsize=(9.2, 3.9), layout="constrained")
        by_size, by_time = figure.subplots(1, 2, sharey=True)
        for name, rows in runs.items():
            for dofs, seconds, error, estimate in rows:
                line = f"{name}: {dofs:7,.0f} dofs after {seconds:5.1f} s, error {error:.2%}"
                print(line + f", estimated {estimate:.2%}" * (name == "adaptive"))
            by_size.loglog(rows[:, 0], rows[:, 2], "o-", label=name)
            by_time.loglog(rows[:, 1], rows[:, 2], "o-")
        by_size.loglog(*runs["adaptive"][:, [0, 3]].T, "k:", label="estimate")
        by_size.set(xlabel="dofs", ylabel="relative energy error")
        by_time.set(xlabel="seconds from the first mesh")
        by_time.xaxis.set_minor_formatter("")
        by_size.legend()
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / "adaptive_disc.png", dpi=110)
    return runs


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=20000, help="stop past this many dofs")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    arguments = parser.parse_args()
    main(arguments.n, arguments.output)
