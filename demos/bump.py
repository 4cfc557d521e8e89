"""The variable-order problem of Lei, Turkiyyah and Knio (section 7.2).

Find u, zero outside (-1, 1)², with

    ∫∫ (u(x) - u(y)) (v(x) - v(y)) / |x - y|^(2 + s(x) + s(y)) dy dx = ∫ 20 v dx

for all such v, where both integrals cover the mesh of (-2, 2)². The order is 0.7 plus a bump of
size 1 around (-0.4, 0.4). By default there are 131,072 cells and 16,129 unknowns.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from matplotlib.figure import Figure

import dolfinx_frac as frac

comm = MPI.COMM_WORLD


def order(x: np.ndarray, eta: float = 0.2) -> np.ndarray:
    """Return s(x)."""
    r = 2 * np.array([x[0] + 0.4, x[1] - 0.4])
    return 0.7 + eta * np.exp(-1 / np.maximum(1 - r**2, 0.01)).prod(axis=0)


def bump_problem(
    n: int, eta: float = 0.2, tol: float = 1e-4
) -> tuple[ufl.Form, ufl.Argument, list]:
    """Return the bilinear form, the test function and the constraint, on n x n squares."""
    msh = mesh.create_rectangle(comm, [[-2, -2], [2, 2]], [n, n])
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(s=lambda x: order(x, eta)), tol=tol)

    # A nonlocal operator takes its data on a volume, the collar, and not on a boundary.
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    outside = np.abs(mesh.compute_midpoints(msh, 2, cells)).max(axis=1) > 1
    return a, v, [frac.volume_constraint(0.0, cells[outside], V)]


def main(n: int, folder: Path) -> None:
    frac.assemble_matrix(bump_problem(32)[0])  # compiles on a first run, outside the times below
    a, v, bcs = bump_problem(n)
    problem = frac.LinearProblem(a, 20 * v * ufl.dx, bcs=bcs)
    uh = problem.solve()
    parts = frac.assemble_parts(a, bcs)  # reuses the operator of the solve
    integral = comm.allreduce(frac.assemble_scalar(uh * ufl.dx))

    # A file for ParaView, and a picture.
    V, uh.name = uh.function_space, "u"
    folder.mkdir(parents=True, exist_ok=True)
    with io.XDMFFile(comm, folder / "bump.xdmf", "w") as file:
        file.write_mesh(V.mesh)
        file.write_function(uh)
    rows = np.column_stack([V.tabulate_dof_coordinates()[:, :2], uh.x.array])
    rows = np.concatenate(comm.allgather(rows[: V.dofmap.index_map.size_local]))
    x, y, u = rows[np.lexsort(rows[:, :2].T.round(9))].T.reshape(3, n + 1, n + 1)
    if comm.rank == 0:
        print(f"{2 * n * n:,} cells, {(n // 2 - 1) ** 2:,} unknowns\n{parts}")
        print(f"{problem.solver.getIterationNumber()} CG iterations")
        print(f"integral {integral:.5f}, max {u.max():.5f}")
        figure = Figure(figsize=(9.2, 3.9), layout="constrained")
        shown = {"order s": order(np.array([x, y])), "solution u": u}
        for ax, (title, values) in zip(figure.subplots(1, 2), shown.items(), strict=True):
            figure.colorbar(ax.pcolormesh(x, y, values, shading="gouraud"))
            ax.set(aspect="equal", title=title)
        figure.savefig(folder / "bump.png", dpi=110)
        print(f"wrote {folder / 'bump.png'} and {folder / 'bump.xdmf'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=256, help="squares along a side")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    arguments = parser.parse_args()
    main(arguments.n, arguments.output)
