"""The default preconditioner on systems of every kind, against dense solves."""

from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from dense_copies import (
    COMPLEX,
    KERNEL,
    TWIST,
    assert_equal,
    assert_quick,
    assert_solved,
    entries,
    on_boundary,
    whole,
)
from dolfinx import fem
from support import cells_where, function, p1, unit_mesh
from ufl import div, dx, grad, inner

import dolfinx_frac as frac

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def square():
    return unit_mesh(2, 12)


def A(u, v):
    return frac.NonlocalForm(u, v, KERNEL)


def constant(msh, value):
    return fem.Constant(msh, PETSc.ScalarType(value))


def element(msh, degree=1, family="Lagrange", **options):
    return basix.ufl.element(family, msh.basix_cell(), degree, **options)


def mixed(msh, *elements):
    W = fem.functionspace(msh, basix.ufl.mixed_element(list(elements)))
    return W, ufl.TrialFunctions(W), ufl.TestFunctions(W)


@pytest.mark.complex
@pytest.mark.parametrize("layout", ["nest", "mixed element", "rows swapped", "MixedFunctionSpace"])
def test_cahn_hilliard_step(square, layout):
    """The diagonal blocks are singular, or all but vanish; the system is regular."""
    V, dt = p1(square)[0], constant(square, 1.0)
    old = function(V, lambda x: 0.3 * np.sin(5 * x[0]))
    if layout in ("nest", "MixedFunctionSpace"):
        W = ufl.MixedFunctionSpace(V, V.clone())
        (c, mu), (v, w) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    else:
        _, (c, mu), (v, w) = mixed(square, element(square), element(square))
    if layout == "nest":
        (_, c, v), (_, mu, w) = p1(square), p1(square)
    if layout == "rows swapped":
        v, w = w, v
    a = [
        [2 * inner(c, v) * dx + 1e-3 * A(c, v), -inner(mu, v) * dx],
        [inner(c, w) * dx, dt * inner(grad(mu), grad(w)) * dx],
    ]
    L = [inner(3 * old - old**3, v) * dx, inner(old, w) * dx]
    problem = frac.LinearProblem(*((a, L) if layout == "nest" else (sum(a[0] + a[1]), sum(L))))
    for dt.value in (1e-6, 1e-3, 0.1):
        assert_solved(problem)
        assert_quick(problem, 20)


@pytest.mark.complex
def test_vector_space_with_a_condition_on_one_component(square):
    V = fem.functionspace(square, element(square, shape=(2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(square)
    a = A(u, v) + inner(div(u), div(v)) * dx + inner(u[1], v[1]) * dx
    problem = frac.LinearProblem(a, inner(x, v) * dx, bcs=[on_boundary(TWIST, V.sub(0))])
    assert_solved(problem)
    assert_quick(problem, 30)
    assert problem.solver.getType() == "cg"


@pytest.mark.parametrize("diagonal", [1.0, 0.0])
def test_nonlocal_terms_off_the_diagonal(square, diagonal):
    """With nothing on the diagonal this is the optimality system of a control problem."""
    (V, u, v), (W, p, q) = p1(square), p1(square)
    scale, x = constant(square, diagonal), ufl.SpatialCoordinate(square)
    a = [
        [scale * A(u, v) + u * v * dx, A(p, v)],
        [A(u, q), -scale * A(p, q) - 1e-2 * p * q * dx],
    ]
    bcs = [
        frac.volume_constraint(0.0, cells_where(square, lambda x: x[0] < 0.25), each)
        for each in (V, W)
    ]
    problem = frac.LinearProblem(a, [x[1] * v * dx, q * dx], bcs=bcs)
    assert_solved(problem, 1e-5)
    assert_quick(problem, 40)


def test_both_diagonal_blocks_are_missing(square):
    (_, u, v), (_, p, q) = p1(square), p1(square)
    a = [[None, A(p, v) + p * v * dx], [u * q * dx, None]]
    problem = frac.LinearProblem(a, [ufl.SpatialCoordinate(square)[0] * v * dx, q * dx])
    assert_solved(problem)
    assert_quick(problem, 25)


def test_lagrange_multiplier_in_another_space(square):
    V, u, v = p1(square)
    W = fem.functionspace(square, ("DG", 0))
    p, q, x = ufl.TrialFunction(W), ufl.TestFunction(W), ufl.SpatialCoordinate(square)
    a = [[A(u, v), p * v * dx], [u * q * dx, -1e-6 * p * q * dx]]
    problem = frac.LinearProblem(a, [v * dx, x[0] * q * dx], bcs=[on_boundary(0.0, V)])
    assert_solved(problem, 1e-5)
    assert_quick(problem, 30, "")


@pytest.mark.parametrize("force", ["swirl", "gradient"])
def test_stokes_with_the_pressures_null_space(force):
    """A gradient is balanced by the pressure alone: the velocity is zero."""
    msh = unit_mesh(2, 10)  # a tenth is rounded, so the entries that should vanish do not
    V, Q = fem.functionspace(msh, element(msh, 2, shape=(2,))), p1(msh)[0]
    (u, v), (p, q) = ((ufl.TrialFunction(S), ufl.TestFunction(S)) for S in (V, Q))
    x = ufl.SpatialCoordinate(msh)
    f = ufl.as_vector([x[1] * x[0], -x[0]] if force == "swirl" else [1.0, 0.0])
    a = [[inner(grad(u), grad(v)) * dx, -p * div(v) * dx], [-div(u) * q * dx, None]]
    L = [inner(f, v) * dx, constant(msh, 0.0) * q * dx]
    problem = frac.LinearProblem(a, L, bcs=[on_boundary(0.0, V)])
    found, matrix, b = whole(problem.solve()), entries(problem.A), whole(problem.b)
    assert_equal(matrix @ found, b, 1e-8)
    assert abs(msh.comm.allreduce(frac.assemble_scalar(problem.u[1] * dx))) < 1e-12
    assert_quick(problem, 5, "factors")


def test_navier_stokes_with_nonlocal_viscosity():
    """The continuity equation is linear, so after one step its residual is only rounding."""
    msh = unit_mesh(2, 5)
    W, _, (v, q) = mixed(msh, element(msh, 2, shape=(2,)), element(msh))
    w, x = fem.Function(W), ufl.SpatialCoordinate(msh)
    u, p = ufl.split(w)
    rest = inner(grad(u) * u, v) * dx - 20 * x[0] * v[1] * dx
    linear = 0.1 * A(u, v) - p * div(v) * dx + div(u) * q * dx
    bcs = [on_boundary(0.0, W.sub(0).sub(k)) for k in range(2)]
    frac.NonlinearProblem(linear + rest, w, bcs=bcs).solve()
    b = frac.assemble_vector(-rest)
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    for bc in bcs:
        bc.set(b.array)
    stokes = entries(frac.assemble_matrix(ufl.derivative(linear, w), bcs))
    assert_equal(stokes @ whole(w), whole(b), 1e-7)


def test_null_space_of_two_fields_together(square):
    _, (u, p), (v, q) = mixed(square, element(square), element(square))
    a, x = A(u, v) + 2 * A(p, q) + (u - 3 * p) * (v - 3 * q) * dx, ufl.SpatialCoordinate(square)
    problem = frac.LinearProblem(a, x[0] * v * dx - 3 * x[1] * q * dx)
    w = problem.solve()
    assert_equal(entries(problem.A) @ whole(w), whole(problem.b), 1e-6)
    assert abs(square.comm.allreduce(frac.assemble_scalar((3 * w[0] + w[1]) * dx))) < 1e-12
    assert_quick(problem, 25)
    with pytest.raises(ValueError, match="null space"):
        frac.LinearProblem(a, v * dx).solve()


def test_null_space_of_each_component(square):
    V = fem.functionspace(square, element(square, shape=(2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(square)
    found = frac.LinearProblem(A(u, v), (x[0] - 0.5) * (v[0] + 1e-9 * v[1]) * dx).solve()
    _, u0, v0 = p1(square)
    right = whole(frac.LinearProblem(A(u0, v0), (x[0] - 0.5) * v0 * dx).solve())
    assert_equal(np.sort(whole(found)[::2]), np.sort(right), 1e-5)
    assert_equal(np.sort(whole(found)[1::2]), 1e-9 * np.sort(right), 1e-5)
    with pytest.raises(ValueError, match="null space"):
        frac.LinearProblem(A(u, v), ((x[0] - 0.5) * v[0] + 1e-9 * v[1]) * dx).solve()


@pytest.mark.complex
@pytest.mark.skipif(not COMPLEX, reason="needs complex scalars")
@pytest.mark.parametrize(
    ("nonlocal_factor", "mass_factor", "method"),
    [
        (1, 1, "cg"),
        (1e-2j, 1, "gmres"),
        (-1, 1j, "gmres"),
        (1, -30 + 5j, "gmres"),
        (1j, 0, "gmres"),
    ],
)
def test_complex_factors(square, nonlocal_factor, mass_factor, method):
    V, u, v = p1(square)
    a = (
        constant(square, nonlocal_factor) * A(u, v)
        + constant(square, mass_factor) * inner(u, v) * dx
    )
    L = inner(TWIST * ufl.SpatialCoordinate(square)[0], v) * dx
    problem = frac.LinearProblem(a, L, bcs=[on_boundary(1j, V)])
    assert_solved(problem)
    assert_quick(problem, 35)
    assert problem.solver.getType() == method
