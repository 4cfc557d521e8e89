"""The nonlocal Allen-Cahn equation u_t + ε A u + u³ - u = 0, by implicit Euler and Newton.

Two phases separate from noise. The order grows from left to right, and the interfaces widen with
it. The energy ε A(u, u) / 2 + ∫ (1 - u²)² / 4 falls at each step.
"""

from pathlib import Path

import numpy as np
import output
import ufl
from dolfinx import fem, mesh

import dolfinx_frac as frac


def main(n: int, folder: Path) -> tuple[list[float], fem.Function]:
    msh = mesh.create_unit_square(output.comm, n, n)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, old, v, dt = fem.Function(V), fem.Function(V), ufl.TestFunction(V), 0.5
    k = np.random.default_rng(1).normal(scale=12, size=(40, 3))
    u.interpolate(lambda x: 0.03 * np.cos(k[:, :2] @ x[:2] + k[:, 2:]).sum(axis=0))

    kernel = frac.FractionalKernel(s=lambda x: 0.4 + 0.3 * x[0])
    energy = 1e-3 / 2 * frac.NonlocalForm(u, u, kernel) + (1 - u**2) ** 2 / 4 * ufl.dx
    F = (u - old) / dt * v * ufl.dx + frac.derivative(energy, u)
    problem = frac.NonlinearProblem(F, u)

    energies = []
    for _ in range(16):
        old.x.array[:] = u.x.array
        problem.solve()
        energies.append(output.comm.allreduce(frac.assemble_scalar(energy)))
        output.say(f"energy {energies[-1]:.6f}, {problem.solver.getIterationNumber()} Newton steps")
    with output.picture(folder / "allen_cahn.png", 2) as axes:
        output.draw(axes[0], u, f"u at t = {dt * len(energies):g}", cmap="RdBu")
        axes[1].plot(dt * np.arange(1, len(energies) + 1), energies, "o-")
        axes[1].set(xlabel="t", title="energy")
    return energies, u


if __name__ == "__main__":
    main(*output.options(__doc__, 96))
