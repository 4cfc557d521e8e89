"""What a field's conditions fix in the space of the next degree."""

import functools

from petsc4py import PETSc

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_frac._forms.constraints import VOLUMES, conditions_on, volume_constraint
from dolfinx_frac._forms.embedding import marked
from dolfinx_frac._problems.degrees import Degrees, scalar_parts
from dolfinx_frac._runtime.collective import anywhere, extent

_ROUNDING = 1e-13


def _boundary_mask(space: fem.FunctionSpace) -> np.ndarray:
    """Return a mask of the entries, ghosts too, on the mesh's boundary. Collective."""
    topology, dofmap = space.mesh.topology, space.dofmap
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = dolfinx.mesh.exterior_facet_indices(topology)
    dofs = [fem.locate_dofs_topological(V, topology.dim - 1, facets) for V in scalar_parts(space)]
    return marked(dofmap.index_map, dofmap.index_map_bs, np.concatenate(dofs))


def _fixed_by(bc: fem.DirichletBC, space: fem.FunctionSpace) -> np.ndarray:
    return marked(space.dofmap.index_map, space.dofmap.index_map_bs, bc.dof_indices()[0])


class FineConditions:
    """One field's conditions on its fine space.

    A volume constraint knows its cells. Any other condition has only dofs, and fixes what lies
    between them; but if they are all on the boundary, it fixes nothing inside.

    Attributes:
        coarse_fixed, fixed: Masks of the coarse and the fine entries, with the ghosts.
        rim: A mask of the fine entries that are fixed or on the mesh's boundary.
        missed: At the fixed ones, the data less their coarse interpolant, as far as that is known.
    """

    def __init__(self, degrees: Degrees, bcs: list[fem.DirichletBC]) -> None:
        coarse, fine, comm = degrees.coarse, degrees.fine, degrees.coarse.mesh.comm
        self._fine, boundary, outer = fine, _boundary_mask(coarse), _boundary_mask(fine)
        self.coarse_fixed, inner = np.zeros((2, len(boundary)), bool)
        self.fixed, self.missed = np.zeros(len(outer), bool), np.zeros(len(outer), PETSc.ScalarType)
        for bc in conditions_on(coarse, bcs):
            mask = _fixed_by(bc, coarse)
            self.coarse_fixed |= mask
            if bc in VOLUMES:
                self._add_volume(degrees, bc)
            elif anywhere(comm, np.any(mask & ~boundary)):
                inner |= mask
        self.fixed |= degrees.spanned(inner) | (degrees.spanned(self.coarse_fixed) & outer)
        self.rim = outer | self.fixed
        self.missed[outer] = 0  # where an exterior could give it infinite energy

    def _add_volume(self, degrees: Degrees, bc: fem.DirichletBC) -> None:
        value, cells = VOLUMES[bc]
        path = bc.function_space.component()
        subspace = functools.reduce(fem.FunctionSpace.sub, path, self._fine)
        if not callable(value) or isinstance(value, ufl.core.expr.Expr):
            for part in scalar_parts(subspace):
                self.fixed |= _fixed_by(volume_constraint(0.0, cells, part), self._fine)
            return
        finer, data = volume_constraint(value, cells, subspace), np.zeros_like(self.missed)
        finer.set(data, None, 1.0)
        mask = _fixed_by(finer, self._fine)
        self.fixed |= mask
        missed = degrees.surplus(data)
        missed[np.abs(missed) <= _ROUNDING * extent(subspace.mesh.comm, np.abs(data))[1]] = 0
        self.missed[mask] = missed[mask]

    def homogeneous(self) -> list[fem.DirichletBC]:
        """Return conditions that put zero at the fixed entries."""
        conditions = []
        for part in scalar_parts(self._fine):
            own = np.zeros_like(self.fixed)
            own[part.dofmap.list] = True
            dofs = np.flatnonzero(own & self.fixed).astype(np.int32)
            conditions.append(fem.dirichletbc(PETSc.ScalarType(0), dofs, part))
        return conditions
