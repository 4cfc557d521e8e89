"""Wall time of a whole script with 961 unknowns: with an empty cache, and then with a full one."""

import os
import subprocess
import sys
import tempfile
import time

SCRIPT = """
from mpi4py import MPI
import ufl
from dolfinx import fem, mesh
import dolfinx_frac as frac

msh = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
msh.topology.create_connectivity(1, 2)
dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
a = frac.fractional_laplacian(u, v, lambda x: 0.4 + 0.4 * x[0], exterior_s=0.6)
frac.LinearProblem(a, v * ufl.dx, bcs=[fem.dirichletbc(0.0, dofs, V)]).solve()
"""

with tempfile.TemporaryDirectory() as cache:
    for name, bound in [("first run", 60), *[("later run", 3)] * 3]:
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-c", SCRIPT], env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True
        )
        print(f"{name}: {time.perf_counter() - start:.2f} s (target: under {bound})")
