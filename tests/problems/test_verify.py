"""verify finds the worst error that an independent dense matrix shows."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from meshes import zero_on_boundary
from output import gathered
from random_problems import draw
from support import (
    SMALL_LEAVES,
    dense,
    energy_error,
    fixed_dofs,
    jittered_mesh,
    order,
    p1,
    reference_matrix,
    scalar,
    unit_mesh,
)

import dolfinx_frac as frac

pytestmark = pytest.mark.parallel

KERNEL = frac.FractionalKernel(0.6)
OVERRIDES = {
    "sound": {},
    "quadrature": {"quadrature_tol": 3e-2},
    "compression": {"compression_tol": 3e-2},
    "both, and near blocks": {
        "quadrature_tol": 1e-2,
        "compression_tol": 1e-2,
        "admissibility": 0.1,
    },
}


@pytest.mark.parametrize("spoilt", OVERRIDES)
@pytest.mark.parametrize(("dim", "n", "name"), [(1, 200, "jump"), (2, 14, 0.8), (2, 12, "smooth")])
def test_against_a_dense_reference(dim, n, name, spoilt):
    V, u, v = p1(jittered_mesh(dim, n))
    s = order(V.mesh, name)
    overrides = SMALL_LEAVES | OVERRIDES[spoilt]
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(s), overrides=overrides)
    computed, exact = dense(a), reference_matrix(V, s)
    true, result = energy_error(computed, exact), frac.verify(a)
    assert true / 2 < result.error < 2 * true and result.tol == 1e-4
    assert (result.error > result.tol) == (spoilt != "sound") == ("ABOVE" in str(result))
    w = gathered(result.function)[2]
    assert abs(w @ (computed - exact) @ w) / (w @ exact @ w) > true / 2 and abs(w).max() == 1


def test_with_an_exterior_and_conditions():
    V = fem.functionspace(jittered_mesh(2, 6), ("Lagrange", 2))
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [zero_on_boundary(V)]
    options = {"exterior": frac.Exterior(), "overrides": {"quadrature_tol": 1e-2}}
    a = 3 * frac.NonlocalForm(u, v, KERNEL, **options) + u * v * ufl.dx
    fixed, exact = fixed_dofs(V, bcs), reference_matrix(V, 0.6, exterior=(0.6, 1.0))
    true = energy_error(dense(frac.NonlocalForm(u, v, KERNEL, **options), bcs), exact, fixed)
    result = frac.verify(a, bcs)
    assert true / 2 < result.error < 2 * true and not gathered(result.function)[2][fixed].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", ["horizon", "one-sided", "weight", "ring", "integral radial", "integral callable"]
)
@pytest.mark.parametrize("overrides", [{}, {"quadrature_tol": 3e-2, "compression_tol": 3e-2}])
def test_every_kind_of_form(family, overrides):
    problem = next(p for k in range(50) if not (p := draw(k, family, 1, size=0.5)).plan.mesh_free)
    problem.tols[:], problem.overrides = [1e-3], overrides
    true = problem.error(problem.matrix(1e-3), problem.reference(1e-8))
    assert true / 2 < frac.verify(problem.form(1e-3), problem.bcs).error < 2 * true


def test_one_bad_place_in_a_large_mesh():
    """A sliver among 20,000 cells, with rules that are too low for it."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 100, 100)
    x = msh.geometry.x
    x[np.hypot(x[:, 0] - 0.3, x[:, 1] - 0.7) < 1e-9, 0] += 0.0095
    _, u, v = p1(msh)
    a = frac.NonlocalForm(u, v, KERNEL, tol=1e-2, overrides={"quadrature_tol": 0.3})
    result = frac.verify(a)
    w = result.function
    energies = [scalar(ufl.action(ufl.action(a, w), w)), scalar(frac.NonlocalForm(w, w, KERNEL))]
    assert abs(energies[0] / energies[1] - 1) == pytest.approx(result.error, 0.2)


@pytest.mark.complex
def test_the_function_is_in_the_forms_own_space():
    msh = unit_mesh(1, 40)
    variant = basix.LagrangeVariant.bernstein
    elements = [basix.ufl.element("Lagrange", "interval", k, variant) for k in (1, 3)]
    W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
    (p, w), (q, z) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    options = {"overrides": {"compression_tol": 3e-2, "leaf_size": 4}}
    result = frac.verify(frac.NonlocalForm(w, z, KERNEL, **options) + ufl.inner(p, q) * ufl.dx)
    worst = ufl.split(result.function)[1]
    energies = [
        scalar(frac.NonlocalForm(worst, worst, KERNEL, **o)) for o in (options, {"tol": 1e-6})
    ]
    assert result.function.function_space is W
    assert abs(energies[0] / energies[1] - 1) == pytest.approx(result.error, 0.1)


def test_tiny_meshes():
    for n in (1, 2, 3):
        _, u, v = p1(unit_mesh(1, 3 * n))
        assert frac.verify(frac.NonlocalForm(u, v, KERNEL)).error < 1e-4


def test_forms_without_one_term_are_refused():
    _, u, v = p1(unit_mesh(1, 10))
    two = frac.NonlocalForm(u, v, KERNEL) + frac.NonlocalForm(u, v, frac.FractionalKernel(0.2))
    for form, count in ((u * v * ufl.dx, 0), (two, 2)):
        with pytest.raises(ValueError, match=f"exactly one nonlocal term, but it has {count}"):
            frac.verify(form)
