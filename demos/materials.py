"""A Gmsh plate with two holes, two materials and a heated patch, all given by cell tags.

u = 1 on the patch, and u = 0 off the mesh, holes included. The order and the diffusivity jump
between the materials.
"""

from pathlib import Path
from typing import Any

import numpy as np
import output
import ufl
from dolfinx import fem
from meshes import from_gmsh, zero_on_boundary

import dolfinx_frac as frac

LEFT, RIGHT, PATCH = 1, 2, 3


def plate(model: Any) -> None:
    occ = model.occ
    halves = [(2, occ.addRectangle(x, 0, 0, 1, 1)) for x in (0, 1)]
    holes = [(2, occ.addDisk(x, 0.5, 0, 0.15, 0.15)) for x in (0.4, 1.6)]
    patch = [(2, occ.addDisk(1, 0.5, 0, 0.12, 0.12))]
    pieces = occ.fragment(occ.cut(halves, holes)[0], patch)[1]
    occ.synchronize()
    for tag, parts in zip((LEFT, RIGHT, PATCH), pieces, strict=True):
        model.addPhysicalGroup(2, [p[1] for p in parts if tag == PATCH or p not in pieces[2]], tag)


def main(n: int, folder: Path) -> fem.Function:
    msh, tags = from_gmsh(output.comm, 2, 1 / n, plate)
    V, cellwise = fem.functionspace(msh, ("Lagrange", 1)), fem.functionspace(msh, ("DG", 0))
    s, kappa = fem.Function(cellwise), fem.Function(cellwise)
    for tag, values in {LEFT: (0.3, 0.2), RIGHT: (0.8, 1.0), PATCH: (0.5, 1.0)}.items():
        s.x.array[tags.find(tag)], kappa.x.array[tags.find(tag)] = values

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    outside = frac.Exterior(s=0.3, kappa=0.01)
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(s, kappa), exterior=outside)
    bcs = [frac.volume_constraint(1.0, tags.find(PATCH), V), zero_on_boundary(V)]
    uh = frac.LinearProblem(a, fem.Constant(msh, 0.0) * v * ufl.dx, bcs=bcs).solve()

    values = output.gathered(uh)[2]
    output.say(f"{len(values):,} dofs, u from {np.min(values):.3f} to {np.max(values):.3f}")
    with output.picture(folder / "materials.png", width=8) as axes:
        output.draw(axes[0], uh, "s = 0.3 on the left, 0.8 on the right")
    output.write_xdmf(folder / "materials.xdmf", uh)
    return uh


if __name__ == "__main__":
    main(*output.options(__doc__, 60))
