"""How a scalar component of any function space reaches the space that an operator lives on.

An operator knows one scalar space, its *host*. A component of a vector or mixed space, a space
with another numbering and one of lower degree all reach the host through a sparse matrix E, so
that their form has the matrix E_testᵀ A E_trial.
"""

import weakref
from collections.abc import Sequence

from petsc4py import PETSc

import basix
import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from dolfinx_frac._cells.space import Space, check_space
from dolfinx_frac._operator.sparse_rows import times_columns
from dolfinx_frac._runtime.collective import anywhere

_ROUNDING = 1e-12  # below this, a basis function is zero at a node
_HOSTS: weakref.WeakValueDictionary[tuple, Space] = weakref.WeakValueDictionary()


def sizes(space: fem.FunctionSpace) -> tuple[int, int]:
    """Return the owned and the global length of a space's vectors; a subspace has its parent's."""
    index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
    return index_map.size_local * block, index_map.size_global * block


def global_nodes(space: fem.FunctionSpace) -> np.ndarray:
    """Return the global index of each block of a space's vectors: owned ones, then ghosts."""
    index_map = space.dofmap.index_map
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def global_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """Return the global index of each entry of a space's vectors: owned ones, then ghosts."""
    block = space.dofmap.index_map_bs
    return (block * global_nodes(space)[:, None] + np.arange(block)).ravel()


def marked(index_map: dolfinx.common.IndexMap, block: int, entries: np.ndarray) -> np.ndarray:
    """Return a mask of the owned and ghost entries that any rank lists. Collective."""
    vector = dolfinx.la.vector(index_map, block, dtype=np.float64)
    vector.array[entries] = 1
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    vector.scatter_forward()
    return vector.array > 0


def scalar_subspace(space: fem.FunctionSpace, component: int) -> fem.FunctionSpace:
    """Return the subspace that holds one component of the flattened value."""
    element = space.ufl_element()
    if not element.sub_elements:
        if (
            element.reference_value_shape
            or element.is_quadrature
            or element.map_type != basix.MapType.identity
            or element.polyset_type != basix.PolysetType.standard
            or space.element.needs_dof_transformations
        ):
            raise NotImplementedError(
                f"A nonlocal form can't take the element {element}. Each component of an operand "
                "must be a scalar polynomial on each cell: use a Lagrange or DG space."
            )
        return space
    if element.is_symmetric:
        row, column = sorted(divmod(component, space.value_shape[0]), reverse=True)
        return space.sub(row * (row + 1) // 2 + column)
    for index in range(len(element.sub_elements)):
        subspace = space.sub(index)
        size = int(np.prod(subspace.value_shape))
        if component < size:
            return scalar_subspace(subspace, component)
        component -= size
    raise IndexError(f"{element} has no such component.")


def choose_host(subspaces: Sequence[fem.FunctionSpace]) -> Space:
    """Return a nodal Lagrange space that holds these scalar spaces of one mesh. Collective.

    It is one of them if possible. A mesh has one host for each element at a time, so that spaces
    which differ in their numbering alone share their operators.
    """
    mesh, elements = subspaces[0].mesh, [space.ufl_element() for space in subspaces]
    degree = max(element.embedded_superdegree for element in elements)
    continuous = degree > 0 and all(element in ufl.H1 for element in elements)
    nodal = [
        space
        for space, element in zip(subspaces, elements, strict=True)
        if element.element_family == basix.ElementFamily.P
        and space.element.basix_element.interpolation_is_identity
        and (element.embedded_superdegree, element in ufl.H1) == (degree, continuous)
    ]
    if nodal:
        element = nodal[0].ufl_element()
    else:
        family = "Lagrange" if continuous else "DG"
        element = basix.ufl.element(family, mesh.basix_cell(), degree, dtype=mesh.geometry.x.dtype)
    key = id(mesh._cpp_object), element
    host = _HOSTS.get(key)
    if anywhere(mesh.comm, host is None) or host is None:  # ranks collect garbage apart
        whole = nodal and not len(nodal[0].component())
        space = nodal[0] if whole else fem.functionspace(mesh, element)
        check_space(space)
        host = _HOSTS[key] = Space(space)
    return host


class Embedding:
    """The map from the dofs of a whole space to those of one of its components in a host.

    Attributes:
        subspace: The scalar subspace of that component; the space itself if it is scalar.
        matrix: E, with a row for each dof of the host; None if it is the identity.
        key: Equal for embeddings of one component of one space.
    """

    def __init__(self, space: fem.FunctionSpace, component: int, host: Space) -> None:
        """Build the map, cell by cell. Collective."""
        self.space, self.component, self.host = space, component, host
        self.subspace = scalar_subspace(space, component)
        self.key = id(space), component
        self.matrix: PETSc.Mat | None = None
        if space is host.function_space:
            return
        rows = _interpolation(self.subspace, host)
        diagonal = host.global_dofs[: host.owned]
        same = sizes(space) == sizes(host.function_space) and np.array_equal(rows.indices, diagonal)
        if anywhere(host.comm, not (same and np.all(rows.data == 1))):
            indices = (array.astype(PETSc.IntType) for array in (rows.indptr, rows.indices))
            shape, csr = (sizes(host.function_space), sizes(space)), (*indices, rows.data)
            self.matrix = PETSc.Mat().createAIJ(shape, csr=csr, comm=host.comm)
            self.matrix.assemble()

    def to_host(self, values: np.ndarray) -> np.ndarray:
        """Return E times values at the space's owned dofs. Collective."""
        return values if self.matrix is None else _times(self.matrix, values, False)

    def from_host(self, values: np.ndarray) -> np.ndarray:
        """Return Eᵀ times values at the host's owned dofs. Collective."""
        return values if self.matrix is None else _times(self.matrix, values, True)

    def reach(self, mask: np.ndarray) -> np.ndarray:
        """Return a mask of the host's local dofs that these owned dofs reach. Collective."""
        if self.matrix is not None:
            # An entry of E is real, and weights that are irregular enough never cancel.
            mask = self.to_host(mask * np.random.default_rng(0).uniform(1, 2, len(mask))) != 0
        return self.host.marked(np.flatnonzero(mask))


def _interpolation(subspace: fem.FunctionSpace, host: Space) -> scipy.sparse.csr_array:
    """Return the owned rows of E: the subspace's basis at each node, on one cell that has it."""
    nodes = host.function_space.element.basix_element.points
    table = subspace.element.basix_element.tabulate(0, nodes)[0, :, :, 0]
    table = np.where(np.abs(table - np.rint(table)) < _ROUNDING, np.rint(table), table)
    host_dofs = host.function_space.dofmap.list
    place = np.zeros(len(host.global_dofs), np.intp)
    place[host_dofs.ravel()] = np.arange(host_dofs.size)
    cells, node = np.divmod(place[: host.owned], host_dofs.shape[1])
    rows, basis = np.nonzero(table[node])
    columns = global_dofs(subspace)[subspace.dofmap.list[cells[rows], basis]]
    shape = host.owned, sizes(subspace)[1]
    return scipy.sparse.csr_array((table[node[rows], basis], (rows, columns)), shape)


def _times(matrix: PETSc.Mat, values: np.ndarray, transposed: bool) -> np.ndarray:
    """Multiply a vector, or each column of a matrix."""
    result = times_columns([matrix], values[:, None] if values.ndim == 1 else values, transposed)
    return result[:, 0] if values.ndim == 1 else result
