"""-Δu = f in a rectangle, with u = 0 on two sides and a flux through the others."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import ds, dx, grad, inner

msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [12, 6])
V = fem.functionspace(msh, ("Lagrange", 1))
sides = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0] * (2 - x[0]), 0))
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, sides), V)

u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
a = inner(grad(u), grad(v)) * dx
L = inner(ufl.exp(-20 * ((x[0] - 0.7) ** 2 + (x[1] - 0.4) ** 2)), v) * dx + inner(x[0], v) * ds

options = {"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True}
problem = LinearProblem(a, L, bcs=[bc], petsc_options=options, petsc_options_prefix="poisson_")
uh = problem.solve()
