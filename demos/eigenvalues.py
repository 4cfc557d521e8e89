"""The lowest eigenvalues of the half-Laplacian on the unit ball, with SLEPc.

    (-Δ)^(1/2) u = λ u in the ball,      u = 0 outside.

The shell matrix and the preconditioner go into an ordinary EPS. A Galerkin method approaches the
eigenvalues from above, and FIRST has the known ones by dimension.
"""

import argparse
import itertools
from pathlib import Path

from mpi4py import MPI
from slepc4py import SLEPc

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_frac as frac

FIRST = {1: 1.157774, 2: 2.006119, 3: 2.754755}
comm = MPI.COMM_WORLD


def ball(dim: int, n: int) -> mesh.Mesh:
    """Mirror a unit cube of n layers into all orthants, and pull each shell onto a sphere."""
    create = mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube
    cube = create[dim - 1](MPI.COMM_SELF, *[n] * dim)
    cells = np.arange(cube.topology.index_map(dim).size_local, dtype=np.int32)
    corners = np.rint(n * cube.geometry.x[mesh.entities_to_geometry(cube, dim, cells), :dim])
    corners = [(corners * signs).astype(int) for signs in itertools.product((1, -1), repeat=dim)]
    grid, cells = np.unique(np.reshape(corners, (-1, dim)), axis=0, return_inverse=True)
    shell = np.abs(grid).max(axis=1, keepdims=True).clip(min=1)
    direction = np.tan(np.pi / 4 * grid / shell)
    x = shell / n * direction / np.linalg.norm(direction, axis=1, keepdims=True).clip(min=1)
    if comm.rank:
        x, cells = x[:0], cells[:0]
    element = ufl.Mesh(cube.ufl_domain().ufl_coordinate_element())
    return mesh.create_mesh(comm, cells.reshape(-1, dim + 1), x=x, e=element)


def lowest(dim: int, n: int, count: int = 1) -> list[tuple[float, fem.Function]]:
    """Return eigenvalues and eigenfunctions, with n layers of cells."""
    V = fem.functionspace(ball(dim, n), ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    sphere = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.linalg.norm(x, axis=0), 1))
    bcs = [fem.dirichletbc(0.0, sphere, V)]
    A = frac.assemble_matrix(
        frac.fractional_laplacian(u, v, 0.5, tol=1e-3 if dim == 3 else 1e-4), bcs
    )
    M = frac.assemble_matrix(u * v * ufl.dx, bcs, diag=0.0)

    # The largest μ of M x = μ A x are the lowest λ = 1 / μ; constrained dofs have μ = 0.
    eps = SLEPc.EPS().create(comm)
    eps.setOperators(M, A)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setDimensions(count)
    eps.setTolerances(1e-7)
    ksp = eps.getST().getKSP()
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-9)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(frac.Preconditioner())
    eps.solve()

    modes = [fem.Function(V) for _ in range(count)]
    values = [1 / eps.getEigenpair(k, mode.x.petsc_vec).real for k, mode in enumerate(modes)]
    for mode in modes:
        mode.x.scatter_forward()
    return list(zip(values, modes, strict=True))


def main(n: int, folder: Path) -> dict[int, list[float]]:
    first = {}
    for dim, finest in ((1, 16 * n), (2, n), (3, max(n // 4, 4))):
        first[dim] = [lowest(dim, finest // k)[0][0] for k in (4, 2, 1)]
        if comm.rank == 0:
            print(f"{dim}D:", *(f"{value:.6f}" for value in first[dim]), f"-> {FIRST[dim]}")

    figure = Figure(figsize=(9.2, 7.8), layout="constrained")
    for ax, (value, mode) in zip(figure.subplots(2, 2).flat, lowest(2, n, 4), strict=True):
        size = mode.function_space.dofmap.index_map.size_local
        points = np.concatenate(
            comm.allgather(mode.function_space.tabulate_dof_coordinates()[:size])
        )
        heights = np.concatenate(comm.allgather(mode.x.array[:size]))
        figure.colorbar(ax.tripcolor(*points[:, :2].T, heights, shading="gouraud", cmap="RdBu"))
        ax.set(aspect="equal", title=f"λ = {value:.4f}")
    if comm.rank == 0:
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / "eigenvalues.png", dpi=110)
    return first


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=32, help="layers of cells in the finest disc")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    arguments = parser.parse_args()
    main(arguments.n, arguments.output)
