"""Kernels with a finite horizon."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from output import integral
from reference import affine_energy, dense_horizon_matrix
from support import (
    WORLD,
    affine_energy_of,
    assert_symmetric_with_zero_row_sums,
    cells_where,
    dense,
    energy_error,
    function,
    jittered_mesh,
    operator_of,
    order,
    p1,
    reference_matrix,
    unit_mesh,
)

import dolfinx_frac as frac


@pytest.mark.parametrize("widths", [0.05, 0.6, 1.0, 1.7, 2.0, 3.5])
@pytest.mark.parametrize("name", [0.0, "random"])
@pytest.mark.parametrize(("dim", "n"), [(1, 40), (2, 6)])
def test_promise(dim, n, name, widths):
    msh = unit_mesh(dim, n) if widths in (1.0, 2.0) else jittered_mesh(dim, n)
    (V, u, v), s = p1(msh), order(msh, name)
    exact = reference_matrix(V, s, assemble=dense_horizon_matrix, horizon=widths / n)
    for tol in (1e-2, 1e-3, 1e-4, 5e-5, 1e-6)[: 5 if dim == 1 or widths <= 1 else 4]:
        A = dense(frac.NonlocalForm(u, v, frac.FractionalKernel(s, horizon=widths / n), tol=tol))
        assert energy_error(A, exact) <= tol
        assert_symmetric_with_zero_row_sums(A)


def test_affine_energy_in_3d():
    energy = affine_energy_of(unit_mesh(3, 3), frac.FractionalKernel(0.4, horizon=0.4), tol=1e-3)
    assert energy == pytest.approx(affine_energy(3, 0.4, horizon=0.4), 1e-3)


@pytest.mark.slow
def test_two_to_three_cells_in_3d_reach_a_tighter_tol():
    for widths in (2, 3):
        kernel = frac.FractionalKernel(0.1, horizon=widths / 3)
        energy = affine_energy_of(unit_mesh(3, 3), kernel, tol=1e-5)
        assert energy == pytest.approx(affine_energy(3, 0.1, horizon=widths / 3), 1e-5)


def test_a_window_and_chords_agree_on_every_function_in_3d():
    _, u, v = p1(jittered_mesh(3, 2))
    window, chords = (  # a weight is not known beyond the horizon, so it takes chords
        dense(frac.NonlocalForm(u, v, frac.FractionalKernel(0.1, horizon=0.9, weight=w), tol=tol))
        for w, tol in [(None, 1e-3), (lambda x, y: 1 + 0 * x[0], 1e-4)]
    )
    assert energy_error(window, chords) < 1e-3


def test_a_tol_that_cut_pairs_miss_in_3d_warns():
    with pytest.warns(frac.AccuracyWarning, match="about 0.0001, not to tol = 6e-05"):
        affine_energy_of(unit_mesh(3, 1), frac.FractionalKernel(0.4, horizon=1.3), tol=6e-5)


def test_nothing_is_stored_beyond_the_horizon():
    V, u, v = p1(unit_mesh(1, 400))
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.4, horizon=0.2))
    x = V.tabulate_dof_coordinates()[:, 0]
    assert not dense(a)[np.abs(x - x[:, None]) > 0.2 + 2.01 / 400].any()
    blocks = operator_of(a).block_table.astype(int)
    assert 2 * blocks[:, 1] @ blocks[:, 3] < 0.5 * 400**2


def laplace_scaling(dim, s, horizon):
    """The κ for which the operator is -Δ on quadratics."""
    return (2 - 2 * s) / ((2, np.pi)[dim - 1] * horizon ** (2 - 2 * s))


@pytest.mark.parametrize("dim", [1, 2])
def test_quadratic_patch_test_converges_at_second_order(dim):
    errors, horizon = [], 0.25
    for n in (8, 16, 32):
        msh = unit_mesh(dim, n)
        (V, u, v), x = p1(msh), ufl.SpatialCoordinate(msh)
        collar = cells_where(msh, lambda x: np.abs(x[:dim] - 0.5).max(axis=0) > 0.25)
        bc = frac.volume_constraint(lambda x: x[0] ** 2 + x[1] ** 2, collar, V)
        kernel = frac.FractionalKernel(0.6, laplace_scaling(dim, 0.6, horizon), horizon=horizon)
        uh = frac.LinearProblem(
            frac.NonlocalForm(u, v, kernel), -2 * dim * v * ufl.dx, bcs=[bc]
        ).solve()
        errors.append(integral((uh - ufl.dot(x, x)) ** 2 * ufl.dx) ** 0.5)
    assert np.all(np.log2(np.divide(errors[:-1], errors[1:])) > 1.9)


@pytest.mark.parametrize("dim", [1, 2])
def test_small_horizon_tends_to_the_laplacian(dim):
    _, u, v = p1(jittered_mesh(dim, 6))
    local, errors = dense(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx), []
    for horizon in (1e-2, 1e-3, 1e-4):
        kernel = frac.FractionalKernel(0.4, laplace_scaling(dim, 0.4, horizon), horizon=horizon)
        errors.append(energy_error(dense(frac.NonlocalForm(u, v, kernel, tol=1e-6)), local))
    assert errors[2] < errors[1] / 9 < errors[0] / 81 < 2e-3


def test_thin_collar_warns_but_a_natural_boundary_does_not():
    msh = mesh.create_rectangle(WORLD, [[0, 0], [1, 0.5]], [10, 5])
    V, u, v = p1(msh)
    bcs = [
        frac.volume_constraint(
            function(V, lambda x: x[1]), cells_where(msh, lambda x: x[0] < 0.2), V
        )
    ]
    frac.assemble_matrix(
        frac.NonlocalForm(u, v, frac.FractionalKernel(0.5, horizon=0.2), tol=1e-2), bcs
    )
    with pytest.warns(frac.AccuracyWarning, match="collar is about 0.2 thick"):
        a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.5, horizon=0.25), tol=1e-2)
        frac.assemble_matrix(a, bcs)
