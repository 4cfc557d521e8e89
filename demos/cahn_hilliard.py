"""The Cahn-Hilliard equation with a fractional interface energy, on a mixed element.

A concentration c separates into the phases c = ±1 by lowering the energy

    E(c) = ∫ (1 - c²)² / 4 dx + ε A(c, c) / 2,

where the nonlocal form A takes the place of ∫ |∇c|². With the chemical potential μ,

    ∂c/∂t = Δμ,    μ = c³ - c + ε L c,

and L is the operator of A. Nothing leaves the square, so ∫ c is constant. A time step takes the
convex part of E at the new time and the concave part at the old one; then E falls for any step.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import dx, grad, inner

import dolfinx_frac as frac

EPSILON, ORDER, STEP = 4e-4, 0.75, 2e-3
comm = MPI.COMM_WORLD


def main(n: int, folder: Path, steps: int = 30) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    msh = mesh.create_unit_square(comm, n, n)
    P1 = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element([P1, P1]))
    new, old = fem.Function(W), fem.Function(W)
    (c, mu), (c_old, _), (q, v) = ufl.split(new), ufl.split(old), ufl.TestFunctions(W)

    # A mixture with small ripples, the same on any number of ranks.
    waves = np.random.default_rng(1).normal(scale=10, size=(40, 3))
    new.sub(0).interpolate(
        lambda x: 0.2 + 0.03 * np.cos(waves[:, :2] @ x[:2] + waves[:, 2:]).sum(0)
    )

    # The nonlocal term takes components of the mixed element, as any UFL term does.
    kernel = frac.FractionalKernel(ORDER)
    F = (c - c_old) * q * dx + STEP * inner(grad(mu), grad(q)) * dx
    F += (c**3 - c_old - mu) * v * dx + EPSILON * frac.NonlocalForm(c, v, kernel)
    problem = frac.NonlinearProblem(F, new)
    mass, energy = c * dx, (1 - c**2) ** 2 / 4 * dx + EPSILON / 2 * frac.NonlocalForm(c, c, kernel)

    history = []
    for step in range(steps + 1):
        if step:
            old.x.array[:] = new.x.array
            problem.solve()
        history.append([comm.allreduce(frac.assemble_scalar(M)) for M in (mass, energy)])
        if comm.rank == 0:
            print("mass {:.10f}, energy {:.6f}".format(*history[-1]))
    masses, energies = np.transpose(history)

    concentration = new.sub(0).collapse()
    V = concentration.function_space
    arrays = V.tabulate_dof_coordinates(), concentration.x.array
    owned = V.dofmap.index_map.size_local
    points, values = (np.concatenate(comm.allgather(array[:owned])) for array in arrays)
    if comm.rank == 0:
        figure = Figure(figsize=(9.2, 3.9), layout="constrained")
        plan, graph = figure.subplots(1, 2)
        figure.colorbar(plan.tripcolor(*points[:, :2].T, values, shading="gouraud", cmap="RdBu"))
        plan.set(aspect="equal", title=f"c at t = {steps * STEP:g}")
        graph.plot(STEP * np.arange(steps + 1), history, ".-", label=["mass", "energy"])
        graph.set(xlabel="t")
        graph.legend()
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / "cahn_hilliard.png", dpi=110)
    return masses, energies, values


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=64, help="cells along a side")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    arguments = parser.parse_args()
    main(arguments.n, arguments.output)
