"""Problems with local and nonlocal terms against dense solves, on any number of ranks."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from output import gathered, integral
from support import (
    cells_where,
    dense,
    dense_solve,
    fixed_dofs,
    function,
    global_vector,
    jittered_mesh,
    p1,
    reference_matrix,
    unit_mesh,
)

import dolfinx_frac as frac

pytestmark = pytest.mark.parallel

dx = ufl.dx


def order(x):
    return 0.4 + 0.4 * x[0]


def conditions(V):
    """Data on a volume and, separately, on a side."""
    g = function(V, lambda x: 1 + np.sin(3 * x[1]))
    side = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1))
    volume = cells_where(V.mesh, lambda x: x[0] < 0.25)
    return [frac.volume_constraint(g, volume, V), fem.dirichletbc(g, side)], gathered(g)[2]


def assert_close(u, expected, bound=2e-5):
    assert np.abs(gathered(u)[2] - expected).max() <= bound * np.abs(expected).max()


@pytest.mark.parametrize("case", ["diffusion", "advection", "indefinite"])
def test_mixed_problem(case):
    msh = jittered_mesh(2, 12, ghost_mode=mesh.GhostMode.shared_facet)
    (V, u, v), x = p1(msh), ufl.SpatialCoordinate(msh)
    local = {
        "diffusion": 0.1 * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx + u * v * ufl.ds,
        "advection": (8 * u.dx(0) + x[1] * u) * v * dx + ufl.avg(u) * ufl.avg(v) * ufl.dS,
        "indefinite": -60 * u * v * dx,
    }[case]
    first, second = (
        frac.NonlocalForm(u, v, frac.FractionalKernel(s), tol=1e-6) for s in (order, 0.2)
    )
    L, (bcs, data) = x[0] * v * dx + v * ufl.ds, conditions(V)
    problem = frac.LinearProblem(sum([first, local, fem.Constant(msh, 0.5) * second]), L, bcs=bcs)
    A = reference_matrix(V, order) + dense(local) + 0.5 * reference_matrix(V, 0.2)
    assert_close(problem.solve(), dense_solve(A, global_vector(L), fixed_dofs(V, bcs), data))
    assert problem.solver.getType() == ("cg" if case == "diffusion" else "gmres")


def test_lifting_and_transpose_product():
    V, u, v = p1(jittered_mesh(2, 8))
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(order)) + u.dx(0) * v * dx
    (bcs, data), A, x0 = conditions(V), dense(a), function(V, lambda x: x[0] - x[1])
    fixed, b = fixed_dofs(V, bcs), frac.assemble_vector(v * dx)
    frac.apply_lifting(b, [a], [bcs], x0=[x0.x.petsc_vec], alpha=-2.0)
    b.ghostUpdate(addv=True, mode=True)
    expected = global_vector(v * dx) + 2 * A @ (fixed * (data - gathered(x0)[2]))
    lifted = np.concatenate(V.mesh.comm.allgather(b.array))
    np.testing.assert_allclose(lifted[~fixed], expected[~fixed], atol=1e-12)
    frac.assemble_matrix(a).multTranspose(x0.x.petsc_vec, b)
    product = np.concatenate(V.mesh.comm.allgather(b.array))
    np.testing.assert_allclose(product, A.T @ gathered(x0)[2], atol=1e-12)


def test_nonlinear_problem(builds):
    V, u, v = p1(jittered_mesh(2, 12))
    uh, (bcs, data) = fem.Function(V), conditions(V)
    local = (uh**3 + uh * uh.dx(1) - 5) * v * dx
    F = frac.NonlocalForm(uh, v, frac.FractionalKernel(order), tol=1e-6) + local
    problem = frac.NonlinearProblem(F, uh, bcs=bcs)
    assert problem.solve() is uh
    fixed, values = fixed_dofs(V, bcs), gathered(uh)[2]
    residual = reference_matrix(V, order) @ values + global_vector(local)
    assert np.abs(residual[~fixed]).max() < 1e-5 * np.abs(global_vector(local)).max()
    assert np.array_equal(values[fixed], data[fixed])
    assert problem.solver.getIterationNumber() <= 6 and len(builds) == 1


@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "pc_type": "fieldsplit",
            "fieldsplit_0_pc_type": "jacobi",
            "fieldsplit_1_pc_type": "jacobi",
        },
    ],
)
def test_coupled_fields(options):
    msh = jittered_mesh(2, 8)
    (V, u, v), (W, p, q) = p1(msh), p1(msh)
    a = [
        [frac.NonlocalForm(u, v, frac.FractionalKernel(order), tol=1e-6), 2 * p * v * dx],
        [
            -u.dx(0) * q * dx,
            frac.NonlocalForm(p, q, frac.FractionalKernel(0.3), tol=1e-6) + p * q * dx,
        ],
    ]
    (bcs, data), L = conditions(V), [v * dx, ufl.SpatialCoordinate(msh)[1] * q * dx]
    uh, ph = frac.LinearProblem(a, L, bcs=bcs, petsc_options=options).solve()
    mass = dense(u * v * dx)
    A = np.block(
        [
            [reference_matrix(V, order), 2 * mass],
            [-dense(u.dx(0) * v * dx), reference_matrix(W, 0.3) + mass],
        ]
    )
    fixed = np.append(fixed_dofs(V, bcs), fixed_dofs(W, []))
    expected = dense_solve(
        A, np.concatenate([global_vector(f) for f in L]), fixed, np.tile(data, 2)
    )
    assert_close(uh, expected[: len(mass)])
    assert_close(ph, expected[len(mass) :])


def test_null_space():
    V, u, v = p1(jittered_mesh(2, 12))
    x, a = (
        ufl.SpatialCoordinate(V.mesh),
        frac.NonlocalForm(u, v, frac.FractionalKernel(order), tol=1e-6),
    )
    L = (x[0] ** 2 - 1 / 3) * v * dx
    uh, weights = frac.LinearProblem(a, L).solve(), global_vector(v * dx)
    assert_close(
        uh,
        np.linalg.solve(reference_matrix(V, order) + np.outer(weights, weights), global_vector(L)),
    )
    assert abs(integral(uh * dx)) < 1e-14
    for form in (a, a + u.dx(0) * v * dx):
        with pytest.raises(ValueError, match="null space"):
            frac.LinearProblem(form, v * dx).solve()


def test_null_space_of_a_nonlinear_problem():
    V, u, v = p1(unit_mesh(1, 40))
    uh, kernel, x = fem.Function(V), frac.FractionalKernel(0.6), ufl.SpatialCoordinate(V.mesh)
    F = frac.NonlocalForm(uh, v, kernel) + uh.dx(0) ** 3 * v.dx(0) * dx - (x[0] - 0.5) * v * dx
    frac.NonlinearProblem(F, uh).solve()
    assert np.abs(global_vector(F)).max() < 1e-9 and abs(gathered(uh)[2].mean()) < 1e-12
    with pytest.raises(ValueError, match="null space"):
        frac.NonlinearProblem(F - v * dx, uh).solve()


def test_ranks_without_free_dofs_and_no_free_dof_at_all():
    V, u, v = p1(unit_mesh(1, 60))
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.6))
    for end in (0.1, -1):
        bcs = [frac.volume_constraint(2.0, cells_where(V.mesh, lambda x, e=end: x[0] > e), V)]
        uh = frac.LinearProblem(a, v * dx, bcs=bcs).solve()
        assert_close(
            uh,
            dense_solve(reference_matrix(V, 0.6), global_vector(v * dx), fixed_dofs(V, bcs), 2.0),
        )


@pytest.mark.parametrize("s", [0.25, 0.9, lambda x: np.where(x[0] < 0.5, 0.25, 0.9)])
@pytest.mark.parametrize(("dim", "n"), [(1, 4000), (2, 48)])
def test_iterations_are_few(dim, n, s):
    V, u, v = p1(unit_mesh(dim, n))
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(s))
    bcs = [frac.volume_constraint(0.0, cells_where(V.mesh, lambda x: x[0] < 0.125), V)]
    for local in (0, 1e3 * u * v * dx, 1e3 * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx):
        problem = frac.LinearProblem(a + local, v * dx, bcs=bcs)
        problem.solve()
        assert problem.solver.getIterationNumber() <= 45


def test_a_change_on_one_rank_rebuilds_on_all(builds):
    V, u, v = p1(unit_mesh(1, 40))
    s = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    s.x.array[:] = 0.5
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(s))
    frac.assemble_matrix(a)
    frac.assemble_matrix(a)
    s.x.array[:1] += 0.3 * (V.mesh.comm.rank == 0)
    np.testing.assert_allclose(dense(a), reference_matrix(V, s), atol=0.01)
    assert len(builds) == 2
