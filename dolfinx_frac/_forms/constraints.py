"""Dirichlet conditions: on volumes, as masks, and whether they make sense for the kernel."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_frac._cells.coefficients import number
from dolfinx_frac._cells.space import Space, check_space, outward_normals
from dolfinx_frac._cells.versions import compiled_space
from dolfinx_frac._runtime.callables import one_per_point
from dolfinx_frac._runtime.collective import anywhere, together, warn


def volume_constraint(value: Any, cells: Any, V: fem.FunctionSpace) -> fem.DirichletBC:
    """Fix the unknown on the closure of some cells. Collective.

    Args:
        value: A number, a ``fem.Constant`` or a ``fem.Function`` of ``V``, whose later changes
            are followed; or a callable of ``x``, which is interpolated once.
        cells: Local indices of the cells, as an array or a list. A rank may give none, and need
            not list its ghosts.
        V: The P1 space.

    Returns:
        An ordinary ``DirichletBC`` that all ranks agree on.
    """
    check_space(V)
    space = Space(V)
    with together(space.comm):
        cells, count = np.asarray(cells), len(V.dofmap.list)
        if cells.size and cells.dtype.kind not in "iu":
            raise TypeError(
                f"cells must be integer cell indices, not {cells.dtype}. For a mask, pass "
                "np.flatnonzero(mask); for cell tags, tags.find(value)."
            )
        if cells.size and not 0 <= cells.min() <= cells.max() < count:
            raise ValueError(
                f"cells must be local cell indices from 0 to {count - 1}, but they range from "
                f"{cells.min()} to {cells.max()}."
            )
        value = _constraint_value(value, V)
    dofs = np.flatnonzero(space.marked(V.dofmap.list[cells.astype(np.intp)].ravel()))
    if isinstance(value, np.ndarray):
        values, value = value, fem.Function(V)
        value.x.array[:] = values
    if isinstance(value, fem.Function):
        return fem.dirichletbc(value, dofs.astype(np.int32))
    return fem.dirichletbc(value, dofs.astype(np.int32), V)


def _constraint_value(value: Any, space: Any) -> Any:
    """Return a Function, a Constant, a float64 or an array of values at the local dofs."""
    if isinstance(value, fem.Function):
        if value.function_space.mesh is not space.mesh or value.function_space != space:
            raise ValueError("value is a Function of another space or mesh; interpolate it into V.")
        return value
    constant = number(value, "value")
    if isinstance(value, fem.Constant):
        return value
    if not isinstance(value, ufl.core.expr.Expr):
        if constant is not None:
            return np.float64(constant)
        if callable(value):
            x = space.tabulate_dof_coordinates().T
            return one_per_point(value(x), x.shape[1], "value")
    raise TypeError(
        "value must be a number, a fem.Constant, a fem.Function or a callable of x, not "
        f"{type(value).__name__}. Interpolate a UFL expression into a Function of V."
    )


def as_conditions(bcs: Iterable[Any] | None) -> list[fem.DirichletBC]:
    """Return the conditions as a list."""
    conditions = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or ())
    if not all(isinstance(bc, fem.DirichletBC) for bc in conditions):
        raise TypeError("bcs must be a list of fem.DirichletBC, such as volume_constraint returns.")
    return conditions


def conditions_on(function_space: Any, bcs: list[fem.DirichletBC]) -> list[fem.DirichletBC]:
    """Return those of the conditions that are on this space."""
    target = compiled_space(function_space)
    return [bc for bc in bcs if target.contains(compiled_space(bc.function_space))]


def constrained_dofs(space: Space, bcs: list[fem.DirichletBC]) -> np.ndarray:
    """Return a mask of the local dofs that the conditions fix. Collective."""
    lists = [bc.dof_indices()[0] for bc in conditions_on(space.function_space, bcs)]
    listed = np.concatenate([np.zeros(0, np.int32), *lists])
    constrained = space.marked(listed)
    with together(space.comm):
        if constrained[: space.owned].sum() > len(np.unique(listed[listed < space.owned])):
            raise ValueError(
                "A Dirichlet condition lists a ghost dof that its owner does not list, so the "
                "ranks disagree. Use volume_constraint, or fem.locate_dofs_topological."
            )
    return constrained


def warn_of_point_conditions(space: Space, constrained: np.ndarray, order: np.ndarray) -> None:
    """Warn of dofs that are fixed outside any fixed cell, where functions have no trace."""
    passive = constrained[space.cell_dofs].all(axis=1)
    thin = (constrained & ~space.marked(space.cell_dofs[passive].ravel()))[: space.owned]
    message = (
        "The problem is ill-posed: with s <= 1/2, a condition on the boundary alone has no effect "
        "as the mesh is refined. Fix u on a volume with volume_constraint, or pass "
        "exterior=Exterior()."
    )
    warn(space.comm, message if np.any(order[thin] <= 0.5 + 1e-9) else None)


def warn_of_thin_collar(space: Space, constrained: np.ndarray, horizon: float) -> None:
    """Warn if the mesh ends, behind a fixed cell, less than a horizon from the free region."""
    from scipy.spatial import KDTree

    dim, fixed = space.dim, constrained[space.cell_dofs]
    passive = fixed.all(axis=1)
    rim = np.flatnonzero(fixed.any(axis=1) & ~passive)
    points = np.unique(space.corners(rim)[:, : dim + 1][fixed[rim]], axis=0)
    if not anywhere(space.comm, len(points)):
        return
    interface = np.concatenate(space.comm.allgather(points))
    cells, local = space.boundary()
    cells, local = cells[passive[cells]], local[passive[cells]]
    corners = np.take_along_axis(space.corners(cells), local[:, :, None], axis=1)
    distance, nearest = KDTree(interface).query(corners[:, :dim])
    depth = np.einsum(
        "nvc,nc->nv", corners[:, :dim] - interface[nearest], outward_normals(corners, dim)
    )
    # A facet that looks sideways belongs to a natural boundary, not to the back of the collar.
    thickness = distance[depth > 0.7 * distance].min(initial=np.inf)
    message = (
        f"The constrained collar is about {thickness:.3g} thick, thinner than the horizon "
        f"{horizon:.3g}, so free cells miss part of their neighbourhood. Mesh a thicker collar."
    )
    warn(space.comm, message if thickness < horizon * (1 - 1e-6) else None, -thickness)
