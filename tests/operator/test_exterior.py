"""The space beyond the mesh."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from meshes import from_arrays, zero_on_boundary
from support import (
    SMALL_LEAVES,
    WORLD,
    cells_where,
    dense,
    energy_error,
    fixed_dofs,
    function,
    jittered_mesh,
    order,
    p1,
    reference_matrix,
    scalar,
    unit_mesh,
)

import dolfinx_frac as frac


def perforated_mesh(n):
    """An L-shape with a hole, as a submesh."""

    def kept(x):
        return (np.minimum(x[0], x[1]) < 0.5) & (np.abs(x[:2] - 0.25).max(axis=0) > 0.1)

    whole = jittered_mesh(2, n)
    return mesh.create_submesh(whole, 2, cells_where(whole, kept))[0]


@pytest.mark.parametrize("name", [0.1, 0.9, "smooth", "random"])
@pytest.mark.parametrize("dim", [1, 2])
def test_promise_with_fixed_boundary(dim, name):
    msh = perforated_mesh(20) if dim == 2 else jittered_mesh(1, 200)
    (V, u, v), s = p1(msh), order(msh, name)
    exact = reference_matrix(V, s, exterior=(0.4, 2.0), accuracy=3e-8)
    bcs, outside = [zero_on_boundary(V)], frac.Exterior(0.4, 2.0)
    for tol in (1e-2, 1e-4, 1e-6):
        a = frac.NonlocalForm(u, v, frac.FractionalKernel(s), exterior=outside, tol=tol)
        assert energy_error(dense(a, bcs), exact, fixed_dofs(V, bcs)) <= tol


@pytest.mark.parametrize(("dim", "n", "tol"), [(1, 100, 1e-6), (2, 16, 1e-6), (3, 4, 1e-3)])
def test_promise_with_free_boundary(dim, n, tol):
    V, u, v = p1(jittered_mesh(dim, n))
    kernel = frac.FractionalKernel(lambda x: 0.1 + 0.4 * x[0], 3.0)
    exact = reference_matrix(V, kernel.s, 3.0, exterior=(0.3, 3.0), accuracy=tol / 30)
    a = frac.NonlocalForm(
        u, v, kernel, exterior=frac.Exterior(0.3), tol=tol, overrides=SMALL_LEAVES
    )
    assert energy_error(dense(a), exact, np.zeros(len(exact), bool)) <= tol


@pytest.mark.parametrize("s", [0.1, 0.4, 0.75])
def test_hat_function_against_its_fourier_transform(s):
    V = p1(mesh.create_interval(WORLD, 40, [-1, 1]))[0]
    hat = function(V, lambda x: 1 - np.abs(x[0]))
    exact = (2 ** (3 - 2 * s) - 4) / (math.cos(math.pi * s) * math.gamma(4 - 2 * s))
    assert scalar(frac.fractional_laplacian(hat, hat, s, tol=1e-6)) == pytest.approx(exact, 1e-6)


def grid(ticks):
    """A tensor mesh of a square."""
    msh = unit_mesh(2, len(ticks) - 1)
    msh.geometry.x[:, :2] = ticks[np.rint(msh.geometry.x[:, :2] * (len(ticks) - 1)).astype(int)]
    return msh


def interior_matrix(msh, tol=1e-4):
    """Return the matrix on the dofs inside the unit square, and its bytes of K."""
    V, u, v = p1(msh)

    def depth(x):
        return np.minimum(x[:2], 1 - x[:2]).min(axis=0)

    kernel = frac.FractionalKernel(lambda x: np.where(depth(x) > 0, 0.4 + 0.4 * x[0] * x[1], 0.6))
    a = frac.NonlocalForm(u, v, kernel, exterior=frac.Exterior(0.6), tol=tol)
    bcs = [
        frac.volume_constraint(0, cells_where(msh, lambda x: depth(x) < 0), V),
        zero_on_boundary(V),
    ]
    x = V.tabulate_dof_coordinates()
    inside = [i for i in np.lexsort(x.round(9).T) if depth(x[i]) > 1e-9]
    return dense(a, bcs)[np.ix_(inside, inside)], sum(frac.assemble_parts(a, bcs).nbytes.values())


def test_collars_agree_with_the_exterior_alone_and_a_graded_one_is_cheaper():
    inner = np.linspace(0, 1, 13)
    exact, _ = interior_matrix(grid(inner), tol=1e-6)
    sizes = []
    for collar in (np.arange(1, 16) / 12, np.array([1, 3, 7, 15]) / 12):
        A, size = interior_matrix(grid(np.concatenate([-collar[::-1], inner, 1 + collar])))
        assert energy_error(A, exact, np.zeros(len(A), bool)) <= 1e-4
        sizes.append(size)
    assert sizes[1] < sizes[0] / 2


def test_collar_with_data():
    """The s-harmonic function (1 - x²)_+^s solves a known problem on any smaller interval."""
    msh = mesh.create_interval(WORLD, 4000, [-1, 1])
    (V, u, v), s = p1(msh), 0.7
    exact = function(V, lambda x: np.maximum(1 - x[0] ** 2, 0) ** s)
    bc = frac.volume_constraint(exact, cells_where(msh, lambda x: np.abs(x[0]) > 0.5), V)
    L = math.gamma(1 + 2 * s) * v * ufl.dx
    uh = frac.LinearProblem(frac.fractional_laplacian(u, v, s), L, bcs=[bc]).solve()
    assert np.abs(uh.x.array - exact.x.array).max() < 1e-4


def test_infinite_energy_is_refused():
    V, u, v = p1(unit_mesh(2, 4))
    a, one = frac.fractional_laplacian(u, v, 0.5), function(V, lambda x: 1 + 0 * x[0])
    nonzero = fem.dirichletbc(1.0, zero_on_boundary(V).dof_indices()[0], V)
    for attempt in (
        lambda: frac.assemble_matrix(a),
        lambda: frac.LinearProblem(a, v * ufl.dx, bcs=[nonzero]).solve(),
        lambda: frac.assemble_scalar(frac.fractional_laplacian(one, one, 0.5)),
    ):
        with pytest.raises(ValueError, match="infinite.*Dirichlet condition u = 0"):
            attempt()


def test_exterior_needs_its_own_constants_where_the_kernel_varies():
    V, u, v = p1(unit_mesh(1, 4))
    for kernel, exterior, message in [
        (frac.FractionalKernel(lambda x: 0.1 + 0.1 * x[0]), frac.Exterior(), r"Exterior\(s="),
        (frac.FractionalKernel(0.2, lambda x: 1 + x[0]), frac.Exterior(), r"Exterior\(kappa="),
        (frac.FractionalKernel(0.0), frac.Exterior(), "diverges"),
    ]:
        with pytest.raises(ValueError, match=message):
            frac.assemble_matrix(frac.NonlocalForm(u, v, kernel, exterior=exterior))


def test_boundary_conditions_alone_are_ill_posed_for_low_order():
    V, u, v = p1(unit_mesh(2, 4))
    bcs = [zero_on_boundary(V)]
    with pytest.warns(frac.AccuracyWarning, match="ill-posed"):
        frac.assemble_matrix(frac.NonlocalForm(u, v, frac.FractionalKernel(0.5)), bcs)
    frac.assemble_matrix(frac.NonlocalForm(u, v, frac.FractionalKernel(0.51)), bcs)
    local = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    frac.assemble_matrix(frac.NonlocalForm(u, v, frac.FractionalKernel(0.3)) + local, bcs)


def test_disconnected_pieces():
    x = np.append(np.linspace(0, 1, 30), np.linspace(1.01, 3, 30))[:, None]
    cells = np.array([(i, i + 1) for i in range(59) if i != 29])
    V, u, v = p1(from_arrays(WORLD, x, cells))
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.3), exterior=frac.Exterior())
    exact = reference_matrix(V, 0.3, exterior=(0.3, 1.0))
    assert energy_error(dense(a), exact, np.zeros(60, bool)) <= 1e-4
