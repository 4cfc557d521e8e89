"""Ends PETSc's solvers early, and leaves them fit for another solve.

An exception that passes through PETSc skips its clean-up, and the vectors that it has locked stay
locked.
"""

import contextlib
import ctypes
from collections.abc import Callable, Iterator

from petsc4py import PETSc

from dolfinx_frac._forms.petsc_calls import LIBRARY, call
from dolfinx_frac._runtime.collective import anywhere
from dolfinx_frac._runtime.interrupts import called_by_petsc, is_interrupted, safe_point

_STOPPABLE: set[int] = set()  # the handles of the KSPs that are within `stoppable`


def add_monitor(solver: PETSc.KSP | PETSc.SNES, monitor: Callable[..., None]) -> None:
    """Give a solver this monitor unless it has it; the user may have cancelled it."""
    if not any(entry[0] is monitor for entry in solver.getMonitor() or ()):
        solver.setMonitor(monitor)


@called_by_petsc
def _stop_if_interrupted(ksp: PETSc.KSP, _iteration: int, _norm: float) -> None:
    if ksp.handle in _STOPPABLE and anywhere(ksp.comm.tompi4py(), is_interrupted()):
        ksp.setTolerances(max_it=1)
        ksp.callConvergenceTest(0, 1e300)  # Richardson has read its limit, but meets this start


@contextlib.contextmanager
def stoppable(ksp: PETSc.KSP) -> Iterator[None]:
    """Let an interrupt use up the KSP's iterations, and raise it after the body. Collective."""
    limit = ksp.max_it
    add_monitor(ksp, _stop_if_interrupted)
    try:
        _STOPPABLE.add(ksp.handle)
        yield
        safe_point(ksp.comm.tompi4py())
    except BaseException:
        ksp.setTolerances(max_it=limit)
        raise
    finally:
        _STOPPABLE.discard(ksp.handle)


def unlock(vector: PETSc.Vec) -> None:
    """Release the read locks that PETSc holds on a vector."""
    if not hasattr(LIBRARY, "VecLockGet"):  # a build without locks
        return
    locks = ctypes.c_int64()  # a PetscInt, or its low half
    call("VecLockGet", vector, ctypes.byref(locks))
    for _ in range(ctypes.c_int32(locks.value).value):
        call("VecLockReadPop", vector)
