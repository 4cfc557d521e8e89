"""A fractional obstacle problem, as a variational inequality on PETSc's SNES.

A membrane over the unit disc is held at u = 0 outside it, and must stay above an obstacle ψ:

    u ≥ ψ,    (-Δ)^s u ≥ f,    and at each point one of the two is an equality.

The data are chosen so that the answer is known. The dome u = (1 - r²)^s has
(-Δ)^s u = 4^s Γ(1 + s)². The obstacle equals it for r ≤ 1/2 and falls away beyond, and f is
smaller there by the force that the obstacle must supply. So the contact set is the disc r ≤ 1/2.
"""

import argparse
import math
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_frac as frac

S, CONTACT = 0.7, 0.5
comm = MPI.COMM_WORLD


def dome(x: np.ndarray) -> np.ndarray:
    return np.maximum(1 - x[0] ** 2 - x[1] ** 2, 0) ** S


def obstacle(x: np.ndarray) -> np.ndarray:
    return dome(x) - 2 * np.maximum(np.hypot(x[0], x[1]) - CONTACT, 0)


def main(n: int, folder: Path) -> tuple[float, float]:
    # A square of n x n cells, bent into the disc.
    msh = mesh.create_rectangle(
        comm, [[-1, -1], [1, 1]], [n, n], diagonal=mesh.DiagonalType.crossed
    )
    square = msh.geometry.x[:, :2]
    square *= np.sqrt(1 - square[:, ::-1] ** 2 / 2)

    V = fem.functionspace(msh, ("Lagrange", 1))
    msh.topology.create_connectivity(1, 2)
    rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    bc = fem.dirichletbc(0.0, rim, V)

    # The residual is that of the equation without an obstacle.
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    f = 4**S * math.gamma(1 + S) ** 2 - 40 * ufl.max_value(CONTACT**2 - ufl.dot(x, x), 0)
    F = frac.fractional_laplacian(u, v, S) - f * v * ufl.dx

    # The obstacle is a bound for an active-set Newton method.
    lower, upper = fem.Function(V), fem.Function(V)
    lower.interpolate(obstacle)
    upper.x.array[:] = 10
    problem = frac.NonlinearProblem(F, u, bcs=[bc], petsc_options={"snes_type": "vinewtonrsls"})
    problem.solver.setVariableBounds(lower.x.petsc_vec, upper.x.petsc_vec)
    problem.solve()

    # Compare with the dome.
    exact = ufl.max_value(1 - ufl.dot(x, x), 0) ** S
    error = math.sqrt(comm.allreduce(frac.assemble_scalar((u - exact) ** 2 * ufl.dx)))
    owned = V.dofmap.index_map.size_local
    arrays = V.tabulate_dof_coordinates(), u.x.array, lower.x.array
    points, values, bound = (np.concatenate(comm.allgather(a[:owned])) for a in arrays)
    r, touching = np.hypot(points[:, 0], points[:, 1]), values <= bound + 1e-9
    radius = r[touching].max()

    if comm.rank == 0:
        steps = problem.solver.getIterationNumber()
        print(f"{steps} Newton steps, L2 error {error:.2e}, contact up to r = {radius:.3f}")
        figure = Figure(figsize=(9.2, 3.9), layout="constrained")
        plan, section = figure.subplots(1, 2)
        figure.colorbar(plan.tripcolor(*points[:, :2].T, values, shading="gouraud"))
        plan.plot(*points[touching, :2].T, "r.", ms=1)
        plan.set(aspect="equal", title="u, and the contact set")
        ray = np.array([np.linspace(0, 1, 200), np.zeros(200)])
        section.fill_between(ray[0], -1, obstacle(ray), color="0.85", label="obstacle")
        section.plot(r, values, ".", ms=3, label="computed")
        section.plot(ray[0], dome(ray), "k", lw=0.8, label="exact")
        section.set(xlabel="r", xlim=(0, 1), ylim=(-0.1, 1.1))
        section.legend()
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / "obstacle.png", dpi=110)
    return error, radius


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=48, help="cells across the disc")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    arguments = parser.parse_args()
    main(arguments.n, arguments.output)
