"""Derivatives of forms and of lists of them, by unknowns or by coefficients of the kernel."""

import math
from collections.abc import Sequence

from petsc4py import PETSc

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_frac._forms.blocks import is_blocked
from dolfinx_frac._forms.dependence import callables
from dolfinx_frac._forms.form import NonlocalForm, form_of
from dolfinx_frac._forms.integral import NonlocalIntegral
from dolfinx_frac._forms.split import is_zero

type Derivative = NonlocalForm | list[list[NonlocalForm | None]]


def derivative(
    form: ufl.Form | Sequence[ufl.Form],
    coefficient: fem.Function | Sequence[fem.Function],
    argument: Expr | Sequence[Expr] | None = None,
) -> Derivative:
    """Return the Gateaux derivative of a form, as ``ufl.derivative`` does. Collective.

    Args:
        form: A form; or a list of linear forms, for a block Jacobian.
        coefficient: A ``fem.Function``, or a list with one for each field. It may occur in the
            operands of nonlocal terms. For a scalar form it may also be a kernel's ``s`` or
            ``kappa``, or occur in a UFL expression for them; `assemble_vector` of the result is
            then the gradient with respect to all its dofs.
        argument: The direction, or a list of them: by default new test or trial functions, which
            for one form and several fields are those of a ``ufl.MixedFunctionSpace``.
    """
    return _derivative(form, coefficient, argument, True)


def jacobian(
    F: ufl.Form | Sequence[ufl.Form], u: fem.Function | Sequence[fem.Function]
) -> Derivative:
    """Return the matrix of Newton's method, in which the kernels' callables are held fixed."""
    return _derivative(F, u, None, False)


def _derivative(
    form: ufl.Form | Sequence[ufl.Form],
    coefficient: fem.Function | Sequence[fem.Function],
    argument: Expr | Sequence[Expr] | None,
    probe: bool,
) -> Derivative:
    functions = list(coefficient) if is_blocked(coefficient) else [coefficient]
    directions = list(argument) if is_blocked(argument) else [argument] * len(functions)
    for function in functions:
        if not isinstance(function, fem.Function):
            raise TypeError(
                f"The coefficient must be a fem.Function, not {type(function).__name__}."
            )
    if is_blocked(form) and not is_blocked(coefficient):
        raise TypeError("A list of forms needs a list of Functions.")
    if argument is not None and (
        is_blocked(argument) != is_blocked(coefficient) or len(directions) != len(functions)
    ):
        raise TypeError("There must be one direction for each Function, in a list if they are.")
    pairs = list(zip(functions, directions, strict=True))
    if is_blocked(form):
        table = [[_integrals(f, u, _direction(f, u, du), probe) for u, du in pairs] for f in form]
        return [[form_of(block) if block else None for block in row] for row in table]
    parts = range(len(pairs)) if is_blocked(coefficient) else [None]
    pairs = [(u, _direction(form, u, du, k)) for k, (u, du) in zip(parts, pairs, strict=True)]
    integrals = [integral for u, du in pairs for integral in _integrals(form, u, du, probe)]
    return form_of(integrals) if integrals else _zero(form, pairs[0][1], probe)


def _direction(
    form: ufl.Form, function: fem.Function, given: Expr | None, part: int | None = None
) -> Expr:
    """Return the direction that was given, having checked it, or else a new argument."""
    if not (isinstance(form, ufl.Form | ufl.ZeroBaseForm) or is_zero(form)):
        raise TypeError(f"Only a UFL form can be differentiated, not {type(form).__name__}.")
    rank = 0 if is_zero(form) else len({argument.number() for argument in form.arguments()})
    direction = ufl.Argument(function.function_space, rank, part) if given is None else given
    if not isinstance(direction, Expr) or (
        isinstance(direction, ufl.Argument | fem.Function)
        and direction.ufl_function_space() != function.function_space
    ):
        raise ValueError("The direction must be an argument or a Function of the same space.")
    if isinstance(direction, ufl.Argument) and not is_zero(form):
        if rank > 1:
            raise NotImplementedError("A bilinear form has a derivative only along a Function.")
        if direction.number() != rank:
            raise ValueError(f"The direction must be a {('test', 'trial')[rank]} function.")
    return direction


def _integrals(
    form: ufl.Form, function: fem.Function, direction: Expr, probe: bool
) -> list[ufl.Integral]:
    """Return those of the derivative that are not zero."""
    results = []
    for integral in form.integrals() if isinstance(form, ufl.Form) else ():
        change = ufl.derivative(integral.integrand(), function, direction)
        if isinstance(integral, NonlocalIntegral):
            result = integral.differentiated(change, probe)
            results += [result] if result.terms else []
        else:
            results.append(integral.reconstruct(change))
    return list(ufl.algorithms.expand_derivatives(ufl.Form(results)).integrals())


def _zero(form: ufl.Form, direction: Expr, probe: bool) -> NonlocalForm:
    """Return a derivative that vanishes, in a shape that keeps its arguments."""
    if not isinstance(form, ufl.Form) or is_zero(form):
        return form_of([])
    kernels = [i.source.kernel for i in form.integrals() if isinstance(i, NonlocalIntegral)]
    if probe and any(map(callables, kernels)):
        raise ValueError(
            "The form does not depend on this Function. To differentiate with respect to s or "
            "kappa, give the kernel that Function or a UFL expression in it, not a callable."
        )
    arguments = {
        a.number(): a for a in (*form.arguments(), direction) if isinstance(a, ufl.Argument)
    }
    scalars = {k: a[(0,) * len(a.ufl_shape)] if a.ufl_shape else a for k, a in arguments.items()}
    domain = form.integrals()[0].ufl_domain()
    product = math.prod(a if k else ufl.conj(a) for k, a in scalars.items())
    return form_of(
        (fem.Constant(domain, PETSc.ScalarType(0)) * product * ufl.dx(domain)).integrals()
    )
