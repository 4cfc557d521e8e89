"""A P1 function space and its mesh, as arrays."""

import math
from typing import Any

from petsc4py import PETSc

import basix
import dolfinx
import numpy as np

from dolfinx_frac._cells.elements import measure_and_diameter, padded
from dolfinx_frac._cells.versions import geometry_dofmap


def check_space(space: Any) -> None:
    """Raise unless nonlocal forms can be assembled on this space."""
    if np.dtype(PETSc.ScalarType) not in (np.float64, np.complex128):
        raise NotImplementedError(
            f"PETSc's scalars are {np.dtype(PETSc.ScalarType)}, but only double precision is "
            "supported, not single. Use a float64 or complex128 build of PETSc and DOLFINx."
        )
    if not isinstance(space, dolfinx.fem.FunctionSpace):
        raise TypeError(f"Expected a dolfinx.fem.FunctionSpace, not {type(space).__name__}.")
    mesh, element = space.mesh, space.ufl_element()
    if mesh.topology.cell_type.name not in ("interval", "triangle", "tetrahedron"):
        raise NotImplementedError(
            f"The mesh has {mesh.topology.cell_type.name} cells, but only simplex meshes are "
            "supported. Use intervals, triangles or tetrahedra."
        )
    if mesh.geometry.dim != mesh.topology.dim:
        raise NotImplementedError(
            f"The mesh is a manifold: its topological dimension is {mesh.topology.dim} and its "
            f"geometric dimension {mesh.geometry.dim}. They must be equal; for a flat Gmsh mesh "
            f"pass gdim={mesh.topology.dim}."
        )
    if geometry_dofmap(mesh).shape[1] != mesh.topology.dim + 1:
        raise NotImplementedError(
            "The mesh has curved (higher-order) cells. Use an affine mesh, of geometry degree 1."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise TypeError(
            f"The mesh has {mesh.geometry.x.dtype} coordinates, but PETSc works in float64. "
            "Create the mesh with dtype=np.float64."
        )
    if not (
        element.reference_value_shape == ()
        and element.element_family == basix.ElementFamily.P
        and element.degree == 1
        and not element.discontinuous
    ):
        raise NotImplementedError(
            f"Only the scalar, continuous P1 element ('Lagrange', 1) is supported, not {element}. "
            "For a system, give each field a P1 space of its own and use a block form."
        )
    if len(space.component()):
        raise NotImplementedError(
            "The space is a subspace of a mixed or vector space. Give each field a P1 space of its "
            "own, for instance with collapse(), and use a block form."
        )


class Space:
    """The arrays of a P1 space on one rank. "Local" dofs are the owned ones, then the ghosts."""

    def __init__(self, space: Any) -> None:
        self.function_space, self.mesh = space, space.mesh
        self.comm, self.dim = self.mesh.comm, self.mesh.topology.dim
        self.index_map = space.dofmap.index_map
        self.owned = self.index_map.size_local
        self.cell_count = self.mesh.topology.index_map(self.dim).size_local
        self.cell_dofs = space.dofmap.list[: self.cell_count]  # local dofs of the owned cells
        owned = np.arange(*self.index_map.local_range)
        self.global_dofs = np.concatenate([owned, self.index_map.ghosts])

    def is_on(self, mesh: object) -> bool:
        """Tell whether this is the space's mesh."""
        return getattr(mesh, "_cpp_object", None) is self.mesh._cpp_object

    def corners(self, cells: Any = None) -> np.ndarray:
        """Return the coordinates (n, 4, 3) of these cells' vertices, by default the owned ones'."""
        nodes = geometry_dofmap(self.mesh)[slice(self.cell_count) if cells is None else cells]
        return self.mesh.geometry.x.take(padded(nodes), axis=0)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Add up values at the local dofs over the ranks that hold each. Collective."""
        if self.comm.size == 1:
            return values.astype(np.float64)
        vector = dolfinx.la.vector(self.index_map, dtype=np.float64)
        vector.array[:] = values
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        vector.scatter_forward()
        return vector.array.copy()

    def marked(self, dofs: np.ndarray) -> np.ndarray:
        """Return a mask of the local dofs that any rank lists. Collective."""
        mask = np.zeros(len(self.global_dofs))
        mask[dofs] = 1
        return self.summed(mask) > 0

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """Extend values at the owned dofs to the local ones. Collective."""
        return self.summed(np.pad(owned, (0, len(self.global_dofs) - self.owned)))

    def around_dofs(self, values: np.ndarray) -> np.ndarray:
        """Sum a value of each owned cell over the cells around each owned dof. Collective."""
        each = np.repeat(values, self.dim + 1)
        local = np.bincount(self.cell_dofs.ravel(), each, len(self.global_dofs))
        return self.summed(local)[: self.owned]

    def cell_volumes(self) -> np.ndarray:
        """Return the volume of each owned cell."""
        return measure_and_diameter(self.corners(), self.dim)[0] / math.factorial(self.dim)

    def dof_volumes(self) -> np.ndarray:
        """Return the integral of each owned dof's basis function. Collective."""
        return self.around_dofs(self.cell_volumes()) / (self.dim + 1)

    def describe(self, cell: int | np.integer) -> str:
        """Name an owned cell for a message."""
        centre = self.corners([cell])[0, : self.dim + 1, : self.dim].mean(axis=0)
        rank = f" of rank {self.comm.rank}" if self.comm.size > 1 else ""
        return f"cell {cell}{rank}, at {np.array2string(centre, precision=6)}"

    def boundary(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the owned cells' facets on the mesh's boundary. Collective.

        Returns:
            Each facet's cell, and that cell's vertices (n, dim + 1) with the facet's first.
        """
        topology, dim = self.mesh.topology, self.dim
        topology.create_connectivity(dim - 1, dim)
        index_map = topology.index_map(dim - 1)
        facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)[: self.cell_count]
        count = dolfinx.la.vector(index_map, dtype=np.float64)
        count.array[:] = np.bincount(facets.ravel(), minlength=len(count.array))
        count.scatter_reverse(dolfinx.la.InsertMode.add)
        count.scatter_forward()
        cells, local = np.nonzero(count.array[facets] == 1)
        opposite = 1 - local if dim == 1 else local
        return cells, (opposite[:, None] + np.arange(1, dim + 2)) % (dim + 1)


def outward_normals(corners: np.ndarray, dim: int) -> np.ndarray:
    """Return the unit normals (n, 3) of cells' facets opposite their last vertex."""
    edges = corners[:, 1 : dim + 1, :dim] - corners[:, :1, :dim]
    normals = np.zeros((len(corners), 3))
    normals[:, :dim] = -np.linalg.inv(edges)[:, :, -1]
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)
