"""Cahn-Hilliard on a mixed element, with a double well that UFL differentiates."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import dx, grad, inner

msh = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
P1 = basix.ufl.element("Lagrange", msh.basix_cell(), 1)
W = fem.functionspace(msh, basix.ufl.mixed_element([P1, P1]))
uh, old = fem.Function(W), fem.Function(W)
uh.sub(0).interpolate(lambda x: 0.6 + 0.05 * np.cos(7 * x[0]) * np.sin(5 * x[1]))
(c, mu), (c_old, mu_old), (q, v) = ufl.split(uh), ufl.split(old), ufl.TestFunctions(W)

c, dt, width = ufl.variable(c), 1e-5, 0.01
slope = ufl.diff(100 * c**2 * (1 - c) ** 2, c)
F = inner(c - c_old, q) * dx + dt * inner(grad((mu + mu_old) / 2), grad(q)) * dx
F += inner(mu - slope, v) * dx - width * inner(grad(c), grad(v)) * dx

options = {
    "snes_linesearch_type": "none",
    "snes_rtol": 1e-10,
    "ksp_type": "preonly",
    "pc_type": "lu",
}
problem = NonlinearProblem(F, uh, petsc_options=options, petsc_options_prefix="spinodal_")
for _ in range(3):
    old.x.array[:] = uh.x.array
    problem.solve()
    assert problem.solver.getConvergedReason() > 0
