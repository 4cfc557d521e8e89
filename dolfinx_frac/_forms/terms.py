"""Expands the integrand of a nonlocal integral into constant × operand × operand.

UFL knows nothing of double integrals, so the integrand says by linear operators that have no other
use here which part each function plays. A(u, v) is ``u("+") * conj(v("-"))``. Its derivative by a
Function f of the kernel, in the direction w, has the further factors
``facet_avg(f) * cell_avg(w)``. UFL's algorithms carry these along like any others.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

from petsc4py import PETSc

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.expand_indices import expand_indices
from ufl.algorithms.transformer import strip_variables
from ufl.core.expr import Expr

from dolfinx_frac._forms.embedding import Embedding, choose_host, scalar_subspace, sizes
from dolfinx_frac._forms.scalars import is_constant, present_value, require_scalar_type
from dolfinx_frac._forms.source import Source
from dolfinx_frac._runtime.collective import agreed, together

_ROLES = {
    classes.PositiveRestricted: "u",
    classes.NegativeRestricted: "v",
    classes.FacetAvg: "varied",
    classes.CellAvg: "direction",
}
_NOT_LINEAR = (
    "The operands of a nonlocal form must be linear combinations, with constant factors, of trial "
    "and test functions, Functions and their components; this one has {}. For anything else, such "
    "as u**2, grad(u) or D * u, introduce an auxiliary field w: add an equation such as "
    "(w - u**2) * q * dx to a mixed or block system, and pass w. If the expression is known, "
    "interpolate it into a Function."
)
FIRST_DERIVATIVE_ONLY = (
    "With respect to s or kappa, only the first derivative of a scalar form A(u, p) is supported. "
    "If the kernel depends on the unknown, lag it, or give NonlinearProblem an approximate J."
)


@dataclass(frozen=True, eq=False)
class Operand:
    """One scalar component of a trial function, a test function or a Function."""

    terminal: ufl.Argument | fem.Function
    embedding: Embedding
    conjugated: bool

    def values(self) -> np.ndarray:
        """Return a Function's values at the host's owned dofs. Collective."""
        owned = self.terminal.x.array[: sizes(self.embedding.space)[0]]
        values = self.embedding.to_host(owned.astype(PETSc.ScalarType))
        return values.conj() if self.conjugated else values


@dataclass(frozen=True, eq=False)
class Term:
    """``factor`` times A(u, v), or times its derivative by a Function ``varied`` of the kernel."""

    source: Source
    factor: Expr  # in Constants alone
    u: Operand
    v: Operand
    varied: fem.Function | None = None
    direction: ufl.Argument | fem.Function | None = None

    def scale(self) -> complex:
        """Return the present value of the factor, a float if it is real. Collective."""
        comm = self.source.mesh.comm
        with together(comm):
            value = present_value(self.factor, "A form's scale")
        real, imaginary = (agreed(comm, "A form's scale", x) for x in (value.real, value.imag))
        return complex(real, imaginary) if imaginary else real

    def by_number(self) -> list[Operand]:
        """Return both operands: a test function first, a Function last."""
        return sorted((self.v, self.u), key=lambda operand: _order(operand.terminal)[:2])

    @property
    def transposed(self) -> bool:
        """Whether `by_number` puts u first, so that the rows are those of the transpose."""
        return self.by_number()[0] is self.u

    def arguments(self) -> list[ufl.Argument]:
        """Return the test and the trial function, as far as there are any."""
        terminals = [self.direction, *(operand.terminal for operand in self.by_number())]
        return [t for t in terminals if isinstance(t, ufl.Argument)]


class _Leaf(NamedTuple):
    role: str
    terminal: ufl.Argument | fem.Function
    component: int  # in the flattened value
    conjugated: bool

    @property
    def key(self) -> tuple:
        """What identifies it, and sorts it alike on all ranks."""
        return self.role, _order(self.terminal), self.component, self.conjugated


type _Monomial = tuple[Expr, tuple[_Leaf, ...]]


def _order(terminal: ufl.Argument | fem.Function) -> tuple[int, int, int]:
    if isinstance(terminal, ufl.Argument):
        return 0, terminal.number(), terminal.part() or 0
    return 1, 0, terminal.count()


def expand(integrand: Expr, source: Source) -> list[Term]:
    """Return the terms that add up to an integrand, or raise if there are none. Collective."""
    scalar = expand_indices(strip_variables(ufl.algorithms.expand_derivatives(integrand)))
    sums: dict[tuple, _Monomial] = {}
    for factor, leaves in _monomials(scalar, None):
        leaves = tuple(sorted(leaves, key=lambda leaf: leaf.key))
        key = tuple(leaf.key for leaf in leaves)
        sums[key] = (sums[key][0] + factor if key in sums else factor), leaves
    return [_term(source, *sums[key]) for key in sorted(sums)]


def _monomials(expression: Expr, role: str | None) -> list[_Monomial]:
    """Multiply out a scalar expression that has fixed indices only."""
    operands = expression.ufl_operands
    if isinstance(expression, classes.Zero):
        return []
    if role is None and type(expression) in _ROLES:
        return _monomials(operands[0], _ROLES[type(expression)])
    if is_constant(expression):
        return [(expression, ())]
    if isinstance(expression, classes.Sum):
        return [monomial for operand in operands for monomial in _monomials(operand, role)]
    if isinstance(expression, classes.Product):
        pairs = itertools.product(*(_monomials(operand, role) for operand in operands))
        return [(a * b, left + right) for (a, left), (b, right) in pairs]
    if isinstance(expression, classes.Division) and is_constant(operands[1]):
        return [(a / operands[1], leaves) for a, leaves in _monomials(operands[0], role)]
    if isinstance(expression, classes.Conj):
        return [
            (ufl.conj(a), tuple(leaf._replace(conjugated=not leaf.conjugated) for leaf in leaves))
            for a, leaves in _monomials(operands[0], role)
        ]
    terminal, index = operands if isinstance(expression, classes.Indexed) else (expression, ())
    if role is None or not isinstance(terminal, ufl.Argument | ufl.Coefficient):
        raise TypeError(_NOT_LINEAR.format(expression if role else f"the factor {expression}"))
    component = np.ravel_multi_index([int(i) for i in index], terminal.ufl_shape) if index else 0
    return [(ufl.as_ufl(1), (_Leaf(role, terminal, int(component), False),))]


def _term(source: Source, factor: Expr, leaves: tuple[_Leaf, ...]) -> Term:
    roles = {role: [leaf for leaf in leaves if leaf.role == role] for role in _ROLES.values()}
    for found in (roles["u"], roles["v"]):
        if len(found) != 1:
            product = " * ".join(str(leaf.terminal) for leaf in found)
            raise TypeError(_NOT_LINEAR.format(product or "a constant term"))
    for leaf in leaves:
        _check_terminal(leaf.terminal, source)
    pair = roles["u"] + roles["v"]
    spaces = [leaf.terminal.ufl_function_space() for leaf in pair]
    subspaces = [scalar_subspace(V, leaf.component) for V, leaf in zip(spaces, pair, strict=True)]
    host = choose_host(subspaces[::-1])
    u, v = (
        Operand(leaf.terminal, source.embedding(V, leaf.component, host), leaf.conjugated)
        for V, leaf in zip(spaces, pair, strict=True)
    )
    term = Term(source, factor, u, v)
    numbers = [argument.number() for argument in term.arguments()]
    if len(set(numbers)) < len(numbers):
        raise ValueError("A nonlocal form takes a trial and a test function, not two of one kind.")
    if len(leaves) == 2:
        return term
    if numbers or len(roles["varied"]) != 1 or len(roles["direction"]) != 1:
        raise NotImplementedError(FIRST_DERIVATIVE_ONLY)
    varied, direction = roles["varied"][0].terminal, roles["direction"][0].terminal
    if direction.ufl_function_space() != varied.ufl_function_space():
        raise ValueError("The direction must be an argument or a Function of the same space.")
    return Term(source, factor, u, v, varied, direction)


def mesh_of(terminal: ufl.Argument | ufl.Coefficient) -> dolfinx.mesh.Mesh:
    """Return the mesh of an operand's function, having checked that it is one of DOLFINx."""
    space = terminal.ufl_function_space()
    if not isinstance(terminal, ufl.Argument | fem.Function):
        raise TypeError(f"{terminal} is a ufl.Coefficient, which has no values: use fem.Function.")
    if not isinstance(space, fem.FunctionSpace):
        raise TypeError(
            f"{terminal} is from a space of UFL, which has no dofs: use fem.functionspace. For "
            "blocks, assemble a mixed element's form whole, or use ufl.MixedFunctionSpace."
        )
    return space.mesh


def _check_terminal(terminal: ufl.Argument | ufl.Coefficient, source: Source) -> None:
    if mesh_of(terminal)._cpp_object is not source.mesh._cpp_object:
        raise ValueError("u and v are on different meshes; interpolate one onto the other's mesh.")
    if isinstance(terminal, fem.Function) and np.iscomplexobj(terminal.x.array):
        require_scalar_type(terminal.x.array.dtype, f"The Function {terminal.name!r}")
