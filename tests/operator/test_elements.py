"""The promise for each element, on unstructured meshes that are numbered at random."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from geometries import box, polynomial, shuffled
from meshes import zero_on_boundary
from reference import dense_horizon_matrix, polynomial_energy
from support import (
    WORLD,
    dense,
    energy_error,
    fixed_dofs,
    function,
    operator_of,
    order,
    reference_matrix,
    scalar,
)

import dolfinx_frac as frac

ELEMENTS = {"DG0": ("DG", 0), "DG1": ("DG", 1), "P1": ("P", 1), "P2": ("P", 2), "P3": ("P", 3)}
# By dimension. The meshes are long, so that few cells give far blocks.
STEPS = {1: [40], 2: [14, 3], 3: [9, 1, 1]}
TOLS = {1: [1e-2, 1e-4, 1e-6], 2: [1e-2, 1e-4], 3: [1e-2, 1e-3]}
SLOW = pytest.mark.slow

pytestmark = pytest.mark.parallel
every_element = pytest.mark.parametrize("name", ELEMENTS)


def bar(name, dim, bend=lambda x: x):
    """Return the element's space on a bar of length 1, whose vertices have all been moved."""
    rng, (x, cells) = np.random.default_rng(dim), box(STEPS[dim])
    x = (x * STEPS[dim] + rng.uniform(-0.15, 0.15, x.shape)) / STEPS[dim][0]
    return fem.functionspace(shuffled(bend(x), cells, rng), ELEMENTS[name])


def smooth_order(name):
    top = 0.45 if name.startswith("DG") else 0.9
    return lambda x: top * (0.55 + 0.4 * np.sin(3 * x[0] + x[1] - x[2] - 1))


def smooth_kappa(x):
    return 2 + np.cos(2 * x[0] - x[1])


def cellwise(V):
    """Return an order and a κ that jump from cell to cell."""
    s, kappa = order(V.mesh, "random"), order(V.mesh, "random")
    s.x.array[:] *= 1 if V.ufl_element() in ufl.H1 else 0.5
    kappa.x.array[:] = 1 + 3 * np.sin(20 * kappa.x.array) ** 2
    return s, kappa


def check_promise(V, kernel, exact, tols, exterior=None, bcs=()):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    for tol in tols:
        a = frac.NonlocalForm(u, v, kernel, exterior=exterior, tol=tol, overrides={"leaf_size": 4})
        A = dense(a, bcs)
        assert energy_error(A, exact, fixed_dofs(V, bcs) if exterior else None) <= 0.7 * tol
        if tol == tols[0]:
            assert WORLD.allreduce(np.sum(operator_of(a).block_table[:, 4] > 0)) > 0


@every_element
@pytest.mark.parametrize("dim", [1, 2, pytest.param(3, marks=SLOW)])
def test_promise(dim, name):
    V = bar(name, dim)
    # Smooth coefficients make the reference for cubics on tetrahedra take minutes.
    s, kappa = cellwise(V) if (dim, name) == (3, "P3") else (smooth_order(name), smooth_kappa)
    exact = reference_matrix(V, s, kappa, accuracy=TOLS[dim][-1] / 10)
    check_promise(V, frac.FractionalKernel(s, kappa), exact, TOLS[dim])


@every_element
@pytest.mark.parametrize("dim", [1, 2, pytest.param(3, marks=SLOW)])
def test_promise_with_an_exterior(dim, name):
    V = bar(name, dim)
    s, kappa = cellwise(V) if dim == 3 else (smooth_order(name), smooth_kappa)
    fixed = dim < 3 and not name.startswith("DG")
    if dim == 3:  # all vertices lie on the boundary, which a lower order leaves free
        s.x.array[:] *= 0.55
    exact = reference_matrix(V, s, kappa, exterior=(0.4, 2.0), accuracy=TOLS[dim][-1] / 10)
    kernel, bcs = frac.FractionalKernel(s, kappa), [zero_on_boundary(V)] * fixed
    check_promise(V, kernel, exact, TOLS[dim], frac.Exterior(0.4, 2.0), bcs)


@SLOW
@every_element
@pytest.mark.parametrize("dim", [1, 2])
def test_promise_with_a_horizon(dim, name):
    V = bar(name, dim)
    s, kappa = cellwise(V)
    exact = reference_matrix(V, s, kappa, assemble=dense_horizon_matrix, horizon=0.7)
    check_promise(V, frac.FractionalKernel(s, kappa, horizon=0.7), exact, [1e-2, 1e-4])


@SLOW
@every_element
@pytest.mark.parametrize("dim", [1, 2])
def test_promise_with_a_weight(dim, name):
    def weight(x, y):
        return 2 + np.sin(3 * (x[0] + y[0])) * np.cos(2 * (x[1] - y[1]))

    V = bar(name, dim)
    s, kappa = cellwise(V)
    exact = reference_matrix(V, s, kappa, weight=weight, accuracy=1e-5)
    check_promise(V, frac.FractionalKernel(s, kappa, weight=weight), exact, [1e-2, 1e-4])


@every_element
@pytest.mark.parametrize("dim", [1, pytest.param(2, marks=SLOW)])
def test_promise_on_a_curve_and_a_surface(dim, name):
    def twist(x):
        angle, radius = 5 * x[:, 0], 0.2 + 0.5 * x[:, 1:].sum(axis=1)
        height = 0.1 * x[:, 0] + x[:, 1:].sum(axis=1)
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])

    V, s = bar(name, dim, twist), smooth_order(name)
    exact = reference_matrix(V, s, smooth_kappa, accuracy=1e-5)
    check_promise(V, frac.FractionalKernel(s, smooth_kappa), exact, [1e-2, 1e-4])


@pytest.mark.parametrize("name", list(ELEMENTS)[1:])
@pytest.mark.parametrize(("dim", "n"), [(1, 60), (2, 12), pytest.param(3, 2, marks=SLOW)])
def test_polynomial_against_a_mesh_free_integral(dim, n, name):
    rng, tol = np.random.default_rng(0), 1e-4 if dim < 3 else 1e-3
    V = fem.functionspace(shuffled(*box([n] * dim, 0.15, rng), rng), ELEMENTS[name])
    u, s = polynomial(ELEMENTS[name][1]), smooth_order(name)
    w, kernel = function(V, u), frac.FractionalKernel(s, smooth_kappa)
    exact = polynomial_energy(dim, u, s, smooth_kappa)
    assert scalar(frac.NonlocalForm(w, w, kernel, tol=tol)) == pytest.approx(exact, rel=0.7 * tol)


def test_step_against_its_closed_form():
    rng, s = np.random.default_rng(0), 0.3
    x, cells = box([60], 0.3, rng)
    V, a = fem.functionspace(shuffled(x, cells, rng), ("DG", 0)), x[20, 0]
    w = function(V, lambda x: 1.0 * (x[0] < a))
    exact = (a ** (1 - 2 * s) + (1 - a) ** (1 - 2 * s) - 1) / (s * (1 - 2 * s))
    assert scalar(frac.NonlocalForm(w, w, frac.FractionalKernel(s))) == pytest.approx(exact, 7e-5)
