"""The multilevel preconditioner for each element, on flat meshes and on a surface."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dense_copies import TWIST, assert_equal, assert_quick, assert_solved, entries, whole
from dolfinx import fem, mesh
from scipy.spatial import ConvexHull
from support import WORLD, cells_where, jittered_mesh, scalar, unit_mesh
from ufl import dx, grad, inner

import dolfinx_frac as frac

pytestmark = pytest.mark.parallel

# Family, degree, variant, and the cells along a side that give about 600 unknowns in 2D.
ELEMENTS = {
    "P2": ("P", 2, "unset", 12),
    "P3": ("P", 3, "unset", 8),
    "P3 Bernstein": ("P", 3, "bernstein", 8),
    "DG0": ("DG", 0, "unset", 18),
    "DG1": ("DG", 1, "unset", 10),
    "DG1 Legendre": ("DG", 1, "legendre", 10),
}


def element(msh, name):
    family, degree, variant, _ = ELEMENTS[name]
    variant = getattr(basix.LagrangeVariant, variant)
    return basix.ufl.element(family, msh.basix_cell(), degree, variant)


def problem_for(msh, name):
    """A jump in the order, a volume constraint, and data that are not smooth."""
    V, top = fem.functionspace(msh, element(msh, name)), 0.45 if "DG" in name else 0.9
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    kernel = frac.FractionalKernel(lambda x: np.where(x[0] < 0.5, 0.2, top))
    bcs = [frac.volume_constraint(fem.Function(V), cells_where(msh, lambda x: x[0] < 0.25), V)]
    a, L = frac.NonlocalForm(u, v, kernel, tol=1e-2), inner(TWIST * ufl.sign(x[0] - 0.7), v) * dx
    return frac.LinearProblem(a, L, bcs=bcs)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.complex] * (n == "P2")) for n in ELEMENTS]
)
def test_against_a_dense_solve(name):
    problem = problem_for(jittered_mesh(2, ELEMENTS[name][3]), name)
    assert_solved(problem)
    assert_quick(problem, 25)
    assert problem.solver.getType() == "cg"


@pytest.mark.parametrize(
    ("name", "dim", "n"),
    [("P3", 1, 1000), ("DG1", 1, 1000), ("P2", 2, 40), ("DG0", 2, 56), ("P2", 3, 4)],
)
def test_iterations_stay_few(name, dim, n):
    problem = problem_for(unit_mesh(dim, n), name)
    problem.solve()
    assert_quick(problem, 40)


def test_closed_surface_with_constants_in_the_null_space():
    x = np.random.default_rng(0).normal(size=(150, 3))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    cells, own = ConvexHull(x).simplices.astype(np.int64), slice(None if WORLD.rank == 0 else 0)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    msh = mesh.create_mesh(WORLD, cells[own], x=x[own], e=domain)
    V, z = fem.functionspace(msh, ("Lagrange", 2)), ufl.SpatialCoordinate(msh)[2]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.7), tol=1e-2)
    mean = fem.Constant(msh, scalar(z * dx) / scalar(1 * dx(msh)))
    problem = frac.LinearProblem(a, (z - mean) * v * dx)
    found = problem.solve()
    assert_equal(entries(problem.A) @ whole(found), whole(problem.b), 1e-6)
    assert abs(scalar(found * dx)) < 1e-12
    assert_quick(problem, 30)


@pytest.mark.parametrize("case", ["definite", "Cahn-Hilliard"])
def test_p2_with_p1(case):
    msh = jittered_mesh(2, 10)
    parts = [basix.ufl.element("P", "triangle", degree) for degree in (2, 1)]
    W, x = fem.functionspace(msh, basix.ufl.mixed_element(parts)), ufl.SpatialCoordinate(msh)
    (u, p), (v, q), kernel = ufl.TrialFunctions(W), ufl.TestFunctions(W), frac.FractionalKernel(0.6)
    if case == "definite":
        a = frac.NonlocalForm(u - p / 2, v - q / 2, kernel, tol=1e-2) + (u * v + p * q) * dx
        a += frac.NonlocalForm(p, q, kernel, tol=1e-2)
    else:
        a = 1e-2 * frac.NonlocalForm(u, v, kernel, tol=1e-2) + (2 * u - p) * v * dx
        a += u * q * dx + 0.1 * inner(grad(p), grad(q)) * dx
    problem = frac.LinearProblem(a, (x[0] * v + x[1] ** 2 * q) * dx)
    assert_solved(problem)
    assert_quick(problem, 30)
