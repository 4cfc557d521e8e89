"""Gauss rules for the singular direction t of a touching pair.

They integrate t^(β-1) (1-t)^b P(t) (F(t) - F(0)) over (0, 1), for a polynomial P and any β in a
range. The difference behaves like t and t log t, or like the kernel's own profile.
"""

import functools
from typing import NamedTuple

import numpy as np

from dolfinx_frac._kernels.rays import POWER_RAYS, Rays

_MOST_POINTS = 24  # or twice as many for a profile
_FLOOR = 1e-3  # of a profile's largest value: a smaller integral counts as this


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


class RadialRule(NamedTuple):
    """Points and weights for dt, and their largest error on the model integrands."""

    t: np.ndarray
    weights: np.ndarray
    error: float


@functools.lru_cache(maxsize=4096)
def radial_rule(
    power: int,
    ends: tuple[int, ...],
    degree: int,
    variation: float,
    tol: float,
    rays: Rays = POWER_RAYS,
    fewest: int = 1,
) -> RadialRule:
    """Return the shortest rule that meets ``tol`` on model integrands, or else a long one.

    Args:
        power: β is this minus s(x) + s(y).
        ends: The values of b to serve.
        degree: That of P.
        variation: How much log F changes across a cell.
        tol: Error allowed, relative to the integral.
        fewest: How many points are worth trying first.
    """
    (low, high), profiled = rays.sigma, bool(rays.samples)
    least = max(power - high, 0)
    betas = np.unique(np.linspace(least + 0.02, max(power - low, least == 0, least + 0.02), 9))
    terms = sorted({(0, 0), (0, degree), (degree // 2, degree // 2), (degree, 0)})  # t^i (1-t)^j
    models = [(betas[:, None, None] + i, b + j) for b in ends for i, j in terms]

    def integrals(t: np.ndarray, w: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Take rules (rules, n) and values (rules, n, functions) to (rules, models, functions)."""
        parts = [t ** (beta - 1) * (1 - t) ** b * w / _beta(beta, b) for beta, b in models]
        return np.concatenate(parts).swapaxes(0, 1) @ values

    def remainders(t: np.ndarray, w: np.ndarray) -> np.ndarray:
        changes = np.expm1(variation * np.stack([t, -t, t * np.log(t) / 2, -t * t], axis=2))
        # Rounding decides which small distance an anchor sees.
        profiles = [rays.at(t) - rays.at(np.array(start)) for start in (0.0, tol / 50)]
        return integrals(t, w, np.concatenate([changes, *profiles], axis=2))

    t, w = (x[None] for x in _stretched_gauss(40 + 60 * profiled, 5, 0.0, 0))
    start = np.abs(rays.at(np.array(0.0)))
    exact, own = remainders(t, w), integrals(t, w, np.abs(rays.at(t)) - start) + start + _FLOOR
    own = np.where(np.tile(rays.near(power - betas), (len(models), 1)), own, np.inf)
    size = np.concatenate([np.ones((*own.shape[:2], 4)), own, own], axis=2)
    weights = least + 0.25, max(power - (low + high) / 2, 0.5), max(least - 0.99, -0.1)
    for n in range(fewest, _MOST_POINTS * (1 + profiled) + 1):
        rules = [
            _stretched_gauss(n, stretch, weight, min(ends))
            for stretch in (1, 2, 3, 5)[: 3 + profiled]
            for weight in weights[: 2 + profiled]
        ]
        errors = np.abs((remainders(*np.stack(rules, axis=1)) - exact) / size).max(axis=(1, 2))
        if errors.min() <= tol:
            break
    return RadialRule(*rules[int(np.argmin(errors))], errors.min())
