"""A scalar function space, as arrays."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_frac._cells.cells import Cells, check_mesh, global_indices, summed_over_ranks
from dolfinx_frac._elements.families import read_element


def check_space(space: fem.FunctionSpace) -> None:
    """Raise unless an operator can be built on this space."""
    if np.dtype(PETSc.ScalarType) not in (np.float64, np.complex128):
        raise NotImplementedError(
            f"PETSc's scalars are {np.dtype(PETSc.ScalarType)}, but only double precision is "
            "supported, not single. Use a float64 or complex128 build of PETSc and DOLFINx."
        )
    if not isinstance(space, fem.FunctionSpace):
        raise TypeError(f"Expected a dolfinx.fem.FunctionSpace, not {type(space).__name__}.")
    check_mesh(space.mesh)
    read_element(space.ufl_element())
    if len(space.component()):
        raise NotImplementedError("An operator can't be built on a subspace; collapse it.")


class Space(Cells):
    """The dofs of the owned cells. "Local" dofs are the owned ones, then the ghosts."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        super().__init__(space.mesh)
        self.function_space, self.element = space, read_element(space.ufl_element())
        self.index_map = space.dofmap.index_map
        self.owned: int = self.index_map.size_local
        # DOLFINx permutes the dofs of shared edges and faces here, not in the basis.
        self.cell_dofs: np.ndarray = space.dofmap.list[: self.cell_count]
        self.global_dofs = global_indices(self.index_map)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Add up values at the local dofs over the ranks that hold each. Collective."""
        return summed_over_ranks(self.index_map, values)

    def marked(self, dofs: np.ndarray) -> np.ndarray:
        """Return a mask of the local dofs that any rank lists. Collective."""
        mask = np.zeros(len(self.global_dofs))
        mask[dofs] = 1
        return self.summed(mask) > 0

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """Extend values at the owned dofs to the local ones. Collective."""
        return self.summed(np.pad(owned, (0, len(self.global_dofs) - self.owned)))

    def assembled(self, values: np.ndarray) -> np.ndarray:
        """Add up values (owned cells, dofs of a cell) at the owned dofs. Collective."""
        local = np.bincount(self.cell_dofs.ravel(), values.ravel(), len(self.global_dofs))
        return self.summed(local)[: self.owned]

    def around_dofs(self, values: np.ndarray) -> np.ndarray:
        """Sum a value of each owned cell over the cells around each owned dof. Collective."""
        return self.assembled(np.repeat(values, self.element.size))

    def dof_volumes(self) -> np.ndarray:
        """Return the integral of each owned dof's basis function, of any sign. Collective."""
        return self.assembled(np.outer(self.cell_volumes(), self.element.means()))
