"""Coefficients in all the forms that users give them, sampled inside cells."""

import threading
from collections.abc import Callable

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_frac._cells.constants import evaluate, is_constant
from dolfinx_frac._cells.space import Space
from dolfinx_frac._runtime.callables import one_per_point, real_values
from dolfinx_frac._runtime.collective import together

type Number = float | fem.Constant | ufl.core.expr.Expr  # the last in Constants alone
type Coefficient = Number | fem.Function | Callable[[np.ndarray], ArrayLike]
type Sampler = Callable[[np.ndarray], np.ndarray]  # cells -> values (cells, points)

_USER_CODE = threading.Lock()  # a user's callable need not be thread-safe


def number(value: object, name: str) -> float | None:
    """Return the present value of a number, a Constant or an expression in these; else None."""
    if isinstance(value, ufl.core.expr.Expr) and value.ufl_shape != ():
        raise ValueError(f"{name} must be a scalar, but it has shape {value.ufl_shape}.")
    if not is_constant(value):
        return None
    return float(real_values(evaluate(value), name))


def _terminals(value: ufl.core.expr.Expr) -> list[ufl.core.expr.Expr]:
    return list(ufl.corealg.traversal.traverse_unique_terminals(value))


def check_coefficient(value: object, name: str) -> float | None:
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
    element = space.ufl_element()
    if (
        element.is_quadrature
        or space.element.needs_dof_transformations
        or element.map_type != basix.MapType.identity
    ):
        raise NotImplementedError(
            f"{name} is a Function with the element {element}, which can't be evaluated inside "
            "cells here. Interpolate it into a Lagrange or DG space."
        )
    reference = np.ascontiguousarray(points[:, 1 : 1 + space.mesh.topology.dim])
    return element.tabulate(0, reference)[0].reshape(len(points), -1).T


def sampler(space: Space, value: Coefficient, name: str, points: np.ndarray) -> Sampler:
    """Prepare to evaluate a coefficient at barycentric points (n, 4). Collective."""
    constant = check_coefficient(value, name)
    if constant is not None:
        return lambda cells: np.full((len(cells), len(points)), constant)

    if not isinstance(value, ufl.core.expr.Expr):

        def call(cells: np.ndarray) -> np.ndarray:
            assert callable(value)
            x = space.corners(cells).transpose(2, 0, 1).reshape(-1, 4) @ points.T
            with _USER_CODE:
                values = value(x.reshape(3, -1))
            return one_per_point(values, x.size // 3, name).reshape(len(cells), len(points))

        return call

    _check_mesh(space, value, name)
    if isinstance(value, fem.Function):
        table, dofs = basis_table(value, points, name), value.function_space.dofmap.list
        return lambda cells: real_values(value.x.array[dofs[cells]], name) @ table
    expression = compile_expression(space, value, points, name)
    return lambda cells: expression(cells).reshape(len(cells), len(points))


def _check_mesh(space: Space, value: ufl.core.expr.Expr, name: str) -> None:
    """Raise unless the expression lives on the space's mesh. Two meshes can share a ufl.Mesh."""
    functions = ufl.algorithms.extract_coefficients(value)
    geometry = ufl.algorithms.analysis.extract_type(value, ufl.classes.GeometricQuantity)
    domains = {domain for g in geometry for domain in ufl.domain.extract_domains(g)}
    meshes = [getattr(f.ufl_function_space(), "mesh", None) for f in functions]
    if domains - {space.mesh.ufl_domain()} or not all(map(space.is_on, meshes)):
        raise ValueError(
            f"{name} is defined on another mesh than the form's function space. Interpolate it "
            "onto that mesh first, or pass a callable of x."
        )


def compile_expression(
    space: Space, value: ufl.core.expr.Expr, points: np.ndarray, name: str = "s or kappa"
) -> Sampler:
    """Compile a UFL expression for barycentric points. Collective."""
    data = [t for t in _terminals(value) if isinstance(t, fem.Function | fem.Constant)]
    dtypes = {np.dtype(t.dtype) for t in data} or {np.dtype(np.float64)}
    with together(space.comm):
        if len(dtypes) > 1 or not dtypes <= {np.dtype(np.float64), np.dtype(np.complex128)}:
            raise TypeError(
                f"The Functions and Constants in {name} have the types {sorted(map(str, dtypes))}. "
                "Give them all the same one, float64 or complex128."
            )
    reference = np.ascontiguousarray(points[:, 1 : 1 + space.dim])
    expression = fem.Expression(value, reference, comm=space.comm, dtype=dtypes.pop())

    def evaluate(cells: np.ndarray) -> np.ndarray:
        with _USER_CODE:
            return real_values(expression.eval(space.mesh, cells.astype(np.int32)), name)

    return evaluate
