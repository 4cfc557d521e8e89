"""Gauss rules for the singular direction t of a touching pair.

They integrate t^(β-1) (1-t)^b P(t) (F(t) - F(0)) over (0, 1), for a polynomial P and any β in a
range. The difference behaves like t and t log t.
"""

import functools

import numpy as np

_MOST_POINTS = 24


@functools.cache
def _stretched_gauss(n: int, stretch: int, power: float, b: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points and weights for dt: Gauss-Jacobi for t^power (1-v)^b, with t = v^stretch."""
    c = stretch * (power + 1) - 1
    k = np.arange(n)
    m = 2 * k + b + c
    diagonal = (c * c - b * b) / (m * (m + 2))
    below = 2 / m[1:] * np.sqrt((k * (k + b) * (k + c) * (k + b + c))[1:] / (m[1:] ** 2 - 1))
    roots, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(below, -1))
    v, mass = (1 + roots) / 2, _beta(np.array(c + 1.0), b)
    weights = mass * vectors[0] ** 2 / (v**c * (1 - v) ** b)
    return v**stretch, weights * stretch * v ** (stretch - 1)


def _beta(a: np.ndarray, b: int) -> np.ndarray:
    """Return the integral of t^(a-1) (1-t)^b."""
    return np.prod([max(j, 1) / (a + j) for j in range(b + 1)], axis=0)


@functools.cache
def radial_rule(
    power: int, ends: tuple[int, ...], degree: int, variation: float, tol: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the shortest rule that meets ``tol`` on model integrands, or the best of 24 points.

    Args:
        power: β is this minus s(x) + s(y).
        ends: The values of b to serve.
        degree: That of P.
        variation: How much log F changes across a cell.
        tol: Error allowed, relative to the integral.
    """
    lowest = np.linspace(max(power - 2, 0) + 0.02, power, 9)
    terms = sorted({(0, 0), (0, degree), (degree // 2, degree // 2), (degree, 0)})  # t^i (1-t)^j
    models = [(lowest[:, None, None] + i, b + j) for b in ends for i, j in terms]

    def remainders(t: np.ndarray, w: np.ndarray) -> np.ndarray:
        changes = np.expm1(variation * np.array([t, -t, t * np.log(t) / 2, -t * t]))
        return np.array(
            [(t ** (beta - 1) * (1 - t) ** b * changes / _beta(beta, b)) @ w for beta, b in models]
        )

    exact = remainders(*_stretched_gauss(40, 5, 0.0, 0))
    for n in range(1, _MOST_POINTS + 1):
        rules = [
            _stretched_gauss(n, stretch, weight, min(ends))
            for stretch in (1, 2, 3)
            for weight in (max(power - 2, 0) + 0.25, max(power - 1, 0.5))
        ]
        errors = [np.abs(remainders(*rule) - exact).max() for rule in rules]
        if min(errors) <= tol:
            break
    return rules[int(np.argmin(errors))]
