"""The nonlocal Allen-Cahn equation, as a nonlinear problem that comes from its energy.

Two phases u = ±1 separate from noise by lowering

    E(u) = ε A(u, u) / 2 + ∫ (1 - u²)² / 4 dx,      ∂u/∂t + ε L u + u³ - u = 0,

where L is the operator of the nonlocal form A. The order grows from left to right, and the
interfaces widen with it. Each step is implicit Euler, solved by Newton's method, and lowers E.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_frac as frac

EPSILON, STEP, STEPS = 1e-3, 0.5, 16
comm = MPI.COMM_WORLD


def main(n: int, folder: Path) -> tuple[list[float], np.ndarray]:
    V = fem.functionspace(mesh.create_unit_square(comm, n, n), ("Lagrange", 1))
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    k = np.random.default_rng(1).normal(scale=12, size=(40, 3))
    u.interpolate(lambda x: 0.03 * np.cos(k[:, :2] @ x[:2] + k[:, 2:]).sum(axis=0))

    # The residual is the energy's derivative, and the problem takes the Jacobian from that.
    kernel = frac.FractionalKernel(s=lambda x: 0.4 + 0.3 * x[0])
    energy = EPSILON / 2 * frac.NonlocalForm(u, u, kernel) + (1 - u**2) ** 2 / 4 * ufl.dx
    F = (u - old) / STEP * v * ufl.dx + frac.derivative(energy, u)
    problem = frac.NonlinearProblem(F, u)

    energies = []
    for _ in range(STEPS):
        old.x.array[:] = u.x.array
        problem.solve()
        energies.append(comm.allreduce(frac.assemble_scalar(energy)))
        if comm.rank == 0:
            print(f"energy {energies[-1]:.6f}, {problem.solver.getIterationNumber()} Newton steps")

    owned = V.dofmap.index_map.size_local
    points = np.concatenate(comm.allgather(V.tabulate_dof_coordinates()[:owned, :2]))
    phases = np.concatenate(comm.allgather(u.x.array[:owned]))
    if comm.rank == 0:
        figure = Figure(figsize=(9.2, 3.9), layout="constrained")
        left, right = figure.subplots(1, 2)
        figure.colorbar(left.tripcolor(*points.T, phases, shading="gouraud", cmap="RdBu"))
        left.set(aspect="equal", title=f"u at t = {STEP * STEPS:g}")
        right.plot(STEP * np.arange(1, STEPS + 1), energies, "o-")
        right.set(xlabel="t", title="energy")
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / "allen_cahn.png", dpi=110)
    return energies, phases


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=96, help="cells along a side")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    arguments = parser.parse_args()
    main(arguments.n, arguments.output)
