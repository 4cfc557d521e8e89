"""Moves Dirichlet data to the right-hand side."""

from collections.abc import Sequence
from typing import Unpack

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_frac._forms.blocks import Bilinear, BlockForm, bilinear_blocks, is_blocked
from dolfinx_frac._forms.constraints import (
    as_conditions,
    conditions_on,
    constrained_axis,
    dirichlet_data,
)
from dolfinx_frac._forms.exterior_data import (
    Extension,
    extension_of,
    exterior_conditions,
    require_exterior,
    unmatched_data,
)
from dolfinx_frac._forms.fields import local_arrays
from dolfinx_frac._forms.posedness import warn_of_fading_data
from dolfinx_frac._forms.products import Product, add_to_fields
from dolfinx_frac._forms.reuse import Request
from dolfinx_frac._forms.scalars import present_value
from dolfinx_frac._forms.split import (
    CompilerOptions,
    Form,
    SplitForm,
    compiler_for,
    has_parts,
)
from dolfinx_frac._forms.terms import Term
from dolfinx_frac._operator.operator import Operator
from dolfinx_frac._runtime.collective import anywhere, warn
from dolfinx_frac._runtime.interrupts import interrupts_held

_UNEXTENDED = (
    "assemble_vector took a Function u_n of this space to be zero off the mesh, and this lifting "
    "does not change that. If b has a term c A(u_n, v) in which u_n should have the exterior data, "
    "first call apply_lifting(b, [c * A], [bcs], x0=[u_n.x.petsc_vec], alpha=-1); or use "
    "LinearProblem, which does so."
)


@interrupts_held()
def apply_lifting(
    b: PETSc.Vec,
    a: Bilinear | Sequence[Form | None],
    bcs: Sequence[Sequence[fem.DirichletBC]] | None,
    x0: PETSc.Vec | Sequence[PETSc.Vec] | None = None,
    alpha: complex = 1.0,
    constants: None = None,
    coeffs: None = None,
    **options: Unpack[CompilerOptions],
) -> None:
    """Subtract ``alpha * Σ_j A_j (g_j - x0_j)`` from b, where g_j is Dirichlet data. Collective.

    With an `exterior_condition`, g_j goes on off the mesh, where x0_j is zero. The caller then sums
    the ghost entries and sets the constrained ones, as in DOLFINx.

    Args:
        b: A ghosted vector, a nest of them, or a monolithic vector as DOLFINx makes it.
        a: A list of bilinear forms A_j. For several fields, one such list for each, or one form on
            a ``ufl.MixedFunctionSpace``.
        bcs: For each A_j, the list of conditions on its trial space.
        x0: For each A_j, a ghosted vector; or one vector like b. By default zero.
        alpha: The factor above.
        constants, coeffs, options: As in `assemble_vector`.
    """
    compiler = compiler_for(options, constants, coeffs)
    if not (is_blocked(a) or has_parts(a)) or not all(map(is_blocked, bcs or ())):
        raise TypeError("a must be a list of forms and bcs a list of lists: [a], [bcs].")
    blocks = bilinear_blocks([a] if is_blocked(a) and not any(map(is_blocked, a)) else a, compiler)
    conditions = [as_conditions(given) for given in bcs or [()] * len(blocks.columns)]
    if len(conditions) != len(blocks.columns):
        raise ValueError(f"bcs must have {len(blocks.columns)} lists, one for each trial space.")
    for column, own in enumerate(conditions):
        _read_exterior_data([row[column] for row in blocks.forms], own, bool(x0))
    operators = _lift(b, blocks, conditions, x0 or None, present_value(alpha, "alpha"))
    for form, (column, own) in operators.items():
        warn_of_fading_data(form, own, conditions[column])


def _read_exterior_data(
    forms: list[SplitForm | None], bcs: list[fem.DirichletBC], shifted: bool
) -> None:
    """Check and refresh the exterior conditions of one trial space. Collective."""
    terms = [term for form in forms if form for term in form.terms]
    for condition in exterior_conditions(bcs):
        condition.refresh()
        if any(condition.component_of(t.by_number()[1].embedding) is not None for t in terms):
            require_exterior(condition, terms)
            forgotten, condition.unextended = condition.unextended and not shifted, False
            warn(condition.space.mesh.comm, _UNEXTENDED if forgotten else None)


def lift(
    b: PETSc.Vec,
    blocks: BlockForm,
    bcs: list[fem.DirichletBC],
    x0: PETSc.Vec | None = None,
    alpha: complex = 1.0,
) -> None:
    """Do what `apply_lifting` does, given all the conditions in one list. Collective."""
    _lift(b, blocks, [bcs] * len(blocks.columns), x0, alpha)


def _lift(
    b: PETSc.Vec,
    blocks: BlockForm,
    conditions: list[list[fem.DirichletBC]],
    x0: PETSc.Vec | Sequence[PETSc.Vec] | None,
    alpha: complex,
) -> dict[SplitForm, tuple[int, list[Operator]]]:
    """Lift; for each form whose nonlocal terms had data, return its column and its operators."""
    forms = [(i, j, f) for i, row in enumerate(blocks.forms) for j, f in enumerate(row) if f]
    ghosts = any(form.compiled for _, _, form in forms)
    shifts: Sequence[np.ndarray | None] = [None] * len(conditions)
    if x0 is not None:
        with local_arrays(x0, blocks.columns, "x0", ghosts=ghosts, write=False) as arrays:
            shifts = arrays
    products, lifted = [], []
    with local_arrays(b, blocks.rows, "b", ghosts=ghosts, write=True) as arrays:
        for i, j, form in forms:
            bcs, shift = conditions_on(form.spaces[1], conditions[j]), shifts[j]
            if form.compiled is not None and bcs:
                given = [] if shift is None else [shift]
                fem.apply_lifting(arrays[i], [form.compiled], [bcs], given, alpha)
            if not form.terms:
                continue
            data, nonzero = dirichlet_data(form.spaces[1], bcs, shift)
            exterior = exterior_conditions(bcs)
            if exterior or anywhere(form.spaces[1].mesh.comm, data.any()):
                free = constrained_axis(form.spaces[0], sum(conditions, [])).free
                unmatched = unmatched_data(form.spaces[1], bcs) if exterior else nonzero
                for term in form.terms:
                    extension = extension_of(term, bcs, -alpha * term.scale())
                    mask = unmatched if extension else nonzero
                    products.append(_product(term, -alpha * data, mask, free, i, extension))
                lifted.append((j, form))
        operators = iter(add_to_fields(products, arrays))
    return {form: (j, [next(operators) for _ in form.terms]) for j, form in lifted}


def _product(
    term: Term,
    data: np.ndarray,
    nonzero: np.ndarray,
    free: np.ndarray,
    field: int,
    extension: Extension | None,
) -> Product:
    test, trial = (operand.embedding for operand in term.by_number())
    request = Request(
        term.source, test.host, test.reach(free), trial.reach(nonzero), None, term.transposed
    )
    values = term.scale() * trial.to_host(data)
    return Product(request, values, test, field, extension is not None, extension)
