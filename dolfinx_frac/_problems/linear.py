"""Linear problems."""

from collections.abc import Iterable, Mapping
from typing import Any

from petsc4py import PETSc

from dolfinx import fem

from dolfinx_frac._forms.lifting import lift
from dolfinx_frac._problems.krylov import Krylov, reason_name
from dolfinx_frac._problems.nullspace import ConstantModes
from dolfinx_frac._problems.system import Problem, System

_Reason = PETSc.KSP.ConvergedReason


class LinearProblem(Problem):
    """Finds u with a(u, v) = L(v) for all v, like ``dolfinx.fem.petsc.LinearProblem``.

    By default it uses CG for a symmetric matrix and GMRES otherwise, with `Preconditioner`, to a
    relative residual of 1e-8. If constants are in the null space, it returns the solution with
    mean zero.

    Args:
        a: A bilinear form, or a square list of lists of them.
        L: A linear form, or a list of them.
        bcs: Dirichlet conditions and volume constraints.
        u: Where to put the solution, a ``fem.Function`` or a list; by default new.
        petsc_options: Options for the KSP, which override the defaults.
        petsc_options_prefix: Their prefix; by default a unique one.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        bcs: Iterable[fem.DirichletBC] | None = None,
        u: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        self._system = system = System(a, L, "L", u, bcs)
        self._solver = ksp = PETSc.KSP().create(system.comm)
        ksp.setOperators(system.matrix)
        self._krylov = Krylov(ksp, ksp, system.matrix, petsc_options, petsc_options_prefix)
        self._constants = ConstantModes(system)
        self._outdated = True  # whether the method and the null space must be chosen again

    def solve(self) -> Any:
        """Assemble what has changed, solve, and return `u`. Collective.

        Raises:
            RuntimeError: If the solver fails. `u` then keeps its values.
        """
        system, ksp = self._system, self._solver
        self._outdated |= system.assembler.assemble()
        system.assemble_linear(system.b)
        lift(system.b, system.assembler.blocks, system.bcs)
        system.finish(system.b)
        system.require_finite(system.b, "The right-hand side")
        with self._krylov.solving(ksp):
            if self._outdated:
                self._krylov.choose_method(ksp)
                self._constants.detect()
                self._outdated = False
            self._constants.require_compatible(system.b)
            self._iterate()
            while self._krylov.fall_back(ksp):
                self._iterate()
        self._constants.confirm(system.b, system.x, ksp.rtol)
        if ksp.getConvergedReason() <= 0:
            raise RuntimeError(
                f"The linear solver failed after {ksp.getIterationNumber()} iterations, with "
                f"{reason_name(_Reason, ksp.getConvergedReason())}. Check that the conditions "
                "determine the solution, or change petsc_options (ksp_type, ksp_max_it, ksp_rtol)."
            )
        self._constants.centre(system.x)
        system.store(system.x)
        return system.u

    def _iterate(self) -> None:
        """Solve on the free dofs alone, so that the size of the data can't mask a residual."""
        system = self._system
        system.load()
        free = system.b.copy()
        for vector in (free, system.x):
            system.impose(vector, 0.0)
        self._solver.solve(free, system.x)
        system.impose(system.x, 1.0)
        free.destroy()
