"""Lets PETSc's solvers work on data whose squares would leave the range of floating point.

Dividing both b and x by a power of two changes no digit, and leaves the matrix as it is.
"""

import contextlib
import math
from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._problems.system import System
from dolfinx_frac._runtime.collective import extent

# The default absolute tolerance. Only zero is below it, and a SNES can't stop at zero without one.
NO_ATOL = float(np.finfo(float).tiny)
_ORDINARY = 1e80  # data within this factor of 1 keep their unit, so that monitors show true norms


def _largest(system: System, values: np.ndarray) -> float:
    return extent(system.comm, np.abs(values))[1]


def is_extreme(system: System, b: np.ndarray) -> bool:
    """Tell whether data need a unit of their own. Collective."""
    size = _largest(system, b)
    return 0 < size < 1 / _ORDINARY or _ORDINARY < size < math.inf


def unit_of(system: System, b: np.ndarray, guess: np.ndarray) -> float:
    """Return the unit in which b is as far below 1 as x is above it, or vice versa. Collective."""
    if not is_extreme(system, b):
        return 1.0
    row_sums = system.imposed(system.value.magnitude(np.ones(len(b))), 0.0)
    data = _largest(system, b)
    solution = max(data / (_largest(system, row_sums) or 1.0), _largest(system, guess))
    exponent = math.frexp(math.sqrt(data) * math.sqrt(solution))[1]
    return math.ldexp(0.5, max(exponent, -1000))  # a complex quotient takes the reciprocal


@contextlib.contextmanager
def in_unit(unit: float, solver: PETSc.KSP | PETSc.SNES) -> Iterator[None]:
    """Express the solver's absolute tolerance in this unit for a while."""
    atol = solver.getTolerances()[1]
    if unit == 1 or atol <= NO_ATOL:
        yield
        return
    try:
        solver.setTolerances(atol=max(atol / unit, NO_ATOL))
        yield
    finally:
        solver.setTolerances(atol=atol)
