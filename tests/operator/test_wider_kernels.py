"""Tempering, weights, horizons and gradients, on any number of ranks."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from output import gathered
from reference import affine_energy
from support import (
    SMALL_LEAVES,
    WORLD,
    affine_energy_of,
    dense,
    energy_error,
    function,
    global_vector,
    jittered_mesh,
    p1,
    reference_matrix,
    scalar,
)

import dolfinx_frac as frac

pytestmark = pytest.mark.parallel


def weight(x, y):
    return 1 + 0.5 * np.sin(3 * (x[0] + y[0])) * np.exp(-4 * ((x - y) ** 2).sum(axis=0))


def order(x):
    return 0.5 + 0.3 * np.sin(2 * x[0] + x[1])


KERNELS = {
    "tempered": {"tempering": 6.0},
    "weighted": {"weight": weight},
    "horizon": {"horizon": 0.45},
    "all": {"horizon": 0.1, "tempering": 2.0, "weight": weight},
}


@pytest.mark.parametrize(
    ("dim", "n", "tol", "name"),
    [
        pytest.param(dim, n, tol, name, marks=pytest.mark.slow if dim > 1 and name == "all" else ())
        for dim, n, tol in [(1, 300, 1e-6), (2, 16, 1e-4), (3, 2, 1e-2)]
        for name in KERNELS
    ],
)
def test_affine_energy(dim, n, tol, name):
    kernel = frac.FractionalKernel(order, **KERNELS[name])
    msh = jittered_mesh(dim, n)
    energy = affine_energy_of(msh, kernel, tol=tol, overrides=SMALL_LEAVES)
    exact = WORLD.bcast(affine_energy(dim, order, **KERNELS[name]) if WORLD.rank == 0 else None)
    assert energy == pytest.approx(exact, tol)


@pytest.mark.parametrize("options", [{"tempering": 3.0}, {"tempering": 60.0}, {"weight": weight}])
def test_promise(options):
    V, u, v = p1(jittered_mesh(1, 150))
    A = dense(frac.NonlocalForm(u, v, frac.FractionalKernel(0.2, **options)))
    assert energy_error(A, reference_matrix(V, 0.2, accuracy=1e-6, **options)) <= 1e-4


def energy_and_coefficient(case, dim, n):
    """Return a scalar form, and the Function to differentiate it by."""
    msh = jittered_mesh(dim, n)
    V = p1(msh)[0]

    def bubble(x):
        return np.prod(np.sin(np.pi * x[:dim]), axis=0)

    u = function(V, bubble)
    p = function(V, lambda x: bubble(x) * np.cos(4 * x[0] + x[1]))
    element = {"cellwise": ("DG", 0), "quadratic": ("Lagrange", 2)}.get(case, ("Lagrange", 1))
    m = function(fem.functionspace(msh, element), lambda x: 0.4 + 0.3 * x[0] ** 2 + 0.1 * x[1])
    if case == "laplacian":
        return frac.fractional_laplacian(u, p, m, exterior_s=0.6, tol=1e-6), m
    kernel = {
        "kappa": frac.FractionalKernel(order, m),
        "expression": frac.FractionalKernel(0.2 + m**2, ufl.exp(m)),
        "wider": frac.FractionalKernel(m, horizon=0.3, tempering=2.0, weight=weight),
    }.get(case, frac.FractionalKernel(m, lambda x: 1 + x[0]))
    exterior = None if case == "wider" else frac.Exterior(0.5, 2.0)
    form = frac.NonlocalForm(u, p, kernel, exterior=exterior, tol=1e-6, overrides=SMALL_LEAVES)
    return 3 * form + m**2 * u * ufl.dx, m


CASES = [(case, 2, 10) for case in ("order", "kappa", "cellwise", "laplacian")]
CASES += [(case, 1, 120) for case in ("quadratic", "expression", "wider", "laplacian")]


@pytest.mark.parametrize(("case", "dim", "n"), [*CASES, ("cellwise", 3, 2)])
def test_gradient(case, dim, n):
    form, m = energy_and_coefficient(case, dim, n)
    direction = function(
        m.function_space, lambda x: np.sin(7 * x[0] + 1) + np.sin(91 * x[0] + 37 * x[1]) / 2
    )
    owned = m.function_space.dofmap.index_map.size_local
    slope = global_vector(frac.derivative(form, m)) @ np.concatenate(
        WORLD.allgather(direction.x.array[:owned])
    )
    start = m.x.array.copy()

    def value(step):
        m.x.array[:] = start + step * direction.x.array
        return scalar(form)

    values = {step: value(step) for step in (0, 4e-3, -4e-3, 8e-3, -8e-3)}
    central = [(values[step] - values[-step]) / (2 * step) for step in (4e-3, 8e-3)]
    assert slope == pytest.approx((4 * central[0] - central[1]) / 3, 1e-4)
    remainders = [values[step] - values[0] - step * slope for step in (4e-3, 8e-3)]
    assert np.log2(remainders[1] / remainders[0]) == pytest.approx(2, abs=0.1)


def test_gradient_in_kappa_obeys_eulers_identity():
    """The form is homogeneous of degree one in κ."""
    V = p1(jittered_mesh(2, 20))[0]
    u, kappa = function(V, lambda x: np.sin(9 * x[0]) + x[1]), function(V, lambda x: 1 + 3 * x[0])
    form = frac.NonlocalForm(u, u, frac.FractionalKernel(order, kappa))
    gradient = global_vector(frac.derivative(form, kappa))
    assert gradient @ gathered(kappa)[2] == pytest.approx(scalar(form), 1e-4)
