"""Solver options, failures, and the preconditioner in a user's own KSP."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import zero_on_boundary
from support import dense, global_vector, p1, unit_mesh

import dolfinx_frac as frac


@pytest.fixture
def problem():
    V, u, v = p1(unit_mesh(2, 24))
    return frac.fractional_laplacian(u, v, 0.8), v * ufl.dx, [zero_on_boundary(V)]


def test_options_override_the_defaults_and_are_not_left_behind(problem):
    a, L, bcs = problem
    default = frac.LinearProblem(a, L, bcs=bcs)
    options = {"ksp_type": "minres", "pc_type": "jacobi", "ksp_rtol": 1e-11}
    chosen = frac.LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="mine_")
    np.testing.assert_allclose(chosen.solve().x.array, default.solve().x.array, atol=1e-8)
    assert (chosen.solver.getType(), chosen.solver.getPC().getType()) == ("minres", "jacobi")
    assert chosen.solver.getIterationNumber() > 2 * default.solver.getIterationNumber()
    assert not PETSc.Options().hasName("mine_ksp_type")


def test_failure_raises_and_keeps_the_solution(problem):
    linear = frac.LinearProblem(*problem[:2], bcs=problem[2], petsc_options={"ksp_max_it": 1})
    linear.u.x.array[:] = 7.0
    with pytest.raises(RuntimeError, match="DIVERGED_(ITS|MAX_IT)"):
        linear.solve()
    assert np.all(linear.u.x.array == 7.0)


def test_nonlinear_failure_raises_and_keeps_the_guess():
    V, _, v = p1(unit_mesh(1, 20))
    u = fem.Function(V)
    u.x.array[:] = 0.3
    F = frac.NonlocalForm(u, v, frac.FractionalKernel(0.5)) + (u**2 + 1) * v * ufl.dx
    with pytest.raises(RuntimeError, match="nonlinear solver failed"):
        frac.NonlinearProblem(F, u).solve()
    assert np.all(u.x.array == 0.3)


def test_own_ksp_and_its_view(problem, tmp_path):
    a, L, bcs = problem
    ksp = PETSc.KSP().create()
    ksp.setOperators(frac.assemble_matrix(a, bcs))
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-10)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(frac.Preconditioner())
    b = frac.assemble_vector(L)
    x = b.duplicate()
    ksp.solve(b, x)
    np.testing.assert_allclose(x.array, np.linalg.solve(dense(a, bcs), b.array), atol=1e-9)
    assert ksp.getIterationNumber() <= 15
    viewer = PETSc.Viewer().createASCII(str(tmp_path / "view"))
    ksp.view(viewer)
    viewer.destroy()
    for word in ("near blocks", "far blocks", "rank", "bytes", "V-cycle"):
        assert word in (tmp_path / "view").read_text()


@pytest.mark.parametrize("case", ["dominant advection", "negative definite", "tiny scale"])
def test_hard_cases_need_no_options(case):
    V, u, v = p1(unit_mesh(2, 32))
    a, bcs = frac.fractional_laplacian(u, v, 0.25), [zero_on_boundary(V)]
    a = {"dominant advection": a + 30 * u.dx(0) * v * ufl.dx, "negative definite": -a}.get(
        case, 1e-20 * a
    )
    b = global_vector(v * ufl.dx)
    b[bcs[0].dof_indices()[0]] = 0
    A, uh = dense(a, bcs), frac.LinearProblem(a, v * ufl.dx, bcs=bcs).solve()
    assert np.linalg.norm(A @ uh.x.array - b) < 1e-5 * np.linalg.norm(b)


def test_more_unknowns_than_numpy_needs_to_reuse_its_temporary_masks():
    V, u, v = p1(unit_mesh(1, 2**18))
    problem = frac.LinearProblem(u * v * ufl.dx, v * ufl.dx, petsc_options={"pc_type": "jacobi"})
    np.testing.assert_allclose(problem.solve().x.array, 1.0)
