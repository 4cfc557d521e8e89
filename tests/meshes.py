"""Meshes and boundary conditions that the tests and benchmarks share."""

import itertools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh


def from_arrays(comm: MPI.Comm, x: np.ndarray, cells: np.ndarray, **options: Any) -> mesh.Mesh:
    """Distribute the simplex mesh that rank 0 gives."""
    dim = x.shape[1]
    cell = ("interval", "triangle", "tetrahedron")[dim - 1]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dim,)))
    if comm.rank:
        x, cells = x[:0], cells[:0]
    return mesh.create_mesh(comm, cells.astype(np.int64), x=x, e=domain, **options)


def unit_ball(comm: MPI.Comm, dim: int, n: int, grading: float = 1.0) -> mesh.Mesh:
    """Mesh the unit ball with n layers; layer k lies (k / n)^grading from the boundary."""
    shape = (2 * n + 1,) * dim
    cubes = np.indices((2 * n,) * dim).reshape(dim, -1).T
    outward = np.where(cubes < n, -1, 1)
    cells = []
    for axes in itertools.permutations(range(dim)):  # paths from a cube's inner to its outer corner
        steps = np.cumsum(np.vstack([np.zeros(dim, int), np.eye(dim, dtype=int)[list(axes)]]), 0)
        path = (cubes + (outward < 0))[:, None] + steps * outward[:, None]
        cells.append(np.ravel_multi_index(tuple(path.T), shape).T)
    x = np.indices(shape).reshape(dim, -1).T / n - 1
    layer = np.abs(x).max(axis=1, keepdims=True)
    x = np.tan(np.pi / 4 * x / np.maximum(layer, 1e-9))  # directions at even angles
    x *= (1 - (1 - layer) ** grading) / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-9)
    return from_arrays(comm, x, np.concatenate(cells))


def from_gmsh(comm: MPI.Comm, dim: int, size: float, draw: Callable[[Any], None]) -> tuple:
    """Mesh what ``draw(gmsh.model)`` defines, with DOLFINx's reader; return mesh and cell tags."""
    import gmsh

    try:
        from dolfinx.io.gmsh import model_to_mesh
    except ImportError:  # DOLFINx 0.9
        from dolfinx.io.gmshio import model_to_mesh

    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    if comm.rank == 0:
        draw(gmsh.model)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.mesh.generate(dim)
    result = model_to_mesh(gmsh.model, comm, 0, gdim=dim)
    gmsh.finalize()
    return result[0], result[1]


def refined_ball(msh: mesh.Mesh, edges: np.ndarray | None) -> mesh.Mesh:
    """Refine a mesh of the unit ball, and move its new boundary vertices onto the sphere."""
    msh = mesh.refine(msh, edges)[0]
    V = fem.functionspace(msh, ("Lagrange", 1))
    outer = np.isin(V.dofmap.list, zero_on_boundary(V).dof_indices()[0])
    nodes = mesh.entities_to_geometry(msh, msh.topology.dim, np.arange(len(outer), dtype=np.int32))
    msh.geometry.x[nodes[outer]] /= np.linalg.norm(msh.geometry.x[nodes[outer]], axis=1)[:, None]
    return msh


def zero_on_boundary(V: fem.FunctionSpace) -> fem.DirichletBC:
    """Return the condition u = 0 on the boundary of the mesh."""
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    dofs = fem.locate_dofs_topological(V, topology.dim - 1, mesh.exterior_facet_indices(topology))
    return fem.dirichletbc(default_scalar_type(0), dofs, V)
