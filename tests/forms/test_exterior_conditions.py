"""Exterior conditions in problems, systems and loops of the user, and their errors."""

from mpi4py import MPI  # noqa: F401, must come before PETSc
from petsc4py import PETSc

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from geometries import global_values
from outside_cases import (
    affine,
    arguments,
    gaussian,
    laplacian_of_gaussian,
    largest_error,
    lifted,
    solve,
)
from support import WORLD, function, global_vector, p1, unit_mesh

import dolfinx_frac as frac
from dolfinx_frac._forms import exterior_data


def soliton(x):
    return 2 / (1 + x[0] ** 2)


def soliton_problem(n):
    V, _, v = p1(mesh.create_interval(WORLD, n, [-2, 3]))
    u = function(V, lambda x: soliton(x) * (1.1 + 0.1 * x[0]))
    F = frac.fractional_laplacian(u, v, 0.5) + ufl.inner(u - u**2, v) * ufl.dx
    return F, u, [frac.exterior_condition(soliton, V)]


def test_nonlinear_problem_converges_to_the_soliton():
    errors = []
    for n in (50, 100):
        F, u, bcs = soliton_problem(n)
        errors.append(largest_error(frac.NonlinearProblem(F, u, bcs=bcs).solve(), soliton))
    assert errors[1] < 2e-3 and errors[0] > 3.5 * errors[1]


def solve_by_hand(a, L, bcs, x0=None, alpha=1.0):
    b, result = frac.assemble_vector(L), fem.Function(a.arguments()[0].ufl_function_space())
    frac.apply_lifting(b, [a], [bcs], x0 and [x0], alpha)
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    dolfinx.fem.petsc.set_bc(b, bcs, x0, alpha)
    matrix = frac.to_dense(frac.assemble_matrix(a, bcs))
    x = np.linalg.solve(matrix, np.concatenate(WORLD.allgather(b.array)))
    result.x.petsc_vec.array[:] = x[slice(*b.getOwnershipRange())]
    result.x.scatter_forward()
    return result


@pytest.mark.parallel
def test_newton_loop_of_the_user():
    F, u, bcs = soliton_problem(50)
    for _ in range(6):
        u.x.array[:] -= solve_by_hand(frac.derivative(F, u), F, bcs, u.x.petsc_vec, -1.0).x.array
    found = global_values(u)
    u.x.array[:] *= 1.1
    assert np.abs(global_values(frac.NonlinearProblem(F, u, bcs=bcs).solve()) - found).max() < 1e-7


@pytest.mark.parallel
def test_time_steps_follow_a_constant_and_a_callable(builds, monkeypatch):
    loads, integrate = [], exterior_data.outside_load
    monkeypatch.setattr(exterior_data, "outside_load", lambda *a: loads.append(1) or integrate(*a))
    V, u, v = p1(msh := unit_mesh(1, 16))
    level, old = fem.Constant(msh, PETSc.ScalarType(1)), fem.Function(V)
    F = frac.fractional_laplacian((u + old) / 2, v, 0.7) + ufl.inner(u - old, v) * ufl.dx
    problem = frac.LinearProblem(ufl.lhs(F), ufl.rhs(F))
    for value, shape in (
        (level, lambda x: 1 + 0 * x[0]),
        (lambda x: level.value * affine(x), affine),
    ):
        problem.bcs = [frac.exterior_condition(value, V)]
        for level.value in (1.0, -2.0, -2.0):
            old.interpolate(lambda x, shape=shape: level.value * shape(x))
            assert np.abs(global_values(problem.solve()) - global_values(old)).max() < 1e-4
    assert (len(builds), len(loads)) == (1, 2)
    with pytest.warns(frac.AccuracyWarning, match="u_n.*zero off the mesh"):
        solve_by_hand(ufl.lhs(F), ufl.rhs(F), problem.bcs)


@pytest.mark.complex
@pytest.mark.parametrize("layout", ["vector", "subspace", "mixed", "blocks"])
@pytest.mark.parallel
def test_systems(layout):
    msh, phase = unit_mesh(2, 4), 1 + 2j if np.iscomplexobj(PETSc.ScalarType(0)) else 2.0

    def first(x):
        return phase * affine(x)

    def both(x):
        return np.stack([first(x), np.full(x.shape[1], 4.0)])

    P1, P2 = (basix.ufl.element("Lagrange", "triangle", k) for k in (1, 2))
    if layout == "blocks":
        spaces = [fem.functionspace(msh, element) for element in (P2, P1)]
        W = ufl.MixedFunctionSpace(*spaces)
    else:
        element = basix.ufl.mixed_element([P2, P1]) if layout == "mixed" else ("Lagrange", 1, (2,))
        W = fem.functionspace(msh, element)
        spaces = [W.sub(0), W.sub(1)]
    bcs = [frac.exterior_condition(*pair) for pair in zip((first, 4.0), spaces, strict=True)]
    bcs = [frac.exterior_condition(both, W)] if layout == "vector" else bcs
    u, v = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = frac.fractional_laplacian(2 * u[0] + u[1], v[0], 0.7)
    a += frac.fractional_laplacian(u[1], v[1], 0.3) + ufl.inner(u[1], v[1]) * ufl.dx
    uh = frac.LinearProblem(a, ufl.inner(4.0, v[1]) * ufl.dx, bcs=bcs).solve()
    fields = uh if layout == "blocks" else [uh.sub(k).collapse() for k in range(2)]
    assert largest_error(fields[0], first) < 2e-4
    assert np.abs(global_values(fields[1]) - 4).max() < 1e-4


@pytest.mark.parametrize(
    ("s", "data", "message"),
    [
        (0.5, affine, "grow too fast"),
        (0.9, lambda x: x[0] ** 2, "grow too fast"),
        (0.9, lambda x: np.exp(x[0]), "infinite at x.*grow too fast"),
        (0.3, lambda x: np.sqrt(3 - x[0]), r"NaN at x = \[3\."),
        (0.3, lambda x: x[:2], "shape"),
    ],
)
@pytest.mark.parallel
def test_bad_data(s, data, message):
    _, u, v = p1(unit_mesh(1, 8))
    with pytest.raises(ValueError, match=message):
        solve(frac.fractional_laplacian(u, v, s), data)


@pytest.mark.parallel
def test_data_that_cannot_be_resolved_get_a_warning():
    _, u, v = p1(unit_mesh(1, 8))
    with pytest.warns(frac.AccuracyWarning, match="too rough"):
        solve(frac.fractional_laplacian(u, v, 0.3), lambda x: np.sin(1e6 * x[0]))


@pytest.mark.parallel
def test_conditions_that_do_not_fit_the_form():
    V, u, v = p1(unit_mesh(1, 8))
    bc, L = frac.exterior_condition(1.0, V), ufl.conj(v) * ufl.dx
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.7))
    for use in (lambda: solve(a, 1.0), lambda: lifted(a, bc)):
        with pytest.raises(ValueError, match="no term of the form has an exterior"):
            use()
    with pytest.raises(TypeError, match="no values off the mesh"):
        frac.exterior_condition(fem.Function(V), V)
    other = fem.dirichletbc(PETSc.ScalarType(2), bc.dof_indices()[0], V)
    for bcs in ([other], [bc, other]):
        with pytest.raises(ValueError, match="infinite.*exterior_condition"):
            frac.LinearProblem(frac.fractional_laplacian(u, v, 0.7), L, bcs=bcs).solve()
        with pytest.warns(frac.AccuracyWarning, match="no effect.*exterior_condition"):
            frac.LinearProblem(frac.fractional_laplacian(u, v, 0.3), L, bcs=bcs).solve()


def test_a_derivative_that_would_miss_the_data_is_refused():
    V = p1(msh := unit_mesh(1, 8))[0]
    s = function(fem.functionspace(msh, ("DG", 0)), lambda x: 0.2 + 0.1 * x[0])
    bc, level = frac.exterior_condition(2.0, V), function(V, lambda x: 2 + x[0] * (1 - x[0]))
    shifted = function(V, lambda x: x[0] * (1 - x[0]))

    def gradient(w):
        energy = frac.fractional_laplacian(w, shifted, s, exterior_s=0.3)
        return global_vector(frac.derivative(energy, s))

    with pytest.raises(NotImplementedError, match="w = u - c"):
        gradient(level)
    beside = gradient(shifted)
    del bc
    assert np.array_equal(beside, gradient(shifted))


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_accuracy_does_not_depend_on_the_size_of_the_data(scale):
    V, u, v = arguments(unit_mesh(1, 4), ("DG", 0))
    bc = frac.exterior_condition(lambda x: scale * (x[0] > 1.7), V)
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.25), exterior=frac.Exterior())
    exact = 8 * scale * (1.7**0.5 - 0.7**0.5)  # 2 ∫ (1.7 - x)^-σ / σ dx
    assert global_values(lifted(a, bc)).sum() == pytest.approx(exact, rel=1e-4, abs=0)


def test_estimate_of_the_error_sees_the_data():
    estimates = []
    for n in (8, 32):
        V, u, v = p1(msh := unit_mesh(1, n))
        a, L = frac.fractional_laplacian(u, v, 0.75), laplacian_of_gaussian(msh, 0.75) * v * ufl.dx
        problem = frac.LinearProblem(a, L, bcs=[frac.exterior_condition(gaussian, V)])
        problem.solve()
        estimates.append(np.linalg.norm(global_values(frac.estimate_error(problem))))
    assert estimates[0] / estimates[1] == pytest.approx(4 ** (2 - 0.75), rel=0.15)
