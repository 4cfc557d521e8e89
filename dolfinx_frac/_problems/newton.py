"""A nonlinear solve that has solved every field when it returns."""

import contextlib
import ctypes
import weakref
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._forms import petsc_calls as c
from dolfinx_frac._forms.sparse_algebra import times
from dolfinx_frac._problems.floating import floating_body
from dolfinx_frac._problems.krylov import Krylov, NotConverged, reason_name
from dolfinx_frac._problems.nullspace import ConstantModes
from dolfinx_frac._problems.refinement import CheckedSolver
from dolfinx_frac._problems.residual import ACCEPTED, SLACK, Verdict, judge
from dolfinx_frac._problems.stopping import add_monitor, stoppable, unlock
from dolfinx_frac._problems.system import System, assign, values_of
from dolfinx_frac._problems.units import NO_ATOL, in_unit, is_extreme, unit_of
from dolfinx_frac._runtime.collective import anywhere
from dolfinx_frac._runtime.interrupts import called_by_petsc, no_safe_points, safe_point

_Reason = PETSc.SNES.ConvergedReason
_RTOL, _STOL = 1e-9, 1e-10
_ROUNDS = 3
_STALL_STEPS = 3  # a residual has stalled if it is still above `_STALL_SHARE` after so many steps
_STALL_SHARE = 0.8
_NO_PROGRESS = _Reason.DIVERGED_LINE_SEARCH, _Reason.DIVERGED_MAX_IT, _Reason.DIVERGED_TR_DELTA


class NewtonSolver(PETSc.SNES):
    """A SNES that holds its callbacks where Python's garbage collector sees them."""

    newton: "Newton"


def _weakly(method: Callable[..., None]) -> Callable[..., None]:
    """Return a callback through which PETSc keeps neither the forms nor their owners alive."""
    reference = weakref.WeakMethod(method)

    @called_by_petsc
    def callback(*arguments: object) -> None:
        alive = reference()
        if alive is None:
            raise RuntimeError("The NonlinearProblem of this SNES is gone; keep a reference to it.")
        try:
            alive(*arguments)
        except BaseException:
            if isinstance(arguments[1], PETSc.Vec):  # the point, which PETSc locks for the call
                unlock(arguments[1])
            raise

    return callback


class Newton:
    """The callbacks of a SNES, and the checks around it. All methods are collective."""

    krylov: Krylov

    def __init__(self, snes: PETSc.SNES, system: System) -> None:
        self._system, self._constants = system, ConstantModes(system)
        self._weights: np.ndarray | None = None  # of the equations, while fields are refined
        self._outdated = True  # whether the method and the null space must be chosen again
        self._pristine = False  # whether the matrix is a Jacobian of this solve, and unscaled
        self._start: np.ndarray | None = None  # the residual of the initial guess
        self._last = np.zeros(0), np.zeros(0)  # the latest x and its residual
        self._fresh = False  # whether the SNES has yet to ask for that residual
        self._unit = 1.0  # of x and F, as the SNES sees them
        self._guess = np.zeros(0)
        self._norms: list[float] | None = None  # of the residuals, while `_iterate` runs
        self._sources = [term.source for form in system._linear if form for term in form.terms]
        self._operators: list[set[object]] = []  # those that each source has had in this solve
        self._monitor = _weakly(self._watch)
        snes.setTolerances(rtol=_RTOL, stol=_STOL, atol=NO_ATOL, max_it=50)
        snes.setFunction(_weakly(self._function), system.b.duplicate())
        snes.setJacobian(_weakly(self._jacobian), system.matrix, system.P_mat)

    def _residual(self, x: np.ndarray) -> np.ndarray:
        """Return F, with x less the Dirichlet data in the constrained rows.

        The other rows don't depend on x there, just as the Jacobian's columns are zero.
        """
        system = self._system
        system.store(system.imposed(x))
        residual = system.imposed(system.linear_form(lifted=False), 0.0) + (x - system.imposed(x))
        assign(system.b, residual)
        self._last = x, residual
        for seen, source in zip(self._operators, self._sources, strict=False):
            seen.update(operator.identity for operator in source.latest.values())
        return residual

    def _is_last(self, x: np.ndarray) -> bool:
        return not anywhere(self._system.comm, not np.array_equal(self._last[0], x))

    def _weighted(self, residual: np.ndarray) -> np.ndarray:
        if self._weights is None:
            return residual
        return self._weights * self._constants.projected(residual)

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, b: PETSc.Vec) -> None:
        point = self._unit * values_of(x)
        known = self._fresh and self._is_last(point)
        self._fresh = False
        # Differences of F are taken within the KSP, which an exception would leave locked.
        with no_safe_points() if _is_matrix_free(snes) else contextlib.nullcontext():
            residual = self._last[1] if known else self._residual(point)
        if self._start is None:
            self._start = residual
        assign(b, self._weighted(residual) / self._unit)

    def _assemble(self, x: np.ndarray) -> None:
        """Bring the Jacobian to this point."""
        self._system.store(self._system.imposed(x))
        outdated = self._outdated
        self._outdated = True  # in case the assembly stops after a change of the matrix
        self._outdated = self._system.assemble() or outdated

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, _: PETSc.Mat) -> None:
        system, weights = self._system, self._weights
        if self._norms is not None:
            safe_point(system.comm)
        self._assemble(self._unit * values_of(x))
        matrix_free, rescaled = _is_matrix_free(snes), snes.getType() == "vinewtonssls"
        if self._outdated and not _bounded(snes):
            self._constants.detect()
        self._pristine = weights is None and not rescaled
        if weights is None:
            residual = snes.getFunction()[0]
            values = self._unit * values_of(residual)
            fitted = self._constants.compatible(values, system.load(), True)
            assign(residual, fitted / self._unit)
        else:
            factors = assign(system.x.duplicate(), weights)
            for matrix in filter(None, (system.matrix, system.P_mat)):
                matrix.diagonalScale(factors)
        if self._outdated or not self._pristine:
            self.krylov.follow(snes.getKSP(), self._pristine and not matrix_free)
        self._outdated = not self._pristine
        if matrix_free:
            J.assemble()  # it takes the new point from the SNES

    def solve(self, snes: PETSc.SNES, guess: np.ndarray) -> np.ndarray:
        """Return the solution.

        Raises:
            RuntimeError: If there is a field whose residual does not become small.
        """
        ksp, krylov = snes.getKSP(), self.krylov
        self._operators = [set() for _ in self._sources]
        add_monitor(snes, self._monitor)
        with krylov.solving(snes, ksp):
            J, present, callback = snes.getJacobian()
            second = krylov.preconditioning_matrix(ksp, present)
            if second != present:
                snes.setJacobian(callback[0], J, second, *callback[1:])
                self._outdated = True
            return self._solve_from(snes, guess)

    def _solve_from(self, snes: PETSc.SNES, guess: np.ndarray) -> np.ndarray:
        self._start = None
        self._pristine = False
        self._guess = guess
        x = self._iterate_with_fallbacks(snes, guess)
        if snes.getConvergedReason() <= 0:
            raise self._failure(snes)
        if snes.getType() == "ksponly" and snes.getJacobian()[0] == self._system.matrix:
            assert self._start is not None
            solver = CheckedSolver(snes.getKSP(), self._system, self.krylov, self._constants)
            return guess - solver.solve(self._constants.projected(self._start), guess - x, True)
        return x if _stopped_as_asked(snes) else self._refined(snes, guess, x)

    def _iterate_with_fallbacks(self, snes: PETSc.SNES, x: np.ndarray) -> np.ndarray:
        x = self._iterate(snes, x)
        while snes.getConvergedReason() == _Reason.DIVERGED_LINEAR_SOLVE:
            if not self.krylov.fall_back(snes.getKSP()):
                break
            x = self._iterate(snes, x)
        return x

    def _iterate(self, snes: PETSc.SNES, x: np.ndarray) -> np.ndarray:
        system, ksp = self._system, snes.getKSP()
        unit = self._unit_at(snes, x)
        try:
            self._unit = unit
            self._norms = []
            with in_unit(unit, snes), in_unit(unit, ksp), stoppable(ksp):
                snes.solve(None, assign(system.x, x / unit))
        finally:
            self._unit = 1.0
            self._norms = None
            self._fresh = False
            unlock(system.x)
        x = unit * values_of(system.x)
        if snes.getConvergedReason() in _NO_PROGRESS:
            self._accept_noise(snes, x)
        return x

    def _unit_at(self, snes: PETSc.SNES, x: np.ndarray) -> float:
        """Return the unit for an iteration that starts here. Bounds are in the user's."""
        if _bounded(snes):
            return 1.0
        residual = self._weighted(self._residual(x))
        extreme = is_extreme(self._system, residual)
        if extreme:
            self._assemble(x)
        self._fresh = True
        return unit_of(self._system, residual, x) if extreme else 1.0

    def _noise(self) -> float:
        """Return the relative error in F that changes from step to step.

        An operator that follows u, as with a lagged κ(u), is rounded and compressed anew each time.
        """
        pairs = zip(self._sources, self._operators, strict=True)
        rebuilt = [source.tol for source, seen in pairs if len(seen) > len(source.latest)]
        return max(rebuilt, default=0.0)

    def _watch(self, snes: PETSc.SNES, _iteration: int, norm: float) -> None:
        """End an iteration that has stalled in that noise, since each trial costs an assembly."""
        norms = self._norms
        if norms is None or snes.getConvergedReason() > 0:
            return
        safe_point(self._system.comm)
        norms.append(norm)
        if len(norms) > _STALL_STEPS and norm > _STALL_SHARE * norms[-1 - _STALL_STEPS]:
            self._accept_noise(snes, self._unit * values_of(snes.getSolution()))

    def _accept_noise(self, snes: PETSc.SNES, x: np.ndarray) -> None:
        """Declare convergence if the whole residual is noise. `_refined` sees to each field."""
        if noise := self._noise():
            verdict = self._judge(snes, self._guess, x, noise)
            if verdict.residual.max() <= verdict.allowed.max() < np.inf:
                snes.setConvergedReason(_Reason.CONVERGED_FNORM_RELATIVE)

    def _judge(self, snes: PETSc.SNES, guess: np.ndarray, x: np.ndarray, aim: float) -> Verdict:
        """Judge F(x) as the residual of the problem that is linearised at x."""
        system, first = self._system, self._start
        assert first is not None
        residual = self._last[1] if self._is_last(x) else self._residual(x)
        if not self._pristine:
            self._assemble(x)
            self._pristine = True
        free = system.imposed(x, 0.0)
        data = times(system.matrix, free) - residual
        if _bounded(snes):
            residual = _off_bounds(snes, x, residual, np.abs(system.value.diagonal()))
        start = np.abs(first) + 1e-10 * system.value.magnitude(guess)
        if snes.getTolerances()[0] > _RTOL:  # the user asked for a share of the first residual
            data = np.abs(data) + start
        if self._noise():  # a guess may be within it already
            start = start + np.abs(data)
        return judge(system, free, self._constants.projected(residual), data, start, aim)

    def _refined(self, snes: PETSc.SNES, guess: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Go on with each field's equations divided by what they are allowed, if any needs it."""
        system, (rtol, atol, stol, _) = self._system, snes.getTolerances()
        aim = max(ACCEPTED, SLACK * rtol, SLACK * stol, self._noise())
        reason = snes.getConvergedReason()
        verdict, iterations = self._judge(snes, guess, x, aim), snes.getIterationNumber()
        for _ in range(_ROUNDS):
            if verdict.passed or np.isinf(verdict.excess.max()):
                break
            allowed = np.where(verdict.allowed > 0, verdict.allowed, verdict.allowed.max() or 1.0)
            self._weights = (allowed.min() / allowed)[system.fields.label] * verdict.rows
            try:
                snes.setTolerances(rtol=0.0, stol=0.0, atol=0.1 * allowed.min())
                better = self._iterate_with_fallbacks(snes, x)
            finally:
                self._weights = None
                snes.setTolerances(rtol=rtol, stol=stol, atol=atol)
            iterations += snes.getIterationNumber()
            second = self._judge(snes, guess, better, aim)
            failed = snes.getConvergedReason() <= 0
            if second.passed or not failed:
                x, verdict = better, second
            if failed:
                break
        # A solution that is zero has no scale of its own.
        before = system.fields.norms(guess, system.comm)
        vanished = system.fields.norms(x, system.comm) < 1e-12 * before
        if not np.all((verdict.excess <= 1) | vanished):
            snes.setIterationNumber(iterations)
            snes.setConvergedReason(_Reason.DIVERGED_LOCAL_MIN)
            advice = self._diagnosis() or (
                "Check that the conditions determine the solution and that J is the derivative "
                "of F, or start closer."
            )
            raise NotConverged(
                f"The nonlinear solver failed after {iterations} iterations, with {verdict}, "
                f"though PETSc reported {reason_name(_Reason, reason)}. {advice}"
            )
        if not verdict.passed:  # but it may be only far smaller than the guess
            with contextlib.suppress(NotConverged):
                x = self._solve_from(snes, system.imposed(x * ~vanished[system.fields.label]))
            iterations += snes.getIterationNumber()
        snes.setIterationNumber(iterations)
        snes.setConvergedReason(reason)
        return x

    def _failure(self, snes: PETSc.SNES) -> NotConverged:
        reason = reason_name(_Reason, snes.getConvergedReason())
        if snes.getConvergedReason() == _Reason.DIVERGED_LINEAR_SOLVE:
            inner = reason_name(PETSc.KSP.ConvergedReason, snes.getKSP().getConvergedReason())
            reason += f" ({inner}; the Jacobian may be singular)"
        advice = self._diagnosis() or "Start closer to the solution, or change petsc_options."
        return NotConverged(
            f"The nonlinear solver failed after {snes.getIterationNumber()} iterations, with "
            f"{reason}. {advice}"
        )

    def _diagnosis(self) -> str | None:
        """Return the cause of a failure and its cure, if there is more to say than usual."""
        body = floating_body(self._system) if self._pristine else None
        if body is not None:
            return f"{body} If F has such a term whose derivative is zero here, start elsewhere."
        if self._noise():
            return (
                "The kernel changes with u, and J leaves that out. So the iteration converges "
                "linearly at best, and only down to the operator's own error. If snes_monitor "
                "shows progress, raise snes_max_it. If it stalls at a small residual, pass a "
                "smaller tol; at a large one, try snes_linesearch_type 'basic' with "
                "snes_linesearch_damping 0.5, or raise the data in steps."
            )
        return None


def _is_matrix_free(snes: PETSc.SNES) -> bool:
    return snes.getJacobian()[0].getType() == "mffd"


def _bounded(snes: PETSc.SNES) -> bool:
    return snes.getType().startswith("vi")


def _off_bounds(
    snes: PETSc.SNES, x: np.ndarray, residual: np.ndarray, stiffness: np.ndarray
) -> np.ndarray:
    """Return the residual of the complementarity conditions, in the units of F."""
    handles = c.HANDLE(), c.HANDLE()
    try:
        c.call("SNESVIGetVariableBounds", snes, *map(ctypes.byref, handles))
    except PETSc.Error:  # none were set
        return residual
    low, high = (values_of(c.as_vector(handle.value or 0)).real for handle in handles)
    gaps = [np.clip(x.real - bound, -1e100, 1e100) * stiffness for bound in (high, low)]
    return np.clip(residual.real, *gaps)


def _stopped_as_asked(snes: PETSc.SNES) -> bool:
    """Tell whether the user has chosen a test that promises no relative residual."""
    reason, atol = snes.getConvergedReason(), snes.getTolerances()[1]
    return reason == _Reason.CONVERGED_ITS or (
        reason == _Reason.CONVERGED_FNORM_ABS and atol > NO_ATOL
    )
