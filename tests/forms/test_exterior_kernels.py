"""Data off the mesh with each family of kernels."""

from mpi4py import MPI  # noqa: F401, must come before PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from outside_cases import (
    arguments,
    carved,
    gaussian,
    laplacian_of_gaussian,
    largest_error,
    lifted,
    solve,
)
from scipy.integrate import quad
from scipy.special import jv
from support import function, p1, unit_mesh

import dolfinx_frac as frac


def steps(r):
    return np.where(r < 0.23, 3.0, np.exp(-r))


# The kernel, its formula in one dimension, the ends of its smooth branches, and k for exp(k x).
KERNELS = {
    "horizon": (frac.FractionalKernel(0.7, horizon=0.3), lambda r: r**-2.4, [0.3], 2j),
    "wide horizon": (frac.FractionalKernel(0.2, horizon=7.0), lambda r: r**-1.4, [1, 7], 2j),
    "profile with a jump": (frac.RadialKernel(steps), steps, [0.23, 40], 2j),
    "growth under a profile": (frac.RadialKernel(steps), steps, [0.23, 80], 0.4),
}


def wave_error(msh, kernel, k, symbol):
    """exp(k x) is an eigenfunction of any radial operator."""

    def wave(x):
        return np.exp(k * (x[0] + 0.5)).real

    _, u, v = arguments(msh, ("Lagrange", 2))
    source = function(fem.functionspace(msh, ("Lagrange", 4)), lambda x: symbol * wave(x))
    a = frac.NonlocalForm(u, v, kernel, exterior=frac.Exterior())
    return largest_error(solve(a, wave, source), wave)


@pytest.mark.parallel
@pytest.mark.parametrize("name", KERNELS)
def test_waves_on_two_intervals(name):
    kernel, gamma, ends, k = KERNELS[name]
    parts = zip([0, *ends], ends, strict=False)
    symbol = sum(
        quad(lambda r: -8 * (np.sinh(k * r / 2) ** 2).real * gamma(r), *p)[0] for p in parts
    )
    assert wave_error(carved("two intervals"), kernel, k, symbol) < 1e-4


def test_wave_on_an_l_shape_with_a_horizon():
    symbol = 4 * np.pi * quad(lambda r: (1 - jv(0, 2 * r)) * r**-2.0, 0, 0.3)[0]
    assert wave_error(carved("L"), frac.FractionalKernel(0.5, horizon=0.3), 2j, symbol) < 1e-4


def test_data_that_outgrow_the_tempering_are_refused():
    _, u, v = p1(unit_mesh(1, 8))
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.3, tempering=3.0), exterior=frac.Exterior())
    with pytest.raises(ValueError, match="grow too fast"):
        solve(a, lambda x: np.exp(3.5 * x[0]))


def order(x):
    return 0.5 + 0.3 * np.sin(4 * x[0] - 2 + x[1])


@pytest.mark.parametrize(
    ("dim", "sizes"), [pytest.param(1, (16, 64), marks=pytest.mark.parallel), (2, (6, 12))]
)
def test_one_sided_operator_of_variable_order_converges_to_the_gaussian(dim, sizes):
    errors = []
    for n in sizes:
        _, u, v = p1(msh := unit_mesh(dim, n))
        a = frac.fractional_laplacian(u, v, order, symmetric=False)
        errors.append(
            largest_error(solve(a, gaussian, laplacian_of_gaussian(msh, order)), gaussian)
        )
    assert errors[1] < sizes[1] ** -2 / 2 and errors[0] / errors[1] > (sizes[1] / sizes[0]) ** 1.7


def test_transpose_of_a_one_sided_operator_takes_only_zero_data():
    V, u, v = p1(unit_mesh(1, 8))
    a = ufl.adjoint(frac.fractional_laplacian(u, v, order, symmetric=False))
    assert not lifted(a, frac.exterior_condition(0.0, V)).x.array.any()
    with pytest.raises(NotImplementedError, match="transpose of a one-sided"):
        lifted(a, frac.exterior_condition(1.0, V))
