"""Derivatives of forms, with respect to an unknown or to a coefficient of the kernel."""

from typing import Any

import ufl
from dolfinx import fem

from dolfinx_frac._forms.form import NonlocalForm, Term, as_form, is_blocked, make_form
from dolfinx_frac._forms.gradient import dependent_coefficients


def derivative(form: Any, coefficient: Any, argument: Any = None) -> Any:
    """Return the Gateaux derivative of a form, as ``ufl.derivative`` does.

    Args:
        form: A scalar or a linear form; or a list of linear forms, for a block Jacobian.
        coefficient: A ``fem.Function``, or for a list of forms a list of them. It may be an
            operand of nonlocal terms. For a scalar form it may also be a kernel's ``s`` or
            ``kappa``, or occur in a UFL expression for them; `assemble_vector` of the result is
            then the gradient with respect to all its dofs.
        argument: The direction: by default a new test or trial function. Where ``coefficient``
            is an operand it may be a ``fem.Function``.
    """
    if is_blocked(form):
        if not is_blocked(coefficient) or argument is not None:
            raise TypeError("A list of forms needs a list of Functions, and takes no argument.")
        rows = [[_differentiate(f, u, None) for u in coefficient] for f in form]
        return [[f if f._terms or f._local is not None else None for f in row] for row in rows]
    result = _differentiate(form, coefficient, argument)
    kernels = [term.source.kernel for term in as_form(form)._terms]
    hidden = any(_is_opaque(c) for k in kernels for c in (k.s, k.kappa))
    if hidden and not result._terms and result._local is None:
        raise ValueError(
            "The form does not depend on this Function. To differentiate with respect to s or "
            "kappa, give the kernel that Function or a UFL expression in it, not a callable."
        )
    return result


def _is_opaque(value: Any) -> bool:
    """Tell a user's callable, which may read any Function, from other coefficients."""
    return callable(value) and not isinstance(value, ufl.core.expr.Expr | type)


def _differentiate(form: Any, coefficient: Any, argument: Any) -> NonlocalForm:
    form = as_form(form)
    if not isinstance(coefficient, fem.Function):
        raise TypeError(
            f"The coefficient must be a fem.Function, not {type(coefficient).__name__}."
        )
    rank, space = len(form._spaces), coefficient.function_space
    if rank == 2:
        raise NotImplementedError("Only scalar and linear forms can be differentiated.")
    direction = ufl.Argument(space, rank) if argument is None else argument
    free = isinstance(direction, ufl.Argument)
    if not (free or isinstance(direction, fem.Function)) or direction.ufl_function_space() != space:
        raise ValueError("The direction must be an argument or a Function of the same space.")
    if free and direction.number() != rank:
        raise ValueError(f"The direction must be a {('test', 'trial')[rank]} function.")
    local = None
    if form._local is not None:
        local = ufl.algorithms.expand_derivatives(
            ufl.derivative(form._local, coefficient, direction)
        )
    terms = [new for term in form._terms for new in _term_derivative(term, coefficient, direction)]
    return make_form(tuple(terms), local, form._spaces + [space] * free)


def _term_derivative(term: Term, coefficient: fem.Function, direction: Any) -> list[Term]:
    scalar, free = not term.spaces(), isinstance(direction, ufl.Argument)
    in_kernel = dependent_coefficients(term.source.kernel, coefficient)
    operands = [(a, b) for a, b in ((term.u, term.v), (term.v, term.u)) if a is coefficient]
    if (in_kernel and not (scalar and free)) or (term.coefficient is not None and operands):
        raise NotImplementedError(
            "With respect to s or kappa, only the first derivative of a scalar form A(u, p) is "
            "supported, in the direction of a test function. If the kernel depends on the unknown, "
            "lag it, or give NonlinearProblem an approximate J."
        )
    if operands and not scalar and free and coefficient.function_space != term.spaces()[0]:
        raise NotImplementedError("In a block form, nonlocal terms must be on the diagonal.")
    terms = [term._replace(coefficient=coefficient)] if in_kernel else []
    for _, other in operands:
        u, v = (other, direction) if scalar else (direction, other)
        terms.append(term._replace(u=u, v=v))
    return terms
