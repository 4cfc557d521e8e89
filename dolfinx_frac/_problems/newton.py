"""A nonlinear solve that has solved every field when it returns."""

import ctypes
import weakref
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._forms import petsc_calls as c
from dolfinx_frac._forms.sparse_algebra import times
from dolfinx_frac._problems.krylov import Krylov, NotConverged, reason_name
from dolfinx_frac._problems.nullspace import ConstantModes
from dolfinx_frac._problems.refinement import CheckedSolver
from dolfinx_frac._problems.residual import ACCEPTED, SLACK, Verdict, judge
from dolfinx_frac._problems.system import System, assign, values_of

_Reason = PETSc.SNES.ConvergedReason
_RTOL, _STOL, _ATOL = 1e-9, 1e-10, 1e-50
_ROUNDS = 3


class NewtonSolver(PETSc.SNES):
    """A SNES that holds its callbacks where Python's garbage collector sees them."""

    newton: "Newton"


def _weakly(method: Callable[..., None]) -> Callable[..., None]:
    """Return a callback through which PETSc keeps neither the forms nor their owners alive."""
    reference = weakref.WeakMethod(method)

    def callback(*arguments: PETSc.Object) -> None:
        alive = reference()
        if alive is None:
            raise RuntimeError("The NonlinearProblem of this SNES is gone; keep a reference to it.")
        alive(*arguments)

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
        snes.setTolerances(rtol=_RTOL, stol=_STOL, atol=_ATOL, max_it=50)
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
        if self._start is None:
            self._start = residual
        return residual

    def _function(self, _: PETSc.SNES, x: PETSc.Vec, b: PETSc.Vec) -> None:
        residual = self._residual(values_of(x))
        if self._weights is not None:
            residual = self._weights * self._constants.projected(residual)
        assign(b, residual)

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, _: PETSc.Mat) -> None:
        system, weights = self._system, self._weights
        system.store(system.imposed(values_of(x)))
        self._outdated |= system.assemble()
        matrix_free, rescaled = J.getType() == "mffd", snes.getType() == "vinewtonssls"
        if self._outdated and not _bounded(snes):
            self._constants.detect()
        self._pristine = weights is None and not rescaled
        if weights is None:
            residual = snes.getFunction()[0]
            assign(residual, self._constants.compatible(values_of(residual), system.load(), True))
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
        self._start, self._pristine = None, False
        with krylov.solving(snes, ksp):
            J, present, callback = snes.getJacobian()
            second = krylov.preconditioning_matrix(ksp, present)
            if second != present:
                snes.setJacobian(callback[0], J, second, *callback[1:])
                self._outdated = True
            x = self._iterate(snes, guess)
            while snes.getConvergedReason() == _Reason.DIVERGED_LINEAR_SOLVE:
                if not krylov.fall_back(ksp):
                    break
                x = self._iterate(snes, x)
            if snes.getConvergedReason() <= 0:
                raise _failure(snes)
            if snes.getType() == "ksponly" and J == self._system.matrix:
                assert self._start is not None
                solver = CheckedSolver(ksp, self._system, krylov, self._constants)
                return guess - solver.solve(self._constants.projected(self._start), guess - x, True)
            return x if _stopped_as_asked(snes) else self._refined(snes, guess, x)

    def _iterate(self, snes: PETSc.SNES, x: np.ndarray) -> np.ndarray:
        snes.solve(None, assign(self._system.x, x))
        return values_of(self._system.x)

    def _judge(self, snes: PETSc.SNES, guess: np.ndarray, x: np.ndarray, aim: float) -> Verdict:
        """Judge F(x) as the residual of the problem that is linearised at x."""
        system, first = self._system, self._start
        assert first is not None
        same = system.comm.allreduce(not np.array_equal(self._last[0], x)) == 0
        residual = self._last[1] if same else self._residual(x)
        if not self._pristine:
            system.store(system.imposed(x))
            self._outdated |= system.assemble()
            self._pristine = True
        free = system.imposed(x, 0.0)
        data = times(system.matrix, free) - residual
        if _bounded(snes):
            residual = _off_bounds(snes, x, residual, np.abs(system.value.diagonal()))
        start = np.abs(first) + 1e-10 * system.value.magnitude(guess)
        if snes.getTolerances()[0] > _RTOL:  # the user asked for a share of the first residual
            data = np.abs(data) + start
        return judge(system, free, self._constants.projected(residual), data, start, aim)

    def _refined(self, snes: PETSc.SNES, guess: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Go on with each field's equations divided by what they are allowed, if any needs it."""
        system, (rtol, atol, stol, _) = self._system, snes.getTolerances()
        aim, reason = max(ACCEPTED, SLACK * rtol, SLACK * stol), snes.getConvergedReason()
        verdict, iterations = self._judge(snes, guess, x, aim), snes.getIterationNumber()
        for _ in range(_ROUNDS):
            if verdict.passed or np.isinf(verdict.excess.max()):
                break
            allowed = np.where(verdict.allowed > 0, verdict.allowed, verdict.allowed.max() or 1.0)
            self._weights = (allowed.min() / allowed)[system.fields.label] * verdict.rows
            try:
                snes.setTolerances(rtol=0.0, stol=0.0, atol=0.1 * allowed.min())
                better = self._iterate(snes, x)
                while snes.getConvergedReason() == _Reason.DIVERGED_LINEAR_SOLVE:
                    if not self.krylov.fall_back(snes.getKSP()):
                        break
                    better = self._iterate(snes, better)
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
        snes.setIterationNumber(iterations)
        # A solution that is zero has no scale of its own.
        vanished = system.fields.norms(x, system.comm) <= 1e-12 * system.fields.norms(
            guess, system.comm
        )
        if not np.all((verdict.excess <= 1) | vanished):
            snes.setConvergedReason(_Reason.DIVERGED_LOCAL_MIN)
            raise NotConverged(
                f"The nonlinear solver failed after {iterations} iterations, with {verdict}, "
                f"though PETSc reported {reason_name(_Reason, reason)}. Check that the conditions "
                "determine the solution and that J is the derivative of F, or start closer."
            )
        snes.setConvergedReason(reason)
        return x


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
        reason == _Reason.CONVERGED_FNORM_ABS and atol > _ATOL
    )


def _failure(snes: PETSc.SNES) -> NotConverged:
    reason = reason_name(_Reason, snes.getConvergedReason())
    if snes.getConvergedReason() == _Reason.DIVERGED_LINEAR_SOLVE:
        inner = reason_name(PETSc.KSP.ConvergedReason, snes.getKSP().getConvergedReason())
        reason += f" ({inner}; the Jacobian may be singular)"
    return NotConverged(
        f"The nonlinear solver failed after {snes.getIterationNumber()} iterations, with {reason}. "
        "Start closer to the solution, or change petsc_options."
    )
