"""A one-sided kernel tells u from v: in forms, matrices and solves."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import zero_on_boundary
from output import gathered
from support import (
    SMALL_LEAVES,
    cells_where,
    dense,
    dense_solve,
    fixed_dofs,
    function,
    global_vector,
    jittered_mesh,
    order,
    p1,
    scalar,
)

import dolfinx_frac as frac

pytestmark = [pytest.mark.parallel, pytest.mark.complex]
UNIT = 0.6 + 0.8j if np.issubdtype(PETSc.ScalarType, np.complexfloating) else 1.0


def kernel_of(s=lambda x: 0.3 + 0.5 * x[0]):
    return frac.FractionalKernel(s, lambda x: 1 + x[0] + x[1], symmetric=False)


def same(found, expected, rtol=1e-11):
    np.testing.assert_allclose(found, expected, rtol=0, atol=rtol * np.abs(expected).max())


@pytest.fixture(scope="module")
def setting():
    """A space, a maker of forms on it, their matrix, and two functions."""
    V, u, v = p1(jittered_mesh(1, 120))
    kernel = kernel_of()

    def form(first=u, second=v):
        return frac.NonlocalForm(first, second, kernel, overrides=SMALL_LEAVES)

    f, g = (function(V, lambda x, k=k: UNIT**k * np.sin(3 * k * x[0] + 1)) for k in (1, 2))
    return V, form, dense(form()), f, g


def test_the_operands_keep_their_roles(setting):
    V, form, A, f, g = setting
    x, y = gathered(f)[2], gathered(g)[2]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    assert np.abs(A - A.T).max() > 1e-3 * np.abs(A).max()
    same(dense(ufl.adjoint(form())), A.T)
    same(dense(form() + 2 * ufl.adjoint(form())), A + 2 * A.T)
    same(global_vector(form(f, v)), A @ x)
    same(global_vector(ufl.action(form(), f)), A @ x)
    same(global_vector(ufl.action(ufl.adjoint(form()), f)), A.T @ x)
    same(scalar(form(f, g)), y.conj() @ A @ x)
    same(scalar(form(g, f)), x.conj() @ A @ y)
    same(dense(frac.derivative(form(f, v), f, u)), A)
    if UNIT == 1:
        same(dense(form(v, u)), A.T)
        same(global_vector(frac.derivative(form(f, f), f)), (A + A.T) @ x)


def test_matrices_of_all_kinds(setting):
    _, form, A, f, _ = setting
    shell = frac.assemble_matrix(form())
    image = shell.createVecRight()
    shell.multTranspose(f.x.petsc_vec, image)
    same(np.concatenate(image.comm.tompi4py().allgather(image.array)), A.T @ gathered(f)[2])
    same(frac.to_dense(shell.transpose(PETSc.Mat())), A.T)
    for a, expected in ((form(), A), (ufl.adjoint(form()), A.T)):
        for kind in ("aij", "dense"):
            same(frac.to_dense(frac.assemble_matrix(a, kind=kind)), expected)
        parts = frac.assemble_parts(a)
        same(sum(map(frac.to_dense, (parts.B, parts.K, parts.M))), expected)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_solve_with_data(setting, transposed):
    V, form, A, f, g = setting
    bcs = [frac.volume_constraint(f, cells_where(V.mesh, lambda x: x[0] < 0.3), V)]
    L = ufl.inner(g, ufl.TestFunction(V)) * ufl.dx
    problem = frac.LinearProblem(ufl.adjoint(form()) if transposed else form(), L, bcs=bcs)
    expected = dense_solve(
        A.T if transposed else A, global_vector(L), fixed_dofs(V, bcs), gathered(f)[2]
    )
    same(gathered(problem.solve())[2], expected, 1e-4)
    assert problem.solver.getType() == "gmres" and problem.solver.its < 25


@pytest.mark.parametrize("transposed", [False, True])
def test_null_spaces(setting, transposed):
    """The null vector is constant on one side only."""
    V, form, A, f, _ = setting
    a, v = ufl.adjoint(form()) if transposed else form(), ufl.TestFunction(V)
    found = gathered(frac.LinearProblem(a, ufl.action(a, f)).solve())[2]
    one, x = ufl.conj(v) * ufl.dx, gathered(f)[2]
    null, integrals = np.linalg.svd(A.T if transposed else A)[2][-1].conj(), global_vector(one)
    same(found, x - null * (integrals @ x) / (integrals @ null), 1e-5)
    with pytest.raises(ValueError, match="compatible"):
        frac.LinearProblem(a, one).solve()


def test_the_preconditioner_serves_the_transpose_across_a_jump():
    V, u, v = p1(jittered_mesh(2, 32))
    s = order(V.mesh, "jump")
    s.x.array[:] = s.x.array.real.clip(0.1, 0.9)
    a = frac.NonlocalForm(u, v, kernel_of(s), exterior=frac.Exterior(), tol=1e-2)
    for each in (a, ufl.adjoint(a)):
        problem = frac.LinearProblem(each, ufl.conj(v) * ufl.dx, bcs=[zero_on_boundary(V)])
        problem.solve()
        assert problem.solver.its < 30 and not problem.solver.getPC().getPythonContext()._effort


def test_what_is_refused(setting):
    V, _, _, f, _ = setting
    u, v, s = ufl.TrialFunction(V), ufl.TestFunction(V), function(V, lambda x: 0.2 + 0.4 * x[0])
    with pytest.raises(NotImplementedError, match="symmetric=False"):
        frac.assemble_vector(frac.derivative(frac.NonlocalForm(f, f, kernel_of(s)), s))
    with pytest.raises(TypeError, match="True or False"):
        frac.NonlocalForm(u, v, frac.FractionalKernel(s, symmetric="no"))
    with pytest.raises(ValueError, match="infinite"):
        frac.assemble_matrix(frac.fractional_laplacian(u, v, s, symmetric=False))
    with pytest.raises(ValueError, match="s is 0"):
        kernel = kernel_of(order(V.mesh, "jump"))
        frac.assemble_matrix(frac.NonlocalForm(u, v, kernel, exterior=frac.Exterior()))
    W = fem.functionspace(V.mesh, ("DG", 0))
    with pytest.raises(ValueError, match="2 s"):  # the sum of the two orders would be below 1
        kernel = kernel_of(order(V.mesh, "jump"))
        frac.assemble_matrix(frac.NonlocalForm(ufl.TrialFunction(W), ufl.TestFunction(W), kernel))
