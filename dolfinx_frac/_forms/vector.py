"""Assembles linear and scalar forms."""

from collections.abc import Sequence
from typing import Unpack

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_frac._forms.blocks import Linear, is_blocked, linear_forms
from dolfinx_frac._forms.constraints import constrained_axis
from dolfinx_frac._forms.exterior_data import extension_of, left_to_lifting, refuse_gradient
from dolfinx_frac._forms.fields import create_vector, fields_of, local_arrays
from dolfinx_frac._forms.gradient import coefficient_gradient
from dolfinx_frac._forms.products import Product, add_to_fields, nonzero_dofs, times
from dolfinx_frac._forms.reuse import Request, find_operators
from dolfinx_frac._forms.split import (
    CompilerOptions,
    Form,
    SplitForm,
    compiler_for,
    has_parts,
    is_zero,
    split_form,
)
from dolfinx_frac._forms.terms import Term
from dolfinx_frac._runtime.interrupts import interrupts_held


def _gradient(term: Term) -> np.ndarray:
    refuse_gradient(term)
    u, v = term.u.values(), term.v.values()
    return coefficient_gradient(term, u, v, nonzero_dofs(term.u.embedding.host, u, v))


def add_linear_forms(
    b: PETSc.Vec, forms: Sequence[SplitForm | None], bcs: list[fem.DirichletBC] | None
) -> None:
    """Add each field's form to a ghosted vector. Collective.

    The rows that ``bcs`` fix are spared, and their exterior data extend the known functions. None
    says that the caller has yet to apply the conditions.
    """
    given = {k: form for k, form in enumerate(forms) if form is not None}
    ghosts = any(f.compiled or any(t.varied is not None for t in f.terms) for f in given.values())
    spaces = [form and form.spaces[0] for form in forms]
    with local_arrays(b, spaces, "b", ghosts=ghosts, write=True) as arrays:
        products = []
        for k, form in given.items():
            if form.compiled is not None:
                fem.assemble_vector(arrays[k], form.compiled)
            free = constrained_axis(form.spaces[0], bcs or []).free if form.terms else np.zeros(0)
            for term in form.terms:
                if term.varied is not None:
                    arrays[k] += _gradient(term)
                else:
                    products.append(_product(term, free, k, bcs))
        add_to_fields(products, arrays)


def _product(
    term: Term, free: np.ndarray, field: int, bcs: list[fem.DirichletBC] | None
) -> Product:
    tested, known = term.by_number()
    test, values, scale = tested.embedding, known.values(), term.scale()
    nonzero, extension = nonzero_dofs(test.host, values), extension_of(term, bcs or (), scale)
    continued = left_to_lifting(term) if bcs is None else extension is not None
    request = Request(
        term.source,
        test.host,
        test.reach(free),
        nonzero & (not continued),
        [values],
        term.transposed,
    )
    return Product(request, scale * values, test, field, continued, extension)


@interrupts_held()
def assemble_vector(
    b: PETSc.Vec | Linear = None,
    L: Linear = None,
    constants: None = None,
    coeffs: None = None,
    kind: str | None = None,
    **options: Unpack[CompilerOptions],
) -> PETSc.Vec:
    """Assemble a linear form: ``assemble_vector(L)``, or ``assemble_vector(b, L)`` to add to b.

    As in DOLFINx, the caller then sums the ghost entries with
    ``b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)``. Collective.

    Args:
        b: A ghosted vector, a nest of them, or a monolithic vector as DOLFINx makes it.
        L: A linear form, or a list of them.
        constants, coeffs: DOLFINx's packed data, which are refused.
        kind: Of a new vector for several fields: "nest", the default, or the monolithic "mpi".
        options: ``form_compiler_options``, ``jit_options`` and ``entity_maps``, for local terms.
    """
    if L is None:
        b, L = None, b
    elif isinstance(b, ufl.BaseForm | fem.Form) or is_blocked(b):
        b, L, constants = None, b, L
    forms = linear_forms(L, compiler_for(options, constants, coeffs))
    if kind not in (None, "nest", "mpi"):
        raise ValueError(f"The kind of a vector must be 'nest', 'mpi' or None, not {kind!r}.")
    if b is None:
        spaces = [form.spaces[0] for form in forms if form is not None]
        if len(spaces) < len(forms) or not spaces:
            raise ValueError(
                "L, or a block of it, is zero and names no function space. Use "
                "ufl.ZeroBaseForm((v,)) for it, or pass the vector to add to."
            )
        b = create_vector(spaces, (is_blocked(L) or has_parts(L)) and kind != "mpi")
    elif has_parts(L):
        forms += [None] * (len(fields_of(b)) - len(forms))
    if any(forms):
        add_linear_forms(b, forms, None)
    return b


@interrupts_held()
def assemble_scalar(
    M: Form, constants: None = None, coeffs: None = None, **options: Unpack[CompilerOptions]
) -> complex:
    """Return this rank's share of a scalar form; the caller sums them, as in DOLFINx. Collective.

    It is a float in a real build. The other arguments are those of `assemble_vector`.
    """
    compiler = compiler_for(options, constants, coeffs)
    form = SplitForm([]) if is_zero(M) else split_form(M, 0, compiler, "M")
    value = 0.0 if form.compiled is None else fem.assemble_scalar(form.compiled)
    requests, pairs = [], []
    for term in form.terms:
        if term.direction is not None:
            term.direction.x.scatter_forward()
            value += _gradient(term) @ term.direction.x.array
            continue
        host, u, v = term.u.embedding.host, term.u.values(), term.v.values()
        everywhere = np.ones(len(host.global_dofs), bool)
        requests.append(Request(term.source, host, everywhere, nonzero_dofs(host, u, v), [u, v]))
        pairs.append((term.scale() * u, v))
    for operator, (u, v) in zip(find_operators(requests), pairs, strict=True):
        value += v @ times(operator, u)
    return np.result_type(PETSc.ScalarType, value).type(value).item()
