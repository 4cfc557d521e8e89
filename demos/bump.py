"""The variable-order problem of Lei, Turkiyyah and Knio (section 7.2).

Find u, zero outside (-1, 1)², with A(u, v) = ∫ 20 v on the mesh of (-2, 2)². The order is 0.7
plus a bump of size 1 around (-0.4, 0.4). By default there are 131,072 cells and 16,129 unknowns.
"""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import output
import ufl
from dolfinx import fem, mesh

import dolfinx_frac as frac


def order(x: np.ndarray, eta: float = 0.2) -> np.ndarray:
    """Return s(x)."""
    r = 2 * np.array([x[0] + 0.4, x[1] - 0.4])
    return 0.7 + eta * np.exp(-1 / np.maximum(1 - r**2, 0.01)).prod(axis=0)


def bump_problem(n: int, eta: float = 0.2, tol: float = 1e-4) -> tuple[Any, Any, list]:
    """Return the bilinear form, the test function and the constraint, on n x n squares."""
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[-2, -2], [2, 2]], [n, n])
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(s=lambda x: order(x, eta)), tol=tol)

    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    outside = np.abs(mesh.compute_midpoints(msh, 2, cells)).max(axis=1) > 1
    return a, v, [frac.volume_constraint(0.0, cells[outside], V)]


def main(n: int, folder: Path) -> fem.Function:
    frac.assemble_matrix(bump_problem(32)[0])  # compiles on a first run, outside the times below
    a, v, bcs = bump_problem(n)
    problem = frac.LinearProblem(a, 20 * v * ufl.dx, bcs=bcs)
    uh = problem.solve()

    output.say(f"{2 * n * n:,} cells, {(n // 2 - 1) ** 2:,} unknowns")
    output.say(frac.assemble_parts(a, bcs))  # reuses the operator of the solve
    output.say(f"{problem.solver.getIterationNumber()} CG iterations")
    output.say(f"integral {output.integral(uh * ufl.dx):.5f}, max {output.on_grid(uh).max():.5f}")
    s = fem.Function(uh.function_space)
    s.interpolate(order)
    with output.picture(folder / "bump.png", 2) as axes:
        output.draw(axes[0], s, "order s")
        output.draw(axes[1], uh, "solution u")
    uh.name = "u"
    output.write_xdmf(folder / "bump.xdmf", uh)
    return uh


if __name__ == "__main__":
    main(*output.options(__doc__, 256))
