"""Constant factors, and data that must fit PETSc's real or complex scalars."""

import cmath

from petsc4py import PETSc

import numpy as np
from numpy.typing import DTypeLike
from ufl.core.expr import Expr

from dolfinx_frac._cells.constants import evaluate
from dolfinx_frac._cells.constants import is_constant as is_constant


def present_value(constant: Expr | complex, name: str) -> complex:
    """Return what something constant now is: a float if it is real, as a real build requires."""
    value = evaluate(constant)
    if not cmath.isfinite(value):
        raise ValueError(f"{name} must be finite, but it is {value if value.imag else value.real}.")
    if not value.imag:
        return value.real
    require_scalar_type(np.complex128, name)
    return value


def require_scalar_type(dtype: DTypeLike, what: str) -> None:
    """Raise unless this is the type of PETSc's scalars."""
    given, scalar = np.dtype(dtype), np.dtype(PETSc.ScalarType)
    if given.kind == "c" and scalar.kind != "c":
        raise TypeError(
            f"{what} is complex, but must be real, as this build of PETSc is. Use a complex build "
            "of DOLFINx, or treat the real and the imaginary part as two fields."
        )
    if given != scalar:
        raise TypeError(
            f"{what} has the type {given}, but PETSc's scalars are {scalar}. Create its value with "
            "dolfinx.default_scalar_type."
        )
