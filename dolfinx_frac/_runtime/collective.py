"""Errors, warnings and reductions that all ranks agree on."""

import contextlib
import math
import os
import pickle
import warnings
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike


class AccuracyWarning(UserWarning):
    """The result may miss the requested tolerance, or the problem is ill-posed."""


def first_of[T](comm: MPI.Comm, value: T | None) -> T | None:
    """Return the value of the lowest rank whose value is not None, or else None."""
    root = comm.allreduce(comm.size if value is None else comm.rank, MPI.MIN)
    return None if root == comm.size else comm.bcast(value, root)


def _portable(error: BaseException) -> BaseException:
    """Return the error, or its text in a RuntimeError if it cannot travel between ranks."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@contextlib.contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the body raises on any. The body must not communicate."""
    try:
        yield
    except BaseException as error:
        first_of(comm, _portable(error))
        raise
    remote = first_of(comm, None)
    if remote is not None:
        raise remote


def warn(comm: MPI.Comm, message: str | None, severity: float = 0.0) -> None:
    """Warn on every rank with the most severe message that any rank has."""
    worst = comm.allreduce(-np.inf if message is None else float(severity), MPI.MAX)
    message = first_of(comm, message if severity >= worst else None)
    if message is not None:
        package = os.path.dirname(os.path.dirname(__file__))
        skipped = package, contextlib.__file__.removesuffix(".py")
        warnings.warn(message, AccuracyWarning, skip_file_prefixes=skipped, stacklevel=2)


def reduced(comm: MPI.Comm, values: ArrayLike, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """Reduce an array of floats entry by entry over the ranks."""
    result = np.array(values, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def extent(comm: MPI.Comm, values: np.ndarray) -> tuple[float, float]:
    """Return the least and the greatest of all ranks' values."""
    local = [-values.min(), values.max()] if values.size else [-np.inf, -np.inf]
    low, high = reduced(comm, local, MPI.MAX)
    return -float(low), float(high)


def agreed(comm: MPI.Comm, name: str, value: float) -> float:
    """Return one value for all ranks, having checked that theirs differ only by rounding."""
    low, high = extent(comm, np.array([value], np.float64))
    if not math.isclose(low, high, rel_tol=1e-9):
        raise ValueError(
            f"{name} must be the same on all ranks, but it ranges from {low:.9g} to {high:.9g}. "
            "If it comes from local data, such as a cell size, reduce it with comm.allreduce."
        )
    return high


def anywhere(comm: MPI.Comm, flag: object) -> bool:
    """Tell whether the flag is true on any rank."""
    return comm.allreduce(bool(flag), MPI.LOR)
