"""The quadrature tables, against closed forms."""

import math

import pytest
from scipy.integrate import quad

from dolfinx_frac._quadrature.radial import Singularity, radial_rule
from dolfinx_frac._quadrature.simplex import TOP_DEGREE, simplex_rule


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_simplex_rules_are_exact(dim):
    for degree in range(1, TOP_DEGREE[dim] + 1):
        points, weights = simplex_rule(dim, degree)
        a, b = degree // 2, degree - degree // 2
        exact = math.factorial(a) * math.factorial(b) / math.factorial(degree + dim)
        assert weights @ (points[:, 0] ** a * points[:, dim] ** b) == pytest.approx(exact, 1e-9)


@pytest.mark.parametrize("beta", [0.1, 0.8, 1.9])
def test_radial_rule_on_a_varying_exponent(beta):
    def remainder(t):
        return t ** (beta - 1) * (1 - t) ** 2 * (t ** (0.2 * t) - 1)

    t, w, *_ = radial_rule(Singularity(2, (2,), 0, 0.5), 1e-7)
    whole = 2 / (beta * (beta + 1) * (beta + 2))
    assert abs(w @ remainder(t) - quad(remainder, 0, 1, epsabs=1e-11)[0]) < 1e-7 * whole
