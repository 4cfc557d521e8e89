"""The reference for higher degrees, jumps and surfaces, against what needs no such code."""

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from geometries import box, global_values, polynomial, shuffled
from reference import Element, dense_horizon_matrix, dense_matrix, polynomial_energy
from scipy.integrate import dblquad
from scipy.special import beta
from support import energy_error, function, reference_matrix


def space(arrays, family, degree, **variant):
    msh = shuffled(*arrays, np.random.default_rng(0))
    return fem.functionspace(msh, basix.ufl.element(family, msh.basix_cell(), degree, **variant))


def energy(V, matrix, u):
    w = global_values(function(V, u))
    return w @ matrix @ w


def order(x):
    return 0.25 + 0.15 * np.sin(2 * x[0] + x[1])


@pytest.mark.parametrize("s", [0.0, 0.4, 0.95])
def test_mesh_free_cubic_in_closed_form(s):
    # With y = x t, (x^3 - y^3)^2 = x^6 (1 - t)^2 (1 + t + t^2)^2.
    exact = 2 / (7 - 2 * s) * np.dot([1, 2, 3, 2, 1], beta(np.arange(1, 6), 2 - 2 * s))
    assert polynomial_energy(1, lambda x: x[0] ** 3, s) == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize(("family", "degree"), [("P", 2), ("P", 3), ("DG", 1), ("DG", 3)])
@pytest.mark.parametrize(
    ("dim", "n", "accuracy"),
    [(1, 5, 1e-8), (2, 2, 1e-7), pytest.param(3, 1, 1e-4, marks=pytest.mark.slow)],
)
def test_polynomials(family, degree, dim, n, accuracy):
    V, u = space(box([n] * dim, jitter=0.2), family, degree), polynomial(degree)
    varying = {"tempering": 2.0, "weight": lambda x, y: 1 + x[0] * y[0]}
    cases = [(0.9 if family == "P" else 0.45, {}), (order, varying)]
    for s, options in cases[: 1 if dim == degree == 3 else 2]:  # the other takes a minute
        matrix = reference_matrix(V, s, 2.0, accuracy=accuracy, **options)
        exact = polynomial_energy(dim, u, s, 2.0, **options)
        assert energy(V, matrix, u) == pytest.approx(exact, rel=accuracy)


@pytest.mark.parametrize(("family", "degree"), [("P", 2), ("P", 3), ("DG", 0), ("DG", 2)])
@pytest.mark.parametrize(("dim", "n"), [(1, 6), (2, 2)])
def test_polar_quadrature_agrees_with_the_singular_map(family, degree, dim, n):
    V = space(box([n] * dim, jitter=0.25), family, degree)
    s = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    s.x.array[:] = np.random.default_rng(1).uniform(
        0, 0.95 / (1 + (family == "DG")), len(s.x.array)
    )
    exact = reference_matrix(V, s, assemble=dense_horizon_matrix, horizon=2.0)
    for accuracy in (3e-4, 3e-8):
        assert energy_error(reference_matrix(V, s, accuracy=accuracy), exact) < accuracy
    if degree:
        matrix = reference_matrix(V, 0.4, assemble=dense_horizon_matrix, horizon=0.3)
        exact = polynomial_energy(dim, polynomial(degree), 0.4, horizon=0.3)
        assert energy(V, matrix, polynomial(degree)) == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize(("dim", "n", "s"), [(1, 4, order), (2, 2, order), (3, 1, 0.3)])
@pytest.mark.parametrize(
    ("family", "degree", "variant"),
    [("P", 3, "gll_warped"), ("P", 2, "equispaced"), ("DG", 2, "legendre")],
)
def test_p1_is_a_subspace(dim, n, s, family, degree, variant):
    V = space(box([n] * dim), family, degree, lagrange_variant=basix.LagrangeVariant[variant])
    hat, w, columns = fem.Function(fem.functionspace(V.mesh, ("P", 1))), fem.Function(V), []
    for values in np.eye(len(hat.x.array)):
        hat.x.array[:] = values
        w.interpolate(hat)
        columns.append(w.x.array.copy())
    accuracy = 1e-7 if dim < 3 else 1e-4
    fine, coarse = (
        reference_matrix(W, s, exterior=(0.4, 2.0), accuracy=accuracy)
        for W in (V, hat.function_space)
    )
    hats = np.array(columns)
    assert energy_error(hats @ fine @ hats.T, coarse, np.zeros(len(hats), bool)) < 2 * accuracy


@pytest.mark.parametrize(("s", "s_ext"), [(0.2, 0.3), (0.9, 0.8)])
def test_exterior_of_a_cubic(s, s_ext):
    V, sigma = space(box([3]), "P", 3), s + s_ext
    term = reference_matrix(V, s, exterior=(s_ext, 1.0)) - reference_matrix(V, s)
    exact = 2 / sigma * (beta(5 - sigma, 3) + beta(5, 3 - sigma))
    assert energy(V, term, lambda x: x[0] ** 2 * (1 - x[0])) == pytest.approx(exact, rel=1e-8)


def test_step_as_a_constant_on_cells_and_across_a_crack():
    (x, cells), s = box([4]), 0.3
    exact = 2 * (2 * 0.5 ** (1 - 2 * s) - 1) / (2 * s * (1 - 2 * s))
    right = np.arange(4)[:, None] >= 2
    constants = Element(0, np.arange(4)[:, None], lambda p: np.ones((len(p), 1)))
    cracked = Element(1, cells + right, lambda p: np.hstack([1 - p, p]))
    for element, w in [(constants, right[:, 0]), (cracked, np.arange(6) >= 3)]:
        for matrix in (
            dense_matrix(x, cells, s, element=element),
            dense_horizon_matrix(x, cells, s, 1.0, 2.0, element=element),
        ):
            assert w @ matrix @ w == pytest.approx(exact, rel=1e-8)
        with pytest.raises(ValueError, match="jump across a facet"):
            dense_matrix(x, cells, 0.5, element=element)


def test_bent_curve():
    t, cells = box([4])
    x = np.hstack([np.maximum(2 * t - 1, 0), np.maximum(1 - 2 * t, 0)])
    V, s = space((x, cells), "P", 2), 0.3
    across = dblquad(lambda a, b: (a * a - b) ** 2 / np.hypot(a, b) ** (1 + 2 * s), 0, 1, 0, 1)[0]
    along = sum(polynomial_energy(1, lambda x, k=k: x[0] ** k, s) for k in (1, 2))
    computed = energy(V, reference_matrix(V, s), lambda x: x[0] ** 2 + x[1])
    assert computed == pytest.approx(along + 2 * across, rel=1e-7)


def test_folded_sheet_is_the_same_on_every_mesh():
    values = []
    for x, cells in (box([2, 1]), box([4, 3])):
        V = space((np.column_stack([x, 2 * np.abs(x[:, 0] - 0.5)]), cells), "P", 3)
        values.append(energy(V, reference_matrix(V, 0.7), polynomial(3)))
    assert values[0] == pytest.approx(values[1], rel=1e-8)


def test_tilted_plane_gives_the_planar_matrix():
    x, cells = box([3, 2], jitter=0.2)
    tilted = x @ np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0][:2]
    matrices = (dense_matrix(p, cells, 0.3, exterior=(0.4, 1.0)) for p in (x, tilted))
    assert energy_error(*matrices) < 1e-8


def test_dofs_that_ignore_an_edge_s_direction_are_refused():
    V = space(box([2, 2]), "P", 3)
    dofs = np.array(V.dofmap.list)
    dofs[0, 3:9] = dofs[0, [4, 3, 6, 5, 8, 7]]
    element = Element(3, dofs, lambda p: V.ufl_element().tabulate(0, p)[0])
    with pytest.raises(ValueError, match="continuous"):
        dense_matrix(V.tabulate_dof_coordinates(), dofs[:, :3], 0.5, element=element)
