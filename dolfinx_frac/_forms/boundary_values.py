"""The dofs on a mesh's boundary, and their values for data that are given off the mesh.

Such data may be undefined on the mesh, or jump at its boundary, as ``abs(x[0]) > 1`` does. So a
node takes their limit from outside.
"""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from dolfinx_frac._cells.cells import Cells, check_mesh, summed_over_ranks
from dolfinx_frac._cells.geometry import read_geometry
from dolfinx_frac._cells.simplices import facets_of
from dolfinx_frac._cells.topology import surveyed
from dolfinx_frac._forms.embedding import scalar_subspace
from dolfinx_frac._runtime.collective import extent, together

_NUDGE = 1e-7  # of a cell: how far outside the limit is taken
_CONTINUOUS = 1e-4  # of the largest value: a smaller difference from the limit is no jump


class BoundaryNodes:
    """The boundary facets of the owned cells, for an element with any number of components.

    Attributes:
        cells: Of each facet.
        closure: (facets, n) which of the cell's basis functions lie on it; none for DG.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        """Find the facets; a crack has none. Collective."""
        check_mesh(space.mesh)
        self._mesh = mesh = Cells(space.mesh)
        self._element = scalar_subspace(space, 0).element.basix_element
        self.cells, local = facets_of(surveyed(mesh, read_geometry(mesh))[0].boundary)
        self._opposite = local[:, -1]
        closures = np.array(self._element.entity_closure_dofs[mesh.dim - 1], np.intp)
        self.closure = (closures[::-1] if mesh.dim == 1 else closures)[self._opposite]

    def interpolate(self, values: Callable[[np.ndarray], np.ndarray], out: fem.Function) -> None:
        """Set the boundary's dofs, given data from points to (components, n). Collective."""
        comm, dofmap = self._mesh.comm, out.function_space.dofmap
        with together(comm):
            at, beyond = self._by_facet(values, dofmap.bs)
        continuous = np.abs(at - beyond) <= _CONTINUOUS * extent(comm, np.abs(beyond))[1]
        nodes = np.take_along_axis(dofmap.list[self.cells], self.closure, axis=1).ravel()

        def summed(terms: np.ndarray) -> np.ndarray:
            if np.iscomplexobj(terms):
                return summed(terms.real) + 1j * summed(terms.imag)
            count = len(out.x.array) // dofmap.bs
            sums = [np.bincount(nodes, column.ravel(), count) for column in terms]
            return np.column_stack([summed_over_ranks(dofmap.index_map, s) for s in sums]).ravel()

        # The value at a node stands if any facet's limit agrees with it; else their mean does.
        agreeing, facets = summed(continuous), summed(np.ones(at.shape))
        own, limits = summed(np.where(continuous, at, 0)), summed(beyond)
        out.x.array[:] = np.where(agreeing, own, limits) / np.maximum(
            np.where(agreeing, agreeing, facets), 1
        )

    def _by_facet(self, values: Callable[[np.ndarray], np.ndarray], size: int) -> np.ndarray:
        """Return the dofs (2, components, facets, n) of the data on each facet and beyond it."""
        dim, reference = self._mesh.dim, self._element.points
        if not self.closure.size:
            return np.zeros((2, size, *self.closure.shape))
        points = np.column_stack([1 - reference.sum(axis=1), reference])
        facet, point = np.nonzero(np.abs(points.T[self._opposite]) < 1e-12)
        corners = self._mesh.corners(self.cells)[facet, : dim + 1]
        x = np.einsum("nv,nvc->nc", points[point], corners)
        centre = np.einsum(
            "nv,nvc->nc", (1 - np.eye(dim + 1))[self._opposite[facet]] / dim, corners
        )
        # Outside a corner too: from the facet's centre, away from the cell.
        outside = centre + (centre - corners.mean(axis=1)) / 8
        found = values(np.concatenate([x, x + _NUDGE * (outside - x)]).T).reshape(size, 2, -1)
        result = np.zeros((2, size, len(self.cells), len(points)), found.dtype)
        result[:, :, facet, point] = found.transpose(1, 0, 2)
        require_numbers(found[:, 1], x.T)
        dofs = np.nan_to_num(result) @ self._element.interpolation_matrix.T
        return np.take_along_axis(dofs, self.closure[None, None], axis=3)


def require_numbers(values: np.ndarray, x: np.ndarray) -> None:
    """Raise unless exterior data (components, n) at points (3, n) are finite."""
    bad = np.flatnonzero(~np.isfinite(values).all(axis=0))
    if len(bad):
        nearest = bad[np.abs(x[:, bad]).sum(axis=0).argmin()]
        found = "NaN" if np.isnan(values[:, nearest]).any() else "infinite"
        raise ValueError(
            f"The exterior data are {found} at x = {np.array2string(x[:, nearest], precision=6)}. "
            "They must be finite everywhere off the mesh, also between a curved boundary and its "
            "facets, and must not overflow far out or grow too fast for the kernel. Guard the "
            "formula with np.where or np.maximum."
        )
