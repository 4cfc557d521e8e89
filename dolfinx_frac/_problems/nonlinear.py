"""Nonlinear problems."""

from collections.abc import Iterable, Mapping
from typing import Any

from petsc4py import PETSc

from dolfinx import fem

from dolfinx_frac._forms.derivative import jacobian as default_jacobian
from dolfinx_frac._problems.krylov import Krylov, reason_name
from dolfinx_frac._problems.nullspace import ConstantModes
from dolfinx_frac._problems.system import Problem, System


class NonlinearProblem(Problem):
    """Finds u with F(u; v) = 0 for all v, by Newton's method on PETSc's SNES.

    The linear solves have the defaults of `LinearProblem`. The nonlocal operator is built once.
    If constants are in the Jacobian's null space, the solution keeps the guess's mean dof value.

    Args:
        F: The residual, a linear form in which ``u`` occurs; or a list of them.
        u: The unknown, which holds the initial guess: a ``fem.Function`` or a list of them.
        bcs: Dirichlet conditions and volume constraints.
        J: The Jacobian form; by default ``derivative(F, u)``.
        petsc_options: Options for the SNES and its KSP, which override the defaults.
        petsc_options_prefix: Their prefix; by default a unique one.
    """

    def __init__(
        self,
        F: Any,
        u: Any,
        *,
        bcs: Iterable[fem.DirichletBC] | None = None,
        J: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        self._system = system = System(default_jacobian(F, u) if J is None else J, F, "F", u, bcs)
        self._solver = snes = PETSc.SNES().create(system.comm)
        snes.setTolerances(rtol=1e-9, stol=1e-10, max_it=50)
        snes.getKSP().setOperators(system.matrix)
        constants = ConstantModes(system)
        # The callbacks must not refer to the solver, or the two would keep each other alive.

        def residual(_: PETSc.SNES, x: PETSc.Vec, b: PETSc.Vec) -> None:
            system.store(x)
            system.assemble_linear(system.b)
            system.finish(system.b, x)
            system.b.copy(b)

        def jacobian(solver: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
            system.store(x)
            if system.assembler.assemble():
                krylov.choose_method(solver.getKSP())
                constants.detect()
            constants.require_compatible(solver.getFunction()[0], residual=True)

        snes.setFunction(residual, system.b.duplicate())
        snes.setJacobian(jacobian, system.matrix)
        options = petsc_options, petsc_options_prefix
        self._krylov = krylov = Krylov(snes, snes.getKSP(), system.matrix, *options)

    def solve(self) -> Any:
        """Iterate from the present values of `u`, and return it. Collective.

        Raises:
            RuntimeError: If the solver fails. `u` then keeps the initial guess.
        """
        system, snes, ksp = self._system, self._solver, self._solver.getKSP()
        guess = [u.x.array.copy() for u in system.functions]
        system.load()
        try:
            with self._krylov.solving(ksp):
                snes.solve(None, system.x)
                while self._krylov.fall_back(ksp):
                    snes.solve(None, system.x)
            if snes.getConvergedReason() <= 0:
                reason = reason_name(PETSc.SNES.ConvergedReason, snes.getConvergedReason())
                raise RuntimeError(
                    f"The nonlinear solver failed after {snes.getIterationNumber()} iterations, "
                    f"with {reason}. Start closer to the solution, or change petsc_options."
                )
        except BaseException as error:
            for u, values in zip(system.functions, guess, strict=True):
                u.x.array[:] = values
            if isinstance(error, PETSc.Error) and error.__cause__ is not None:
                raise error.__cause__ from None  # what a callback raised
            raise
        system.store(system.x)
        return system.u
