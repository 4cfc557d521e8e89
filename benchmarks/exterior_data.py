"""The cost of a callable exterior condition, beside that of the operator, on one core."""

import common  # isort: skip
from collections.abc import Callable

import numpy as np
from dolfinx import fem

import dolfinx_frac as frac


def gaussian(x: np.ndarray) -> np.ndarray:
    return np.exp(-(x**2).sum(axis=0))


def half_plane(x: np.ndarray) -> np.ndarray:
    return 1.0 * (x[0] > 0.3)


def window(x: np.ndarray) -> np.ndarray:
    return 1.0 * (np.hypot(x[0] - 3, x[1]) < 0.01)


def cost_per_unknown(dim: int, n: int, data: Callable = gaussian) -> float:
    form, v, _ = common.ball_problem(dim, n)
    V, a = v.ufl_function_space(), form(0.75)
    bcs, b = [frac.exterior_condition(data, V)], fem.Function(V)
    operator = common.seconds(lambda: frac.assemble_matrix(a, bcs))
    first, again = (
        common.seconds(lambda: frac.apply_lifting(b.x.petsc_vec, [a], [bcs])) for _ in range(2)
    )
    unknowns = V.dofmap.index_map.size_global
    print(
        f"{dim}D, {unknowns:,} dofs, {data.__name__}: operator {operator:.2f} s, "
        f"first lifting {first:.2f} s, the next {again:.2f} s"
    )
    return first / unknowns


common.warm_up()
cost_per_unknown(2, 4)
small, large = cost_per_unknown(2, 32), cost_per_unknown(2, 128)
cost_per_unknown(2, 32, half_plane)
cost_per_unknown(2, 32, window)
cost_per_unknown(3, 6)
common.verdict("growth of time per unknown", large / small, 1.3)
