"""Explicit matrices on a square with 10,000 dofs, beside one product for each column."""

import common  # isort: skip
import ufl
from dolfinx import fem, mesh

import dolfinx_frac as frac

common.warm_up()
V = fem.functionspace(mesh.create_unit_square(common.comm, 99, 99), ("Lagrange", 1))
u, v, size = ufl.TrialFunction(V), ufl.TestFunction(V), V.dofmap.index_map.size_global
for kind, horizon in (("dense", None), ("aij", None), ("aij", 0.05)):
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.6, horizon=horizon))
    by_columns = size * common.product_seconds(frac.assemble_matrix(a))
    time = common.seconds(lambda a=a, kind=kind: frac.assemble_matrix(a, kind=kind).destroy())
    name = f"kind {kind}, horizon {horizon}: {time:.1f} s; in units of {size:,} products"
    common.verdict(name, time / by_columns, 1.0)
