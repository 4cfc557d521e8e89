"""Linear problems."""

from collections.abc import Iterable, Mapping, Sequence

from petsc4py import PETSc

from dolfinx import fem

from dolfinx_frac._forms.assembler import Kind
from dolfinx_frac._forms.blocks import Bilinear, Linear
from dolfinx_frac._forms.split import Compiler
from dolfinx_frac._problems.krylov import Krylov, Options
from dolfinx_frac._problems.nullspace import ConstantModes
from dolfinx_frac._problems.problem import Problem, frozen
from dolfinx_frac._problems.refinement import CheckedSolver
from dolfinx_frac._problems.substitutes import needs_one_matrix
from dolfinx_frac._problems.system import System, Unknowns, assign
from dolfinx_frac._runtime.interrupts import interrupts_held


class LinearProblem(Problem):
    """Finds u with a(u, v) = L(v) for all v, like ``dolfinx.fem.petsc.LinearProblem``.

    By default it uses CG for a symmetric matrix and GMRES otherwise, with `Preconditioner`, to a
    relative residual of 1e-8, and then checks the true residual of each field. If constants are in
    the null space, it returns the solution with mean zero.

    Args:
        a: A bilinear form, or a square list of lists of them.
        L: A linear form, or a list of them.
        bcs: Dirichlet conditions and volume constraints.
        u: Where to put the solution, a ``fem.Function`` or a list; by default new.
        P: A bilinear form from which to build the preconditioner; by default ``a``.
        kind: The matrix: by default a shell, or a nest for a block form; ``"mpi"`` for one shell
            for all blocks; ``"aij"`` or ``"dense"`` for explicit entries.
        petsc_options: Options for the KSP, which override the defaults.
        petsc_options_prefix: Their prefix; by default a unique one.
        form_compiler_options: As in ``fem.form``, for the local terms.
        jit_options: Likewise.
        entity_maps: Likewise.
    """

    @interrupts_held()
    def __init__(
        self,
        a: Bilinear,
        L: Linear,
        *,
        bcs: Iterable[fem.DirichletBC] | None = None,
        u: Unknowns | None = None,
        P: Bilinear | None = None,
        kind: Kind = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Mapping[str, object] | None = None,
        jit_options: Mapping[str, object] | None = None,
        entity_maps: Sequence[object] | Mapping[object, object] | None = None,
    ) -> None:
        named = kind is not None
        if kind is None and needs_one_matrix(petsc_options, petsc_options_prefix):
            kind = "mpi"
        compiler = Compiler(form_compiler_options, jit_options, entity_maps)
        self._system = system = System(a, L, ("a", "L"), u, bcs, P, kind, compiler)
        self._a, self._L, self._preconditioner = frozen(a), frozen(L), frozen(P)
        self._solver = ksp = PETSc.KSP().create(system.comm)
        self._krylov = Krylov(ksp, system, petsc_options, petsc_options_prefix, named)
        self._set_prefixes(self._krylov.prefix)
        self._constants = ConstantModes(system)
        self._outdated = True  # whether the method and the null space must be chosen again

    @property
    def a(self) -> Bilinear:
        """The bilinear form."""
        return self._a

    @property
    def L(self) -> Linear:
        """The linear form."""
        return self._L

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP."""
        return self._solver

    @interrupts_held()
    def solve(self) -> Unknowns:
        """Assemble what has changed, solve, and return `u`. Collective.

        Raises:
            RuntimeError: If the solver fails. `u` then keeps its values.
        """
        system, ksp, krylov, constants = self._system, self._solver, self._krylov, self._constants
        system.start()
        outdated = self._outdated
        self._outdated = True  # in case the assembly stops after a change of the matrix
        self._outdated = system.assemble() or outdated
        b = system.imposed(system.linear_form(lifted=True))
        assign(system.b, b)
        system.require_finite(b, "The right-hand side")
        with krylov.solving(ksp):
            operator, present = ksp.getOperators()
            if operator != system.matrix:
                raise ValueError(
                    "The solver's first operator must stay problem.A. To solve with another "
                    "matrix, use a KSP of your own; to precondition with one, pass it second."
                )
            second = krylov.preconditioning_matrix(ksp, present)
            ksp.setOperators(operator, second)
            if self._outdated or second != present:
                system.require_finite_matrix()
                constants.detect()
                krylov.follow(ksp)
                self._outdated = False
            # Only the free dofs are solved for, so that large Dirichlet data can't mask a residual.
            free = constants.compatible(system.imposed(b, 0.0), system.imposed(0 * b))
            solver = CheckedSolver(ksp, system, krylov, constants)
            x = solver.solve(free, system.imposed(system.load(), 0.0))
            x = constants.centred(x, lambda data: solver.solve(data, 0 * data))
        system.publish(system.imposed(x))
        return system.u
