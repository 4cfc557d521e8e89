"""Variants, pairs of different elements, constraints and gradients, beyond P1."""

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from geometries import box, shuffled
from pointwise import assembled, constrained, fixed_mask, mixed_space, same, sampling, whole
from support import SMALL_LEAVES, cells_where, dense, energy_error, function, scalar

import dolfinx_frac as frac

pytestmark = pytest.mark.parallel
KERNEL = frac.FractionalKernel(lambda x: 0.2 + 0.2 * x[0])


def unstructured(*counts):
    return shuffled(*box(counts, 0.2), np.random.default_rng(1))


def matrix(trial, test=None, bcs=()):
    operands = ufl.TrialFunction(trial), ufl.TestFunction(test or trial)
    return dense(frac.NonlocalForm(*operands, KERNEL), bcs)


@pytest.mark.parametrize(
    ("family", "degree", "variant"),
    [
        ("Lagrange", 3, "equispaced"),
        ("Lagrange", 3, "gll_isaac"),
        ("Lagrange", 2, "bernstein"),
        ("Lagrange", 3, "bernstein"),
        ("DG", 1, "legendre"),
        ("DG", 1, "gl_warped"),
    ],
)
def test_a_variant_is_a_change_of_basis(family, degree, variant):
    msh, variant = unstructured(3, 2), basix.LagrangeVariant[variant]
    V = fem.functionspace(msh, (family, degree))
    W = fem.functionspace(msh, basix.ufl.element(family, "triangle", degree, variant))
    E = sampling(W, V=V)
    mass = dense(ufl.TrialFunction(W) * ufl.TestFunction(W) * ufl.dx)
    assert energy_error(matrix(W) + mass, E.T @ matrix(V) @ E + mass) < 1e-4


@pytest.mark.parametrize(
    ("first", "second", "both"),
    [(("P", 2), ("P", 1), ("P", 2)), (("P", 1), ("DG", 0), ("DG", 1))],
)
def test_two_elements_meet_in_one_that_holds_both(first, second, both):
    msh = unstructured(3, 3)
    U, V, W = (fem.functionspace(msh, element) for element in (first, second, both))
    same(matrix(U, V), sampling(V, V=W).T @ matrix(W) @ sampling(U, V=W))


def test_p2_with_p1_in_a_mixed_element():
    msh = unstructured(3, 3)
    W, V = mixed_space(msh, ((), 2), ((), 1)), fem.functionspace(msh, ("P", 2))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = frac.NonlocalForm(u + p, v, KERNEL) + frac.NonlocalForm(u, q, KERNEL)
    first, second = (sampling(W, lambda w, i=i: w[i], V) for i in range(2))
    A = matrix(V)
    same(dense(a), first.T @ A @ (first + second) + second.T @ A @ first)


@pytest.mark.parametrize("element", [("DG", 0), ("DG", 1), ("P", 2), ("P", 3)])
def test_a_volume_constraint_keeps_the_free_rows(element):
    V = fem.functionspace(unstructured(60), element)
    bcs = [frac.volume_constraint(0.0, cells_where(V.mesh, lambda x: abs(x[0] - 0.5) > 0.2), V)]
    fixed = fixed_mask(V, bcs)
    assert energy_error(matrix(V, bcs=bcs), constrained(matrix(V), fixed), fixed) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("element", "counts", "name"),
    [
        (("DG", 0), (6, 6), "s"),
        (("DG", 1), (70,), "kappa"),
        (("P", 2), (6, 6), "s"),
        (("P", 2), (2, 1, 1), "kappa"),
        (("P", 3), (70,), "s"),
    ],
)
def test_gradient_against_difference_quotients(element, counts, name):
    msh = unstructured(*counts)
    V, Q = fem.functionspace(msh, element), fem.functionspace(msh, ("P", 1))
    u = function(V, lambda x: np.sin(5 * x[0] + 2 * x[1]))
    p = function(V, lambda x: np.cos(4 * x[0] - x[1] + x[2]))
    m = function(Q, lambda x: 0.2 + 0.15 * x[0] ** 2)
    direction, start = function(Q, lambda x: np.sin(7 * x[0] + 1)), m.x.array.copy()
    kernel = frac.FractionalKernel(**{"s": 0.3, "kappa": 1.5, name: m})
    options = {"exterior": frac.Exterior(0.3, 2.0), "tol": 1e-6, "overrides": SMALL_LEAVES}
    form = frac.NonlocalForm(u, p, kernel, **options)
    slope = assembled(frac.derivative(form, m)) @ whole(direction)

    def central(step):
        values = []
        for sign in (1, -1):
            m.x.array[:] = start + sign * step * direction.x.array
            values.append(scalar(form))
        return (values[0] - values[1]) / (2 * step)

    assert slope == pytest.approx((4 * central(4e-3) - central(8e-3)) / 3, 1e-4)
