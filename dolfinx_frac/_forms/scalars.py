"""Constant factors, and data that must fit PETSc's real or complex scalars."""

import numbers

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import DTypeLike
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

_FIXED = fem.Constant | classes.ConstantValue | classes.MultiIndex | classes.Label


def is_constant(value: object) -> bool:
    """Tell a number, a scalar Constant or an expression in these from anything else."""
    if isinstance(value, Expr):
        scalar = not value.ufl_shape and not value.ufl_free_indices
        return scalar and all(isinstance(t, _FIXED) for t in traverse_unique_terminals(value))
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    return isinstance(value, numbers.Complex)


def present_value(constant: Expr | complex, name: str) -> complex:
    """Return what something constant now is: a float if it is real, as a real build requires."""
    if isinstance(constant, Expr):
        terminals = traverse_unique_terminals(constant)
        values = {t: t.value for t in terminals if isinstance(t, fem.Constant)}
        values = {t: v if v.imag.any() else v.real for t, v in values.items()}
        literals = {t: ufl.as_tensor(v.tolist()) if v.ndim else v.item() for t, v in values.items()}
        constant = ufl.as_ufl(ufl.replace(constant, literals))(())
    value = complex(constant)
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
