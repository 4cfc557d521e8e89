"""Two species that diffuse with different orders and annihilate, as a block system.

    ∂a/∂t + ε L₁ a = -k a b,      ∂b/∂t + ε L₂ b = -k a b,

where L₁ has the order 0.3 and L₂ has 0.8. The species start on opposite sides and meet in a front.
The long jumps of the first reach deep into the second. Nothing leaves the square, so ∫ (a - b)
stays constant. Each step is implicit Euler, solved by Newton's method for both fields at once.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_frac as frac

EPSILON, RATE, STEP, ORDERS = 0.01, 20, 0.1, {"a": 0.3, "b": 0.8}
comm = MPI.COMM_WORLD


def main(n: int, folder: Path) -> np.ndarray:
    # Each field has a space of its own.
    msh = mesh.create_unit_square(comm, n, n)
    spaces = [fem.functionspace(msh, ("Lagrange", 1)) for _ in ORDERS]
    fields, old = ([fem.Function(V) for V in spaces] for _ in range(2))
    a, b = fields
    a.interpolate(lambda x: 2 / (1 + (4 * (x[0] - 0.2)) ** 4 + (4 * (x[1] - 0.3)) ** 4))
    b.interpolate(lambda x: x[0] ** 2)

    # A list of residuals and a list of unknowns make a block problem.
    F = []
    for u, before, s in zip(fields, old, ORDERS.values(), strict=True):
        v = ufl.TestFunction(u.function_space)
        diffusion = EPSILON * frac.NonlocalForm(u, v, frac.FractionalKernel(s))
        F.append(diffusion + ((u - before) / STEP + RATE * a * b) * v * ufl.dx)
    problem = frac.NonlinearProblem(F, fields)

    def present_amounts() -> list[float]:
        return [comm.allreduce(frac.assemble_scalar(u * ufl.dx)) for u in fields]

    amounts = [present_amounts()]
    for _ in range(10):
        for u, before in zip(fields, old, strict=True):
            before.x.array[:] = u.x.array
        problem.solve()
        amounts.append(present_amounts())
        if comm.rank == 0:
            print("a {:.6f}, b {:.6f}".format(*amounts[-1]))

    figure = Figure(figsize=(9.2, 3.9), layout="constrained")
    for ax, u, (name, s) in zip(figure.subplots(1, 2), fields, ORDERS.items(), strict=True):
        V = u.function_space
        rows = np.column_stack([V.tabulate_dof_coordinates()[:, :2], u.x.array])
        x, y, values = np.concatenate(comm.allgather(rows[: V.dofmap.index_map.size_local])).T
        figure.colorbar(ax.tripcolor(x, y, values, shading="gouraud"))
        ax.set(aspect="equal", title=f"{name} (s = {s}) at t = 1")
    if comm.rank == 0:
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / "reaction_diffusion.png", dpi=110)
    return np.array(amounts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=64, help="cells along a side")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    arguments = parser.parse_args()
    main(arguments.n, arguments.output)
