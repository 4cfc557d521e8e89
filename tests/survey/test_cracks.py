"""Functions that jump where a mesh has duplicate vertices."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import from_arrays, zero_on_boundary
from pieces_of_mesh import beside, cracked, grid, joined, welded
from support import (
    SMALL_LEAVES,
    WORLD,
    cells_where,
    dense,
    energy_error,
    function,
    p1,
    reference_matrix,
    scalar,
)

import dolfinx_frac as frac

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore:.*duplicate vertices")]


def step(V):
    """Return the function that is 1 where x > 1, and else 0."""
    u = fem.Function(V)
    cells = cells_where(V.mesh, lambda x: x[0] > 1)
    frac.volume_constraint(1.0, cells, V).set(u.x.array)
    return u


@pytest.mark.parametrize("s", [0.1, 0.45])
def test_a_step_between_two_intervals(s):
    u = step(p1(from_arrays(WORLD, *joined(grid(1, 40), beside(1, 25, 1))))[0])
    exact = (2 - 2 ** (1 - 2 * s)) / (s * (1 - 2 * s))
    assert scalar(frac.NonlocalForm(u, u, frac.FractionalKernel(s))) == pytest.approx(exact, 1e-4)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_promise_holds_around_a_crack(degree):
    V = fem.functionspace(from_arrays(WORLD, *cracked(2, 8 // degree)), ("Lagrange", degree))

    def s(x):
        return 0.2 + 0.2 * x[0] * x[1]

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(s), overrides=SMALL_LEAVES)
    assert energy_error(dense(a), reference_matrix(V, s)) < 1e-4


def test_the_faces_of_a_crack_are_no_exterior():
    def energy(part):
        V = p1(from_arrays(WORLD, *part))[0]
        u = function(V, lambda x: 1 + x[0] * x[1])
        return scalar(frac.fractional_laplacian(u, u, 0.3))

    assert energy(cracked(2, 6)) == pytest.approx(energy(welded(cracked(2, 6))), 1e-4)


@pytest.mark.parametrize(("dim", "n"), [(1, 8), (2, 3), (3, 1)])
def test_from_one_half_on_only_continuous_functions_have_an_energy(dim, n):
    part, kernel = joined(grid(dim, n), beside(dim, n, 1)), frac.FractionalKernel(0.7)

    def energy(u):
        return scalar(frac.NonlocalForm(u, u, kernel, tol=1e-3))

    V, u, v = p1(from_arrays(WORLD, *part))
    whole = p1(from_arrays(WORLD, *welded(part)))[0]
    smooth = (energy(function(W, lambda x: np.sin(x[0] + x[1]))) for W in (V, whole))
    assert next(smooth) == pytest.approx(next(smooth), 1e-3)
    advice = r"energy is infinite.*duplicate vertices.*1\.4 across a facet of cell.*Merge"
    with pytest.raises(ValueError, match=advice):
        energy(step(V))
    with pytest.raises(ValueError, match=advice):
        frac.assemble_matrix(frac.NonlocalForm(u, v, kernel))


def test_a_crack_whose_faces_are_held_takes_any_order():
    def mean(part):
        V, u, v = p1(from_arrays(WORLD, *part))
        ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1))
        bcs = [zero_on_boundary(V), fem.dirichletbc(0.0, ends, V)]
        problem = frac.LinearProblem(frac.fractional_laplacian(u, v, 0.8), v * ufl.dx, bcs=bcs)
        return scalar(problem.solve() * ufl.dx)

    part = joined(grid(1, 20), beside(1, 20, 1))
    assert mean(part) == pytest.approx(mean(welded(part)), 1e-4)
