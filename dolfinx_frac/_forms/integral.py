"""A nonlocal term as a UFL integral, of a type that no form compiler takes.

UFL's algorithms rebuild an integral with ``reconstruct``, so a subclass keeps its kernel through
them. They see only the integrand, though, and the kernel has Functions and Constants too:

- For ``ufl.replace``, each of them is a *witness* in the integrand: a factor that equals 1 and has
  no derivative. What stands in its place later is what the kernel is to use.
- ``ufl.derivative`` passes through ``reconstruct``, which adds the kernel's share or raises.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.core.expr import Expr

from dolfinx_frac._forms.dependence import refuse_hidden_dependence, sees_through
from dolfinx_frac._forms.source import Source
from dolfinx_frac._forms.terms import FIRST_DERIVATIVE_ONLY, Term, expand

_TYPE = "nonlocal_for_dolfinx_frac"
ufl.measure.register_integral_type(_TYPE, "dxdy")

NOT_FOR_DOLFINX = (
    "This form has a nonlocal term, which DOLFINx can't compile or assemble. Pass it, without "
    "fem.form, to dolfinx_frac.assemble_matrix, assemble_vector, assemble_scalar, apply_lifting, "
    "LinearProblem or NonlinearProblem."
)


class _Witness(NamedTuple):
    terminal: Expr
    labels: list[classes.Label]  # one for each component


class NonlocalIntegral(ufl.Integral):
    """∫∫ of an integrand in the notation of `terms`, with the kernel of a source."""

    def __init__(self, integrand: Expr, source: Source, witnesses: list[_Witness]) -> None:
        super().__init__(integrand, _TYPE, source.mesh.ufl_domain(), "everywhere", {}, source)
        self._source, self._witnesses = source, witnesses

    @classmethod
    def of(cls, u: Expr, v: Expr, source: Source) -> "NonlocalIntegral":
        """Return A(u, v), summed over the components."""
        pairs = zip(_components(u), _components(v), strict=True)
        integrand = ufl.as_ufl(sum(a("+") * ufl.conj(b("-")) for a, b in pairs))
        witnesses = []
        for terminal in source.terminals():
            if isinstance(terminal, fem.Function | fem.Constant):
                variables = [ufl.variable(component) for component in _components(terminal)]
                witnesses.append(_Witness(terminal, [w.label() for w in variables]))
                integrand *= math.prod(ufl.conditional(ufl.eq(w, w), 1, 0) for w in variables)
        return cls(integrand, source, witnesses)

    @functools.cached_property
    def _resolved(self) -> tuple[Expr, Source]:
        """The integrand without its witnesses, and the source with what became of them."""
        labels = {label for witness in self._witnesses for label in witness.labels}
        factors, found = {}, {}
        for node in ufl.algorithms.analysis.extract_type(self.integrand(), classes.Conditional):
            variable = node.ufl_operands[0].ufl_operands[0]
            if isinstance(variable, classes.Variable) and variable.label() in labels:
                factors[node], found[variable.label()] = 1, variable.expression()
        replacements = {}
        for terminal, own in self._witnesses if found else ():
            now = [found[label] for label in own]
            if now != _components(terminal):
                replacements[terminal] = _tensor(now, terminal.ufl_shape)
        return ufl.replace(self.integrand(), factors), self._source.replaced(replacements)

    @property
    def source(self) -> Source:
        """The kernel and what goes with it."""
        return self._resolved[1]

    @functools.cached_property
    def terms(self) -> list[Term]:
        """The integral as a sum of constant × A(operand, operand). Collective."""
        return expand(*self._resolved)

    def reconstruct(self, integrand: Expr | None = None, **changes: object) -> "NonlocalIntegral":
        """Return the integral with another integrand. It has no use for a compiler's metadata."""
        if any(value is not None for name, value in changes.items() if name != "metadata"):
            raise TypeError(NOT_FOR_DOLFINX)
        if integrand is None:
            return self
        if (
            isinstance(integrand, classes.CoefficientDerivative | classes.VariableDerivative)
            and integrand.ufl_operands[0] is self.integrand()
        ):
            return self.differentiated(integrand)
        return NonlocalIntegral(integrand, self._source, self._witnesses)

    def retuned(self, retune: Callable[[Source], Source]) -> "NonlocalIntegral":
        """Return the integral with what a function makes of its source."""
        return NonlocalIntegral(self.integrand(), retune(self._source), self._witnesses)

    def differentiated(self, derivative: Expr, probe: bool = True) -> "NonlocalIntegral":
        """Return the integral of a derivative of the integrand, with the kernel's share added.

        Args:
            derivative: What UFL makes of the integrand, not yet expanded.
            probe: Whether to find out if the kernel's callables read the Function. Collective.
        """
        if isinstance(derivative, classes.CoordinateDerivative):
            raise NotImplementedError("A nonlocal form has no shape derivative.")
        if isinstance(derivative, classes.VariableDerivative):
            by = derivative.ufl_operands[1]
            pairs, chained = [], [by.label() if isinstance(by, classes.Variable) else by]
        else:
            functions, directions, given = (x.ufl_operands for x in derivative.ufl_operands[1:])
            pairs, chained = list(zip(functions, directions, strict=True)), list(given[::2])
        terminals = self.source.terminals()
        if any(by in terminals for by in chained):
            raise NotImplementedError(
                "ufl.diff and coefficient_derivatives can't reach into a kernel. Use derivative, "
                "by a Function that is the kernel's s or kappa or occurs in an expression for them."
            )
        for function, direction in pairs:
            if probe:
                refuse_hidden_dependence(self.source, function)
            if sees_through(self.source, function):
                derivative += self._kernel_share(function, direction)
        return NonlocalIntegral(derivative, self._source, self._witnesses)

    def _kernel_share(self, function: fem.Function, direction: Expr) -> Expr:
        integrand = self.integrand()
        if ufl.algorithms.analysis.extract_type(integrand, (ufl.Argument, classes.CellAvg)):
            raise NotImplementedError(FIRST_DERIVATIVE_ONLY)
        return classes.FacetAvg(function) * classes.CellAvg(direction) * integrand

    def subdomain_data(self) -> NoReturn:
        """Raise: only a form compiler asks for this, and DOLFINx asks before anything else."""
        raise TypeError(NOT_FOR_DOLFINX)


def _components(tensor: Expr) -> list[Expr]:
    return [tensor[index] if index else tensor for index in np.ndindex(tensor.ufl_shape)]


def _tensor(components: list[Expr], shape: tuple[int, ...]) -> Expr:
    if not shape:
        return components[0]
    size = len(components) // shape[0]
    rows = (components[k : k + size] for k in range(0, len(components), size))
    return ufl.as_tensor([_tensor(row, shape[1:]) for row in rows])
