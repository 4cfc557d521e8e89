"""Error estimates, against exact errors and against whole solves with the next degree."""

import itertools

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from ball_problems import adaptive_loop, solve_on_ball
from dolfinx import fem, la, mesh
from meshes import unit_ball, zero_on_boundary
from support import WORLD, jittered_mesh, order, unit_mesh
from ufl import dx, grad, inner

import dolfinx_frac as frac

COMPLEX = np.iscomplexobj(PETSc.ScalarType(0))


def estimate(problem):
    return la.norm(frac.estimate_error(problem).x)


def steps(count, *arguments, **options):
    return np.array(list(itertools.islice(adaptive_loop(*arguments, **options), count)))


@pytest.mark.parametrize("k", [0, 3], ids=["singular", "smooth"])
@pytest.mark.parametrize("s", [0.2, 0.9])
@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (1, 2), (2, 1), (2, 2)])
def test_the_estimate_is_near_the_exact_error(dim, degree, s, k):
    _, errors, estimates = steps(4, unit_ball(WORLD, dim, 2), degree, s, k, tol=1e-5).T
    assert np.all(np.abs(estimates / errors - 1)[1:] < 0.4) and np.all(np.diff(errors) < 0)


@pytest.mark.parametrize(("degree", "layers", "k"), [(1, 3, 0), (1, 3, 3), (2, 2, 3)])
def test_the_estimate_in_3d(degree, layers, k):
    problem, error, _ = solve_on_ball(unit_ball(WORLD, 3, layers), degree, 0.3, k, tol=1e-3)
    assert 0.7 < estimate(problem) / error < 1.35


@pytest.mark.parallel
@pytest.mark.parametrize(("degree", "s"), [(1, 0.5), (2, 0.9)])
def test_the_loop_is_the_same_on_any_number_of_ranks(degree, s):
    alone, shared = (steps(4, unit_ball(c, 2, 2), degree, s) for c in (MPI.COMM_SELF, WORLD))
    np.testing.assert_allclose(shared[0], alone[0], rtol=1e-3)
    np.testing.assert_allclose(shared[:, 1:], alone[:, 1:], rtol=0.05)


def space(msh, degree, shape=None):
    return fem.functionspace(msh, basix.ufl.element("P", msh.basix_cell(), degree, shape=shape))


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)


def collar(msh, width=0.25):
    dim = msh.topology.dim
    cells = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    return cells[
        np.abs(mesh.compute_midpoints(msh, dim, cells)[:, :dim] - 0.5).max(1) > 0.5 - width
    ]


def jumping_order(msh, degree):
    u, v, _ = arguments(V := space(msh, degree))
    a = frac.fractional_laplacian(u, v, 0.2 + 0.6 * order(msh, "jump"), exterior_s=0.5)
    return frac.LinearProblem(a, inner(1, v) * dx, bcs=[zero_on_boundary(V)])


def no_condition(msh, degree):
    u, v, x = arguments(space(msh, degree))
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(lambda x: 0.3 + 0.4 * x[0]))
    return frac.LinearProblem(a, inner(x[0] - 0.5, v) * dx)


def collar_with_data(msh, degree):
    u, v, _ = arguments(V := space(msh, degree))
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.4))
    bc = frac.volume_constraint(lambda x: np.sin(7 * x[0] + 3 * x[1]), collar(msh), V)
    return frac.LinearProblem(a, inner(1, v) * dx, bcs=[bc])


def horizon(msh, degree):
    u, v, _ = arguments(V := space(msh, degree))
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.6, horizon=0.25))
    return frac.LinearProblem(a, inner(1, v) * dx, bcs=[frac.volume_constraint(2, collar(msh), V)])


def local_terms(msh, degree):
    u, v, x = arguments(V := space(msh, degree))
    a = 0.1 * frac.fractional_laplacian(u, v, 0.3) + 0.05 * inner(grad(u), grad(v)) * dx
    a += inner(u.dx(0) + (1 + 5j if COMPLEX else 1) * u, v) * dx(degree=2 * degree)
    return frac.LinearProblem(a, inner(ufl.exp(x[0]), v) * dx, bcs=[zero_on_boundary(V)])


def nonlinear(msh, degree):
    u, v = fem.Function(V := space(msh, degree)), ufl.TestFunction(V)
    F = frac.fractional_laplacian(u, v, 0.6) + inner(30 * u**3 - 3, v) * dx
    return frac.NonlinearProblem(F, u, bcs=[zero_on_boundary(V)])


def vector(msh, degree):
    u, v, x = arguments(V := space(msh, degree, (2,)))
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.4)) + inner(u + 0.5 * ufl.perp(u), v) * dx
    bc = frac.volume_constraint(lambda x: x[0] ** 3, collar(msh), V.sub(1))
    return frac.LinearProblem(a, inner(ufl.as_vector([ufl.sin(9 * x[0]), 1]), v) * dx, bcs=[bc])


def blocks(msh, degree):
    (u, v, _), (p, q, _) = arguments(V := space(msh, degree)), arguments(space(msh, degree))
    a = [
        [frac.fractional_laplacian(u, v, 0.7), -0.5 * inner(p, v) * dx],
        [-0.5 * inner(u, q) * dx, frac.fractional_laplacian(p, q, 0.3)],
    ]
    return frac.LinearProblem(a, [inner(1, v) * dx, None], bcs=[zero_on_boundary(V)])


def exterior_data(msh, degree):
    u, v, _ = arguments(V := space(msh, degree))
    bc = frac.exterior_condition(lambda x: np.exp(-((x[0] - 0.3) ** 2) - x[1] ** 2), V)
    return frac.LinearProblem(frac.fractional_laplacian(u, v, 0.3), inner(0.1, v) * dx, bcs=[bc])


def integrable_kernel(msh, degree):
    u, v, x = arguments(space(msh, degree))
    kernel = frac.RadialKernel(lambda r: np.exp(-2 * r**2))
    a = frac.NonlocalForm(u, v, kernel, exterior=frac.Exterior())
    return frac.LinearProblem(a, inner(ufl.sin(5 * x[0]), v) * dx)


def profile(msh, degree):
    u, v, _ = arguments(V := space(msh, degree))
    kernel = frac.FractionalKernel(0.6, profile=lambda r, s: 1 / (1 + s * r**2))
    bc = frac.volume_constraint(0, collar(msh), V)
    return frac.LinearProblem(frac.NonlocalForm(u, v, kernel), inner(1, v) * dx, bcs=[bc])


def integral_equation(msh, degree):
    u, v, x = arguments(space(msh, degree))
    a = inner(u, v) * dx + frac.IntegralForm(u, v, frac.RadialKernel(3.0, singularity=0.5))
    return frac.LinearProblem(a, inner(ufl.exp(2 * x[0]), v) * dx)


def one_sided(msh, degree):
    u, v, _ = arguments(V := space(msh, degree))
    a = frac.fractional_laplacian(u, v, lambda x: 0.3 + 0.4 * x[0], symmetric=False)
    return frac.LinearProblem(a, inner(1, v) * dx, bcs=[zero_on_boundary(V)])


def distance(coarse, fine):
    """Return the energy norm of the difference of two problems' solutions."""
    form = fine.a if isinstance(fine, frac.LinearProblem) else fine.J
    pairs = (
        [(coarse.u, fine.u)]
        if isinstance(fine.u, fem.Function)
        else zip(coarse.u, fine.u, strict=True)
    )
    errors = {}
    for low, high in pairs:
        errors[id(high.function_space)] = error = fem.Function(high.function_space)
        error.interpolate(low)
        error.x.array[:] -= high.x.array
    total = 0
    for block in itertools.chain(*form) if isinstance(form, tuple) else [form]:
        known = {a: errors[id(a.ufl_function_space())] for a in block.arguments()}
        total += WORLD.allreduce(frac.assemble_scalar(ufl.replace(block, known)))
    return abs(total) ** 0.5


CASES = [jumping_order, no_condition, collar_with_data, horizon, local_terms, nonlinear]
CASES += [vector, blocks]


@pytest.mark.parallel
@pytest.mark.complex
@pytest.mark.parametrize(("dim", "n", "degree"), [(1, 12, 2), (2, 8, 1)])
@pytest.mark.parametrize("case", CASES)
def test_the_estimate_is_what_the_next_degree_adds(case, dim, n, degree):
    msh = unit_mesh(dim, n)  # two corner cells have no free dof, though an edge of theirs is free
    coarse, fine = case(msh, degree), case(msh, degree + 1)
    coarse.solve(), fine.solve()
    assert estimate(coarse) == pytest.approx(1.25 * distance(coarse, fine), rel=0.06)


@pytest.mark.parametrize(
    "case", [exterior_data, integrable_kernel, profile, integral_equation, one_sided]
)
def test_other_kernels_and_data(case):
    test_the_estimate_is_what_the_next_degree_adds(case, 2, 8, 1)


@pytest.mark.parallel
def test_the_indicators_find_a_peak_in_the_load():
    u, v, x = arguments(space(unit_mesh(2, 12), 1))
    f = ufl.exp(-400 * ((x[0] - 0.3) ** 2 + (x[1] - 0.7) ** 2))
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.5)) + u * v * dx
    problem = frac.LinearProblem(a, f * v * dx(degree=8))
    msh = problem.solve().function_space.mesh
    marked = mesh.compute_midpoints(msh, 1, frac.mark(frac.estimate_error(problem)))
    assert WORLD.allreduce(len(marked)) and np.all(np.hypot(*(marked[:, :2] - (0.3, 0.7)).T) < 0.17)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("theta", [1e-9, 0.3, 0.7, 1])
def test_the_fewest_cells_are_marked(dim, theta):
    msh = jittered_mesh(dim, (60, 6, 3)[dim - 1])
    indicators = fem.Function(fem.functionspace(msh, ("DG", 0)))
    indicators.interpolate(lambda x: 1e-200 * np.sin(40 * x.sum(axis=0)) * (x[0] > 0.2))
    own = 1e200 * indicators.x.array[: msh.topology.index_map(dim).size_local].real
    squares = np.sort(np.concatenate(WORLD.allgather(own**2)))[::-1]
    least = squares[np.argmax(np.cumsum(squares) >= theta * (1 - 1e-14) * squares.sum())]
    edges = frac.mark(indicators, theta)
    cells = np.flatnonzero(own**2 >= least).astype(np.int32)
    links = msh.topology.connectivity(dim, 1).links
    assert edges.dtype == np.int32 and list(edges) == sorted({e for c in cells for e in links(c)})


@pytest.mark.parallel
def test_marking_breaks_ties_and_refuses_bad_input():
    msh = unit_mesh(1, 40)
    indicators = fem.Function(fem.functionspace(msh, ("DG", 0)))
    assert len(frac.mark(indicators)) == 0
    indicators.x.array[:] = 3
    assert WORLD.allreduce(len(frac.mark(indicators, 0.61))) == 25
    for theta in (0, 1.5, np.nan):
        with pytest.raises(ValueError, match="theta must lie"):
            frac.mark(indicators, theta)
    with pytest.raises(TypeError, match="DG0"):
        frac.mark(indicators.x.array)
    with pytest.raises(ValueError, match="each cell"):
        frac.mark(fem.Function(space(msh, 1)))
    indicators.x.array[: WORLD.rank == 0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        frac.mark(indicators)


@pytest.mark.parallel
def test_warnings_name_what_limits_the_accuracy():
    def solved(tol=1e-4, **options):
        u, v, x = arguments(V := space(unit_mesh(1, 100), 1))
        a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.2), tol=tol) + u * v * dx
        load = fem.Constant(V.mesh, 1.0)
        problem = frac.LinearProblem(a, load * ufl.sin(9 * x[0]) * v * dx, petsc_options=options)
        problem.solve()
        return problem, load

    problem, load = solved()
    right = estimate(problem)
    with pytest.warns(frac.AccuracyWarning, match="tol limits"):
        assert estimate(solved(1e-2)[0]) < 3 * right
    with pytest.warns(frac.AccuracyWarning, match="solver limits"):
        assert estimate(solved(ksp_rtol=0.1, pc_type="none")[0]) > 3 * right
    load.value = 2
    with pytest.warns(frac.AccuracyWarning, match="solve again"):
        estimate(problem)


def test_an_exact_solution_has_no_error():
    u, v, _ = arguments(V := space(unit_mesh(1, 8), 1))
    problem = frac.LinearProblem(
        frac.fractional_laplacian(u, v, 0.3), fem.Constant(V.mesh, 0.0) * v * dx
    )
    problem.solve()
    assert estimate(problem) == 0


def test_refusals():
    msh = unit_mesh(1, 8)
    with pytest.raises(TypeError, match="LinearProblem"):
        frac.estimate_error(fem.Function(space(msh, 1)))
    with pytest.raises(ValueError, match="solve"):
        frac.estimate_error(no_condition(msh, 1))
    for element in (("Lagrange", 3), ("DG", 1)):
        u, v, _ = arguments(fem.functionspace(msh, element))
        problem = frac.LinearProblem(frac.fractional_laplacian(u, v, 0.3), v * dx)
        problem.solve()
        with pytest.raises(NotImplementedError, match="element"):
            frac.estimate_error(problem)

    problem = nonlinear(msh, 1)
    problem.solve()
    problem.solver.setType("vinewtonrsls")
    with pytest.raises(NotImplementedError, match="variational inequality"):
        frac.estimate_error(problem)

    (u, v, _), (p, q, _) = arguments(space(msh, 1)), arguments(space(msh, 1))
    a = [[frac.fractional_laplacian(u, v, 0.3), p * v * dx], [u * q * dx, None]]
    direct = {"ksp_type": "preonly", "pc_type": "lu"}
    problem = frac.LinearProblem(a, [v * dx, q * dx], petsc_options=direct)
    problem.solve()
    with pytest.raises(NotImplementedError, match="saddle-point"):
        frac.estimate_error(problem)
