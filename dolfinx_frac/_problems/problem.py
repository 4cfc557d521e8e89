"""The attributes that both kinds of problem show. Each is honoured or read-only."""

from collections.abc import Iterable
from typing import cast

from petsc4py import PETSc

from dolfinx import fem

from dolfinx_frac._forms.blocks import Bilinear
from dolfinx_frac._forms.constraints import as_conditions
from dolfinx_frac._problems.system import System, Unknowns

# Arguments that are read once, and names that DOLFINx's problems have or had.
_FIXED = {"P", "kind", "form_compiler_options", "jit_options", "entity_maps", "a", "L", "F", "J"}
_FIXED |= {"petsc_options", "petsc_options_prefix"}


def frozen[T](forms: T) -> T:
    """Return forms with tuples for lists, so that a change in place fails."""
    return cast(T, tuple(map(frozen, forms))) if isinstance(forms, list | tuple) else forms


class Problem:
    """Base of `LinearProblem` and `NonlinearProblem`."""

    _system: System
    _preconditioner: Bilinear | None

    def __setattr__(self, name: str, value: object) -> None:
        known = getattr(type(self), name, None)
        if isinstance(known, property):
            fixed = known.fset is None
        else:
            fixed = name in _FIXED and type(self).__module__.startswith("dolfinx_frac.")
        if fixed:
            raise AttributeError(
                f"{name} can't be changed: create a new {type(self).__name__}. You may replace "
                "bcs, change the forms' Functions and Constants, and configure problem.solver."
            )
        super().__setattr__(name, value)

    def _set_prefixes(self, prefix: str) -> None:
        system = self._system
        named = {"A": system.matrix, "b": system.b, "x": system.x, "P_mat": system.P_mat}
        for name, each in named.items():
            if each is not None:
                each.setOptionsPrefix(f"{prefix}{name}_")

    @property
    def bcs(self) -> list[fem.DirichletBC]:
        """The conditions. Each solve reads them, so the list may be replaced or changed."""
        return self._system.bcs

    @bcs.setter
    def bcs(self, bcs: Iterable[fem.DirichletBC] | None) -> None:
        conditions = as_conditions(bcs)
        self._system.bcs = bcs if isinstance(bcs, list) else conditions

    @property
    def A(self) -> PETSc.Mat:
        """The matrix or Jacobian, as of the last solve. Each solve assembles it afresh."""
        return self._system.matrix

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The matrix of the form P, if there is one."""
        return self._system.P_mat

    @property
    def preconditioner(self) -> Bilinear | None:
        """The form P, if there is one."""
        return self._preconditioner

    @property
    def b(self) -> PETSc.Vec:
        """The right-hand side or residual, as of the last solve."""
        return self._system.b

    @property
    def x(self) -> PETSc.Vec:
        """The solution as a vector, which shares no memory with `u`."""
        return self._system.x

    @property
    def u(self) -> Unknowns:
        """The solution: a ``fem.Function``, or a list of them for a block form."""
        return self._system.u
