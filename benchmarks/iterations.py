"""CG iterations to 1e-8 for each element, with a jump in the order and with local terms.

Usage: iterations.py [unknowns ...] [rows ...], as in ``iterations.py 1000000 P1``. It runs under
mpirun too.
"""

import common  # isort: skip
import sys

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from meshes import unit_ball
from output import say
from scipy.spatial import ConvexHull
from ufl import dx, grad, inner

import dolfinx_frac as frac

TOL = 1e-2  # the counts hardly depend on it, and the assemblies are quicker


def element(family: str, degree: int, variant: str = "unset") -> ufl.AbstractFiniteElement:
    return basix.ufl.element(family, "triangle", degree, getattr(basix.LagrangeVariant, variant))


def disc(vertices: float) -> mesh.Mesh:
    return unit_ball(common.comm, 2, round(vertices**0.5 / 2))


def sphere(vertices: float) -> mesh.Mesh:
    """Return the convex hull of a Fibonacci lattice."""
    n = round(vertices)
    z, angle = 1 - (2 * np.arange(n) + 1) / n, np.pi * (3 - 5**0.5) * np.arange(n)
    x = np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])
    cells = ConvexHull(x).simplices.astype(np.int64)
    if common.comm.rank:
        x, cells = x[:0], cells[:0]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    return mesh.create_mesh(common.comm, cells, x=x, e=domain)


P1, P2 = element("P", 1), element("P", 2)
# The mesh, the unknowns for each of its vertices, and rows that share one operator.
GROUPS = [
    (disc, 1, {"P1": P1}),
    (disc, 4, {"P2": P2, "P2 with P1": basix.ufl.mixed_element([P2, P1])}),
    (disc, 9, {"P3": element("P", 3), "P3, Bernstein": element("P", 3, "bernstein")}),
    (disc, 2, {"DG0": element("DG", 0)}),
    (disc, 6, {"DG1": element("DG", 1), "DG1, Legendre": element("DG", 1, "legendre")}),
    (sphere, 4, {"P2, sphere": P2}),
]


def row(name: str, V: fem.FunctionSpace, kernel: frac.FractionalKernel) -> int:
    """Solve with each local term, print the figures, and return the largest count."""
    msh, u, v = V.mesh, ufl.TrialFunction(V), ufl.TestFunction(V)
    flat, continuous = msh.geometry.dim == 2, not V.ufl_element().discontinuous
    a = frac.NonlocalForm(u, v, kernel, exterior=frac.Exterior(0.25) if flat else None, tol=TOL)
    bcs, load = [], ufl.SpatialCoordinate(msh)[0] + flat
    if continuous:
        msh.topology.create_connectivity(1, 2)
        dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
        bcs = [fem.dirichletbc(fem.Function(V), dofs)]
    if u.ufl_shape:
        a, load = a + 10 * (u[0] - u[1]) * (v[0] - v[1]) * dx, ufl.as_vector([load, 1])
    elif not flat:
        a += u * v * dx
    matrix, counts, seconds = frac.assemble_matrix(a, bcs), [], []
    for local in [0, 100 * inner(u, v) * dx, 1e4 * inner(grad(u), grad(v)) * dx][: 2 + continuous]:
        problem = frac.LinearProblem(a + local, inner(load, v) * dx, bcs=bcs)
        seconds.append(common.seconds(problem.solve))
        assert problem.solver.getType() == "cg"
        counts.append(problem.solver.getIterationNumber())
    cells = " | ".join(map(str, [*counts, ""][:3]))
    say(f"| {name} | {matrix.getSize()[0]:,} | {cells} | {max(seconds):.1f} s |")
    return max(counts)


def measure(msh: mesh.Mesh, rows: dict[str, ufl.AbstractFiniteElement]) -> int:
    """Return the largest count of rows whose order jumps; with DG it must stay below 1/2."""
    s, scale = fem.Function(fem.functionspace(msh, ("DG", 0))), 0.5 if "DG" in min(rows) else 1.0
    s.interpolate(lambda x: scale * np.where(x[0] < 0, 0.25, 0.9))
    kernel = frac.FractionalKernel(s)  # it keeps the operator for the next row
    return max(row(name, fem.functionspace(msh, each), kernel) for name, each in rows.items())


sizes = [int(word) for word in sys.argv[1:] if word.isdigit()] or [4000, 250_000]
names = [word for word in sys.argv[1:] if not word.isdigit()]
common.warm_up()
say("| element | unknowns | alone | mass | Laplacian | longest solve |\n" + "| --- " * 6 + "|")
most = max(
    measure(domain(size / per_vertex), rows)
    for domain, per_vertex, rows in GROUPS
    if not names or set(names) & set(rows)
    for size in sizes
)
common.verdict("most iterations", most, 40)
