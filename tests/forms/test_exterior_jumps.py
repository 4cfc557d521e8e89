"""Data off the mesh with jumps and narrow windows, against a reference that samples nothing."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from geometries import global_values
from outside_cases import arguments, gaussian, lifted
from random_exterior_data import (
    DataProblem,
    annulus,
    block,
    block_on_the_mesh,
    bump,
    draw_data,
    fading,
    power,
    tempered,
    truncated,
)
from support import p1, unit_mesh

import dolfinx_frac as frac

INF = np.inf
TURNED = [[0.8, 0.6], [-0.6, 0.8]]


def ratio(dim, data, tol, s=0.4, law=None, element=("Lagrange", 1), degree=None):
    """Return the load's error over tol."""
    V = fem.functionspace(unit_mesh(dim, (12, 4, 2)[dim - 1]), element)
    exterior_s = 0.5 if callable(s) else s
    return DataProblem("", V, s, exterior_s, law or power(), data, [tol], degree).ratios()[0]


def interval(low, high, value=1.0):
    return block([[1]], [low], [high], value)


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
@pytest.mark.parametrize("start", [2.1, 1.0, 1.0003, 1.37, 3.0301, 97.0, 2.5e4, 3e9])
def test_exterior_data_with_a_jump(start, tol):
    """The load of the middle hat function, for g = 1 beyond some point."""
    s = 0.4
    h = 0.01
    V, u, v = p1(mesh.create_interval(MPI.COMM_SELF, 200, [-1, 1]))
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(s), exterior=frac.Exterior(), tol=tol)
    b = frac.assemble_vector(fem.Function(V) * ufl.conj(v) * ufl.dx)
    bc = frac.exterior_condition(lambda x: 1.0 * (x[0] > start), V)
    boundary = fem.Function(V)
    bc.set(boundary.x.array)
    frac.apply_lifting(b, [a], [[bc]], [boundary.x.petsc_vec])
    t, w = np.polynomial.legendre.leggauss(8)
    x = h * (1 + t) / 2
    exact = ((start - x) ** (-2 * s) + (start + x) ** (-2 * s)) * (h - x) @ w / (2 * s)
    middle = abs(V.tabulate_dof_coordinates()[:, 0]).argmin()
    assert b.array[middle] == pytest.approx(exact, rel=tol, abs=0)


ON_A_LINE = {
    "window": (interval(4.2, 4.2032), {}),
    "window on the left": (interval(-0.30033, -0.3), {"element": ("DG", 0)}),
    "window beside a jump": (interval(3.0, INF) + interval(-2.002, -2.0, 50.0), {}),
    "bump": (bump([7.3], 0, 0.004), {"s": 0.9}),
    "window in the tail": (interval(3e5, 3.004e5), {}),
    "jump in the tail": (interval(1e15, INF) + interval(1.5, 2), {"s": 0.05}),
    "jump beside the boundary": (interval(1.004, INF), {"element": ("Lagrange", 2)}),
    "window in a horizon": (interval(1.2, 1.2003), {"law": truncated(0.7)}),
    "tempered jump": (interval(1.9, INF), {"law": tempered(4.0)}),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", ON_A_LINE)
def test_data_on_a_line(name):
    data, options = ON_A_LINE[name]
    assert ratio(1, data, 1e-6, **options) < 1


IN_THE_PLANE = {
    "half plane along a side": (block(np.eye(2), [1.5, -INF], [INF, INF]), {}),
    "sector": (block(TURNED, [2, 0.3], [INF, INF]), {"s": 0.1}),
    "thin annulus": (annulus([0.5, 0.5], 2.7, 2.72), {"s": 0.75}),
    "small disc": (annulus([3.1, -1.2], 0, 0.012), {"s": 0.9}),
    "small box beside a hill": (
        block(TURNED, [4, 1], [4.03, 1.03], 1e3) + bump([-3, 0], 0, 2.0),
        {},
    ),
    "disc in the tail": (annulus([3e4, 2e4], 0, 400.0), {}),
    "box under a profile": (block(TURNED, [2, 0], [2.5, 1]), {"law": fading(1.5)}),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.parallel] * (name in ("sector", "small disc")))
        for name in IN_THE_PLANE
    ],
)
def test_data_in_the_plane(name):
    data, options = IN_THE_PLANE[name]
    assert ratio(2, data, 1e-4, degree=12, **options) < 1


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("low", "high", "element", "s"),
    [
        ([0.5, -INF], [INF, INF], ("Lagrange", 1), 0.6),
        ([0.37, -INF], [INF, INF], ("Lagrange", 2), lambda x: 0.4 + 0.3 * np.sin(2 * x[0] + x[1])),
        ([0.8, 0.9], [0.88, 1.3], ("DG", 0), 0.2),
    ],
    ids=["at vertices", "inside facets", "twice in a facet"],
)
def test_jumps_that_meet_the_boundary(low, high, element, s):
    assert ratio(2, block_on_the_mesh(low, high), 1e-4, s, element=element) < 1


@pytest.mark.parametrize(
    "data",
    [
        annulus([2.5, 0.2, 1.4], 0, 0.6),
        pytest.param(block(np.eye(3), [2, -INF, -INF], [INF] * 3), marks=pytest.mark.slow),
        pytest.param(annulus([3.0, 0.2, 1.4], 0, 0.03), marks=pytest.mark.slow),
    ],
)
def test_data_in_space(data):
    assert ratio(3, data, 3e-3, element=("DG", 0), degree=6) < 1


@pytest.mark.slow
def test_a_search_in_space_that_finds_nothing_says_so():
    V, u, v = arguments(unit_mesh(3, 2), ("DG", 0))
    bc = frac.exterior_condition(annulus([3.0, 0.2, 1.4], 0, 1e-4).values, V)
    with pytest.warns(frac.AccuracyWarning, match="zero at every sample"):
        lifted(frac.fractional_laplacian(u, v, 0.4, tol=1e-2), bc)


@pytest.mark.slow
def test_a_component_that_is_zero_gets_no_warning():
    V, u, v = arguments(unit_mesh(3, 1), ("DG", 0, (2,)))
    bc = frac.exterior_condition(lambda x: np.stack([0 * x[0], gaussian(x)]), V)
    assert not lifted(frac.fractional_laplacian(u[0], v[0], 0.4, tol=1e-2), bc).x.array.any()


def test_data_where_the_kernel_has_faded_get_a_warning():
    V, u, v = p1(unit_mesh(1, 8))
    kernel = frac.RadialKernel(lambda r: np.exp(-((r / 0.3) ** 2)))
    a = frac.NonlocalForm(u, v, kernel, exterior=frac.Exterior())
    with pytest.warns(frac.AccuracyWarning, match="all but faded"):
        lifted(a, frac.exterior_condition(interval(3.0, INF).values, V))


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [1, 2])
def test_a_window_that_appears_or_moves_is_noticed(dim):
    V, u, v = p1(unit_mesh(dim, 4))
    a = frac.fractional_laplacian(u, v, 0.4, tol=1e-3)
    parts = []

    def data(x):
        return sum((part(x) for part in parts), 0 * x[0])

    def window(place):
        return annulus([place, 0.3][:dim], 0, 0.02, 1e3).values

    bc = frac.exterior_condition(data, V)
    assert not global_values(lifted(a, bc)).any()
    for parts[:] in ([window(3)], [window(3.001)], [gaussian], [gaussian, window(-2)]):
        fresh = global_values(lifted(a, frac.exterior_condition(data, V)))
        assert np.allclose(global_values(lifted(a, bc)), fresh, rtol=1e-10, atol=0)


@pytest.mark.parametrize("seed", [9, 10, 17, 18, 21])
def test_random_data(seed):
    assert max(draw_data(seed).ratios()) < 1
