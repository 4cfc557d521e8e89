"""A solved problem, posed again with elements of the next degree and a looser operator."""

import functools
from collections.abc import Callable, Mapping, Sequence

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_frac._forms.blocks import Bilinear, Linear, bilinear_blocks, is_blocked, linear_blocks
from dolfinx_frac._forms.fields import create_vector, fields_of
from dolfinx_frac._forms.integral import NonlocalIntegral
from dolfinx_frac._forms.products import times
from dolfinx_frac._forms.split import SplitForm, is_zero
from dolfinx_frac._forms.vector import add_linear_forms
from dolfinx_frac._problems.system import FormMatrix, System, values_of


def _each(change: Callable[[ufl.Form], ufl.Form], forms: Bilinear | Linear) -> Bilinear | Linear:
    """Change each form of a list or table, leaving None for those that are zero."""
    if is_blocked(forms):
        return [_each(change, form) for form in forms]
    return None if is_zero(forms) or not isinstance(forms, ufl.Form) else change(forms)


def _action(a: Bilinear, functions: Sequence[fem.Function]) -> Linear:
    """Put the fields' functions in place of the trial functions."""

    def acted(form: ufl.Form) -> ufl.Form:
        trials = [argument for argument in form.arguments() if argument.number() == 1]
        spaces = [u.function_space for u in functions]
        return ufl.replace(
            form, {trial: functions[spaces.index(trial.ufl_function_space())] for trial in trials}
        )

    forms = _each(acted, a)
    if not is_blocked(forms):
        return forms
    return [
        ufl.Form([i for form in row if form is not None for i in form.integrals()]) for row in forms
    ]


def residual_forms(a: Bilinear, L: Linear, functions: Sequence[fem.Function]) -> list[Linear]:
    """Return a(u, v) and -L(v)."""
    return [_action(a, functions), _each(lambda form: -form, L)]


def _finer_rule(integral: ufl.Integral) -> ufl.Integral:
    """Let a rule that was chosen for a local term, such as lumping, serve the next degree."""
    metadata, functions = dict(integral.metadata()), ufl.algorithms.extract_coefficients(integral)
    if any(function.ufl_element().is_quadrature for function in functions):
        return integral
    if metadata.pop("quadrature_rule", "default") != "default":
        metadata.pop("quadrature_degree", None)
    if metadata.get("quadrature_degree", -1) >= 0:
        metadata["quadrature_degree"] += 2
    return integral.reconstruct(metadata=metadata)


class Enriched:
    """A Jacobian J and the summands of its residual F, with their arguments in the fine spaces.

    Vectors are arrays of the owned entries, one space after another. All methods are collective.
    """

    def __init__(
        self,
        coarse: System,
        forms: tuple[Bilinear, list[Linear]],
        spaces: list[fem.FunctionSpace],
        bcs: list[fem.DirichletBC],
        overrides: Mapping[str, float],
    ) -> None:
        """Give the nonlocal terms these overrides; ``bcs`` tell which rows are fixed."""
        self._coarse, self._spaces, self._bcs = coarse, spaces, bcs
        self._retune = functools.cache(lambda source: source.retuned(overrides))
        self._J = _each(self._raised, forms[0])
        self._F = [self._split(_each(self._raised, summand)) for summand in forms[1]]

    def _raised(self, form: ufl.Form) -> ufl.Form:
        fine = {}
        for argument in form.arguments():
            space = self._spaces[self._coarse.spaces.index(argument.ufl_function_space())]
            fine[argument] = ufl.Argument(space, argument.number(), argument.part())
        return ufl.Form(
            [
                i.retuned(self._retune) if isinstance(i, NonlocalIntegral) else _finer_rule(i)
                for i in ufl.replace(form, fine).integrals()
            ]
        )

    def _split(self, forms: Linear) -> list[SplitForm]:
        return linear_blocks(forms, self._spaces, self._coarse.nested, self._coarse.compiler)

    def _assembled(self, forms: list[SplitForm], bcs: list[fem.DirichletBC]) -> np.ndarray:
        b = create_vector(self._spaces, self._coarse.nested)
        add_linear_forms(b, forms, bcs)
        for part in fields_of(b):
            part.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return values_of(b)

    def residual(self) -> np.ndarray:
        """Return F, of which only the free rows count."""
        bcs = [*self._coarse.bcs, *self._bcs]  # the first carry the data off the mesh
        return np.sum([self._assembled(summand, bcs) for summand in self._F], axis=0)

    def matrix(self) -> PETSc.Mat:
        """Return J as one matrix, with the conditions applied."""
        J = FormMatrix(bilinear_blocks(self._J, self._coarse.compiler), self._bcs, "mpi")
        J.assemble(self._bcs)
        return J.matrix

    def product(self, values: list[np.ndarray]) -> np.ndarray:
        """Return J times the fields' values, which have ghosts, with no condition applied."""
        functions = [fem.Function(space) for space in self._spaces]
        for function, own in zip(functions, values, strict=True):
            function.x.array[:] = own
        return self._assembled(self._split(_action(self._J, functions)), [])

    def energies(self) -> list[tuple[float, float]]:
        """After `residual`, return each nonlocal term's ``tol`` and its function's energy."""
        found = []
        for term in (term for summand in self._F for form in summand for term in form.terms):
            known = term.by_number()[1]
            operator, values = term.source.latest[known.embedding.host], known.values()
            energy = self._coarse.comm.allreduce(np.vdot(values, times(operator, values)))
            found.append((term.source.tol, abs(term.scale() * energy)))
        return found
