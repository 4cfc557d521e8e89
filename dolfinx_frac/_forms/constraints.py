"""Dirichlet conditions: on volumes, and as the dofs and the data of one space."""

import weakref
from collections.abc import Callable, Iterable

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_frac._cells.versions import compiled_space, condition_values
from dolfinx_frac._forms.embedding import marked, sizes
from dolfinx_frac._forms.scalars import is_constant, present_value, require_scalar_type
from dolfinx_frac._forms.shell import Axis
from dolfinx_frac._runtime.callables import one_per_point
from dolfinx_frac._runtime.collective import extent, together

NEGLIGIBLE = 1e-7  # of a function's largest value: what rounding leaves on a boundary

type Value = complex | fem.Constant | fem.Function | Callable[[np.ndarray], ArrayLike]

# The value and the cells of each volume constraint, which its dofs don't tell.
VOLUMES: weakref.WeakKeyDictionary[fem.DirichletBC, tuple[Value, np.ndarray]]
VOLUMES = weakref.WeakKeyDictionary()


def volume_constraint(value: Value, cells: ArrayLike, V: fem.FunctionSpace) -> fem.DirichletBC:
    """Fix the unknown on the closure of some cells. Collective.

    Args:
        value: A number, a ``fem.Constant`` or a ``fem.Function`` of ``V``, whose later changes
            are followed; or a callable of ``x``, which is interpolated once. For a subspace, the
            Function is one of the collapsed space.
        cells: Local indices of the cells, as an array or a list. A rank may give none, and need
            not list its ghosts.
        V: The unknown's space, or a subspace of it.

    Returns:
        An ordinary ``DirichletBC`` that all ranks agree on.
    """
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"Expected a dolfinx.fem.FunctionSpace, not {type(V).__name__}.")
    dofs = cell_dofs(V)
    with together(V.mesh.comm):
        cells = np.asarray(cells)
        if cells.size and cells.dtype.kind not in "iu":
            raise TypeError(
                f"cells must be integer cell indices, not {cells.dtype}. For a mask, pass "
                "np.flatnonzero(mask); for cell tags, tags.find(value)."
            )
        if cells.size and not 0 <= cells.min() <= cells.max() < len(dofs):
            raise ValueError(
                f"cells must be local cell indices from 0 to {len(dofs) - 1}, but they range from "
                f"{cells.min()} to {cells.max()}."
            )
        check_value(value, V)
    cells = cells.astype(np.intp)
    condition = condition_on(dofs[cells].ravel(), value, V)
    VOLUMES[condition] = value, cells
    return condition


def condition_on(listed: np.ndarray, value: Value, V: fem.FunctionSpace) -> fem.DirichletBC:
    """Fix the entries that any rank lists. Collective."""
    dofs, whole = cell_dofs(V), not len(V.component())
    fixed = np.flatnonzero(marked(V.dofmap.index_map, V.dofmap.index_map_bs, listed))
    fixed, block = fixed.astype(np.int32), V.dofmap.bs
    if isinstance(value, fem.Constant):
        return fem.dirichletbc(value, fixed[::block] // block, V)
    if not isinstance(value, fem.Function):
        if is_constant(value) and not V.value_shape and V.element.interpolation_ident:
            return fem.dirichletbc(PETSc.ScalarType(present_value(value, "value")), fixed, V)
        value = _interpolated(value, V if whole else V.collapse()[0])
    if whole:
        return fem.dirichletbc(value, fixed[::block] // block)
    partner = np.zeros(dofs.max(initial=0) + 1, np.int32)
    partner[dofs] = cell_dofs(value.function_space)
    return fem.dirichletbc(value, [fixed, partner[fixed]], V)


def cell_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """Return the entries of a vector that belong to each cell, owned or not."""
    nodes, block = space.dofmap.list, space.dofmap.bs
    return (block * nodes[:, :, None] + np.arange(block)).reshape(-1, block * nodes.shape[1])


def check_value(value: Value, space: fem.FunctionSpace) -> None:
    """Raise unless a condition on this space can take the value."""
    if isinstance(value, fem.Function):
        own = value.function_space
        collapsed = own.ufl_element() == space.ufl_element() and not len(own.component())
        fits = collapsed if len(space.component()) else own == space
        if own.mesh._cpp_object is not space.mesh._cpp_object or not fits:
            raise ValueError(
                "value is a Function of another space or mesh; interpolate it into V, or for a "
                "subspace into V.collapse()[0]."
            )
        require_scalar_type(value.x.array.dtype, "value")
    elif space.ufl_element().is_mixed:
        raise TypeError("For a mixed space, value must be a Function; or constrain each V.sub(i).")
    elif isinstance(value, fem.Constant):
        if value.ufl_shape != space.value_shape:
            raise ValueError(f"value has the shape {value.ufl_shape}, not {space.value_shape}.")
        if value.ufl_shape and len(space.component()):
            raise TypeError("For a vector subspace, value must be a number, Function or callable.")
        require_scalar_type(value.value.dtype, "value")
    elif isinstance(value, ufl.core.expr.Expr) or not (is_constant(value) or callable(value)):
        raise TypeError(
            "value must be a number, a fem.Constant, a fem.Function or a callable of x, not "
            f"{type(value).__name__}. Interpolate a UFL expression into a Function of V."
        )
    elif is_constant(value):
        present_value(value, "value")


def values_at(value: Value, size: int, x: np.ndarray) -> np.ndarray:
    """Return a number or a callable with this many components at points (3, n), checked."""
    values = np.asarray(value(x) if callable(value) else value)
    if np.iscomplexobj(values) and values.imag.any():
        require_scalar_type(np.complex128, "value")
    if size == 1:
        real = one_per_point(values.real, x.shape[1], "value")
        return real + 1j * values.imag.ravel() if np.any(values.imag) else real.copy()
    if values.shape not in ((), (size, x.shape[1])):
        raise ValueError(f"value gave shape {values.shape}, not {(size, x.shape[1])}.")
    return np.broadcast_to(values if values.imag.any() else values.real, (size, x.shape[1])).copy()


def _interpolated(value: Value, space: fem.FunctionSpace) -> fem.Function:
    """Interpolate a number or a callable. Collective."""
    function, size = fem.Function(space), int(np.prod(space.value_shape))
    with together(space.mesh.comm):
        function.interpolate(lambda x: values_at(value, size, x))
    function.x.scatter_forward()
    return function


def as_conditions(bcs: Iterable[fem.DirichletBC] | None) -> list[fem.DirichletBC]:
    """Return the conditions as a list."""
    conditions = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or ())
    if not all(isinstance(bc, fem.DirichletBC) for bc in conditions):
        raise TypeError("bcs must be a list of fem.DirichletBC, such as volume_constraint returns.")
    for bc in conditions:
        require_scalar_type(condition_values(bc).dtype, "A Dirichlet condition")
    return conditions


def conditions_on(space: fem.FunctionSpace, bcs: list[fem.DirichletBC]) -> list[fem.DirichletBC]:
    """Return those of the conditions that are on this space or its subspaces."""
    target = compiled_space(space)
    return [bc for bc in bcs if target.contains(compiled_space(bc.function_space))]


def constrained_axis(space: fem.FunctionSpace, bcs: list[fem.DirichletBC]) -> Axis:
    """Return a space with the owned dofs that the conditions fix. Collective."""
    lists = [bc.dof_indices()[0] for bc in conditions_on(space, bcs)]
    listed, owned = np.concatenate([np.zeros(0, np.int32), *lists]), sizes(space)[0]
    fixed = np.flatnonzero(
        marked(space.dofmap.index_map, space.dofmap.index_map_bs, listed)[:owned]
    )
    with together(space.mesh.comm):
        if len(fixed) > len(np.unique(listed[listed < owned])):
            raise ValueError(
                "A Dirichlet condition lists a ghost dof that its owner does not list, so the "
                "ranks disagree. Use volume_constraint, or fem.locate_dofs_topological."
            )
    return Axis(space, fixed)


def dirichlet_data(
    space: fem.FunctionSpace, bcs: list[fem.DirichletBC], x0: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return g - x0 at the owned dofs, zero at the free ones. Collective.

    Also return a mask of the dofs where that is more than rounding has left of a zero.
    """
    data, size = (np.zeros(sizes(space)[0], dtype) for dtype in (PETSc.ScalarType, float))
    shift = None if x0 is None else np.ascontiguousarray(x0[: len(data)])
    least = 0.0 if shift is None else extent(space.mesh.comm, np.abs(shift))[1]
    for bc in conditions_on(space, bcs):
        bc.set(data, shift, 1.0)
        dofs = bc.dof_indices()[0]
        owned = dofs[dofs < len(size)]  # DOLFINx 0.9 miscounts those of a blocked space
        size[owned] = max(least, extent(space.mesh.comm, np.abs(condition_values(bc)))[1])
    return data, np.abs(data) > NEGLIGIBLE * size
