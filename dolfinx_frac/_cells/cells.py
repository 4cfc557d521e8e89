"""The cells that a rank owns of a DOLFINx mesh, as arrays."""

import math

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from dolfinx_frac._cells.simplices import facets_of, measure_and_diameter, padded
from dolfinx_frac._cells.versions import geometry_dofmap


def check_mesh(mesh: dolfinx.mesh.Mesh) -> None:
    """Raise unless nonlocal forms can be assembled on this kind of mesh."""
    if mesh.topology.cell_type.name not in ("interval", "triangle", "tetrahedron"):
        raise NotImplementedError(
            f"The mesh has {mesh.topology.cell_type.name} cells, but only simplex meshes are "
            "supported. Use intervals, triangles or tetrahedra."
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


def summed_over_ranks(index_map: dolfinx.common.IndexMap, values: np.ndarray) -> np.ndarray:
    """Add up values at the owned and ghost entities over the ranks that hold each. Collective."""
    if index_map.comm.size == 1:
        return values.astype(np.float64)
    vector = dolfinx.la.vector(index_map, dtype=np.float64)
    vector.array[:] = values
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.copy()


def global_indices(index_map: dolfinx.common.IndexMap) -> np.ndarray:
    """Return those of the owned entities, then of the ghosts."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


class Cells:
    """The owned cells. ``dim`` is their own dimension, which that of space may exceed."""

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self.mesh, self.comm, self.dim = mesh, mesh.comm, mesh.topology.dim
        self.cell_count: int = mesh.topology.index_map(self.dim).size_local

    def is_on(self, mesh: object) -> bool:
        """Tell whether this is the cells' mesh."""
        return getattr(mesh, "_cpp_object", None) is self.mesh._cpp_object

    def corners(self, cells: ArrayLike | None = None) -> np.ndarray:
        """Return the coordinates (n, 4, 3) of these cells' vertices, by default the owned ones'."""
        nodes = geometry_dofmap(self.mesh)
        nodes = nodes[: self.cell_count] if cells is None else nodes[np.asarray(cells)]
        corners = self.mesh.geometry.x.take(padded(nodes), axis=0)
        corners[:, :, self.mesh.geometry.dim :] = 0.0  # DOLFINx never reads these columns
        return corners

    def _entities(self, dim: int) -> np.ndarray:
        topology = self.mesh.topology
        topology.create_connectivity(self.dim, dim)
        return topology.connectivity(self.dim, dim).array.reshape(-1, self.dim + 1)[
            : self.cell_count
        ]

    def cell_vertices(self) -> np.ndarray:
        """Return the global numbers (n, dim + 1) of the cells' vertices."""
        return global_indices(self.mesh.topology.index_map(0))[self._entities(0)]

    def _around(self, dim: int, values: np.ndarray) -> np.ndarray:
        """Sum values of the cells at their vertices or facets; return the sums (n, dim + 1)."""
        entities, index_map = self._entities(dim), self.mesh.topology.index_map(dim)
        count = index_map.size_local + index_map.num_ghosts
        values = np.broadcast_to(values.T, entities.T.shape).T
        sums = np.bincount(entities.ravel(), values.ravel(), count)
        return summed_over_ranks(index_map, sums)[entities]

    def around_vertices(self, values: np.ndarray) -> np.ndarray:
        """Sum values (n,) or (n, dim + 1) over the cells around each vertex. Collective."""
        return self._around(0, values)

    def boundary(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the facets that belong to one cell alone, as `facets_of` does. Collective."""
        self.mesh.topology.create_entities(self.dim - 1)
        alone = self._around(self.dim - 1, np.ones(self.cell_count)) == 1
        return facets_of(alone[:, ::-1] if self.dim == 1 else alone)

    def cell_volumes(self) -> np.ndarray:
        """Return the volume of each cell."""
        return measure_and_diameter(self.corners(), self.dim)[0] / math.factorial(self.dim)

    def describe(self, cell: int | np.integer) -> str:
        """Name a cell for a message."""
        centre = self.corners([int(cell)])[0, : self.dim + 1, : self.mesh.geometry.dim].mean(axis=0)
        rank = f" of rank {self.comm.rank}" if self.comm.size > 1 else ""
        return f"cell {cell}{rank}, at {np.array2string(centre, precision=6)}"
