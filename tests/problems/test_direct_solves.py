"""LU and Cholesky, in the problems and in a user's own KSP."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dense_copies import (
    KERNEL,
    TWIST,
    Poisson,
    assert_equal,
    assert_solved,
    entries,
    irregular,
    on_boundary,
    whole,
)
from dolfinx import fem
from support import cells_where, p1, unit_mesh
from ufl import dx, inner

import dolfinx_frac as frac
from dolfinx_frac._runtime import memory

pytestmark = [pytest.mark.parallel, pytest.mark.complex]

LU = {"ksp_type": "preonly", "pc_type": "lu"}
MUMPS = {**LU, "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 500}


@pytest.fixture(scope="module")
def poisson():
    return Poisson()


@pytest.mark.parametrize(
    "options",
    [LU, MUMPS, {"pc_type": "lu"}, {"ksp_type": "preonly"}, {**LU, "pc_type": "cholesky"}],
    ids=str,
)
def test_options_of_the_tutorials(poisson, options):
    scale = fem.Constant(poisson.V.mesh, PETSc.ScalarType(1.0))
    a = scale * poisson.a + poisson.mass
    problem = frac.LinearProblem(a, poisson.L, bcs=poisson.bcs, petsc_options=options)
    for scale.value in (1.0, 3.0):
        assert_solved(problem, 1e-12)
        assert problem.solver.getIterationNumber() == 1


@pytest.mark.parametrize("options", [LU, MUMPS], ids=str)
def test_a_horizon_gives_sparse_factors(options):
    V, u, v = p1(unit_mesh(1, 400))
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.7, horizon=0.02)) + inner(u.dx(0), v) * dx
    L, bcs = inner(TWIST, v) * dx, [on_boundary(1.0, V)]
    assert_solved(frac.LinearProblem(a, L, bcs=bcs, petsc_options=options), 1e-10)


@pytest.mark.parametrize("kind", [None, "nest", "mpi", "aij", "dense"])
def test_block_system_with_a_zero_diagonal_block(poisson, kind):
    W = poisson.V.clone()
    u, v, p, q = poisson.u, poisson.v, ufl.TrialFunction(W), ufl.TestFunction(W)
    a = [[frac.NonlocalForm(u, v, KERNEL), inner(p, v) * dx], [inner(u, q) * dx, None]]
    L = [poisson.L, inner(poisson.x[1], q) * dx]
    assert_solved(frac.LinearProblem(a, L, kind=kind, petsc_options=MUMPS), 1e-10)


def test_chosen_after_the_problem_is_made(poisson):
    problem = frac.LinearProblem([[poisson.a]], [poisson.L], bcs=poisson.bcs)
    problem.solve()
    problem.solver.setType("preonly")
    problem.solver.getPC().setType("lu")
    assert_solved(problem, 1e-12)


@pytest.mark.parametrize("package", [None, "mumps"])
def test_own_ksp(poisson, package):
    A, b = poisson.matrix(TWIST * poisson.a + poisson.drift), poisson.load()
    ksp, x = PETSc.KSP().create(A.comm), b.duplicate()
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    if package:
        ksp.getPC().setFactorSolverType(package)
    for _ in range(2):
        D = entries(A)
        for solve, matrix in ((ksp.solve, D), (ksp.solveTranspose, D.T)):
            solve(b, x)
            assert_equal(whole(x), np.linalg.solve(matrix, whole(b)))
        A.shift(1.0)
    ksp.view()


@pytest.mark.parametrize("package", [None, "mumps"])
@pytest.mark.parametrize("with_shell", [True, False])
def test_own_ksp_on_a_nest(poisson, package, with_shell):
    """A nest of sparse matrices stays with PETSc's own factors."""
    poisson.matrix()  # registers ours
    W = poisson.V.clone()
    p, q = ufl.TrialFunction(W), ufl.TestFunction(W)
    first = frac.NonlocalForm(poisson.u, poisson.v, KERNEL) if with_shell else poisson.drift
    A = frac.assemble_matrix([[first, inner(p, poisson.v) * dx], [inner(poisson.u, q) * dx, None]])
    ksp, (x, b) = PETSc.KSP().create(A.comm), A.createVecs()
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    if package:
        ksp.getPC().setFactorSolverType(package)
    ksp.solve(irregular(b), x)
    assert_equal(whole(x), np.linalg.solve(entries(A), whole(b)), 1e-9)
    assert (ksp.getPC().getFactorMatrix().getType() == "python") == with_shell


def test_factors_by_one_of_petscs_wrappers(poisson):
    problem = frac.LinearProblem(
        poisson.a, poisson.L, bcs=poisson.bcs, petsc_options={**LU, "pc_type": "redundant"}
    )
    assert_solved(problem, 1e-12)
    problem.bcs = [
        frac.volume_constraint(1.0, cells_where(poisson.V.mesh, lambda x: x[0] < 0.5), poisson.V),
        *poisson.bcs,
    ]
    assert_solved(problem, 1e-12)


def test_constants_in_the_null_space(poisson):
    a, L = (
        frac.NonlocalForm(poisson.u, poisson.v, KERNEL),
        inner(poisson.x[0] - 0.5, poisson.v) * dx,
    )
    direct, default = (frac.LinearProblem(a, L, petsc_options=each).solve() for each in (LU, {}))
    assert_equal(whole(direct), whole(default), 1e-7)


def test_too_little_memory_names_the_options(monkeypatch):
    big = Poisson(18)
    problem = frac.LinearProblem(big.a, big.L, bcs=big.bcs, petsc_options=LU)
    A = big.matrix()
    monkeypatch.setattr(memory, "free_on_node", lambda *_: 1e5)
    with pytest.raises(MemoryError, match="Leave ksp_type and pc_type out"):
        problem.solve()
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    ksp.getPC().setType("lu")
    with pytest.raises(PETSc.Error, match="Preconditioner"):
        ksp.setUp()
    monkeypatch.undo()
    assert_solved(problem, 1e-11)
