"""A weight gives the same operator and the same errors, whether it is compiled or called back."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import mesh
from scipy.spatial.transform import Rotation
from support import (
    SMALL_LEAVES,
    WORLD,
    affine_energy_of,
    dense,
    energy_error,
    jittered_mesh,
    p1,
    reference_matrix,
    unit_mesh,
)

import dolfinx_frac as frac

pytestmark = pytest.mark.parallel


def wave(x, y):
    return 1 + 0.5 * np.sin(2 * (x[0] + y[0]) - x[2] - y[2]) * np.exp(-((x - y) ** 2).sum(axis=0))


def opaque(weight):
    return lambda x, y: weight(np.asarray(x, float), np.asarray(y, float))


def matrix(msh, weight, s=0.4, tol=1e-4, **options):
    kernel = frac.FractionalKernel(s, weight=weight, **options)
    return dense(frac.NonlocalForm(*p1(msh)[1:], kernel, tol=tol, overrides=SMALL_LEAVES))


def counted(weight, calls):
    return lambda x, y: (calls.append(x.shape[1]), weight(x, y))[1]


@pytest.mark.parametrize(("dim", "n", "tol"), [(1, 200, 1e-6), (2, 8, 1e-4), (3, 2, 1e-2)])
def test_formula_and_callback_agree(dim, n, tol):
    msh, few, many = jittered_mesh(dim, n), [], []
    compiled = matrix(msh, counted(wave, few), tol=tol)
    called_back = matrix(msh, counted(opaque(wave), many), tol=tol)
    assert energy_error(compiled, called_back) < tol / 100
    assert WORLD.allreduce(len(many)) > WORLD.allreduce(len(few)) + 40 and len(few) < 20


def test_cone_beyond_its_horizon_needs_no_callback():
    calls = []
    cone = counted(lambda x, y: 1 - np.linalg.norm(x - y, axis=0) / 0.3, calls)
    matrix(jittered_mesh(2, 6), cone, horizon=0.3, tol=1e-2)
    assert len(calls) < 20


def edits_its_arguments(x, y):
    x -= y
    y[:] = 0
    return np.exp(-x[0] * x[0])


def remembers_its_arguments():
    last = []

    def weight(x, y):
        if not (last and np.array_equal(x, last[0]) and np.array_equal(y, last[1])):
            last[:] = x, y, 1 + x[0] * y[0]
        return last[2]

    return weight


WEIGHTS = {
    "traced": wave,
    "branch": lambda x, y: 1 + x[0] * y[0] if (x[0] < 9).all() else 0 * x[0],
    "SciPy": lambda x, y: 1 + scipy.special.erf(x[0] * y[0]),
    "edits its arguments": edits_its_arguments,
    "remembers its arguments": remembers_its_arguments(),
    "differs on symbols": lambda x, y: 1 + x[0] * y[0] * (1 if x.dtype == float else 1.001),
    "differs on symbols where x = y": lambda x, y: np.where(
        x[0] == y[0], 1.0 if x.dtype == float else 2.0, 1 + (x[0] - y[0]) ** 2
    ),
}


@pytest.mark.parametrize("name", WEIGHTS)
def test_promise(name, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1" if "remembers" in name else "2")
    msh, weight = jittered_mesh(1, 60), WEIGHTS[name]
    exact = reference_matrix(
        p1(msh)[0], 0.4, accuracy=1e-7, weight=lambda x, y: weight(x.copy(), y.copy())
    )
    assert energy_error(matrix(msh, weight, tol=1e-6), exact) <= 1e-6


@pytest.mark.parametrize("path", [lambda weight: weight, opaque], ids=["formula", "callback"])
def test_flat_mesh_in_space_far_from_the_origin(path):
    flat = jittered_mesh(2, 5, MPI.COMM_SELF)
    turn, shift = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix(), np.array([3e5, -4e6, 1e3])
    cell = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    V = p1(flat)[0]
    x, cells = V.tabulate_dof_coordinates() @ turn.T + shift, V.dofmap.list.astype(np.int64)
    moved, calls = mesh.create_mesh(MPI.COMM_SELF, cells, x=x, e=cell), []

    def weight(x, y):
        return wave(turn.T @ (x - shift[:, None]), turn.T @ (y - shift[:, None]))

    A = matrix(moved, counted(path(weight), calls))
    points = p1(moved)[0].tabulate_dof_coordinates()
    order = np.linalg.norm(x[:, None] - points, axis=2).argmin(axis=1)
    exact = reference_matrix(V, 0.4, accuracy=1e-5, weight=wave)
    assert energy_error(A[np.ix_(order, order)], exact) <= 1e-4
    assert (len(calls) > 20) == (path is opaque)


@pytest.mark.filterwarnings("ignore::dolfinx_frac.AccuracyWarning")
@pytest.mark.parametrize("path", [lambda weight: weight, opaque], ids=["formula", "callback"])
@pytest.mark.parametrize("value", [-1.0, np.nan, np.inf])
def test_bad_value_between_the_probes(path, value):
    def weight(x, y):  # the probes are at 0.05, 0.5 and 0.95 of a cell
        return np.where((abs(8 * x[0] - 3.25) < 0.15) | (abs(8 * y[0] - 3.25) < 0.15), value, 1.0)

    with pytest.raises(ValueError, match=f"positive or zero, but it is {value:g} at x = "):
        affine_energy_of(unit_mesh(1, 8), frac.FractionalKernel(0.3, weight=path(weight)))


@pytest.mark.filterwarnings("ignore::dolfinx_frac.AccuracyWarning")
def test_constant_that_no_probe_feels_still_rebuilds():
    height = [0.25]

    def bump(z):
        return 1 + height[0] * (abs(8 * z[0] - 3.25) < 0.15)

    kernel = frac.FractionalKernel(0.3, weight=lambda x, y: bump(x) * bump(y))
    a = frac.NonlocalForm(*p1(unit_mesh(1, 8))[1:], kernel)
    before, height[0] = dense(a), 0.5
    assert np.trace(dense(a)) > 1.001 * np.trace(before)


def _stretched(x, y):
    z = x - y
    return (np.hypot(z[0], z[1]) / np.hypot(2 * z[0], z[1])) ** 3


@pytest.mark.parametrize(
    "weight",
    [
        lambda x, y: 1 + 0.5 * np.cos(2 * np.arctan2(x[1] - y[1], x[0] - y[0])),
        lambda x, y: 1 + (x[0] - y[0]) ** 2 / (((x - y) ** 2).sum(axis=0) + 1e-20),
        lambda x, y: 1 + 0.01 * (x[0] + y[0] > 1.5) * (abs(x[0] - y[0]) > abs(x[1] - y[1])),
        _stretched,
    ],
)
def test_a_weight_that_depends_on_the_direction_is_refused(weight):
    with pytest.raises(NotImplementedError, match="depends on the direction"):
        matrix(unit_mesh(2, 16), weight, 0.75)


@pytest.mark.parametrize(
    "weight",
    [
        lambda x, y: np.where(x[0] == y[0], 0.5, 1.0),
        lambda x, y: 1 / (1 + 1e-14 / ((x[0] - y[0]) ** 2 + 1e-300)),
    ],
)
def test_a_weight_that_changes_far_below_the_cells_is_warned_of(weight):
    with pytest.warns(frac.AccuracyWarning, match="at x = y"):
        matrix(unit_mesh(1, 20), weight)
