"""Fractional advection-diffusion in time, with one nonlocal assembly in all.

A blob circles in the unit disc under u_t + b·∇u + ε A u = 0, through an order that rises from
left to right. Nothing leaves the disc, so the integral of u stays constant. The scheme is
Crank-Nicolson: A acts on the old solution too, and the step changes half-way.
"""

from pathlib import Path

import numpy as np
import output
import ufl
from dolfinx import fem
from meshes import unit_ball

import dolfinx_frac as frac


def main(n: int, folder: Path) -> list[tuple[float, float, float]]:
    msh = unit_ball(output.comm, 2, n)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    kernel = frac.FractionalKernel(s=lambda x: 0.6 + 0.2 * x[0])
    b, dt, uh = ufl.as_vector([-x[1], x[0]]), fem.Constant(msh, np.pi / 40), fem.Function(V)
    uh.interpolate(lambda x: np.exp(-30 * ((x[0] - 0.5) ** 2 + x[1] ** 2)))

    def transport(w: ufl.core.expr.Expr) -> frac.NonlocalForm:
        return 0.002 * frac.NonlocalForm(w, v, kernel) - w * ufl.dot(b, ufl.grad(v)) * ufl.dx

    a = u * v * ufl.dx + dt / 2 * transport(u)
    L = uh * v * ufl.dx - dt / 2 * transport(uh)
    problem = frac.LinearProblem(a, L, u=uh)

    history = []
    with output.picture(folder / "advection.png", 3) as axes:
        for ax, time, steps in zip(axes, ("0", "π/2", "π"), (0, 20, 10), strict=True):
            for _ in range(steps):
                dt.value = np.pi / 2 / steps
                problem.solve()
            history.append(tuple(output.integral(w * uh * ufl.dx) for w in (1, x[0], x[1])))
            output.say(
                "t = {}: integral {:.6f}, moments {:+.4f} {:+.4f}".format(time, *history[-1])
            )
            output.draw(ax, uh, f"t = {time}")
    return history


if __name__ == "__main__":
    main(*output.options(__doc__, 48))
