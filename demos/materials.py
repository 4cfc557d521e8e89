"""A Gmsh plate with two holes, two materials and a heated patch, all given by cell tags.

    p.v. ∫ (u(x) - u(y)) sqrt(κ(x) κ(y)) / |x - y|^(2 + s(x) + s(y)) dy = 0 in the plate,

with u = 1 on the patch, and u = 0 off the mesh, holes included. The order s and the diffusivity κ
jump between the materials, and have constants of their own outside.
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

LEFT, RIGHT, PATCH = 1, 2, 3
MATERIALS = {LEFT: (0.3, 0.2), RIGHT: (0.8, 1.0), PATCH: (0.5, 1.0)}  # s and κ
comm = MPI.COMM_WORLD


def plate(size: float) -> tuple[mesh.Mesh, mesh.MeshTags]:
    """Return the mesh and its cell tags."""
    gmsh.initialize(["", "-v", "0", "-clmax", str(size)], interruptible=False)
    if comm.rank == 0:
        occ = gmsh.model.occ
        halves = [(2, occ.addRectangle(x, 0, 0, 1, 1)) for x in (0, 1)]
        holes = [(2, occ.addDisk(x, 0.5, 0, 0.15, 0.15)) for x in (0.4, 1.6)]
        patch = [(2, occ.addDisk(1, 0.5, 0, 0.12, 0.12))]
        pieces = occ.fragment(occ.cut(halves, holes)[0], patch)[1]
        occ.synchronize()
        for tag, parts in zip(MATERIALS, pieces, strict=True):
            surfaces = [part[1] for part in parts if tag == PATCH or part not in pieces[2]]
            gmsh.model.addPhysicalGroup(2, surfaces, tag)
        gmsh.model.mesh.generate(2)
    msh, tags, *_ = model_to_mesh(gmsh.model, comm, 0, gdim=2)
    gmsh.finalize()
    return msh, tags


def main(n: int, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    # Coefficients that jump are DG0 Functions.
    msh, tags = plate(1 / n)
    V, cellwise = fem.functionspace(msh, ("Lagrange", 1)), fem.functionspace(msh, ("DG", 0))
    s, kappa = fem.Function(cellwise), fem.Function(cellwise)
    for tag, values in MATERIALS.items():
        s.x.array[tags.find(tag)], kappa.x.array[tags.find(tag)] = values

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    outside = frac.Exterior(s=0.3, kappa=0.01)
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(s, kappa), exterior=outside)
    msh.topology.create_connectivity(1, 2)
    edge = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    bcs = [frac.volume_constraint(1.0, tags.find(PATCH), V), fem.dirichletbc(0.0, edge, V)]
    uh = frac.LinearProblem(a, fem.Constant(msh, 0.0) * v * ufl.dx, bcs=bcs).solve()

    folder.mkdir(parents=True, exist_ok=True)
    with io.XDMFFile(comm, folder / "materials.xdmf", "w") as file:
        file.write_mesh(msh)
        file.write_function(uh)

    # The picture takes each triangle's own three corners, so the holes stay empty.
    corners = V.dofmap.list[: msh.topology.index_map(2).size_local].ravel()
    points = np.concatenate(comm.allgather(V.tabulate_dof_coordinates()[corners, :2]))
    heat = np.concatenate(comm.allgather(uh.x.array[corners]))
    if comm.rank == 0:
        print(f"{len(heat) // 3:,} cells, u from {heat.min():.3f} to {heat.max():.3f}")
        figure, triangles = Figure(figsize=(8, 3.9)), np.arange(len(heat)).reshape(-1, 3)
        ax = figure.add_subplot(aspect="equal", title="s = 0.3 on the left, 0.8 on the right")
        figure.colorbar(ax.tripcolor(*points.T, triangles, heat, shading="gouraud"))
        figure.savefig(folder / "materials.png", dpi=110, bbox_inches="tight")
    return points, heat


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=60, help="cells along the short side")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    arguments = parser.parse_args()
    main(arguments.n, arguments.output)
