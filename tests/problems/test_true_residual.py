"""A solve that returns has solved the system, for each field on its own scale."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dense_copies import (
    KERNEL,
    Poisson,
    assert_equal,
    assert_solved,
    entries,
    irregular,
    on_boundary,
    whole,
)
from dolfinx import fem
from support import function, p1, unit_mesh
from ufl import dx

import dolfinx_frac as frac

LU = {"ksp_type": "preonly", "pc_type": "lu"}


@pytest.fixture(scope="module")
def poisson():
    return Poisson(12, 0.4)


class Blind:
    """A preconditioner that sees only every other equation, so that GMRES solves only those."""

    def apply(self, _, x, y):
        y.setArray(x.array_r * (np.arange(x.local_size) % 2))


@pytest.mark.parallel
@pytest.mark.parametrize("case", ["linear", "nonlinear", "absolute tolerance"])
def test_a_preconditioner_that_hides_the_residual(poisson, case):
    nonlinear = case == "nonlinear"
    u = function(poisson.V, lambda x: 0 * x[0])
    if nonlinear:
        F = frac.fractional_laplacian(u, poisson.v, 0.4) - poisson.L
        problem = frac.NonlinearProblem(F, u, petsc_options={"snes_type": "ksponly"})
    else:
        problem = frac.LinearProblem(poisson.a, poisson.L, u=u)
    ksp = problem.solver.getKSP() if nonlinear else problem.solver
    ksp.setType("gmres")
    if case == "absolute tolerance":
        ksp.setTolerances(rtol=1e-14, atol=1e-9)
    ksp.getPC().setPythonContext(Blind())
    with pytest.raises(RuntimeError, match="true relative residual.*CONVERGED_.TOL"):
        problem.solve()
    assert not whole(u).any()


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{}, {"pc_type": "jacobi"}], ids=str)
@pytest.mark.parametrize(("data", "equation"), [(1e-12, 1), (1, 1e-14), (1e20, 1e9)])
def test_fields_of_different_scales(poisson, data, equation, options):
    W = poisson.V.clone()
    p, q, size = ufl.TrialFunction(W), ufl.TestFunction(W), fem.Constant(W.mesh, float(data))
    weight = fem.Constant(W.mesh, float(equation))
    a = [
        [poisson.mass + 1e-6 * poisson.a, None],
        [weight * size * poisson.u * q * dx, weight * frac.fractional_laplacian(p, q, 0.4)],
    ]
    L = [poisson.L, weight * size * ufl.sin(7 * poisson.x[1]) * q * dx]
    first, second = frac.LinearProblem(a, L, petsc_options=options).solve()
    A, M = (entries(frac.assemble_matrix(form)) for form in (poisson.a, poisson.mass))
    loads = [frac.assemble_vector(f * poisson.v * dx) for f in (ufl.sin(7 * poisson.x[1]), first)]
    for load in loads:
        load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    right = data * np.linalg.solve(A, whole(loads[0]) - M @ whole(first))
    assert_equal(whole(second), right, 1e-5)


@pytest.mark.parametrize("size", [1e-6, 1e-13])
def test_newton_finishes_a_small_field(poisson, size):
    """The first field is linear, and its residual is gone after one step."""
    W, v, size = poisson.V.clone(), poisson.v, fem.Constant(poisson.V.mesh, size)
    p, q, w = fem.Function(poisson.V), fem.Function(W), ufl.TestFunction(W)
    small = frac.fractional_laplacian(q, w, 0.4) + (q**3 / size**2 - 50 * size) * w * dx
    problem = frac.NonlinearProblem([1e5 * (p - 3) * v * dx, small], [p, q])
    found = whole(problem.solve()[1]) / size.value
    size.value = 1.0
    assert_equal(found, whole(frac.NonlinearProblem(small, q).solve()), 1e-6)


@pytest.mark.parallel
def test_newton_with_a_penalty(poisson):
    """The penalty's rows dwarf the others, and their residual is gone after one step."""
    found, right, v = fem.Function(poisson.V), fem.Function(poisson.V), poisson.v

    def F(u):
        return frac.NonlocalForm(u, v, KERNEL) + (5 * u**3 - 30) * v * dx

    frac.NonlinearProblem(F(found) + 1e13 * (found - 1) * v * ufl.ds, found).solve()
    frac.NonlinearProblem(F(right), right, bcs=[on_boundary(1.0, poisson.V)]).solve()
    assert_equal(whole(found), whole(right), 1e-6)


@pytest.mark.parallel
def test_the_jacobian_is_the_residuals_derivative_in_constrained_columns_too(poisson):
    u = function(poisson.V, lambda x: x[0])
    F = frac.NonlocalForm(u, poisson.v, KERNEL) + (u - 1) * poisson.v * dx
    problem = frac.NonlinearProblem(F, u, bcs=[on_boundary(2.0, poisson.V)])
    problem.solve()
    x, residual = irregular(problem.x.duplicate()), problem.x.duplicate()
    problem.solver.computeFunction(x, residual)
    assert_equal(whole(residual), entries(problem.A) @ (whole(x) - whole(problem.x)), 1e-7)


@pytest.mark.parametrize(
    "option", [{"ksp_diagonal_scale": True}, {"ksp_pc_side": "right"}], ids=str
)
def test_options_that_transform_the_system(poisson, option):
    problem = frac.LinearProblem(poisson.a, poisson.L, bcs=poisson.bcs, petsc_options=option)
    right = np.linalg.solve(entries(poisson.matrix()), whole(poisson.load()))
    for _ in range(2):
        assert_equal(whole(problem.solve()), right, 1e-6)


def test_newton_from_a_guess_with_a_huge_residual(poisson):
    u = fem.Function(poisson.V)
    F = frac.fractional_laplacian(u, poisson.v, 0.4) + (ufl.exp(u) - 3) * poisson.v * dx
    problem = frac.NonlinearProblem(F, u)
    right = whole(problem.solve())
    u.x.array[:] = 28.0
    assert_equal(whole(problem.solve()), right, 1e-6)


def test_solutions_that_are_zero_or_already_there(poisson):
    u = function(poisson.V, lambda x: 1 + x[0])
    A = frac.NonlocalForm(u, poisson.v, KERNEL)
    assert (
        np.abs(whole(frac.NonlinearProblem(A + (u + u**3) * poisson.v * dx, u).solve())).max()
        < 1e-9
    )
    problem = frac.NonlinearProblem(A + (u**3 - 8) * poisson.v * dx, u)
    u.x.array[:] = 1.0
    for _ in range(2):
        assert whole(problem.solve()) == pytest.approx(2.0)
    zero = fem.Constant(poisson.V.mesh, 0.0) * poisson.v * dx
    assert not whole(frac.LinearProblem(poisson.a, zero).solve()).any()


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{}, LU], ids=str)
def test_a_singular_system_raises(options):
    """The reaction removes an eigenvalue exactly, and the data have a part along it."""
    V, u, v = p1(unit_mesh(1, 40))
    a, mass = frac.NonlocalForm(u, v, KERNEL), u * v * dx
    A, M = (entries(frac.assemble_matrix(form)) for form in (a, mass))
    value = np.sort(np.linalg.eigvals(np.linalg.solve(M, A)).real)[1]
    L = ufl.SpatialCoordinate(V.mesh)[0] * v * dx
    problem = frac.LinearProblem(a - fem.Constant(V.mesh, value) * mass, L, petsc_options=options)
    with pytest.raises(RuntimeError, match="linear solver failed"):
        problem.solve()


def test_explicit_choices_stay_the_users(poisson):
    def solved(**options):
        problem = frac.LinearProblem(poisson.a, poisson.L, petsc_options=options)
        return whole(problem.solve()), problem.solver.getIterationNumber(), problem

    x, _, problem = solved(ksp_type="preonly", pc_type="jacobi")
    assert_equal(x, whole(problem.b) / np.diag(entries(problem.A)))
    assert solved(ksp_max_it=2, ksp_convergence_test="skip")[1] == 2
    assert solved(ksp_type="richardson", ksp_norm_type="none", ksp_max_it=1)[1] == 1
    assert solved(ksp_rtol=1e-2)[1] <= 3 and solved(ksp_atol=1e-2)[1] <= 4 < solved()[1]
    u = fem.Function(poisson.V)
    F = frac.fractional_laplacian(u, poisson.v, 0.4) + (u**3 - 50) * poisson.v * dx
    options = {"snes_max_it": 1, "snes_convergence_test": "skip"}
    for chosen in (options, {"snes_type": "ksponly"}, {"snes_rtol": 0.9}):
        u.x.array[:] = 0
        problem = frac.NonlinearProblem(F, u, petsc_options=chosen)
        problem.solve()
        assert problem.solver.getIterationNumber() == 1


@pytest.mark.parallel
def test_fallbacks_come_before_petscs_own_error(poisson):
    strict = {"ksp_error_if_not_converged": True}
    indefinite = poisson.a - 60 * poisson.mass
    assert_solved(frac.LinearProblem(indefinite, poisson.L, petsc_options=strict), 1e-5)
    with pytest.raises(PETSc.Error, match="linear solver failed"):
        frac.LinearProblem(poisson.a, poisson.L, petsc_options={**strict, "ksp_max_it": 1}).solve()


@pytest.mark.parallel
def test_entries_that_are_not_numbers(poisson):
    a = poisson.a + fem.Constant(poisson.V.mesh, np.nan) * poisson.mass
    with pytest.raises(ValueError, match="NaN"):
        frac.LinearProblem(a, poisson.L).solve()
