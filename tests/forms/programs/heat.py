"""u_t = Δu + f by implicit Euler, with one matrix, a KSP of its own, and data that change."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import apply_lifting, assemble_matrix, assemble_vector
from ufl import dx, grad, inner

msh = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
V = fem.functionspace(msh, ("Lagrange", 1))
sides = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
g, dt, uh = fem.Constant(msh, 0.0), fem.Constant(msh, 0.02), fem.Function(V)
bc = fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, sides), V)
uh.interpolate(lambda x: x[0] * x[1])

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
F = (u - uh - 2 * dt) * v * dx + dt * inner(grad(u), grad(v)) * dx
a, L = ufl.system(F)
a, L = fem.form(a), fem.form(L)
A, b = assemble_matrix(a, bcs=[bc]), assemble_vector(L)
A.assemble()

solver = PETSc.KSP().create(msh.comm)
solver.setOperators(A)
solver.setType(PETSc.KSP.Type.PREONLY)
solver.getPC().setType(PETSc.PC.Type.LU)

for step in range(1, 4):
    g.value = 0.1 * step
    with b.localForm() as local:
        local.set(0)
    assemble_vector(b, L)
    apply_lifting(b, [a], [[bc]])
    b.ghostUpdate(addv=PETSc.InsertMode.ADD_VALUES, mode=PETSc.ScatterMode.REVERSE)
    bc.set(b.array_w)
    solver.solve(b, uh.x.petsc_vec)
    uh.x.scatter_forward()
