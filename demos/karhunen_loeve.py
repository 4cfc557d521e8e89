"""The Karhunen–Loève expansion of a random field, with `IntegralForm` and SLEPc.

    ∫ exp(-|x - y| / ℓ) φ(y) dy = λ φ(x)

With the largest eigenvalues λ_k and independent standard normal ξ_k, the sum of sqrt(λ_k) ξ_k φ_k
is nearly a field with that covariance. On an interval the λ_k are known, which checks the method.
"""

import argparse
from pathlib import Path

from mpi4py import MPI
from slepc4py import SLEPc

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.optimize import brentq

import dolfinx_frac as frac

LENGTH, COUNT = 0.4, 60
comm = MPI.COMM_WORLD


def expansion(msh: mesh.Mesh, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the eigenvalues, the points, and the modes there, each of norm 1."""
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    covariance = frac.RadialKernel(lambda r: np.exp(-r / LENGTH))
    C = frac.assemble_matrix(frac.IntegralForm(u, v, covariance))
    M = frac.assemble_matrix(u * v * ufl.dx)

    eps = SLEPc.EPS().create(comm)
    eps.setOperators(C, M)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setDimensions(count)
    ksp = eps.getST().getKSP()  # it solves with M alone
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-10)
    ksp.getPC().setType("jacobi")
    eps.solve()

    mode, values, modes = M.createVecRight(), [], []
    for k in range(count):
        values.append(eps.getEigenpair(k, mode).real)
        modes.append(np.concatenate(comm.allgather(mode.array.copy())))
    points = V.tabulate_dof_coordinates()[: mode.local_size, :2]
    return np.array(values), np.concatenate(comm.allgather(points)), np.array(modes)


def known_eigenvalue(k: int) -> float:
    """That of the unit interval with the number k, from 0."""
    frequency = brentq(lambda w: k * np.pi + 2 * np.arctan(1 / (w * LENGTH)) - w, 1e-3, 4 * k + 4)
    return 2 * LENGTH / (1 + (frequency * LENGTH) ** 2)


def main(n: int, folder: Path) -> tuple[float, float]:
    found = expansion(mesh.create_unit_interval(comm, 4 * n), 6)[0]
    error = np.abs(found / [known_eigenvalue(k) for k in range(6)] - 1).max()

    # All eigenvalues together add up to the integral of the variance, which is 1 here.
    values, points, modes = expansion(mesh.create_unit_square(comm, n, n), COUNT)
    sample = np.sqrt(values) * np.random.default_rng(0).normal(size=COUNT) @ modes
    if comm.rank == 0:
        print(f"interval: six eigenvalues are within {error:.1e} of the known ones")
        print(f"square: {COUNT} modes hold {values.sum():.1%} of the variance")
        fields = {f"λ = {values[k]:.4f}": modes[k] for k in (0, 3, 12)} | {"a sample": sample}
        figure = Figure(figsize=(12, 3.3), layout="constrained")
        for ax, (title, field) in zip(figure.subplots(1, 4), fields.items(), strict=True):
            ax.tripcolor(*points.T, field, shading="gouraud", cmap="RdBu")
            ax.set(aspect="equal", title=title)
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / "karhunen_loeve.png", dpi=110)
    return error, values.sum()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=100, help="cells along a side")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    arguments = parser.parse_args()
    main(arguments.n, arguments.output)
