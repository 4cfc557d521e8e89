"""The variable-order convergence studies of Lei, Turkiyyah and Knio, on the bump problem.

With f = 20 the solution is singular at the edge of (-1, 1)², and successive meshes converge at
first order in L². For u = (1 - x²)^15 (1 - y²)^15 the order is two. The condition number grows
nearly like h^(-2s), with s = 0.7.
"""

from pathlib import Path

import numpy as np
import output
import ufl
from bump import bump_problem, order
from dolfinx import fem
from scipy.special import roots_legendre

import dolfinx_frac as frac


def smooth(x: np.ndarray) -> np.ndarray:
    return (np.maximum(1 - x[0] ** 2, 0) * np.maximum(1 - x[1] ** 2, 0)) ** 15


def strong_form(points: np.ndarray) -> np.ndarray:
    """Return f(x) = 2 p.v. ∫ (u(x) - u(y)) γ dy, in polar coordinates around each free node."""
    angles = 2 * np.pi * (np.arange(64) + 0.5) / 64  # opposite pairs take the principal value
    ray = np.array([np.cos(angles), np.sin(angles)])[:, :, None]
    t, w = roots_legendre(20)
    inner, f = 1e-6, np.zeros(points.shape[1])
    for k in np.flatnonzero(np.abs(points[:2]).max(axis=0) < 1 + 1e-9):
        x = points[:2, k, None, None]
        wall = ((2 * np.sign(ray) - x) / ray).min(axis=0)
        ends = np.log(np.broadcast_arrays(inner, 0.1, 0.8, wall))[:, :, 0].T
        half = np.diff(ends)[:, :, None] / 2
        r = np.exp(ends[:, :-1, None] + half * (t + 1)).reshape(len(angles), -1)
        weights = (half * w).reshape(r.shape)
        # Below the innermost radius the pairs behave like r^(2 - 2s).
        r = np.column_stack([r, np.full(len(r), inner)])
        weights = np.column_stack([weights, np.full(len(r), 1 / (2 - 2 * order(x).item()))])
        y = x + r * ray
        values = (smooth(x) - smooth(y)) * r ** -(order(x) + order(y))
        f[k] = 4 * np.pi * np.sum(weights * values) / len(angles)
    return f


def difference(coarse: np.ndarray, fine: np.ndarray) -> float:
    """Return the discrete L² distance between P1 functions on nested grids."""
    same = np.zeros_like(fine)
    same[::2, ::2] = coarse
    same[1::2, ::2] = (coarse[1:] + coarse[:-1]) / 2
    same[::2, 1::2] = (coarse[:, 1:] + coarse[:, :-1]) / 2
    same[1::2, 1::2] = (coarse[1:, 1:] + coarse[:-1, :-1]) / 2
    return float(np.linalg.norm(fine - same) * 4 / (len(fine) - 1))


def smooth_error_and_condition(n: int) -> tuple[float, float]:
    a, v, bcs = bump_problem(n)
    f = fem.Function(v.ufl_function_space())
    f.interpolate(strong_form)
    uh = frac.LinearProblem(a, f * v * ufl.dx, bcs=bcs).solve()
    x = ufl.SpatialCoordinate(uh.function_space.mesh)
    exact = (ufl.max_value(1 - x[0] ** 2, 0) * ufl.max_value(1 - x[1] ** 2, 0)) ** 15
    error = output.integral((uh - exact) ** 2 * ufl.dx(degree=6)) ** 0.5

    # Plain CG is a Lanczos process, which estimates the extreme eigenvalues.
    f.x.array[:] = 1 + np.random.default_rng(0).normal(size=len(f.x.array))
    f.x.scatter_forward()
    plain = frac.LinearProblem(
        a, f * v * ufl.dx, bcs=bcs, petsc_options={"pc_type": "none", "ksp_max_it": 2000}
    )
    plain.solver.setComputeSingularValues(True)
    plain.solve()
    largest, smallest = plain.solver.computeExtremeSingularValues()
    return error, largest / smallest


def main(n: int, folder: Path) -> dict[str, float]:
    sizes = [n // 8, n // 4, n // 2, n] if n >= 256 else [n // 4, n // 2, n]
    h, slopes = 4 * np.sqrt(2) / np.array(sizes), {}
    with output.picture(folder / "convergence.png", 3) as axes:
        for eta in (0.2, -0.2):
            grids = []
            for size in sizes:
                a, v, bcs = bump_problem(size, eta)
                uh = frac.LinearProblem(a, 20 * v * ufl.dx, bcs=bcs).solve()
                grids.append(output.on_grid(uh))
            errors = [difference(*pair) for pair in zip(grids, grids[1:], strict=False)]
            slopes[f"{eta:+}"] = output.rate(axes[0], h[:-1], errors, f"f = 20, η = {eta:+}")
        errors, conditions = zip(*map(smooth_error_and_condition, sizes), strict=True)
        slopes["smooth"] = output.rate(axes[1], h, errors, "smooth u")
        slopes["condition"] = output.rate(axes[2], h, conditions, "condition number")
        titles = "L² distance to the next mesh", "L² error", "condition number"
        for ax, title in zip(axes, titles, strict=True):
            ax.set_title(title)
    return slopes


if __name__ == "__main__":
    main(*output.options(__doc__, 256))
