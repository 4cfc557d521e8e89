"""Fractional advection-diffusion in time, with one nonlocal assembly in all.

A blob circles in the unit disc under

    ∂u/∂t + div(b u) + ε L u = 0,      b = (-y, x),

where L is the operator of the nonlocal form A, with an order that rises from left to right. The
form has no exterior, so nothing leaves the disc and ∫ u stays constant. The scheme is
Crank-Nicolson: A acts on the old solution too. The step changes half-way, and as it is a Constant,
the operator is still not built again.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_frac as frac

EPSILON = 0.002
comm = MPI.COMM_WORLD


def main(n: int, folder: Path) -> np.ndarray:
    # A square of n x n cells, bent into the disc.
    msh = mesh.create_rectangle(
        comm, [[-1, -1], [1, 1]], [n, n], diagonal=mesh.DiagonalType.crossed
    )
    square = msh.geometry.x[:, :2]
    square *= np.sqrt(1 - square[:, ::-1] ** 2 / 2)

    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    b, dt, uh = ufl.as_vector([-x[1], x[0]]), fem.Constant(msh, np.pi / 40), fem.Function(V)
    uh.interpolate(lambda x: np.exp(-30 * ((x[0] - 0.5) ** 2 + x[1] ** 2)))

    # Both sides use one kernel, and so share one operator.
    kernel = frac.FractionalKernel(s=lambda x: 0.6 + 0.2 * x[0])

    def transport(w: ufl.core.expr.Expr) -> frac.NonlocalForm:
        return EPSILON * frac.NonlocalForm(w, v, kernel) - w * ufl.dot(b, ufl.grad(v)) * ufl.dx

    a = u * v * ufl.dx + dt / 2 * transport(u)
    L = uh * v * ufl.dx - dt / 2 * transport(uh)
    problem = frac.LinearProblem(a, L, u=uh)

    # Two quarter turns, in 20 steps and in 10.
    owned, moments, pictures = V.dofmap.index_map.size_local, [], {}
    for time, steps in (("0", 0), ("π/2", 20), ("π", 10)):
        for _ in range(steps):
            dt.value = np.pi / 2 / steps
            problem.solve()
        moments.append([comm.allreduce(frac.assemble_scalar(w * uh * ufl.dx)) for w in (1, *x)])
        pictures[time] = np.concatenate(comm.allgather(uh.x.array[:owned]))
        if comm.rank == 0:
            print("t = {}: integral {:.6f}, moments {:+.4f} {:+.4f}".format(time, *moments[-1]))

    points = np.concatenate(comm.allgather(V.tabulate_dof_coordinates()[:owned, :2]))
    if comm.rank == 0:
        figure = Figure(figsize=(13.8, 3.9), layout="constrained")
        for ax, (time, values) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
            figure.colorbar(ax.tripcolor(*points.T, values, shading="gouraud"))
            ax.set(aspect="equal", title=f"t = {time}")
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / "advection.png", dpi=110)
    return np.array(moments)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=64, help="cells across the disc")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    arguments = parser.parse_args()
    main(arguments.n, arguments.output)
