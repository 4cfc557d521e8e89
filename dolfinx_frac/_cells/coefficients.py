"""Coefficients in all the forms that users give them, sampled inside cells."""

import numbers
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_frac._cells.space import Space
from dolfinx_frac._kernels.weight import one_per_point

type Sampler = Callable[[np.ndarray], np.ndarray]  # cells -> values (cells, points)

_USER_CODE = threading.Lock()  # a user's callable need not be thread-safe


def number(value: Any, name: str) -> float | None:
    """Return the present value of a number, a Constant or an expression in these; else None."""
    if isinstance(value, ufl.core.expr.Expr):
        if value.ufl_shape != ():
            raise ValueError(f"{name} must be a scalar, but it has shape {value.ufl_shape}.")
        terminals = set(ufl.corealg.traversal.traverse_unique_terminals(value))
        fixed = fem.Constant | ufl.classes.ConstantValue | ufl.classes.MultiIndex
        if not all(isinstance(t, fixed) for t in terminals):
            return None
        constants = {t: t.value for t in terminals if isinstance(t, fem.Constant)}
        literals = {
            t: ufl.as_tensor(v.tolist()) if v.ndim else v.item() for t, v in constants.items()
        }
        value = ufl.as_ufl(ufl.replace(value, literals))(())
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, numbers.Complex):
        raise TypeError(f"{name} must be real, but it is the complex number {value}.")
    return None


def check_coefficient(value: Any, name: str) -> float | None:
    """Raise unless the value can be a coefficient; return it as a number if it is one."""
    constant = number(value, name)
    if constant is None and not callable(value):
        raise TypeError(
            f"{name} must be a number, a fem.Constant, a fem.Function, a UFL expression or a "
            f"callable of x, not {type(value).__name__}. For one value per cell, fill a "
            "fem.Function on ('DG', 0)."
        )
    if isinstance(value, ufl.core.expr.Expr) and ufl.algorithms.extract_arguments(value):
        raise ValueError(f"{name} must not contain a trial or test function.")
    return constant


def basis_table(function: fem.Function, points: np.ndarray, name: str) -> np.ndarray:
    """Return the basis (dofs of a cell, points) of a scalar Function at barycentric points."""
    space = function.function_space
    if space.ufl_element().is_quadrature or space.element.needs_dof_transformations:
        raise NotImplementedError(
            f"{name} is a Function with the element {space.ufl_element()}, which can't be "
            "evaluated inside cells here. Interpolate it into a Lagrange or DG space."
        )
    reference = np.ascontiguousarray(points[:, 1 : 1 + space.mesh.topology.dim])
    return space.ufl_element().tabulate(0, reference)[0].reshape(len(points), -1).T


def sampler(space: Space, value: Any, name: str, points: np.ndarray) -> Sampler:
    """Prepare to evaluate a coefficient at barycentric points (n, 4). Collective."""
    constant = check_coefficient(value, name)
    if constant is not None:
        return lambda cells: np.full((len(cells), len(points)), constant)

    if not isinstance(value, ufl.core.expr.Expr):

        def call(cells: np.ndarray) -> np.ndarray:
            x = space.corners(cells).transpose(2, 0, 1).reshape(-1, 4) @ points.T
            with _USER_CODE:
                values = value(x.reshape(3, -1))
            return one_per_point(values, x.size // 3, name).reshape(len(cells), len(points))

        return call

    fields = ufl.algorithms.extract_coefficients(value)
    fields += ufl.algorithms.analysis.extract_type(value, ufl.classes.GeometricQuantity)
    if any(d != space.mesh.ufl_domain() for f in fields for d in ufl.domain.extract_domains(f)):
        raise ValueError(
            f"{name} is defined on another mesh than the form's function space. Interpolate it "
            "onto that mesh first, or pass a callable of x."
        )
    if isinstance(value, fem.Function):
        table, dofs = basis_table(value, points, name), value.function_space.dofmap.list
        one_per_point(value.x.array[:0], 0, name)
        return lambda cells: value.x.array[dofs[cells]] @ table
    expression = compile_expression(space, value, points)
    return lambda cells: expression(cells).reshape(len(cells), len(points))


def compile_expression(space: Space, value: Any, points: np.ndarray) -> Sampler:
    """Compile a UFL expression for barycentric points. Collective."""
    reference = np.ascontiguousarray(points[:, 1 : 1 + space.dim])
    expression = fem.Expression(value, reference, comm=space.comm, dtype=np.float64)

    def evaluate(cells: np.ndarray) -> np.ndarray:
        with _USER_CODE:
            return expression.eval(space.mesh, cells.astype(np.int32))

    return evaluate
