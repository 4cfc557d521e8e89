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


def first_and_later_runs(**environment: str) -> list[float]:
    """Return the seconds of four runs that share a new cache."""
    times = []
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | environment | {"NUMBA_CACHE_DIR": cache}
        for _ in range(4):
            start = time.perf_counter()
            subprocess.run([sys.executable, "-c", SCRIPT], env=settings, cwd=cache, check=True)
            times.append(time.perf_counter() - start)
    return times


if __name__ == "__main__":
    first, *later = first_and_later_runs()
    print(f"first run: {first:.2f} s (target: under 60)")
    print(f"later runs: {', '.join(f'{t:.2f}' for t in later)} s (target: under 3)")
