"""What a user has attached to a matrix or set on it outlasts a new assembly."""

import weakref

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dense_copies import KERNEL, assert_equal, assert_solved, irregular, whole
from dolfinx import fem
from support import p1, unit_mesh
from ufl import dx, inner

import dolfinx_frac as frac

pytestmark = [pytest.mark.parallel, pytest.mark.complex]

Option = PETSc.Mat.Option


@pytest.fixture(scope="module")
def space():
    return p1(unit_mesh(2, 5))


def attach(A):
    """Attach all sorts of things, and return a function that checks them."""
    spaces = [PETSc.NullSpace().create(constant=True, comm=A.comm) for _ in range(3)]
    A.setNullSpace(spaces[0])
    A.setTransposeNullSpace(spaces[1])
    A.setNearNullSpace(spaces[2])
    A.setAttr("mine", [1, 2])
    A.setName("stiffness")
    A.setOptionsPrefix("mine_")
    block_sizes = A.getBlockSizes()

    def check():
        assert [A.getNullSpace(), A.getTransposeNullSpace(), A.getNearNullSpace()] == spaces
        assert A.getAttr("mine") == [1, 2]
        assert (A.getName(), A.getOptionsPrefix()) == ("stiffness", "mine_")
        assert A.getBlockSizes() == block_sizes

    return check


@pytest.mark.parametrize("kind", [None, "aij", "dense", "DOLFINx's"])
def test_assembling_into_a_matrix(space, kind):
    V, u, v = space
    a, local = frac.NonlocalForm(u, v, KERNEL), inner(ufl.grad(u), ufl.grad(v)) * dx
    if kind == "DOLFINx's":  # its pattern must grow
        A = dolfinx.fem.petsc.assemble_matrix(fem.form(local))
    else:
        A = frac.assemble_matrix(a, kind=kind)
    A.assemble()
    A.setBlockSize(1)
    check = attach(A)
    A.setOption(Option.SYMMETRIC, True)
    A.setOption(Option.SYMMETRY_ETERNAL, True)
    A.setOption(Option.ROW_ORIENTED, False)
    A.zeroEntries()
    for form in (local, a, local):
        frac.assemble_matrix(A, form)
        check()
    assert A.isSymmetricKnown() == (True, True)
    A.setValues([0, 1], [2, 3], np.arange(4.0) * (A.comm.rank == 0), True)
    A.assemble()
    right = frac.to_dense(frac.assemble_matrix(a + 2 * local))
    right[:2, 2:4] += [[0, 2], [1, 3]]
    assert_equal(frac.to_dense(A), right)


def test_assembling_into_a_nest(space):
    V, u, v = space
    w, z = ufl.TrialFunction(W := V.clone()), ufl.TestFunction(W)
    a = [[frac.NonlocalForm(u, v, KERNEL), None], [None, inner(w.dx(0), z.dx(0)) * dx]]
    A = frac.assemble_matrix(a)
    checks = [attach(each) for each in (A, A.getNestSubMatrix(0, 0), A.getNestSubMatrix(1, 1))]
    before = frac.to_dense(A)
    assert_equal(frac.to_dense(frac.assemble_matrix(A, a)), 2 * before)
    for check in checks:
        check()


def test_operations_in_place_on_a_shell(space):
    _, u, v = space
    A = frac.assemble_matrix(frac.NonlocalForm(u, v, KERNEL))
    check, mass = attach(A), frac.assemble_matrix(inner(u, v) * dx)
    A.setAttr("large", large := np.zeros(1))
    for _ in range(3):
        A.axpy(1.0, mass)
        check()
    check_target = attach(mass)
    A.copy(mass)
    check_target()
    A.convert("aij")
    check()
    alive = weakref.ref(large)
    del large
    A.setAttr("large", None)
    assert alive() is None


@pytest.mark.parametrize("kind", [None, "aij", "dense"])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_problems(space, kind, nonlinear):
    V, u, v = space
    scale, w = fem.Constant(V.mesh, PETSc.ScalarType(1)), fem.Function(V)
    L = inner(ufl.SpatialCoordinate(V.mesh)[0] - 0.5, v) * dx
    if nonlinear:
        problem = frac.NonlinearProblem(scale * frac.NonlocalForm(w, v, KERNEL) - L, w, kind=kind)
    else:
        problem = frac.LinearProblem(scale * frac.NonlocalForm(u, v, KERNEL), L, u=w, kind=kind)
    check = attach(problem.A)
    first = whole(problem.solve())
    check()
    scale.value = 2
    second = whole(problem.solve())
    check()
    assert_equal(2 * (second - second.mean()), first - first.mean(), 1e-6)


def test_a_stand_in_gets_the_near_null_space(space):
    _, u, v = space
    a = frac.NonlocalForm(u, v, KERNEL) + inner(u, v) * dx
    problem = frac.LinearProblem(a, inner(1, v) * dx, petsc_options={"pc_type": "gamg"})
    near = PETSc.NullSpace().create(constant=True, comm=problem.A.comm)
    problem.A.setNearNullSpace(near)
    assert_solved(problem)
    assert problem.solver.getOperators()[1].getNearNullSpace() == near


def test_a_solver_follows_a_pattern_that_grows(space):
    _, u, v = space
    A = frac.assemble_matrix(inner(u, v) * dx)
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    x, b = A.createVecRight(), irregular(A.createVecLeft())
    for horizon in (0.1, 0.3, None):
        kernel = frac.FractionalKernel(0.6, horizon=horizon)
        frac.assemble_matrix(A, frac.NonlocalForm(u, v, kernel, tol=1e-2))
        ksp.solve(b, x)
        assert_equal(frac.to_dense(A) @ whole(x), whole(b), 1e-9)
