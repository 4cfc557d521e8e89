"""The fractional Laplacian on the unit ball, against exact values in 1D, 2D and 3D.

(-Δ)^s u = 1, with u = 0 outside, has the solution c (1 - |x|²)^s. Its singularity at the boundary
limits a uniform mesh to first order in L² for s > 1/2, and to h^(1/2) in energy. Grading the mesh
doubles that rate. The exterior needs no mesh.
"""

from math import gamma, pi
from pathlib import Path

import numpy as np
import output
import ufl
from dolfinx import fem
from meshes import unit_ball, zero_on_boundary

import dolfinx_frac as frac


def errors(dim: int, s: float, n: int, grading: float = 1.0, tol: float = 1e-4) -> tuple:
    """Return the errors in energy and in L², with n layers of cells."""
    msh = unit_ball(output.comm, dim, n, grading)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = frac.fractional_laplacian(u, v, s, tol=tol)
    uh = frac.LinearProblem(a, v * ufl.dx, bcs=[zero_on_boundary(V)]).solve()

    c = gamma(dim / 2) / (4**s * gamma(1 + s) * gamma(dim / 2 + s))
    x, scale, power = ufl.SpatialCoordinate(msh), fem.Constant(msh, c), fem.Constant(msh, s)
    exact = scale * ufl.max_value(1 - ufl.dot(x, x), 0) ** power
    # By Galerkin orthogonality, the squared energy error is the integral of u - uh.
    mass = c * pi ** (dim / 2) * gamma(1 + s) / gamma(dim / 2 + 1 + s)
    energy = np.sqrt(mass - output.integral(uh * ufl.dx))
    return energy, np.sqrt(output.integral((uh - exact) ** 2 * ufl.dx(degree=6)))


def main(n: int, folder: Path) -> dict[str, float]:
    layers = np.array([n // 4, n // 2, n])
    studies = {  # dimension, layers, grading and tolerance
        "1D": (1, 8 * layers, 1.0, 1e-5),
        "2D": (2, layers, 1.0, 1e-4),
        "3D": (3, np.maximum([n // 8, 3 * n // 16, n // 4], [2, 3, 4]), 1.0, 1e-3),
        "graded disc": (2, layers // 2, 2.0, 1e-5),
    }
    slopes = {}
    with output.picture(folder / "ball.png", 3) as axes:
        l2 = [errors(2, 0.7, k)[1] for k in layers]
        slopes["L2"] = output.rate(axes[0], 1 / layers, l2, "disc, s = 0.7")
        axes[0].set_title("L² error")
        for ax, s in zip(axes[1:], (0.25, 0.75), strict=True):
            ax.set_title(f"energy error, s = {s}")
            for name, (dim, sizes, grading, tol) in studies.items():
                energy = [errors(dim, s, k, grading, tol)[0] for k in sizes]
                slopes[f"{name}, s = {s}"] = output.rate(ax, 1 / sizes, energy, f"{name}, s = {s}")
    return slopes


if __name__ == "__main__":
    main(*output.options(__doc__, 48))
