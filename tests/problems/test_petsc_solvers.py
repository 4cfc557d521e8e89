"""PETSc's, TAO's and SLEPc's solvers on the shell, each against a dense computation."""

from petsc4py import PETSc

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import ufl
from dense_copies import (
    COMPLEX,
    KERNEL,
    TWIST,
    Poisson,
    assert_equal,
    assert_solved,
    columns_of,
    entries,
    filled,
    whole,
    with_preconditioner,
)
from dolfinx import fem
from support import function
from ufl import dx, inner

import dolfinx_frac as frac

pytestmark = pytest.mark.parallel

real_only = pytest.mark.skipif(COMPLEX, reason="bounds need real numbers")


@pytest.fixture(scope="module")
def poisson():
    return Poisson(10)


@pytest.fixture(scope="module")
def small():
    """For weak preconditioners, whose many iterations are slow when ranks share a core."""
    return Poisson(5)


def bounded_minimum(A, b, upper):
    """Minimise xᵀAx/2 - bᵀx for x <= upper, as a non-negative least-squares problem."""
    root = np.linalg.cholesky(A)
    gap = scipy.optimize.nnls(root.T, np.linalg.solve(root, A @ upper - b))[0]
    assert 3 < np.count_nonzero(gap == 0) < len(gap) / 2
    return upper - gap


@pytest.mark.complex
def test_preconditioner_has_an_exact_transpose_and_solves_with_it(poisson):
    A, b = poisson.matrix(TWIST * poisson.a + 3 * poisson.drift), poisson.load()
    ksp, x = with_preconditioner(PETSc.KSP().create(A.comm), "gmres"), b.duplicate()
    ksp.setOperators(A)
    ksp.solveTranspose(b, x)
    assert_equal(whole(x), np.linalg.solve(entries(A).T, whole(b)), 1e-8)
    assert ksp.getIterationNumber() <= 20
    forth, back = (columns_of(f, b, x) for f in (ksp.getPC().apply, ksp.getPC().applyTranspose))
    assert_equal(back, forth.T)


def test_preconditioner_follows_changes_in_place(poisson):
    A, b = poisson.matrix(), poisson.load()
    ksp, x = with_preconditioner(PETSc.KSP().create(A.comm), "cg"), b.duplicate()
    ksp.setOperators(A)
    weights = filled(b.duplicate(), 10 ** (3 * np.sin(np.arange(b.size) ** 2)))
    M = poisson.matrix(poisson.mass)
    for change in (lambda: A.axpy(1e4, M), lambda: A.diagonalScale(weights, weights)):
        ksp.solve(b, x)
        change()
        ksp.solve(b, x)
        assert_equal(whole(x), np.linalg.solve(entries(A), whole(b)), 1e-8)
        assert ksp.getIterationNumber() <= 15


@pytest.mark.complex
@pytest.mark.parametrize("style", ["right-hand side", "implicit", "both"])
def test_implicit_time_steps(poisson, style):
    A, M, x = poisson.matrix(TWIST * poisson.a), poisson.matrix(poisson.mass), poisson.load()
    stiffness, right = entries(A), whole(x)
    mass = np.eye(len(right)) if style == "right-hand side" else entries(M)
    ts, minus = PETSc.TS().create(A.comm), -1 * A

    def residual(ts, t, u, rate, out):
        M.mult(rate, out)
        if style == "implicit":
            A.multAdd(u, out, out)

    def jacobian(ts, t, u, rate, shift, J, P):
        J.zeroEntries()
        J.axpy(shift, M)
        if style == "implicit":
            J.axpy(1.0, A)

    if style != "implicit":
        ts.setRHSFunction(lambda ts, t, u, out: minus.mult(u, out), x.duplicate())
        ts.setRHSJacobian(lambda ts, t, u, J, P: minus.copy(J), A.duplicate())
    if style != "right-hand side":
        ts.setIFunction(residual, x.duplicate())
        ts.setIJacobian(jacobian, A.duplicate())
    ts.setType("beuler")
    ts.setTimeStep(0.05)
    ts.setMaxSteps(3)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
    with_preconditioner(ts.getSNES().getKSP(), "gmres")
    ts.solve(x)
    for _ in range(3):
        right = np.linalg.solve(mass + 0.05 * stiffness, mass @ right)
    assert_equal(whole(x), right, 1e-8)
    assert ts.getSNESIterations() == 3 and ts.getKSPIterations() <= 3 * 20
    assert np.array_equal(entries(A), stiffness)


@pytest.mark.complex
@pytest.mark.parametrize("inner_solver", ["jacobi", "multilevel", "SLEPc's own"])
def test_shift_and_invert(small, inner_solver):
    SLEPc = pytest.importorskip("slepc4py.SLEPc")
    forms = frac.NonlocalForm(small.u, small.v, KERNEL), small.mass
    A, M = map(frac.assemble_matrix, forms)
    before = entries(A)
    right = scipy.linalg.eigvalsh(before, entries(M))[3]
    solver = SLEPc.EPS().create(A.comm)
    solver.setOperators(A, M)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setTarget(1.001 * right)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.getST().setType("sinvert")
    ksp = solver.getST().getKSP()
    if inner_solver == "jacobi":
        ksp.setType("minres")
        ksp.getPC().setType("jacobi")
    elif inner_solver == "multilevel":
        with_preconditioner(ksp, "minres")
    solver.solve()
    assert solver.getEigenvalue(0).real == pytest.approx(right, 1e-6)
    assert np.array_equal(entries(A), before)
    solver.destroy()


@real_only
@pytest.mark.parametrize("options", [{}, {"ksp_type": "preonly", "pc_type": "lu"}], ids=str)
@pytest.mark.parametrize("method", ["vinewtonrsls", "vinewtonssls"])
def test_obstacle_problem(poisson, method, options):
    u, low, high = (function(poisson.V, lambda x, c=c: c + 0 * x[0]) for c in (0.0, -1.0, 0.15))
    F = frac.fractional_laplacian(u, poisson.v, 0.75) - poisson.L
    options = {"snes_type": method, "snes_linesearch_type": "basic", **options}
    problem = frac.NonlinearProblem(F, u, bcs=poisson.bcs, petsc_options=options)
    problem.solver.setVariableBounds(low.x.petsc_vec, high.x.petsc_vec)
    A, b = entries(poisson.matrix()), whole(poisson.load())
    for height in (0.15, 0.13):
        high.x.array[:] = height
        assert_equal(whole(problem.solve()), bounded_minimum(A, b, whole(high)), 1e-6)
        steps = problem.solver.getIterationNumber()
        assert problem.solver.getLinearSolveIterations() <= 20 * steps


@real_only
@pytest.mark.parametrize("method", ["vinewtonrsls", "vinewtonssls"])
def test_bounds_on_one_of_two_fields(poisson, method):
    V, W = poisson.V, poisson.V.clone()
    p, q, v, w = fem.Function(V), fem.Function(W), poisson.v, ufl.TestFunction(W)
    F = [
        frac.fractional_laplacian(p, v, 0.75) + (p - q) * v * dx - poisson.L,
        frac.NonlocalForm(q, w, KERNEL) + (2 * q - p) * w * dx,
    ]
    options = {"snes_type": method, "snes_linesearch_type": "basic"}
    problem = frac.NonlinearProblem(F, [p, q], bcs=poisson.bcs, petsc_options=options)
    low, high = problem.x.duplicate(), problem.x.duplicate()
    low.set(-1.0)
    high.set(1.0)
    high.array[: p.x.petsc_vec.local_size] = 0.15
    problem.solver.setVariableBounds(low, high)
    b = problem.x.duplicate()
    problem.solver.computeFunction(0 * low, b)
    A = entries(frac.assemble_matrix(problem.J, poisson.bcs))
    assert_equal(whole(problem.solve()), bounded_minimum(A, -whole(b), whole(high)), 1e-6)


@real_only
@pytest.mark.parametrize("method", ["tron", "bntr", "bnls", "gpcg", "blmvm"])
def test_bounded_minimisation(poisson, method):
    A, b = poisson.matrix(), poisson.load()
    x, low, high = (A.createVecRight() for _ in range(3))
    for vector, value in ((x, 0.0), (low, -1.0), (high, 0.15)):
        vector.set(value)

    def objective(_, x, gradient):
        A.mult(x, gradient)
        value = gradient.dot(x) / 2 - b.dot(x)
        gradient.axpy(-1.0, b)
        return value

    tao = PETSc.TAO().create(A.comm)
    tao.setType(method)
    tao.setObjectiveGradient(objective, x.duplicate())
    tao.setHessian(lambda _, x, H, P: A.copy(H), A.copy())
    tao.setVariableBounds(low, high)
    tao.setTolerances(gatol=1e-8, grtol=0.0)
    if method != "blmvm":
        with_preconditioner(tao.getKSP(), tao.getKSP().getType())
    tao.solve(x)
    assert_equal(whole(x), bounded_minimum(entries(A), whole(b), whole(high)), 1e-5)


@pytest.mark.complex
@pytest.mark.parametrize(
    "options",
    [
        {"snes_mf_operator": True},
        {"snes_mf": True},
        {"snes_type": "newtontr"},
        {"snes_lag_jacobian": 2},
        pytest.param({"snes_type": "vinewtonrsls"}, marks=real_only),  # with no bounds
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
        {"ksp_type": "cg", "pc_type": "gamg"},
    ],
    ids=str,
)
def test_variants_of_newtons_method(small, options):
    u = fem.Function(small.V)
    cubic = inner(20 * u**3, small.v) * dx
    F = frac.fractional_laplacian(u, small.v, 0.75) + cubic - small.L
    frac.NonlinearProblem(F, u, bcs=small.bcs, petsc_options=options).solve()
    b = frac.assemble_vector(small.L - cubic)
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    small.bcs[0].set(b.array)
    assert_equal(whole(u), np.linalg.solve(entries(small.matrix()), whole(b)), 1e-6)


@pytest.mark.complex
@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "jacobi"},
        {"pc_type": "fieldsplit"},
        {"pc_type": "fieldsplit", "fieldsplit_0_pc_type": "lu", "fieldsplit_1_pc_type": "jacobi"},
        {"pc_type": "fieldsplit", "fieldsplit_0_pc_type": "gamg", "fieldsplit_1_pc_type": "sor"},
        {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", "ksp_type": "fgmres"},
        {"pc_type": "bjacobi"},
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", [None, "mpi"])
def test_petscs_preconditioners_on_a_block_system(small, options, kind):
    W = small.V.clone()
    u, v, p, q = small.u, small.v, ufl.TrialFunction(W), ufl.TestFunction(W)
    a = [
        [small.a, inner(2 * p, v) * dx],
        [-inner(u.dx(0), q) * dx, frac.NonlocalForm(p, q, KERNEL) + inner(p, q) * dx],
    ]
    L = [small.L, inner(small.x[1], q) * dx]
    assert_solved(frac.LinearProblem(a, L, bcs=small.bcs, kind=kind, petsc_options=options), 1e-5)


@pytest.mark.complex
@pytest.mark.parametrize("preconditioner", ["jacobi", "fieldsplit", "python", "lu"])
def test_own_ksp_on_a_nest_forth_and_back(small, preconditioner):
    W = small.V.clone()
    p, q = ufl.TrialFunction(W), ufl.TestFunction(W)
    a = [[small.a, inner(p, small.v) * dx], [None, frac.fractional_laplacian(p, q, 0.3)]]
    A, b = small.matrix(a), frac.assemble_vector([small.L, inner(TWIST, q) * dx])
    ksp, x = with_preconditioner(PETSc.KSP().create(A.comm), "gmres"), b.duplicate()
    ksp.setOperators(A)
    ksp.setGMRESRestart(100)
    ksp.getPC().setType(preconditioner)
    for solve, matrix in ((ksp.solve, entries(A)), (ksp.solveTranspose, entries(A).T)):
        solve(b, x)
        assert_equal(whole(x), np.linalg.solve(matrix, whole(b)), 1e-7)
