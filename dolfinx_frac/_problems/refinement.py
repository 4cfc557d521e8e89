"""A linear solve that has solved the system when it returns."""

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._forms.sparse_algebra import times
from dolfinx_frac._problems.floating import floating_body
from dolfinx_frac._problems.krylov import Krylov, NotConverged, reason_name
from dolfinx_frac._problems.nullspace import CURE, ConstantModes
from dolfinx_frac._problems.residual import ACCEPTED, SLACK, Verdict, judge
from dolfinx_frac._problems.stopping import stoppable
from dolfinx_frac._problems.substitutes import DIRECT
from dolfinx_frac._problems.system import System, assign, values_of
from dolfinx_frac._problems.units import NO_ATOL, in_unit, unit_of
from dolfinx_frac._runtime.collective import anywhere

_Reason = PETSc.KSP.ConvergedReason
_ROUNDS = 5
_UNSTATED_MISFIT = 1e-4  # what quadrature may leave of a condition that we can't project out


class CheckedSolver:
    """Solves A x = b for data that are zero in the constrained rows. All of it is collective."""

    def __init__(
        self, ksp: PETSc.KSP, system: System, krylov: Krylov, constants: ConstantModes
    ) -> None:
        self._ksp, self._system, self._krylov, self._constants = ksp, system, krylov, constants
        self._iterations = 0

    def solve(self, b: np.ndarray, guess: np.ndarray, tried: bool = False) -> np.ndarray:
        """Return x; if ``tried``, the KSP has just run, and the guess is what it gave.

        Raises:
            NotConverged: If neither the solver nor its fallbacks reach a small true residual.
        """
        ksp, verdict = self._ksp, None
        while True:
            self._iterations = 0
            x = guess if tried else self._iterate(b, guess)
            if ksp.getConvergedReason() > 0:
                if self._stopped_as_asked():
                    return x
                x, verdict = self._refined(b, x)
                if verdict.passed:
                    return x
            if not self._krylov.fall_back(ksp):
                raise self._failure(verdict)
            tried = False

    def _iterate(self, b: np.ndarray, guess: np.ndarray) -> np.ndarray:
        ksp, system = self._ksp, self._system
        if not ksp.getInitialGuessNonzero():
            guess = np.zeros_like(b)
        unit = unit_of(system, b, guess)
        data = assign(system.x.duplicate(), b / unit)
        x = assign(system.x.duplicate(), guess / unit)
        with in_unit(unit, ksp), stoppable(ksp):
            ksp.solve(data, x)
        self._iterations += ksp.getIterationNumber()
        ksp.setIterationNumber(self._iterations)
        return system.imposed(unit * values_of(x), 0.0)

    def _stopped_as_asked(self) -> bool:
        """Tell whether the user has chosen a test that promises no relative residual."""
        ksp, name = self._ksp, reason_name(_Reason, self._ksp.getConvergedReason())
        if name == "CONVERGED_ITS":
            return ksp.getType() != "preonly" or ksp.getPC().getType() not in DIRECT
        return "NORMAL" in name

    def _tolerance(self, b: np.ndarray) -> float:
        """Return the relative residual that was asked for, through ksp_rtol or ksp_atol."""
        ksp = self._ksp
        if ksp.getConvergedReason() != _Reason.CONVERGED_ATOL or ksp.atol <= NO_ATOL:
            return ksp.rtol
        unit = unit_of(self._system, b, 0 * b)
        data = assign(self._system.x.duplicate(), b / unit)
        image = data.duplicate()
        first = data.norm()
        if ksp.getNormType() != PETSc.KSP.NormType.UNPRECONDITIONED:
            ksp.getPC().apply(data, image)
            natural = ksp.getNormType() == PETSc.KSP.NormType.NATURAL
            first = abs(image.dot(data)) ** 0.5 if natural else image.norm()
        return max(ksp.rtol, ksp.atol / max(unit * first, ksp.atol))

    def _judge(self, b: np.ndarray, x: np.ndarray, aim: float) -> tuple[np.ndarray, Verdict]:
        residual = self._constants.projected(b - times(self._system.matrix, x))
        trusted = self._krylov.measures_error(self._ksp)
        return residual, judge(self._system, x, residual, b, b, aim, trusted)

    def _refined(self, b: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, Verdict]:
        """Solve for the residual of the fields that are not yet right, while that helps."""
        ksp, system, asked = self._ksp, self._system, self._tolerance(b)
        rtol, atol = ksp.rtol, ksp.atol
        aim, reason = SLACK * max(asked, 1e-14), ksp.getConvergedReason()
        residual, verdict = self._judge(b, x, aim)
        for _ in range(_ROUNDS):
            excess = verdict.excess
            if verdict.passed or np.isinf(excess.max()):
                break
            size = verdict.residual[excess > 1].max()
            wrong = self._constants.projected(residual * (excess > 1)[system.fields.label]) / size
            try:
                ksp.setTolerances(rtol=max(asked, 0.03 / excess.max()), atol=NO_ATOL)
                step = size * self._iterate(wrong, 0 * x)
            finally:
                ksp.setTolerances(rtol=rtol, atol=atol)
            if ksp.getConvergedReason() <= 0 or anywhere(system.comm, not np.isfinite(step).all()):
                break
            x = x + step
            residual, verdict = self._judge(b, x, aim)
            if verdict.excess[excess > 1].max() > excess.max() / 2:
                break
        least = _UNSTATED_MISFIT if self._constants.unknown_condition else ACCEPTED
        if not verdict.passed and aim < least:
            verdict = self._judge(b, x, least)[1]
        if verdict.passed:
            ksp.setConvergedReason(reason)
        return x, verdict

    def _failure(self, verdict: Verdict | None) -> Exception:
        body = floating_body(self._system)
        if self._constants.unknown_condition and body is None:
            return ValueError(
                "With no constraint, constants are in the null space, and the data are not "
                f"compatible with it. Change the data, or {CURE}."
            )
        ksp, what = self._ksp, reason_name(_Reason, self._ksp.getConvergedReason())
        if ksp.getConvergedReason() > 0:
            what = f"{verdict}, though PETSc reported {what}. The matrix is singular or nearly so"
            what += ", or the preconditioner is" * (ksp.getType() != "preonly")
            ksp.setConvergedReason(_Reason.DIVERGED_BREAKDOWN)
        if body is not None:
            return NotConverged(f"The linear solver failed. {body}")
        return NotConverged(
            f"The linear solver failed after {ksp.getIterationNumber()} iterations, with {what}. "
            "Check that the conditions determine the solution, or change petsc_options (ksp_type, "
            "ksp_max_it, ksp_rtol; or ksp_type 'preonly' with pc_type 'lu' for a direct solve)."
        )
