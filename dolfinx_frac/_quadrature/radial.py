"""Rules for the singular direction t of a touching pair, tried on the kernel's own profile.

The integrand is t^(β-1) (1-t)^b P(t) F(t) on (0, 1), for a polynomial P and any β in a range. F is
what varying coefficients add, which behaves like 1 + t and 1 + t log t, or the profile along a ray.

A *plain* rule is one Gauss rule for F(t) - F(0), and the anchors take the rest in closed form.
That fails if F has features far below t = 1, or if F(0) dwarfs the integral. A *graded* rule then
takes F itself, on panels in log t, and leaves the anchors only the stretch below its panels.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from dolfinx_frac._kernels.rays import POWER_RAYS, Rays

_MOST_POINTS = 24  # of a plain rule
_MOST_CANCELLATION = 10.0  # F(0) over the integral; more would show the anchors' rounding
_PANEL_POINTS, _MOST_PANELS = 6, 48
_FLOOR = 0.1  # of a profile's scale: a smaller integral counts as this
_HALF_OCTAVE = math.log(2) / 2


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


def log_rule(edges: np.ndarray, n: int = 8) -> tuple[np.ndarray, np.ndarray]:
    """Return points and weights (panels, n) for dt: Gauss rules in ln t, between these edges."""
    x, w = np.polynomial.legendre.leggauss(n)
    half = np.diff(edges)[:, None] / 2
    t = np.exp(edges[:-1, None] + half * (x + 1))
    return t, t * half * w


def fine_edges(rays: Rays) -> np.ndarray:
    """Return the ln t of panels that resolve all that is known of the rays."""
    return _HALF_OCTAVE * np.arange(-2 * rays.octaves, 1)


class RadialRule(NamedTuple):
    """Points and weights for dt, and their largest error on the model integrands."""

    t: np.ndarray
    weights: np.ndarray
    error: float
    start: float = 0.0  # of a graded rule: the t at which its panels end


class Singularity(NamedTuple):
    """The integrands that a rule is for."""

    power: int  # β is this minus s(x) + s(y)
    ends: tuple[int, ...]  # the values of b to serve
    degree: int  # that of P
    variation: float  # how much the coefficients change ln F across a cell
    rays: Rays = POWER_RAYS
    anchor_t: float = 0.0  # where the anchors take F
    least_t: float = 0.0  # rounding hides what is closer


class _Models:
    """Model integrands, each divided by its integral for F = 1. Results are (models, functions).

    The functions F are four for the coefficients, and then the rays.
    """

    def __init__(self, problem: Singularity) -> None:
        self.problem = problem
        low, high = problem.rays.sigma
        power = problem.power
        degree = problem.degree
        if problem.rays.samples and power <= low:  # only functions that vanish on the face count
            power += min(degree, 2)
            degree -= min(degree, 2)
        least = max(power - high, 0)
        betas = np.unique(np.linspace(least + 0.02, max(power - low, least == 0, least + 0.02), 9))
        terms = sorted({(0, 0), (0, degree), (degree // 2, degree // 2), (degree, 0)})
        self._groups = [(betas[:, None] + i, b + j) for b in problem.ends for i, j in terms]
        self._relevant = np.tile(problem.rays.near(power - betas), (len(self._groups), 1))

    def weights(self, t: np.ndarray, w: np.ndarray) -> np.ndarray:
        """Take rules (rules, n) to the weights (rules, models, n) for F."""
        t, w = t[:, None], w[:, None]
        parts = [t ** (beta - 1) * (1 - t) ** b * w / _beta(beta, b) for beta, b in self._groups]
        return np.concatenate(parts, axis=1)

    def below(self, t: float) -> np.ndarray:
        """Return the share (models, 1) of each that lies below t."""
        from scipy.special import betainc

        return np.concatenate([betainc(beta, b + 1, t) for beta, b in self._groups])

    def changes(self, t: np.ndarray) -> np.ndarray:
        """Return F - 1 for the coefficients, along a new axis."""
        return np.expm1(self.problem.variation * np.stack([t, -t, t * np.log(t) / 2, -t * t], -1))

    def functions(self, t: np.ndarray) -> np.ndarray:
        """Return all F, as the compiled kernel has them, along a new axis."""
        return np.concatenate([1 + self.changes(t), self.problem.rays.tabulated_at(t)], axis=-1)

    def at_anchors(self, t: float) -> np.ndarray:
        """Return all F at the anchors, if those take the profile at t."""
        return np.append(np.ones(4), self.problem.rays.tabulated_at(np.array(t)))

    def sizes(self, integrals: np.ndarray) -> np.ndarray:
        """Return what errors are measured against, given the integrals of |F| over the rays."""
        of_rays = np.where(self._relevant, np.maximum(integrals, _FLOOR), np.inf)
        return np.hstack([np.ones((len(integrals), 4)), of_rays])


class _Truth(NamedTuple):
    """What fine quadrature finds. The arrays are (models, functions)."""

    integrals: np.ndarray  # of F as the compiled kernel has it
    sizes: np.ndarray
    table_error: float  # what the kernel misses below the end of its table, over the sizes


def _truth(models: _Models) -> _Truth:
    rays = models.problem.rays
    t, w = _stretched_gauss(40, 5, 0.0, 0)
    changes = 1 + models.weights(t[None], w[None])[0] @ models.changes(t)
    if not rays.samples:
        return _Truth(changes, np.ones(changes.shape), 0.0)
    t, w = (x.ravel() for x in log_rule(fine_edges(rays)))
    weights = np.hstack([models.below(2.0**-rays.octaves), models.weights(t[None], w[None])[0]])
    t = np.append(0.0, t)
    true = rays.at(t)
    tabulated = rays.tabulated_at(t)
    sizes = models.sizes(weights @ np.abs(true))
    table_error = (weights @ np.abs(true - tabulated) / sizes[:, 4:]).max()
    return _Truth(np.hstack([changes, weights @ tabulated]), sizes, float(table_error))


def _plain_rule(models: _Models, truth: _Truth, tol: float, fewest: int) -> RadialRule:
    """Return the shortest Gauss rule that meets ``tol``, or else the best long one."""
    problem = models.problem
    low, high = problem.rays.sigma
    profiled = bool(problem.rays.samples)
    least = max(problem.power - high, 0)
    powers = least + 0.25, max(problem.power - (low + high) / 2, 0.5), max(least - 0.99, -0.1)
    # Rounding may decide which small distance an anchor sees.
    starts = [models.at_anchors(t) for t in {problem.anchor_t, tol / 50 * profiled}]
    for n in range(min(fewest, _MOST_POINTS), _MOST_POINTS + 1):
        rules = [
            _stretched_gauss(n, stretch, power, min(problem.ends))
            for stretch in (1, 2, 3, 5)[: 3 + profiled]
            for power in powers[: 2 + profiled]
        ]
        t, w = np.stack(rules, axis=1)
        weights = models.weights(t, w)
        values = models.functions(t)
        misses = [weights @ (values - start) + start - truth.integrals for start in starts]
        errors = (np.abs(misses) / truth.sizes).max(axis=(0, 2, 3))
        if errors.min() <= tol:
            break
    return RadialRule(*rules[int(np.argmin(errors))], errors.min())


def _graded_start(models: _Models, truth: _Truth, tol: float) -> tuple[float, float]:
    """Return the greatest ln t below which the anchors' F will do, and the error of that."""
    problem = models.problem
    anchors = models.at_anchors(max(problem.anchor_t, problem.least_t / 1000))
    edges = fine_edges(problem.rays)
    t, w = log_rule(edges)
    misses = models.weights(t, w) @ np.abs(models.functions(t) - anchors)
    lowest = models.below(math.exp(edges[0])) * np.abs(models.at_anchors(0.0) - anchors)
    errors = (np.cumsum([lowest, *misses], axis=0) / truth.sizes).max(axis=(1, 2))
    allowed = np.exp(edges) >= problem.least_t
    k = max(np.argmax(allowed), np.count_nonzero(errors[:-1] <= tol) - 1)
    return edges[k], errors[k]


def _graded_rule(models: _Models, truth: _Truth, tol: float) -> RadialRule:
    """Bisect the worst panel in ln t, until the sum of all panels' errors meets ``tol``."""
    start, error_below = _graded_start(models, truth, tol / 4)

    def panel_error(low: float, high: float) -> np.ndarray:
        parts = np.linspace(low, high, max(math.ceil((high - low) / _HALF_OCTAVE), 2) + 1)
        rules = log_rule(np.array([low, high]), _PANEL_POINTS), log_rule(parts)
        coarse, fine = ((models.weights(t, w) @ models.functions(t)).sum(axis=0) for t, w in rules)
        return np.abs(coarse - fine) / truth.sizes

    errors = {(start, 0.0): panel_error(start, 0.0)}
    while (error := np.sum(list(errors.values()), axis=0).max()) > 0.75 * tol:
        if len(errors) == _MOST_PANELS:
            break
        low, high = max(errors, key=lambda panel: errors[panel].max())
        del errors[low, high]
        # The integrand falls like a power of t, so panels may grow as they go down.
        middle = 1 - math.sqrt((1 - low) * (1 - high))
        errors |= {panel: panel_error(*panel) for panel in ((low, middle), (middle, high))}
    t, w = log_rule(np.unique(list(errors)), _PANEL_POINTS)
    return RadialRule(t.ravel(), w.ravel(), error + error_below, math.exp(start))


@functools.lru_cache(maxsize=1024)
def radial_rule(problem: Singularity, tol: float, fewest: int = 1) -> RadialRule:
    """Return a short rule that meets ``tol`` on model integrands, or else a long one.

    Args:
        problem: What is to be integrated.
        tol: The error allowed, relative to the integral.
        fewest: How many points are worth trying first.
    """
    models = _Models(problem)
    truth = _truth(models)
    rules = []
    if np.all(np.abs(models.at_anchors(problem.anchor_t)) <= _MOST_CANCELLATION * truth.sizes):
        rules.append(_plain_rule(models, truth, tol, fewest))
    if problem.rays.samples and not any(rule.error <= tol for rule in rules):
        rules.append(_graded_rule(models, truth, tol))
    best = min(rules, key=lambda rule: rule.error)
    return best._replace(error=best.error + truth.table_error)
