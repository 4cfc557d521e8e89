"""Expressions in Constants alone, and their values.

They are evaluated in floating point, as a compiled form does it: ``exp(-1 / t)`` is 0 at t = 0, and
the branch of a conditional that is not taken may be undefined. UFL's own evaluation raises there.
"""

import numbers
from collections.abc import Callable

import numpy as np
import scipy.special
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.expand_indices import expand_indices
from ufl.algorithms.transformer import strip_variables
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

_FIXED = fem.Constant | classes.ConstantValue | classes.MultiIndex | classes.Label

_FUNCTIONS: dict[type, Callable[..., complex]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Conj: np.conj,
    classes.Real: np.real,
    classes.Imag: np.imag,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Erf: scipy.special.erf,
    classes.BesselJ: scipy.special.jv,
    classes.BesselY: scipy.special.yv,
    classes.BesselI: scipy.special.iv,
    classes.BesselK: scipy.special.kv,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}
_REAL_FUNCTIONS: dict[type, Callable[..., complex]] = {
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.MinValue: np.fmin,
    classes.MaxValue: np.fmax,
    classes.Atan2: np.arctan2,
}


def is_constant(value: object) -> bool:
    """Tell a number, a scalar Constant or an expression in these from anything else."""
    if isinstance(value, Expr):
        scalar = not value.ufl_shape and not value.ufl_free_indices
        return scalar and all(isinstance(t, _FIXED) for t in traverse_unique_terminals(value))
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    return isinstance(value, numbers.Complex)


def evaluate(constant: Expr | complex) -> complex:
    """Return the present value of what `is_constant` accepts. It may be infinite or NaN."""
    if not isinstance(constant, Expr):
        return complex(constant)
    terminals = traverse_unique_terminals(constant)
    in_complex = any(np.iscomplexobj(t.value) for t in terminals if isinstance(t, fem.Constant))
    scalar = expand_indices(strip_variables(expand_derivatives(constant)))
    with np.errstate(all="ignore"):
        return complex(_value(scalar, in_complex))


def _value(node: Expr, in_complex: bool) -> complex:
    """Evaluate a scalar with fixed indices only. A real value is a float.

    With ``in_complex``, a function that has no real value, such as sqrt(-1), has its complex one.
    """
    operands = node.ufl_operands
    if isinstance(node, fem.Constant):
        return _narrowed(node.value.item())
    if isinstance(node, classes.ConstantValue):
        return _narrowed(complex(node))
    if isinstance(node, classes.Indexed):
        tensor, index = operands
        return _narrowed(tensor.value[tuple(map(int, index))])
    if isinstance(node, classes.Restricted | classes.CellAvg | classes.FacetAvg):
        return _value(operands[0], in_complex)
    if isinstance(node, classes.Conditional):
        condition, if_true, if_false = operands
        return _value(if_true if _value(condition, in_complex) else if_false, in_complex)

    values = [_value(operand, in_complex) for operand in operands]
    if type(node) in _REAL_FUNCTIONS:
        if any(value.imag for value in values):
            raise TypeError(f"{node} needs real operands, but they are {values}. Use ufl.real.")
        return _narrowed(_REAL_FUNCTIONS[type(node)](*values))
    if type(node) not in _FUNCTIONS:
        raise NotImplementedError(f"{node} can't be evaluated. Put its value in a fem.Constant.")
    function = _FUNCTIONS[type(node)]
    result = function(*values)
    if in_complex and np.isnan(result) and np.isfinite(values).all():
        continued = function(*values[:-1], complex(values[-1]))
        result = continued if np.isfinite(continued) else result
    return _narrowed(result)


def _narrowed(value: complex) -> complex:
    value = complex(value)
    return value if value.imag else value.real
