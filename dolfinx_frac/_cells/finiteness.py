"""Refuses functions whose energy is infinite."""

from collections.abc import Sequence

import numpy as np

from dolfinx_frac._cells.jumps import jumps_across
from dolfinx_frac._cells.model import Model
from dolfinx_frac._cells.simplices import facets_of
from dolfinx_frac._runtime.collective import anywhere


def require_finite_energy(
    model: Model, nonzero: np.ndarray, operands: Sequence[np.ndarray] | None = None
) -> None:
    """Raise unless the operator can be applied to some functions. Collective.

    Args:
        nonzero: A mask of the local dofs where they may differ from zero.
        operands: Their values at the owned dofs; None if they can be any, as for a matrix.
    """
    if anywhere(model.space.comm, np.any(model.must_vanish & nonzero)):
        raise ValueError(
            "The energy is infinite: at a dof on the mesh's boundary where s + s_exterior >= 1, u "
            "is free or differs from its value off the mesh, which is 0 by default. Add a "
            "Dirichlet condition u = 0 on the boundary facets; for nonzero data, let "
            "exterior_condition(value, V) be the only condition there. The energy A(u, u) of such "
            "data is not available: integrate over the mesh alone, with no exterior."
        )
    if model.jumps and model.jumps.where and _can_jump(model, nonzero, operands):
        raise ValueError(
            "The energy is infinite: the mesh has duplicate vertices, or a crack, across which u "
            f"can jump, and that needs s(x) + s(y) < 1. But {model.jumps.where}. Merge the "
            "vertices (in Gmsh, with occ.fragment or mesh.removeDuplicateNodes), give the crack a "
            "width, or use an order below 1/2 there."
        )


def _can_jump(model: Model, nonzero: np.ndarray, operands: Sequence[np.ndarray] | None) -> bool:
    assert model.jumps is not None
    space, facets = model.space, model.jumps.divergent
    if operands is None:
        cells, local = facets_of(facets)
        on_facets = space.element.on_facets()[local[:, -1]]
        return anywhere(space.comm, np.any(nonzero[space.cell_dofs[cells]] & on_facets))
    parts = [space.with_ghosts(part) for values in operands for part in (values.real, values.imag)]
    return any([jumps_across(space, model.vertices, facets, part) for part in parts])
