"""The scalar fields among a matrix's unknowns, and how P1 functions on the mesh reach them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
import scipy.sparse
from dolfinx import fem, la, mesh

from dolfinx_frac._cells.versions import geometry_dofmap
from dolfinx_frac._forms.embedding import global_dofs, sizes
from dolfinx_frac._forms.matrix_sum import Dofs

_SIMPLICES = "interval", "triangle", "tetrahedron"


class Field(NamedTuple):
    """One component of a space, and for each of its owned dofs one cell that has it."""

    space: fem.FunctionSpace
    dofs: np.ndarray  # indices among the owned dofs of all spaces
    cells: np.ndarray
    places: np.ndarray  # the dof's number in that cell
    hats: np.ndarray | None  # (dofs, vertices) coefficients of a cell's P1 basis, if it has them


def _leaves(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if not space.ufl_element().sub_elements:
        yield space
        return
    for k in range(space.num_sub_spaces):
        yield from _leaves(space.sub(k))


def _hats(space: fem.FunctionSpace) -> np.ndarray | None:
    """Interpolate the barycentric coordinates, if the element is scalar and holds the constants."""
    described = space.ufl_element()
    if (
        space.mesh.topology.cell_type.name not in _SIMPLICES
        or described.reference_value_shape
        or described.is_quadrature
        or getattr(described, "is_real", False)
        or described.embedded_subdegree < 0
        or space.element.needs_dof_transformations
    ):
        return None
    element = space.element.basix_element
    if element.interpolation_nderivs:
        return None
    points = np.asarray(element.points, float)
    table = element.interpolation_matrix @ np.column_stack([1 - points.sum(axis=1), points])
    return np.where(np.abs(table - np.rint(table)) < 1e-12, np.rint(table), table)


def _field(space: fem.FunctionSpace, offset: int) -> Field:
    cell_dofs = space.dofmap.list
    place = np.full(len(global_dofs(space)), -1)
    place[cell_dofs.ravel()] = np.arange(cell_dofs.size)
    dofs = np.flatnonzero(place[: sizes(space)[0]] >= 0)
    return Field(space, offset + dofs, *np.divmod(place[dofs], cell_dofs.shape[1]), _hats(space))


def cell_corners(msh: mesh.Mesh) -> np.ndarray:
    """Return the vertices (cells, tdim + 1, gdim) of the owned cells."""
    dim = msh.topology.dim
    nodes = geometry_dofmap(msh)[: msh.topology.index_map(dim).size_local, : dim + 1]
    return msh.geometry.x[:, : msh.geometry.dim][nodes]


def cell_volumes(corners: np.ndarray) -> np.ndarray:
    """Return the measure of each simplex, in whatever dimension it lies."""
    edges = corners[:, 1:] - corners[:, :1]
    if edges.shape[1] < edges.shape[2]:
        edges = np.linalg.qr(edges.transpose(0, 2, 1), mode="r")
    return np.abs(np.linalg.det(edges)) / math.factorial(edges.shape[1])


class Fields:
    """All components of some spaces. Arrays have an entry for each of the matrix's owned dofs.

    Attributes:
        label: The number of each dof's field.
        constant: The coefficients of the function 1; zero in a field that doesn't hold it.
        site: Equal for the dofs at which fields of one element have the same basis function.
    """

    def __init__(self, dofs: Dofs) -> None:
        self._kept = slice(None) if dofs.kept is None else dofs.kept
        self.each: list[Field] = []
        self._owned = 0
        for space in dofs.spaces:
            self.each += [_field(leaf, self._owned) for leaf in _leaves(space)]
            self._owned += sizes(space)[0]
        label, site = np.zeros(self._owned, np.intp), np.zeros(self._owned, np.intp)
        constant, elements = np.zeros(self._owned), [f.space.ufl_element() for f in self.each]
        for k, field in enumerate(self.each):
            label[field.dofs], first = k, elements.index(elements[k])
            if field.hats is not None and field.space.mesh is self.each[first].space.mesh:
                twins = self.each[first].space.dofmap.list[field.cells, field.places]
                site[field.dofs] = twins.astype(np.intp) * len(self.each) + first
            if field.hats is not None:
                constant[field.dofs] = field.hats.sum(axis=1)[field.places]
        self.label, self.site = label[self._kept], site[self._kept]
        self.constant = constant[self._kept]

    def __len__(self) -> int:
        return len(self.each)

    def all_reach(self, msh: mesh.Mesh) -> bool:
        """Tell whether this mesh's P1 functions can be interpolated into every field."""
        return all(field.hats is not None and field.space.mesh is msh for field in self.each)

    @property
    def all_p1(self) -> bool:
        """Whether each dof is a value at a vertex."""
        return all(is_p1(field.space) for field in self.each)

    def interpolation(self, nodes: fem.FunctionSpace) -> scipy.sparse.csr_array:
        """Return the owned rows of the map from a P1 function to its copy in every field."""
        rows = scipy.sparse.csr_array((self._owned, sizes(nodes)[1]))
        for field in self.each:
            assert field.hats is not None
            values = field.hats[field.places]
            dof, vertex = np.nonzero(values)
            columns = global_dofs(nodes)[nodes.dofmap.list[field.cells[dof], vertex]]
            entries = values[dof, vertex], (field.dofs[dof], columns)
            rows = rows + scipy.sparse.csr_array(entries, rows.shape)
        return rows if isinstance(self._kept, slice) else rows[self._kept]

    def integrals(self) -> np.ndarray:
        """Return the integral of each basis function, in the fields that hold 1. Collective."""
        result = np.zeros(self._owned)
        for field in (field for field in self.each if field.hats is not None):
            element, dofmap = field.space.element.basix_element, field.space.dofmap
            points, weights = basix.make_quadrature(element.cell_type, element.embedded_superdegree)
            means = weights @ element.tabulate(0, points)[0, :, :, 0] / weights.sum()
            volumes = cell_volumes(cell_corners(field.space.mesh))
            sums = la.vector(dofmap.index_map, dofmap.index_map_bs, dtype=np.float64)
            np.add.at(sums.array, dofmap.list[: len(volumes)], np.outer(volumes, means))
            sums.scatter_reverse(la.InsertMode.add)
            result[field.dofs] = sums.array[dofmap.list[field.cells, field.places]]
        return result[self._kept]

    def norms(self, values: np.ndarray, comm: MPI.Comm) -> np.ndarray:
        """Return the Euclidean norm of each field's entries. Collective."""
        sizes = np.abs(values).astype(float)
        units = self.largest(sizes, comm)  # so that no square leaves the range of floating point
        units = np.where((units > 0) & np.isfinite(units), units, 1.0)
        squares = np.square(sizes / units[self.label])
        return units * np.sqrt(comm.allreduce(np.bincount(self.label, squares, len(self))))

    def largest(self, values: np.ndarray, comm: MPI.Comm) -> np.ndarray:
        """Return the largest modulus of each field's entries. Collective."""
        own = [np.abs(values[self.label == k]).max(initial=0.0) for k in range(len(self))]
        return np.max(comm.allgather(own), axis=0)


def is_p1(space: fem.FunctionSpace) -> bool:
    """Tell whether a scalar space has the hat functions as its basis."""
    hats, element = _hats(space), space.ufl_element()
    continuous = hats is not None and not element.discontinuous
    return continuous and np.array_equal(hats, np.eye(space.mesh.topology.dim + 1))  # type: ignore[arg-type]
