"""The accuracy promise, as a generalised eigenvalue bound against a dense reference."""

import numpy as np
import pytest
from dolfinx import mesh
from meshes import from_arrays, from_gmsh, unit_ball
from support import (
    SMALL_LEAVES,
    WORLD,
    assert_symmetric_with_zero_row_sums,
    cells_where,
    dense,
    energy_error,
    jittered_mesh,
    operator_of,
    order,
    p1,
    reference_matrix,
    unit_mesh,
)

import dolfinx_frac as frac

ORDERS = [0.0, 0.5, 0.95, "smooth", "jump", "random"]


def check_promise(msh, name, tols, kappa=1.0, levels=0, **options):
    V, u, v = p1(msh)
    s = order(msh, name)
    exact = reference_matrix(V, s, kappa, accuracy=min(tols) / 30)
    for tol in tols:
        a = frac.NonlocalForm(u, v, frac.FractionalKernel(s, kappa), tol=tol, **options)
        A = dense(a)
        assert energy_error(A, exact) <= tol
        assert_symmetric_with_zero_row_sums(A)
        blocks = operator_of(a).block_table
        assert len(np.unique(np.log2(blocks[blocks[:, 4] >= 0, 1]).round())) >= levels


@pytest.mark.parametrize("name", ORDERS)
def test_intervals(name):
    check_promise(jittered_mesh(1, 500), name, [1e-2, 1e-4, 1e-6], levels=3)


@pytest.mark.parametrize("name", ORDERS)
def test_triangles(name):
    check_promise(jittered_mesh(2, 30), name, [1e-2, 1e-4, 1e-6], lambda x: 1 + x[1], levels=2)


@pytest.mark.parametrize("name", [0.0, 0.95, "jump"])
def test_tetrahedra(name):
    msh = mesh.create_box(WORLD, [[0, 0, 0], [4, 0.5, 0.5]], [24, 3, 3])
    check_promise(msh, name, [1e-2, 1e-3, 1e-4], levels=2, overrides={"leaf_size": 32})


def test_tetrahedra_from_gmsh_with_a_smooth_order():
    def box(model):
        model.occ.addBox(0, 0, 0, 0.6, 0.3, 0.3)
        model.occ.synchronize()
        model.addPhysicalGroup(3, [1], 1)

    check_promise(from_gmsh(WORLD, 3, 0.1, box)[0], "smooth", [1e-2, 1e-3])


def test_tetrahedra_at_the_tightest_tolerance():
    check_promise(unit_mesh(3, 2), "random", [1e-6])


@pytest.mark.parametrize(("dim", "n", "power"), [(1, 200, 3.0), (2, 20, 4.3), (3, 4, 2.0)])
@pytest.mark.parametrize("name", [0.1, "random"])
def test_graded_towards_a_corner(dim, n, power, name):
    msh = unit_mesh(dim, n)
    msh.geometry.x[:] *= msh.geometry.x.max(axis=1, keepdims=True) ** (power - 1)
    assert dim == 3 or n ** (power - 1) > 1e4
    check_promise(msh, name, [1e-2, 1e-4] if dim < 3 else [1e-2])


@pytest.mark.parametrize("name", [0.0, 0.9, "random"])
def test_stretched_triangles(name):
    msh = unit_mesh(2, 10)
    msh.geometry.x[:, 1] /= 20
    check_promise(msh, name, [1e-2, 1e-4], overrides=SMALL_LEAVES)


def test_stretched_tetrahedra():
    check_promise(mesh.create_box(WORLD, [[0, 0, 0], [1, 1, 0.15]], [1, 1, 3]), 0.7, [1e-2, 1e-3])


def test_boundary_layer():
    check_promise(unit_ball(WORLD, 2, 8, grading=2), 0.75, [1e-4])


def test_contrast_in_kappa():
    msh = jittered_mesh(2, 24)
    kappa = order(msh, "jump")
    kappa.x.array[:] = 1e6**kappa.x.array
    check_promise(msh, 0.75, [1e-2, 1e-4], kappa)


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e6)])
@pytest.mark.parametrize("name", [0.6, "random"])
def test_scaled_and_shifted(scale, shift, name):
    msh = jittered_mesh(2, 20)
    (V, u, v), s = p1(msh), order(msh, name)
    msh.geometry.x[:, :2] = scale * msh.geometry.x[:, :2] + shift
    A = dense(frac.NonlocalForm(u, v, frac.FractionalKernel(s), overrides=SMALL_LEAVES))
    msh.geometry.x[:, :2] -= shift
    assert energy_error(A, reference_matrix(V, s, accuracy=3e-6)) <= 1e-4


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_renumbering_and_orientation(dim):
    msh = jittered_mesh(dim, (60, 10, 3)[dim - 1])
    V, rng = p1(msh)[0], np.random.default_rng(dim)
    x, cells = V.tabulate_dof_coordinates()[:, :dim], V.dofmap.list
    new = rng.permutation(len(x))
    shuffled = from_arrays(
        WORLD, x[np.argsort(new)], rng.permuted(new[rng.permutation(cells)], axis=1)
    )
    matrices = []
    for W, u, v in (p1(msh), p1(shuffled)):
        sort = np.lexsort(W.tabulate_dof_coordinates().round(9).T)
        kernel = frac.FractionalKernel(lambda x: 0.3 + 0.4 * x[0])
        matrices.append(dense(frac.NonlocalForm(u, v, kernel))[np.ix_(sort, sort)])
    assert energy_error(*matrices) <= 1e-4


def test_constrained_matrix_is_the_reference_with_identity_rows():
    msh = jittered_mesh(2, 24)
    V, u, v = p1(msh)
    bc = frac.volume_constraint(0.0, cells_where(msh, lambda x: x[0] + x[1] > 0.8), V)
    fixed = np.isin(np.arange(V.dofmap.index_map.size_local), bc.dof_indices()[0])
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.3), overrides=SMALL_LEAVES)
    matrix = frac.assemble_matrix(a, [bc], diag=3.0)
    A = frac.to_dense(matrix)
    assert energy_error(A, reference_matrix(V, 0.3, accuracy=3e-6), fixed) <= 1e-4
    assert np.array_equal(A[fixed], 3 * np.eye(len(A))[fixed])
    assert np.array_equal(A[:, fixed], 3 * np.eye(len(A))[:, fixed])
    np.testing.assert_allclose(matrix.getDiagonal().array, np.diag(A), rtol=1e-12)
    # The constrained cells come last in the tree, and no block pairs two of them.
    blocks, active = operator_of(a).block_table, np.sum(~fixed[V.dofmap.list].all(axis=1))
    assert blocks[:, [0, 2]].min(axis=1).max() < active


def test_threads_do_not_change_a_bit(monkeypatch):
    products = []
    for threads in (1, 3):
        monkeypatch.setattr("dolfinx_frac._runtime.workers.thread_count", lambda n=threads: n)
        _, u, v = p1(jittered_mesh(2, 60))
        A = frac.assemble_matrix(
            frac.NonlocalForm(u, v, frac.FractionalKernel(order(None, "smooth")))
        )
        x, y = A.createVecs()
        x.array[:] = np.sin(np.arange(x.size) ** 2)
        A.mult(x, y)
        products.append(y.array.copy())
    assert np.array_equal(*products)
