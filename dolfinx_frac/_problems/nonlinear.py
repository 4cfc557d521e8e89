"""Nonlinear problems."""

from collections.abc import Iterable, Mapping, Sequence

from petsc4py import PETSc

from dolfinx import fem

from dolfinx_frac._forms.assembler import Kind
from dolfinx_frac._forms.blocks import Bilinear, Linear
from dolfinx_frac._forms.derivative import jacobian
from dolfinx_frac._forms.split import Compiler
from dolfinx_frac._problems.krylov import Krylov, Options
from dolfinx_frac._problems.newton import Newton, NewtonSolver
from dolfinx_frac._problems.problem import Problem, frozen
from dolfinx_frac._problems.substitutes import needs_one_matrix
from dolfinx_frac._problems.system import System, Unknowns
from dolfinx_frac._runtime.interrupts import interrupts_held


class NonlinearProblem(Problem):
    """Finds u with F(u; v) = 0 for all v, like ``dolfinx.fem.petsc.NonlinearProblem``.

    It runs Newton's method on PETSc's SNES, with the linear solver of `LinearProblem`, and then
    checks the residual of each field. The nonlocal operator is built once. If constants are in the
    Jacobian's null space, the solution keeps the guess's mean dof value.

    Args:
        F: The residual, a linear form in which ``u`` occurs; or a list of them.
        u: The unknown, which holds the initial guess: a ``fem.Function`` or a list of them.
        bcs: Dirichlet conditions and volume constraints.
        J: The Jacobian form; by default ``derivative(F, u)``.
        P: A bilinear form from which to build the preconditioner; by default ``J``.
        kind: As for `LinearProblem`. With bounds, a block form has ``"mpi"`` by default.
        petsc_options: Options for the SNES and its KSP, which override the defaults.
        petsc_options_prefix: Their prefix; by default a unique one.
        form_compiler_options: As in ``fem.form``, for the local terms.
        jit_options: Likewise.
        entity_maps: Likewise.
    """

    @interrupts_held()
    def __init__(
        self,
        F: Linear,
        u: Unknowns,
        *,
        bcs: Iterable[fem.DirichletBC] | None = None,
        J: Bilinear | None = None,
        P: Bilinear | None = None,
        kind: Kind = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Mapping[str, object] | None = None,
        jit_options: Mapping[str, object] | None = None,
        entity_maps: Sequence[object] | Mapping[object, object] | None = None,
    ) -> None:
        J, named = jacobian(F, u) if J is None else J, kind is not None
        if kind is None and needs_one_matrix(petsc_options, petsc_options_prefix):
            kind = "mpi"
        compiler = Compiler(form_compiler_options, jit_options, entity_maps)
        self._system = system = System(J, F, ("J", "F"), u, bcs, P, kind, compiler)
        self._F, self._J, self._preconditioner = frozen(F), frozen(J), frozen(P)
        self._unknowns = list(system.functions)
        self._solver = snes = NewtonSolver().create(system.comm)
        self._newton = snes.newton = Newton(snes, system)
        self._newton.krylov = Krylov(snes, system, petsc_options, petsc_options_prefix, named)
        self._set_prefixes(self._newton.krylov.prefix)

    @property
    def F(self) -> Linear:
        """The residual."""
        return self._F

    @property
    def J(self) -> Bilinear:
        """The Jacobian."""
        return self._J

    @property
    def solver(self) -> PETSc.SNES:
        """The SNES."""
        return self._solver

    @interrupts_held()
    def solve(self) -> Unknowns:
        """Iterate from the present values of `u`, and return it. Collective.

        Raises:
            RuntimeError: If the solver fails. `u` then keeps the initial guess.
        """
        system = self._system
        system.start()
        if any(a is not b for a, b in zip(system.functions, self._unknowns, strict=True)):
            raise ValueError(
                "The list u has changed, but F has not: create a new NonlinearProblem."
            )
        guess = [u.x.array.copy() for u in system.functions]
        try:
            system.publish(self._newton.solve(self._solver, system.imposed(system.load())))
        except BaseException:
            for u, values in zip(system.functions, guess, strict=True):
                u.x.array[:] = values
            raise
        return system.u
