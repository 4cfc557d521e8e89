"""The fractional Laplacian on the unit ball, against exact values in 1D, 2D and 3D.

    (-Δ)^s u = 1 in the ball,      u = 0 outside,

has the solution c (1 - |x|²)^s. The exterior needs no mesh. The singularity at the boundary limits
a uniform mesh to first order in L² for s > 1/2, and to h^(1/2) in energy. Grading the mesh doubles
that rate.
"""

import argparse
import itertools
from math import gamma, pi
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_frac as frac

comm = MPI.COMM_WORLD


def layered_ball(dim: int, n: int, grading: float) -> mesh.Mesh:
    """Bend a cube's n shells into spheres, of which the k-th lies (k / n)^grading from the rim."""
    # The simplices of a small cube are the paths from its inner corner to its outer one.
    inner = np.array(list(itertools.product(np.delete(np.arange(2 * n + 2), [0, -1]), repeat=dim)))
    outward = np.where(inner > n, 1, -1)
    inner -= inner > n
    steps = [np.tri(dim + 1, dim, -1, int)[:, axes] for axes in itertools.permutations(range(dim))]
    paths = inner[:, None, None] + outward[:, None, None] * np.array(steps)
    cells = (paths @ (2 * n + 1) ** np.arange(dim)[::-1]).reshape(-1, dim + 1)

    x = np.array(list(itertools.product(np.linspace(-1, 1, 2 * n + 1), repeat=dim)))
    shell = np.abs(x).max(axis=1, keepdims=True).clip(min=1e-9)
    x = np.tan(pi / 4 * x / shell)
    x *= (1 - (1 - shell) ** grading) / np.linalg.norm(x, axis=1, keepdims=True).clip(min=1e-9)
    shape = ("interval", "triangle", "tetrahedron")[dim - 1]
    element = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(dim,)))
    given = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, cells[given], x=x[given], e=element)


def errors(dim: int, s: float, n: int, grading: float = 1.0, tol: float = 1e-4) -> np.ndarray:
    """Return the errors in energy and in L², with n layers of cells."""
    msh = layered_ball(dim, n, grading)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    rim = fem.locate_dofs_geometrical(V, lambda x: np.linalg.norm(x, axis=0) > 1 - 1e-12)
    a = frac.fractional_laplacian(u, v, s, tol=tol)
    uh = frac.LinearProblem(a, v * ufl.dx, bcs=[fem.dirichletbc(0.0, rim, V)]).solve()

    c = gamma(dim / 2) / (4**s * gamma(1 + s) * gamma(dim / 2 + s))
    x, scale, power = ufl.SpatialCoordinate(msh), fem.Constant(msh, c), fem.Constant(msh, s)
    exact = scale * ufl.max_value(1 - ufl.dot(x, x), 0) ** power
    # By Galerkin orthogonality, the squared energy error is the integral of u - uh.
    mass = c * pi ** (dim / 2) * gamma(1 + s) / gamma(dim / 2 + 1 + s)
    energy = mass - comm.allreduce(frac.assemble_scalar(uh * ufl.dx))
    return np.sqrt(
        [energy, comm.allreduce(frac.assemble_scalar((uh - exact) ** 2 * ufl.dx(degree=6)))]
    )


def main(n: int, folder: Path) -> dict[str, float]:
    layers = np.array([n // 4, n // 2, n])
    studies = {  # dimension, layers, grading and tolerance
        "1D": (1, 8 * layers, 1.0, 1e-5),
        "2D": (2, layers, 1.0, 1e-4),
        "3D": (3, np.maximum([n // 8, 3 * n // 16, n // 4], [2, 3, 4]), 1.0, 1e-3),
        "graded disc": (2, layers // 2, 2.0, 1e-5),
    }
    figure, slopes = Figure(figsize=(13.8, 3.9), layout="constrained"), {}
    axes = figure.subplots(1, 3)

    def plot(panel: int, title: str, name: str, h: np.ndarray, values: list[float]) -> None:
        slope = slopes[f"{name}, {title}"] = np.polyfit(np.log(h[1:]), np.log(values[1:]), 1)[0]
        axes[panel].loglog(h, values, "o-", label=f"{name}: slope {slope:.2f}")
        axes[panel].set(xlabel="h", title=title)
        axes[panel].xaxis.set_minor_formatter("")
        axes[panel].legend(fontsize=8)
        if comm.rank == 0:
            print(f"{name}, {title}:", *(f"{value:.3e}" for value in values), f"slope {slope:.2f}")

    plot(0, "L² error, s = 0.7", "2D", 1 / layers, [errors(2, 0.7, k)[1] for k in layers])
    for panel, s in ((1, 0.25), (2, 0.75)):
        for name, (dim, sizes, grading, tol) in studies.items():
            energy = [errors(dim, s, k, grading, tol)[0] for k in sizes]
            plot(panel, f"energy error, s = {s}", name, 1 / sizes, energy)
    if comm.rank == 0:
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / "ball.png", dpi=110)
    return slopes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=48, help="layers of cells in the finest disc")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    arguments = parser.parse_args()
    main(arguments.n, arguments.output)
