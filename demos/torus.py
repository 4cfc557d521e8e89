"""A variable-order fractional Laplacian in 3D: (-Δ)^s(x) u = 1 in a Gmsh torus, u = 0 outside.

The order rises from 0.3 to 0.8 along x. Where it is higher, the thin tube loses more to the
space around it, so u is lower.
"""

from pathlib import Path
from typing import Any

import output
import ufl
from dolfinx import fem
from meshes import from_gmsh, zero_on_boundary

import dolfinx_frac as frac


def torus(model: Any) -> None:
    volume = model.occ.addTorus(0, 0, 0, 0.7, 0.3)
    model.occ.synchronize()
    model.addPhysicalGroup(3, [volume], 1)


def main(n: int, folder: Path) -> fem.Function:
    msh, _ = from_gmsh(output.comm, 3, 1 / n, torus)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    a = frac.fractional_laplacian(u, v, 0.55 + 0.25 * x[0], exterior_s=0.55, tol=1e-3)
    bcs = [zero_on_boundary(V)]
    uh = frac.LinearProblem(a, v * ufl.dx, bcs=bcs).solve()

    points, cells, values = output.gathered(uh)
    output.say(f"{len(cells):,} tetrahedra, {len(values):,} dofs, max u = {values.max():.4f}")
    output.say(frac.assemble_parts(a, bcs))
    with output.picture(folder / "torus.png") as axes:
        near = abs(points[:, 2]) < 0.7 / n
        dots = axes[0].scatter(*points[near, :2].T, c=values[near], s=(100 / n) ** 2)
        axes[0].figure.colorbar(dots)
        axes[0].set(aspect="equal", title="u at the nodes near z = 0")
    output.write_xdmf(folder / "torus.xdmf", uh)
    return uh


if __name__ == "__main__":
    main(*output.options(__doc__, 14))
