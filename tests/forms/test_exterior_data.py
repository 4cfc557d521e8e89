"""Nonzero data off the mesh, against closed forms and integrals that need no mesh."""

import math

from mpi4py import MPI  # noqa: F401, must come before PETSc
from petsc4py import PETSc

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from geometries import box, global_values, shuffled
from scipy.integrate import quad
from scipy.special import gamma, hyp1f1
from support import WORLD, function, global_vector, p1, unit_mesh

import dolfinx_frac as frac
from dolfinx_frac._forms import exterior_data

pytestmark = pytest.mark.parallel

# The numbers of steps, and the cells that are kept of the unit box.
SHAPES = {
    "two intervals": ([20], lambda x: abs(x[0] - 0.5) > 0.1),
    "L": ([8, 8], lambda x: x[:2].min(axis=0) < 0.5),
    "U": ([9, 9], lambda x: (abs(x[0] - 0.5) > 0.06) | (x[1] < 0.3)),
    "ring": ([9, 9], lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.17),
    "squares that meet in a point": ([8, 8], lambda x: (x[0] < 0.5) == (x[1] < 0.5)),
}


def carved(name):
    counts, keep = SHAPES[name]
    x, cells = box(counts)
    return shuffled(x, cells[keep(x[cells].mean(axis=1).T)], np.random.default_rng(0))


def gaussian(x):
    return np.exp(-(x**2).sum(axis=0))


def affine(x):
    return 1 + 2 * x[0] - x[1] + 0.5 * x[2]


def laplacian_of_gaussian(msh, s):
    def values(x):
        order, half = s(x) if callable(s) else s, msh.topology.dim / 2
        factor = 4**order * gamma(half + order) / gamma(half)
        return factor * hyp1f1(half + order, half, -(x**2).sum(axis=0))

    return function(fem.functionspace(msh, ("Lagrange", 4)), values)


def arguments(msh, element=("Lagrange", 1)):
    V = fem.functionspace(msh, element)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def solve(a, data, source=None):
    v = a.arguments()[0]
    V = v.ufl_function_space()
    L = ufl.inner(fem.Function(V) if source is None else source, v) * ufl.dx
    return frac.LinearProblem(a, L, bcs=[frac.exterior_condition(data, V)]).solve()


def largest_error(uh, exact):
    return np.abs(global_values(uh) - global_values(function(uh.function_space, exact))).max()


def lifted(a, bc):
    b = fem.Function(a.arguments()[0].ufl_function_space())
    frac.apply_lifting(b.x.petsc_vec, [a], [[bc]])
    b.x.scatter_reverse(dolfinx.la.InsertMode.add)
    return b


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


def load_of_a_disc(V, kernel):
    """Return data that are 1 on a disc in the corner that the L leaves free, and their load."""
    centre, radius, (t, w) = np.array([[0.85], [0.9]]), 0.2, np.polynomial.legendre.leggauss(24)
    r, angle = radius * (1 + t) / 2, np.arange(96) * np.pi / 48
    y = centre + np.array([np.outer(r, f(angle)).ravel() for f in (np.cos, np.sin)])
    weights = np.repeat(w * r * radius * np.pi / 96, 96)

    def potential(x):
        return (
            2 * kernel(x[:, :, None], np.linalg.norm(x[:2, :, None] - y[:, None], axis=0)) @ weights
        )

    density = function(fem.functionspace(V.mesh, ("DG", 7)), potential)
    exact = global_vector(ufl.inner(density, ufl.TestFunction(V)) * ufl.dx)
    return lambda x: np.linalg.norm(x[:2] - centre, axis=0) < radius, exact


def assert_load_of_a_disc(a, kernel, bound=2e-4):
    V = a.arguments()[0].ufl_function_space()
    data, exact = load_of_a_disc(V, kernel)
    bc, marks = frac.exterior_condition(data, V), fem.Function(V)
    marks.x.array[bc.dof_indices()[0]] = 1
    errors = (global_values(lifted(a, bc)) - exact)[global_values(marks) == 0]
    assert np.abs(errors).max() < bound * np.abs(exact).max()


@pytest.mark.parametrize("degree", [1, 3])
def test_load_of_a_step_against_polar_quadrature(degree):
    _, u, v = arguments(carved("L"), ("Lagrange", degree))
    kernel = frac.FractionalKernel(lambda x: 0.3 + 0.4 * x[1])
    a = frac.NonlocalForm(u, v, kernel, exterior=frac.Exterior(0.6))
    assert_load_of_a_disc(a, lambda x, r: r ** -(2.9 + 0.4 * x[1]))


def test_data_that_jump_at_the_boundary_count_from_outside():
    """The chance that the Cauchy process leaves (-1, 1) to the right is 1/2 + asin(x) / π."""
    V, u, v = p1(mesh.create_interval(WORLD, 200, [-1, 1]))
    uh = solve(frac.fractional_laplacian(u, v, 0.5), lambda x: np.where(x[0] > 1, 1.0, 0.0))
    x = global_values(function(V, lambda x: x[0])).real
    errors = np.abs(global_values(uh) - 0.5 - np.arcsin(x.clip(-1, 1)) / np.pi)
    assert errors[np.abs(x) < 0.9].max() < 2e-3 and errors[np.abs(x) > 0.999].max() < 1e-7


def soliton(x):
    return 2 / (1 + x[0] ** 2)


def soliton_problem(n):
    V, _, v = p1(mesh.create_interval(WORLD, n, [-2, 3]))
    u = function(V, lambda x: soliton(x) * (1.1 + 0.1 * x[0]))
    F = frac.fractional_laplacian(u, v, 0.5) + ufl.inner(u - u**2, v) * ufl.dx
    return F, u, [frac.exterior_condition(soliton, V)]


def test_nonlinear_problem_converges_to_the_soliton():
    errors = []
    for n in (50, 100):
        F, u, bcs = soliton_problem(n)
        errors.append(largest_error(frac.NonlinearProblem(F, u, bcs=bcs).solve(), soliton))
    assert errors[1] < 2e-3 and errors[0] > 3.5 * errors[1]


def solve_by_hand(a, L, bcs, x0=None, alpha=1.0):
    b, result = frac.assemble_vector(L), fem.Function(a.arguments()[0].ufl_function_space())
    frac.apply_lifting(b, [a], [bcs], x0 and [x0], alpha)
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    dolfinx.fem.petsc.set_bc(b, bcs, x0, alpha)
    matrix = frac.to_dense(frac.assemble_matrix(a, bcs))
    x = np.linalg.solve(matrix, np.concatenate(WORLD.allgather(b.array)))
    result.x.petsc_vec.array[:] = x[slice(*b.getOwnershipRange())]
    result.x.scatter_forward()
    return result


def test_newton_loop_of_the_user():
    F, u, bcs = soliton_problem(50)
    for _ in range(6):
        u.x.array[:] -= solve_by_hand(frac.derivative(F, u), F, bcs, u.x.petsc_vec, -1.0).x.array
    found = global_values(u)
    u.x.array[:] *= 1.1
    assert np.abs(global_values(frac.NonlinearProblem(F, u, bcs=bcs).solve()) - found).max() < 1e-7


def test_time_steps_follow_a_constant_and_a_callable(builds, monkeypatch):
    loads, integrate = [], exterior_data.outside_load
    monkeypatch.setattr(exterior_data, "outside_load", lambda *a: loads.append(1) or integrate(*a))
    V, u, v = p1(msh := unit_mesh(1, 16))
    level, old = fem.Constant(msh, PETSc.ScalarType(1)), fem.Function(V)
    F = frac.fractional_laplacian((u + old) / 2, v, 0.7) + ufl.inner(u - old, v) * ufl.dx
    problem = frac.LinearProblem(ufl.lhs(F), ufl.rhs(F))
    for value, shape in (
        (level, lambda x: 1 + 0 * x[0]),
        (lambda x: level.value * affine(x), affine),
    ):
        problem.bcs = [frac.exterior_condition(value, V)]
        for level.value in (1.0, -2.0, -2.0):
            old.interpolate(lambda x, shape=shape: level.value * shape(x))
            assert np.abs(global_values(problem.solve()) - global_values(old)).max() < 1e-4
    assert (len(builds), len(loads)) == (1, 2)
    with pytest.warns(frac.AccuracyWarning, match="u_n.*zero off the mesh"):
        solve_by_hand(ufl.lhs(F), ufl.rhs(F), problem.bcs)


@pytest.mark.complex
@pytest.mark.parametrize("layout", ["vector", "subspace", "mixed", "blocks"])
def test_systems(layout):
    msh, phase = unit_mesh(2, 4), 1 + 2j if np.iscomplexobj(PETSc.ScalarType(0)) else 2.0

    def first(x):
        return phase * affine(x)

    def both(x):
        return np.stack([first(x), np.full(x.shape[1], 4.0)])

    P1, P2 = (basix.ufl.element("Lagrange", "triangle", k) for k in (1, 2))
    if layout == "blocks":
        spaces = [fem.functionspace(msh, element) for element in (P2, P1)]
        W = ufl.MixedFunctionSpace(*spaces)
    else:
        element = basix.ufl.mixed_element([P2, P1]) if layout == "mixed" else ("Lagrange", 1, (2,))
        W = fem.functionspace(msh, element)
        spaces = [W.sub(0), W.sub(1)]
    bcs = [frac.exterior_condition(*pair) for pair in zip((first, 4.0), spaces, strict=True)]
    bcs = [frac.exterior_condition(both, W)] if layout == "vector" else bcs
    u, v = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = frac.fractional_laplacian(2 * u[0] + u[1], v[0], 0.7)
    a += frac.fractional_laplacian(u[1], v[1], 0.3) + ufl.inner(u[1], v[1]) * ufl.dx
    uh = frac.LinearProblem(a, ufl.inner(4.0, v[1]) * ufl.dx, bcs=bcs).solve()
    fields = uh if layout == "blocks" else [uh.sub(k).collapse() for k in range(2)]
    assert largest_error(fields[0], first) < 2e-4
    assert np.abs(global_values(fields[1]) - 4).max() < 1e-4


@pytest.mark.parametrize(
    ("s", "data", "message"),
    [
        (0.5, affine, "grow too fast"),
        (0.9, lambda x: x[0] ** 2, "grow too fast"),
        (0.9, lambda x: np.exp(x[0]), "infinite at x.*grow too fast"),
        (0.3, lambda x: np.sqrt(3 - x[0]), r"NaN at x = \[3\."),
        (0.3, lambda x: x[:2], "shape"),
    ],
)
def test_bad_data(s, data, message):
    _, u, v = p1(unit_mesh(1, 8))
    with pytest.raises(ValueError, match=message):
        solve(frac.fractional_laplacian(u, v, s), data)


def test_data_that_cannot_be_resolved_get_a_warning():
    _, u, v = p1(unit_mesh(1, 8))
    with pytest.warns(frac.AccuracyWarning, match="too rough"):
        solve(frac.fractional_laplacian(u, v, 0.3), lambda x: np.sin(1e6 * x[0]))


def test_conditions_that_do_not_fit_the_form():
    V, u, v = p1(unit_mesh(1, 8))
    bc, L = frac.exterior_condition(1.0, V), ufl.conj(v) * ufl.dx
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.7))
    for use in (lambda: solve(a, 1.0), lambda: lifted(a, bc)):
        with pytest.raises(ValueError, match="no term of the form has an exterior"):
            use()
    with pytest.raises(TypeError, match="no values off the mesh"):
        frac.exterior_condition(fem.Function(V), V)
    other = fem.dirichletbc(PETSc.ScalarType(2), bc.dof_indices()[0], V)
    for bcs in ([other], [bc, other]):
        with pytest.raises(ValueError, match="infinite.*exterior_condition"):
            frac.LinearProblem(frac.fractional_laplacian(u, v, 0.7), L, bcs=bcs).solve()
        with pytest.warns(frac.AccuracyWarning, match="no effect.*exterior_condition"):
            frac.LinearProblem(frac.fractional_laplacian(u, v, 0.3), L, bcs=bcs).solve()
