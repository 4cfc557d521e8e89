"""Data of extreme size, kernels that follow the solution, and singular systems."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dense_copies import KERNEL, assert_equal, on_boundary, whole
from dolfinx import fem, mesh
from support import WORLD, cells_where, global_vector, p1, unit_mesh
from ufl import dx

import dolfinx_frac as frac

LU = {"ksp_type": "preonly", "pc_type": "lu"}
SIZES = [1e-170, 1e170] + [1e-250, 1e-79, 1e-60, 1e60, 1e250] * (WORLD.size == 1)


@pytest.fixture(scope="module")
def V():
    return p1(unit_mesh(1, 20))[0]


def constant(V, value):
    return fem.Constant(V.mesh, PETSc.ScalarType(value))


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, marks=[pytest.mark.parallel, pytest.mark.complex]),
        {"ksp_type": "gmres", "pc_type": "jacobi"},
        LU,
    ],
    ids=str,
)
def test_linear_solve_with_data_of_any_size(V, options):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    size, scale, edge = constant(V, 1), constant(V, 1), constant(V, 2)
    a = scale * (frac.NonlocalForm(u, v, KERNEL) + ufl.inner(u, v) * dx)
    bcs = [frac.volume_constraint(edge, cells_where(V.mesh, lambda x: x[0] < 0.2), V)]
    problem = frac.LinearProblem(a, ufl.inner(size, v) * dx, bcs=bcs, petsc_options=options)
    right = whole(problem.solve())
    for size.value, scale.value in [*((each, 1) for each in SIZES), (1e-140, 1e-140), (1, 1e90)]:
        edge.value = 2 * size.value / scale.value
        assert_equal(whole(problem.solve()) * (scale.value / size.value), right, 1e-6)


@pytest.mark.complex
def test_newton_with_data_of_any_size(V):
    w, v, size = fem.Function(V), ufl.TestFunction(V), constant(V, 1)
    source = (w / size) ** 3 - 5 * ufl.SpatialCoordinate(V.mesh)[0]
    F = frac.NonlocalForm(w, v, KERNEL) + ufl.inner(w + size * source, v) * dx
    problem = frac.NonlinearProblem(F, w)
    right = whole(problem.solve())
    for size.value in SIZES:
        for guess in (0, 2):
            w.x.array[:] = guess * size.value
            assert_equal(whole(problem.solve()) / size.value, right, 1e-6)


@pytest.mark.parametrize("guess", [pytest.param(0, marks=pytest.mark.parallel), 1])
def test_newton_with_tiny_data(V, guess):
    w, v, size = fem.Function(V), ufl.TestFunction(V), constant(V, 1)
    problem = frac.NonlinearProblem(frac.NonlocalForm(w, v, KERNEL) + (w - size) * v * dx, w)
    for size.value in (1e-60, 1e-170):
        w.x.array[:] = guess
        assert problem.solve().x.array / size.value == pytest.approx(1, 1e-6)


def test_an_error_whose_energy_underflows_is_not_called_zero(V):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = frac.LinearProblem(frac.fractional_laplacian(u, v, 0.4), constant(V, 1e-170) * v * dx)
    problem.solve()
    with pytest.raises(ValueError, match="Choose units"):
        frac.estimate_error(problem)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_tiny_field_beside_an_ordinary_one(V, nonlinear):
    spaces = V, V.clone()
    unknowns = [(fem.Function if nonlinear else ufl.TrialFunction)(W) for W in spaces]
    tests = [ufl.TestFunction(W) for W in spaces]
    a = [frac.NonlocalForm(u, v, KERNEL) + u * v * dx for u, v in zip(unknowns, tests, strict=True)]
    x = ufl.SpatialCoordinate(V.mesh)[0]
    L = [constant(V, 1) * x * x * tests[0] * dx, constant(V, 1e-170) * x * x * tests[1] * dx]
    if nonlinear:
        problem = frac.NonlinearProblem([a[0] - L[0], a[1] - L[1]], unknowns)
    else:
        problem = frac.LinearProblem([[a[0], None], [None, a[1]]], L)
    ordinary, tiny = problem.solve()
    assert_equal(whole(tiny) / 1e-170, whole(ordinary), 1e-5)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_an_absolute_tolerance_is_in_the_users_unit(V, nonlinear):
    w, u, v, size = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V), constant(V, 1)
    iterations = []
    for size.value in (1.0, 2.0**-600):
        atol = 1e-2 * float(size.value)
        if nonlinear:
            w.x.array[:] = 0
            F = frac.fractional_laplacian(w, v, 0.4) + size * ((w / size) ** 3 - 5) * v * dx
            problem = frac.NonlinearProblem(F, w, petsc_options={"snes_atol": atol})
        else:
            a = frac.fractional_laplacian(u, v, 0.4)
            options = {"ksp_atol": atol, "pc_type": "jacobi"}
            problem = frac.LinearProblem(a, size * v * dx, petsc_options=options)
        problem.solve()
        assert problem.solver.getTolerances()[1] == pytest.approx(atol, abs=0)
        iterations.append(problem.solver.getIterationNumber())
    assert iterations[0] == iterations[1] > 0


def lagged(msh, source, **options):
    V, u, v = p1(msh)
    w, outside = fem.Function(V), frac.Exterior(0.6, 1.0)
    kernel = frac.FractionalKernel(0.6, 1 + w**2)
    load = constant(V, source) * v * dx
    F = frac.NonlocalForm(w, v, kernel, exterior=outside) - load
    J = frac.NonlocalForm(u, v, kernel, exterior=outside)
    return frac.NonlinearProblem(F, w, bcs=[on_boundary(0.0, V)], J=J, petsc_options=options), load


@pytest.mark.filterwarnings("ignore::dolfinx_frac.AccuracyWarning")
@pytest.mark.parametrize(
    ("dim", "n", "options"),
    [
        (2, 8, {}),
        (1, 40, {}),
        pytest.param(1, 40, {"snes_linesearch_type": "basic"}, marks=pytest.mark.parallel),
    ],
)
def test_lagged_diffusivity(builds, dim, n, options):
    problem, load = lagged(unit_mesh(dim, n), 100 if dim == 2 else 15, **options)
    for most in (70, 50):  # the second solve starts within the operator's rounding
        builds.clear()
        problem.solve()
        assert len(builds) < most and problem.solver.getConvergedReason() > 0
        assert np.linalg.norm(whole(problem.b)) < 1e-5 * np.linalg.norm(global_vector(load))


@pytest.mark.filterwarnings("ignore::dolfinx_frac.AccuracyWarning")
def test_a_lagged_iteration_that_is_cut_short_says_why():
    problem, _ = lagged(unit_mesh(1, 40), 15, snes_max_it=3)
    with pytest.raises(RuntimeError, match="kernel changes with u.*snes_max_it"):
        problem.solve()


def two_bodies(dim):
    """Return the unit mesh without the cells between x = 0.375 and 0.625."""
    msh = unit_mesh(dim, 16)
    return mesh.create_submesh(msh, dim, cells_where(msh, lambda x: abs(x[0] - 0.5) > 0.125))[0]


@pytest.mark.parametrize(
    ("dim", "nonlinear", "options"),
    [
        (1, False, {}),
        (1, True, {}),
        (2, False, {}),
        pytest.param(1, False, LU, marks=pytest.mark.parallel),
    ],
)
def test_a_body_that_nothing_holds(dim, nonlinear, options):
    V, u, v = p1(two_bodies(dim))
    bcs = [frac.volume_constraint(0.0, cells_where(V.mesh, lambda x: x[0] < 0.19), V)]
    kernel = frac.FractionalKernel(0.6, horizon=0.15)
    if nonlinear:
        w = fem.Function(V)
        problem = frac.NonlinearProblem(frac.NonlocalForm(w, v, kernel) - v * dx, w, bcs=bcs)
    else:
        a = frac.NonlocalForm(u, v, kernel)
        problem = frac.LinearProblem(a, v * dx, bcs=bcs, petsc_options=options)
    with pytest.raises(RuntimeError, match=rf"singular: the {7 * 17 ** (dim - 1)} .*\[0.625, 1\]"):
        problem.solve()
    problem.bcs += [frac.volume_constraint(0.0, cells_where(V.mesh, lambda x: x[0] > 0.81), V)]
    assert whole(problem.solve()).max() > 0


def test_two_free_bodies_whose_loads_cancel():
    V, u, v = p1(two_bodies(1))
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.6, horizon=0.15))
    L = (ufl.SpatialCoordinate(V.mesh)[0] - 0.5) * v * dx
    with pytest.raises(RuntimeError, match="singular: the 7 unknowns.*horizon"):
        frac.LinearProblem(a, L).solve()


def test_bodies_that_a_horizon_joins_are_not_blamed():
    V, u, v = p1(two_bodies(1))
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.6, horizon=0.3))
    L = (ufl.SpatialCoordinate(V.mesh)[0] - 0.5) * v * dx
    problem = frac.LinearProblem(a, L, petsc_options={"ksp_max_it": 1, "pc_type": "none"})
    with pytest.raises(RuntimeError, match="DIVERGED_MAX_IT"):
        problem.solve()
