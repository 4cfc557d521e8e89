"""Nonzero data off the mesh, against closed forms and integrals that need no mesh."""

import math

from mpi4py import MPI  # noqa: F401, must come before PETSc

import numpy as np
import pytest
from dolfinx import mesh
from geometries import global_values
from outside_cases import (
    SHAPES,
    affine,
    arguments,
    assert_load_of_a_disc,
    carved,
    gaussian,
    laplacian_of_gaussian,
    largest_error,
    lifted,
    solve,
)
from scipy.integrate import quad
from support import WORLD, function, p1, unit_mesh

import dolfinx_frac as frac


@pytest.mark.parametrize(
    ("dim", "s", "element", "sizes", "rate", "bound"),
    [
        (1, 0.05, ("Lagrange", 1), (8, 32), 1.9, 32**-2 / 4),
        (1, 0.5, ("Lagrange", 1), (8, 32), 1.9, 32**-2 / 4),
        (1, 0.95, ("Lagrange", 1), (8, 32), 1.7, 1e-4),
        (1, 0.3, ("DG", 0), (8, 32), 0.9, 5e-3),
        (2, 0.25, ("DG", 1), (4, 8), 1.8, 6e-3),
        (2, 0.25, ("Lagrange", 1), (6, 12), 1.8, 3e-3),
        (2, 0.75, ("Lagrange", 1), (6, 12), 1.8, 2e-3),
        (2, 0.75, ("Lagrange", 2), (3, 6), 2.7, 2e-4),
    ],
)
def test_convergence_to_a_gaussian_that_the_mesh_cuts_off(dim, s, element, sizes, rate, bound):
    errors = []
    for n in sizes:
        _, u, v = arguments(msh := unit_mesh(dim, n), element)
        uh = solve(frac.fractional_laplacian(u, v, s), gaussian, laplacian_of_gaussian(msh, s))
        errors.append(largest_error(uh, gaussian))
    assert errors[1] < bound and errors[0] / errors[1] > (sizes[1] / sizes[0]) ** rate


@pytest.mark.slow
def test_gaussian_in_three_dimensions():
    _, u, v = arguments(msh := unit_mesh(3, 3), ("Lagrange", 2))
    a = frac.fractional_laplacian(u, v, 0.6, tol=1e-3)
    assert largest_error(solve(a, gaussian, laplacian_of_gaussian(msh, 0.6)), gaussian) < 2e-3


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parallel
def test_affine_data_are_reproduced_on_any_domain(shape):
    _, u, v = p1(carved(shape))
    s = 0.52 if shape == "L" else 0.8  # with the first, the tail's terms barely fall
    assert largest_error(solve(frac.fractional_laplacian(u, v, s), affine), affine) < 1e-4


@pytest.mark.parametrize("value", [3.0, lambda x: 3.0 + 0 * x[0]])
def test_constants_are_reproduced_with_an_order_on_both_sides_of_one_half(value):
    _, u, v = p1(carved("U"))
    kernel = frac.FractionalKernel(lambda x: 0.2 + 0.6 * x[0], lambda x: 1 + x[1])
    a = frac.NonlocalForm(u, v, kernel, exterior=frac.Exterior(0.5, 2.0))
    assert np.abs(global_values(solve(a, value)) - 3).max() < 1e-6


@pytest.mark.parallel
def test_load_of_data_that_reach_the_mesh_against_adaptive_quadrature():
    """DG has no dofs on the boundary, so the lifting is the load alone."""
    V, u, v = arguments(mesh.create_interval(WORLD, 6, [0, 3]), ("DG", 0))

    def order(x):
        return 0.1 + 0.1 * x[0]

    def data(x):  # undefined on the mesh, growing on the right, and with a step on the left
        return np.where(x[0] > 1, np.log(x[0] - 2), x[0] > -1.3)

    def potential(x):
        sigma = order([x]) + 0.25

        def right(t):  # y - x = (3 - x) e^t
            return math.log(x - 2 + (3 - x) * math.exp(t)) * math.exp(-sigma * t)

        left = (x**-sigma - (x + 1.3) ** -sigma) / sigma
        return 2 * math.sqrt(3 * (1 + x)) * (left + (3 - x) ** -sigma * quad(right, 0, 80)[0])

    kernel = frac.FractionalKernel(order, lambda x: 1 + x[0])
    a = frac.NonlocalForm(u, v, kernel, exterior=frac.Exterior(0.25, 3.0))
    centres = global_values(function(V, lambda x: x[0])).real
    exact = [quad(potential, x - 0.25, x + 0.25, epsrel=1e-7)[0] for x in centres]
    assert np.allclose(global_values(lifted(a, frac.exterior_condition(data, V))), exact, 1e-4, 0)


@pytest.mark.parametrize("degree", [1, 3])
def test_load_of_a_step_against_polar_quadrature(degree):
    _, u, v = arguments(carved("L"), ("Lagrange", degree))
    kernel = frac.FractionalKernel(lambda x: 0.3 + 0.4 * x[1])
    a = frac.NonlocalForm(u, v, kernel, exterior=frac.Exterior(0.6))
    assert_load_of_a_disc(a, lambda x, r: r ** -(2.9 + 0.4 * x[1]))


@pytest.mark.parallel
def test_data_that_jump_at_the_boundary_count_from_outside():
    """The chance that the Cauchy process leaves (-1, 1) to the right is 1/2 + asin(x) / π."""
    V, u, v = p1(mesh.create_interval(WORLD, 200, [-1, 1]))
    uh = solve(frac.fractional_laplacian(u, v, 0.5), lambda x: np.where(x[0] > 1, 1.0, 0.0))
    x = global_values(function(V, lambda x: x[0])).real
    errors = np.abs(global_values(uh) - 0.5 - np.arcsin(x.clip(-1, 1)) / np.pi)
    assert errors[np.abs(x) < 0.9].max() < 2e-3 and errors[np.abs(x) > 0.999].max() < 1e-7
