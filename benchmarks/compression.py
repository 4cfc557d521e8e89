"""The far field's error in units of tol, on meshes too large for a dense reference.

It is the extreme generalised eigenvalue against the same blocks compressed 20 times more finely,
in double precision, from a few Lanczos steps. Quadrature errors add to it, so it should stay near
0.5 or below.
"""

import common  # isort: skip
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_frac as frac

ORDERS = {"0": 0.0, "0.75": 0.75, "jump": lambda x: np.where(x[0] < 0.5, 0.05, 0.95)}


def worst_error(coarse: PETSc.Mat, fine: PETSc.Mat, steps: int = 12) -> float:
    ksp = PETSc.KSP().create()
    ksp.setOperators(fine)
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-2, max_it=6)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(frac.Preconditioner())
    x, y = fine.createVecs()

    def apply(operation: Any, values: np.ndarray) -> np.ndarray:
        x.array[:] = values - values.mean()
        operation(x, y)
        return y.array - y.array.mean()

    basis, images, errors = [], [], [np.random.default_rng(0).normal(size=x.size)]
    for _ in range(steps):
        q = apply(ksp.solve, errors[-1])
        for earlier, image in 2 * list(zip(basis, images, strict=True)):
            q -= (image @ q) * earlier
        image = apply(fine.mult, q)
        basis.append(q / np.sqrt(q @ image))
        images.append(image / np.sqrt(q @ image))
        errors.append(apply(coarse.mult, basis[-1]) - images[-1])
    return np.abs(np.linalg.eigvalsh(np.array(basis) @ np.array(errors[1:]).T)).max()


for msh, tol in [
    (mesh.create_unit_interval(common.comm, 50_000), 1e-4),
    (mesh.create_unit_square(common.comm, 128, 128), 1e-2),
    (mesh.create_unit_square(common.comm, 128, 128), 1e-4),
    (mesh.create_unit_cube(common.comm, 16, 16, 16), 1e-3),
]:
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    for name, s in ORDERS.items():
        matrices = [
            frac.assemble_matrix(
                frac.NonlocalForm(u, v, frac.FractionalKernel(s), tol=tol, overrides=o)
            )
            for o in ({}, {"compression_tol": tol / 20, "single_precision": False})
        ]
        error = worst_error(*matrices) / tol
        print(f"{msh.topology.dim}D, tol = {tol:g}, s = {name}: {error:.2f}", flush=True)
