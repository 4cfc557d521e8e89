"""Adaptive refinement on an L-shape whose order jumps.

    (-Δ)^s(x) u = 1 in the L,      u = 0 outside,

with s = 0.25 for x < 0, s = 0.75 for x > 0, and s = 0.5 off the mesh. No formula says how to grade
a mesh for this: the solution has a different power of the distance at each part of the boundary,
and a layer where the order jumps. The estimate finds them all.

The discrete energy ∫ u rises towards the true one, and lacks just the squared error. So the sum of
the energy and the squared estimate should settle long before the energy does.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

import dolfinx_frac as frac

comm = MPI.COMM_WORLD


def order(x: np.ndarray) -> np.ndarray:
    """The jump lies on edges of the first mesh, and so of all that are refined from it."""
    return np.where(x[0] < 0, 0.25, 0.75)


def main(n: int, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    square = mesh.create_rectangle(
        comm, [[-1, -1], [1, 1]], [4, 4], diagonal=mesh.DiagonalType.crossed
    )
    kept = mesh.locate_entities(square, 2, lambda x: (x[0] < 1e-9) | (x[1] > -1e-9))
    msh = mesh.create_submesh(square, 2, kept)[0]

    history = []
    while True:
        V = fem.functionspace(msh, ("Lagrange", 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        msh.topology.create_connectivity(1, 2)
        outline = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
        a = frac.fractional_laplacian(u, v, order, exterior_s=0.5)
        problem = frac.LinearProblem(a, v * ufl.dx, bcs=[fem.dirichletbc(0.0, outline, V)])
        uh = problem.solve()
        indicators = frac.estimate_error(problem)

        dofs, estimate = V.dofmap.index_map.size_global, la.norm(indicators.x)
        energy = comm.allreduce(frac.assemble_scalar(uh * ufl.dx))
        history.append((dofs, energy, estimate))
        if comm.rank == 0:
            print(
                f"{dofs:7,} dofs: estimate {estimate / energy**0.5:6.2%}, energy {energy:.5f}, "
                f"with the squared estimate {energy + estimate**2:.5f}"
            )
        if dofs > n:
            break
        msh = mesh.refine(msh, frac.mark(indicators))[0]

    cells = V.dofmap.list[: msh.topology.index_map(2).size_local]
    triangles = np.concatenate(comm.allgather(V.tabulate_dof_coordinates()[cells, :2]))
    heights = np.concatenate(comm.allgather(uh.x.array[cells].ravel()))
    if comm.rank == 0:
        figure = Figure(figsize=(10, 4.6), layout="constrained")
        grid, field = figure.subplots(1, 2, sharex=True, sharey=True)
        grid.add_collection(PolyCollection(triangles, facecolor="none", edgecolor="k", lw=0.15))
        grid.set(aspect="equal", title=f"the mesh, with {dofs:,} vertices")
        corners, numbers = triangles.reshape(-1, 2).T, np.arange(len(heights)).reshape(-1, 3)
        figure.colorbar(field.tripcolor(*corners, numbers, heights, shading="gouraud"))
        field.set(aspect="equal", title="u, with s = 0.25 on the left and 0.75 on the right")
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / "adaptive_lshape.png", dpi=160)
    return np.array(history), triangles


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=10000, help="stop past this many dofs")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    arguments = parser.parse_args()
    main(arguments.n, arguments.output)
