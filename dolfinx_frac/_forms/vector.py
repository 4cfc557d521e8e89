"""Assembles linear and scalar forms, and lifts Dirichlet data."""

from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem

from dolfinx_frac._cells.versions import ghosted_vector, lift
from dolfinx_frac._forms.constraints import as_conditions, conditions_on, constrained_dofs
from dolfinx_frac._forms.form import NonlocalForm, Term, as_form, is_blocked
from dolfinx_frac._forms.gradient import coefficient_gradient
from dolfinx_frac._runtime.collective import anywhere, extent

_NEGLIGIBLE = 1e-7  # of a function's largest value: what rounding leaves on a boundary


def _nonzero(term: Term, *functions: np.ndarray) -> np.ndarray:
    """Return a mask of the local dofs where any of these owned values is not zero."""
    space = term.source.space
    mask = np.zeros(len(space.global_dofs), bool)
    for size in map(np.abs, functions):
        mask[: space.owned] |= size > _NEGLIGIBLE * extent(space.comm, size)[1]
    return mask


def _product(
    term: Term, u: np.ndarray, bcs: list[fem.DirichletBC], nonzero: np.ndarray
) -> np.ndarray:
    """Return the scaled matrix times u at the owned dofs; rows that ``bcs`` fix are arbitrary."""
    scale = term.scale()
    operator = term.source.operator(constrained_dofs(term.source.space, bcs), nonzero)
    x, y = operator.mass.createVecs()
    x.array[:] = np.where(operator.rigid[: len(u)], 0.0, u)
    y.set(0.0)
    operator.add_product(x, y, scale)
    result = y.array.copy()
    x.destroy()
    y.destroy()
    return result


def _owned(term: Term, function: fem.Function) -> np.ndarray:
    return function.x.array[: term.source.space.owned]


def add_linear_form(b: PETSc.Vec, form: NonlocalForm, bcs: list[fem.DirichletBC]) -> None:
    """Add a linear form to a ghosted vector, sparing the work for rows that ``bcs`` fix."""
    if form._compiled is not None:
        dolfinx.fem.petsc.assemble_vector(b, form._compiled)
    for term in form._terms:
        u = _owned(term, term.u)
        if term.coefficient is None:
            b.array[:] += _product(term, u, bcs, _nonzero(term, u))
        else:
            gradient = coefficient_gradient(term, _nonzero(term, u, _owned(term, term.v)))
            with b.localForm() as local:
                local.array[:] += gradient


def fields_of(vector: PETSc.Vec) -> list[PETSc.Vec]:
    """Return the parts of a nest, or the vector itself."""
    if not isinstance(vector, PETSc.Vec):
        raise TypeError(
            f"Vectors must be PETSc.Vec, not {type(vector).__name__}. For a fem.Function f, "
            "pass f.x.petsc_vec."
        )
    return list(vector.getNestSubVecs()) if vector.getType() == "nest" else [vector]


def create_vector(spaces: list[Any], nested: bool) -> PETSc.Vec:
    """Return a ghosted zero vector for one space, or a nest of them."""
    parts = [ghosted_vector(space) for space in spaces]
    return PETSc.Vec().createNest(parts, comm=parts[0].comm) if nested else parts[0]


def assemble_vector(b: Any, L: Any = None) -> PETSc.Vec:
    """Assemble a linear form: ``assemble_vector(L)``, or ``assemble_vector(b, L)`` to add to b.

    A list of forms gives a nest. As in DOLFINx, the caller then sums the ghost entries with
    ``b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)``. Collective.
    """
    if L is None:
        b, L = None, b
    forms = [as_form(form, 1, "L") for form in (L if is_blocked(L) else [L])]
    if b is None:
        b = create_vector([form._spaces[0] for form in forms], is_blocked(L))
    for part, form in zip(fields_of(b), forms, strict=True):
        add_linear_form(part, form, [])
    return b


def assemble_scalar(M: Any) -> float:
    """Return this rank's share of a scalar form; the caller sums them, as in DOLFINx.

    Collective.
    """
    form = as_form(M, 0, "M")
    value = 0.0 if form._compiled is None else fem.assemble_scalar(form._compiled)
    for term in form._terms:
        u, v = _owned(term, term.u), _owned(term, term.v)
        value += v @ _product(term, u, [], _nonzero(term, u, v))
    return float(value)


def apply_lifting(b: PETSc.Vec, a: Any, bcs: Any, x0: Any = None, alpha: float = 1.0) -> None:
    """Subtract ``alpha * Σ_j A_j (g_j - x0_j)`` from b, where g_j is Dirichlet data. Collective.

    The caller then sums the ghost entries and sets the constrained ones, as in DOLFINx.

    Args:
        b: A ghosted vector, or a nest of them.
        a: A list of bilinear forms A_j; for a nest, one such list for each of its parts.
        bcs: For each A_j, the list of conditions on its trial space.
        x0: For each A_j, a ghosted vector; by default zero.
        alpha: The factor above.
    """
    parts = fields_of(b)
    rows = a if b.getType() == "nest" else [a]
    if not (is_blocked(a) and all(map(is_blocked, rows)) and all(map(is_blocked, bcs))):
        raise TypeError("a must be a list of forms and bcs a list of lists: [a], [bcs].")
    shifts = fields_of(x0) if isinstance(x0, PETSc.Vec) else x0 or [None] * len(bcs)
    for part, row in zip(parts, rows, strict=True):
        for form, conditions, shift in zip(row, bcs, shifts, strict=True):
            if form is not None:
                _lift(part, as_form(form, 2, "a"), as_conditions(conditions), shift, alpha)


def _lift(
    b: PETSc.Vec, form: NonlocalForm, bcs: list[fem.DirichletBC], x0: PETSc.Vec | None, alpha: float
) -> None:
    bcs = conditions_on(form._spaces[1], bcs)
    if form._compiled is not None:
        lift(b, form._compiled, bcs, x0, alpha)
    for term in form._terms:
        space = term.source.space
        data = np.zeros(space.owned)
        for bc in bcs:
            bc.set(data, None if x0 is None else x0.array_r, 1.0)
        if anywhere(space.comm, data.any()):
            b.array[:] -= alpha * _product(term, data, bcs, _nonzero(term, data))
