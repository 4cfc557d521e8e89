"""A variable-order fractional Laplacian in 3D, on a mesh from Gmsh.

    (-Δ)^s(x) u = 1 in a torus,      u = 0 outside.

The order rises from 0.3 to 0.8 along x. Where it is higher, the thin tube loses more to the space
around it, so u is lower. In 3D the mesh's error is large, so a looser `tol` does no harm.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from matplotlib.figure import Figure

import dolfinx_frac as frac

try:
    from dolfinx.io.gmsh import model_to_mesh
except ImportError:  # DOLFINx 0.9
    from dolfinx.io.gmshio import model_to_mesh

comm = MPI.COMM_WORLD


def main(n: int, folder: Path) -> None:
    gmsh.initialize(["", "-v", "0", "-clmax", str(1 / n)], interruptible=False)
    if comm.rank == 0:
        volume = gmsh.model.occ.addTorus(0, 0, 0, 0.7, 0.3)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [volume], 1)
        gmsh.model.mesh.generate(3)
    msh = model_to_mesh(gmsh.model, comm, 0, gdim=3)[0]
    gmsh.finalize()

    # The order is a UFL expression. Off the mesh it needs a constant.
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    a = frac.fractional_laplacian(u, v, 0.55 + 0.25 * x[0], exterior_s=0.55, tol=1e-3)
    msh.topology.create_connectivity(2, 3)
    surface = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(msh.topology))
    bcs = [fem.dirichletbc(0.0, surface, V)]
    uh = frac.LinearProblem(a, v * ufl.dx, bcs=bcs).solve()
    parts = frac.assemble_parts(a, bcs)

    folder.mkdir(parents=True, exist_ok=True)
    with io.XDMFFile(comm, folder / "torus.xdmf", "w") as xdmf:
        xdmf.write_mesh(msh)
        xdmf.write_function(uh)
    nodes = np.column_stack([V.tabulate_dof_coordinates(), uh.x.array])
    nodes = np.concatenate(comm.allgather(nodes[: V.dofmap.index_map.size_local]))
    if comm.rank == 0:
        print(f"{len(nodes):,} dofs, max u = {nodes[:, 3].max():.4f}\n{parts}")
        near = nodes[abs(nodes[:, 2]) < 0.7 / n]
        figure = Figure(figsize=(4.6, 3.9), layout="constrained")
        ax = figure.add_subplot(aspect="equal", title="u at the nodes near z = 0")
        figure.colorbar(ax.scatter(*near[:, :2].T, c=near[:, 3], s=(100 / n) ** 2))
        figure.savefig(folder / "torus.png", dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=14, help="cells per unit length")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    arguments = parser.parse_args()
    main(arguments.n, arguments.output)
