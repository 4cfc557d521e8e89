"""CG iterations to 1e-8 for each element, and the longest assembly and solve, with its set-up.

Usage: iterations.py [unknowns ...] [rows ...], as in ``iterations.py 1000000 P1``. It runs under
mpirun too.
"""

import common  # isort: skip
import sys
from collections.abc import Iterator

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from meshes import unit_ball
from output import say
from scipy.spatial import ConvexHull
from ufl import dx, grad, inner

import dolfinx_frac as frac

type Order = float | fem.Function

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


def orders(msh: mesh.Mesh, continuous: bool) -> list[Order]:
    """Return a constant and a jump; discontinuous elements need them below 1/2."""
    scale, jump = 1.0 if continuous else 0.5, fem.Function(fem.functionspace(msh, ("DG", 0)))
    jump.interpolate(lambda x: scale * np.where(x[0] < 0, 0.25, 0.9))
    return [0.75 * scale, jump]


def solves(V: fem.FunctionSpace, s: Order, keep: list) -> Iterator[tuple[int, float]]:
    """Yield the iterations and seconds of assembly, then of a solve with each local term."""
    msh, u, v = V.mesh, ufl.TrialFunction(V), ufl.TestFunction(V)
    flat, continuous = msh.geometry.dim == 2, not V.ufl_element().discontinuous
    outside = frac.Exterior(s if isinstance(s, float) else 0.25)
    options = {"exterior": outside if flat else None, "tol": TOL}
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(s), **options)
    bcs, load = [], ufl.SpatialCoordinate(msh)[0] + flat
    if continuous:
        msh.topology.create_connectivity(1, 2)
        dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
        bcs = [fem.dirichletbc(fem.Function(V), dofs)]
    if u.ufl_shape:
        a, load = a + 10 * (u[0] - u[1]) * (v[0] - v[1]) * dx, ufl.as_vector([load, 1])
    elif not flat:
        a += u * v * dx
    yield 0, common.seconds(lambda: keep.append(frac.assemble_matrix(a, bcs)))
    for local in [0, 100 * inner(u, v) * dx, 1e4 * inner(grad(u), grad(v)) * dx][: 2 + continuous]:
        problem = frac.LinearProblem(a + local, inner(load, v) * dx, bcs=bcs)
        seconds = common.seconds(problem.solve)
        assert problem.solver.getType() == "cg"
        yield problem.solver.getIterationNumber(), seconds


def measure(msh: mesh.Mesh, rows: dict[str, ufl.AbstractFiniteElement]) -> int:
    """Print these rows, and return their largest count."""
    spaces = {name: fem.functionspace(msh, each) for name, each in rows.items()}
    counts, times = ({name: [] for name in rows} for _ in range(2))
    assembly = 0.0
    for s in orders(msh, not next(iter(rows)).startswith("DG")):
        keep = []
        for name, V in spaces.items():
            (_, first), *results = solves(V, s, keep)
            assembly = max(assembly, first)
            counts[name].append([count for count, _ in results])
            times[name] += [seconds for _, seconds in results]
    for name, V in spaces.items():
        cells = " | ".join(", ".join(map(str, each)) for each in counts[name])
        seconds = f"{assembly:.1f} s | {max(times[name]):.1f} s"
        say(f"| {name} | {V.dofmap.index_map.size_global:,} | {cells} | {seconds} |")
    return np.max(list(counts.values()))


sizes = [int(word) for word in sys.argv[1:] if word.isdigit()] or [4000, 250_000]
names = [word for word in sys.argv[1:] if not word.isdigit()]
common.warm_up()
say("| element | unknowns | constant s | jump in s | assembly | solve |\n" + "| --- " * 6 + "|")
most = max(
    measure(domain(size / per_vertex), rows)
    for domain, per_vertex, rows in GROUPS
    if not names or set(names) & set(rows)
    for size in sizes
)
common.verdict("most iterations", most, 40)
