"""A wave packet under the fractional Schrödinger equation. It needs a complex build of DOLFINx.

    i ∂ψ/∂t = (-Δ)^s ψ

A plane wave exp(i ξ x) turns with the frequency |ξ|^(2s), so a packet around ξ travels at the speed
2s ξ^(2s - 1). The Crank-Nicolson step is written as one form, which ufl.system splits, and it keeps
∫ |ψ|² constant. While the packet is far from the ends of the interval, the Fourier transform gives
the solution too, and that is the check.
"""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import dx, inner

import dolfinx_frac as frac

S, WAVE_NUMBER, END, TIME = 0.75, 4.0, 10.0, 2.0
comm = MPI.COMM_WORLD


def packet(x: np.ndarray) -> np.ndarray:
    return np.exp(-((x + 3) ** 2) / 2 + 1j * WAVE_NUMBER * x)


def by_fourier(x: np.ndarray) -> np.ndarray:
    """Return the solution on the whole line, at the final time."""
    xi, weight = np.linspace(WAVE_NUMBER - 9, WAVE_NUMBER + 9, 2001, retstep=True)
    start = np.exp(-((xi - WAVE_NUMBER) ** 2) / 2 + 3j * (xi - WAVE_NUMBER)) / np.sqrt(2 * np.pi)
    return np.exp(1j * np.outer(x, xi)) @ (start * np.exp(-1j * TIME * abs(xi) ** (2 * S))) * weight


def main(n: int, folder: Path) -> tuple[float, float]:
    V = fem.functionspace(mesh.create_interval(comm, n, [-END, END]), ("Lagrange", 1))
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0]), END))
    bc = fem.dirichletbc(0j, ends, V)
    psi, u, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    psi.interpolate(lambda x: packet(x[0]))

    # As in inner, the test function of the nonlocal form is conjugated.
    steps = n // 4
    F = 1j * inner(u - psi, v) * dx - TIME / steps * frac.fractional_laplacian((u + psi) / 2, v, S)
    problem = frac.LinearProblem(*ufl.system(F), bcs=[bc], u=psi)

    probability = inner(psi, psi) * dx
    before = comm.allreduce(frac.assemble_scalar(probability))
    for _ in range(steps):
        problem.solve()
    drift = abs(comm.allreduce(frac.assemble_scalar(probability)) / before - 1)

    arrays = V.tabulate_dof_coordinates()[:, 0], psi.x.array
    owned = V.dofmap.index_map.size_local
    x, values = (np.concatenate(comm.allgather(array[:owned])) for array in arrays)
    x, values = np.sort(x), values[np.argsort(x)]
    exact = by_fourier(x)
    error = np.abs(values - exact).max()

    if comm.rank == 0:
        print(f"largest error {error:.2e}, change of probability {drift:.1e}")
        figure = Figure(figsize=(9.2, 3.9), layout="constrained")
        graph = figure.subplots()
        graph.plot(x, abs(packet(x)), color="0.7", label="|ψ| at t = 0")
        graph.plot(x, abs(values), label=f"|ψ| at t = {TIME:g}")
        graph.plot(x, values.real, label="Re ψ")
        graph.plot(x, exact.real, "k:", label="Re ψ by Fourier transform")
        graph.set(xlabel="x", xlim=(-END, END))
        graph.legend()
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / "schrodinger.png", dpi=110)
    return error, drift


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=1600, help="cells of the interval")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    arguments = parser.parse_args()
    if not np.issubdtype(dolfinx.default_scalar_type, np.complexfloating):
        sys.exit("This demo needs a complex build of DOLFINx, such as dolfinx-solver-complex.")
    main(arguments.n, arguments.output)
