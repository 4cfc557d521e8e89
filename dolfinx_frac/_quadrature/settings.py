"""From one tolerance to all numerical parameters. The constants here are calibrated."""

import functools
import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dolfinx_frac._quadrature.radial import radial_rule
from dolfinx_frac._quadrature.simplex import (
    TOP_DEGREE,
    exact_degree,
    monomial_steps,
    simplex_rule,
)

TOP_GRADE = 18
TOP_FIT_DEGREE = 8
MOST_VARIATION = 16.0  # of ln γ across a cell, for the radial rules
DEGREES = max(TOP_DEGREE) + 1
# The constant in a rule's error, by dimension of the space, apart or touching, and that of the
# simplex. Pairs that touch hold most of the energy as s tends to 1.
_ERROR = np.array(
    [
        [[0, 0.5, 0, 0], [0, 1.0, 0, 0]],
        [[0, 0.2, 0.035, 0], [0, 6.0, 0.15, 0]],
        [[0, 0.0, 0.1, 0.05], [0, 10.0, 0.4, 0.1]],
    ]
)
# By dimension, in cell diameters: the closest that far blocks come, and near ones' usual farthest.
_FAR_RATIO = [(4.0, 4.0), (1.6, 5.0), (1.6, 3.0)]
# By dimension: the constant and the inverse order of the error on a piece that the horizon cuts.
_CUT = [(0.0, 1.0), (0.3, 0.4), (0.06, 0.25)]
CUT_FLOOR = (0.0, 0.0, 1e-4)  # the best accuracy that such pieces are given
# By dimension, in tolerances: the errors of skeleton, modes and couplings.
_SLACK = [(0.05, 0.05, 0.05), (0.7, 0.45, 0.35), (1.0, 0.7, 0.5)]


class Settings(NamedTuple):
    """What ``tol`` decides. An expert may override each of the others."""

    tol: float
    quadrature_tol: float
    compression_tol: float
    leaf_size: int  # cells in a leaf cluster
    admissibility: float  # gap between far clusters, over the larger diameter
    single_precision: bool  # whether float32 may be used where the mesh allows


def choose_settings(dim: int, tol: Any, overrides: Mapping[str, Any] | None = None) -> Settings:
    """Return the settings for a tolerance, having checked what the user gave."""
    if isinstance(tol, bool) or not isinstance(tol, numbers.Real):
        raise TypeError(f"tol must be a number from 1e-6 to 1e-2, not {type(tol).__name__}.")
    tol = float(tol)
    if not 0.999999e-6 <= tol <= 1.000001e-2:
        raise ValueError(f"tol must lie between 1e-6 and 1e-2, but it is {tol:g}.")
    leaf_size = (16, 64, 256)[dim - 1]
    settings = Settings(tol, tol, tol, leaf_size, (0.9, 0.36, 0.3)[dim - 1], tol >= 5e-5)
    changes = {}
    for name, value in dict(overrides or {}).items():
        if name not in Settings._fields[1:]:
            raise ValueError(f"Unknown override {name!r}; choose from {Settings._fields[1:]}.")
        changes[name] = type(getattr(settings, name))(value)
        if name != "single_precision" and not 0 < changes[name] < math.inf:
            raise ValueError(f"The override {name} must be positive, but it is {value!r}.")
    return settings._replace(**changes)


def typical_rank(dim: int, settings: Settings) -> float:
    """Estimate the size of a skeleton."""
    digits = max(-math.log10(settings.compression_tol), 1.0)
    return (1.3 * digits, 1.2 * digits**2, 2.0 * digits**2.6)[dim - 1]


def compression_goal(
    dim: int, settings: Settings, orders: tuple[float, float], contrast: float
) -> tuple[float, float, float, int]:
    """Return the errors allowed in skeletons, modes and couplings, and a first number of proxies.

    The error of dropping a mode is seen only by functions that are rough inside the cluster. The
    higher the order, the more energy those have in the near field, unless the kernel is far
    stronger elsewhere: ``contrast`` is the ratio of its strongest and weakest amplitude.
    """
    gain = max(1.0, 40.0 ** orders[0] / math.sqrt(contrast))
    a, b, c = np.array(_SLACK[dim - 1]) * settings.compression_tol * [gain**0.4, gain, gain]
    proxies = max(4.5 * typical_rank(dim, settings), 48) * (1 + (orders[1] - orders[0]) / 2)
    return a, b, c, min(8 * math.ceil(proxies / 8), 1024)


def caution_factor(contrast: float, aspect: float) -> int:
    """Return how much more than usual the pairs that don't touch can matter.

    Next to a much stronger cell they hold most of a weak cell's energy, and on thin cells their
    errors all have one sign.
    """
    return round(min(contrast, 6.0) * (2 if aspect > 8 else 1))


def variation_limits(tol: float) -> np.ndarray:
    """Return, by grade j, the largest change of log γ over a cell that degree j resolves."""
    degrees = range(1, TOP_GRADE + 2)
    return np.array([4 * (tol / 8 * math.factorial(j)) ** (1 / j) for j in degrees])


class Rules(NamedTuple):
    """All quadrature tables, as compiled code reads them."""

    points: np.ndarray  # (n, 4) barycentric, of all simplex rules
    weights: np.ndarray  # (n,)
    span: np.ndarray  # (4, DEGREES, 3) by dimension and degree: first point, count, exact degree
    ratio: np.ndarray  # (2, 4, DEGREES) least distance / diameter for each rule, apart or touching
    radial: np.ndarray  # (n, 2) point and weight, of all radial rules
    radial_span: np.ndarray  # (2, 4, grades, 2) by facet or not, face dimension and grade
    steps: np.ndarray  # (terms, 2) see monomial_steps
    far_degree: int  # the rule of the far field
    least_degree: int  # the lowest worth trying in a near block
    block_degree: int  # pairs that need more are never integrated in bulk
    split_degree: int  # pairs that need more are subdivided
    budget: int  # pieces of one pair, beyond which subdivision gives up
    cut_scale: float  # a pair that the horizon cuts needs degree (cut_scale * share)^cut_power
    cut_power: float


@functools.lru_cache(maxsize=32)
def build_rules(
    dim: int, tol: float, grade: int, caution: int, horizon: bool, sensitivity: bool
) -> Rules:
    """Tabulate the rules for cells up to a grade.

    A simplex whose distance from the singularity is ``ratio`` diameters has a Bernstein ellipse
    of parameter ρ = 2 ratio + sqrt(4 ratio² + 1). Two degrees go to the basis functions, so a
    rule of degree q leaves an error proportional to ρ^(1 - q). ``caution`` multiplies that error
    for pairs that don't touch.
    """
    span = np.zeros((4, DEGREES, 3), np.int64)
    simplex, first = [], 0
    for m in range(dim + 1):
        exact = np.array([exact_degree(m, q) for q in range(DEGREES)])
        for q in np.unique(exact):
            simplex.append(simplex_rule(m, int(q)))
            span[m, exact == q] = first, len(simplex[-1][1]), q
            first += len(simplex[-1][1])

    ratio = np.full((2, 4, DEGREES), np.inf)
    error = _ERROR[dim - 1] * [[caution], [1]]
    rho = np.maximum(error[:, :, None] / tol, 3.0) ** (1 / np.arange(1, DEGREES - 1))
    ratio[:, :, 2:] = (rho - 1 / rho) / 4
    far, least = (
        exact_degree(dim, int(np.argmax(ratio[0, dim] <= r))) for r in _FAR_RATIO[dim - 1]
    )

    radial_span = np.zeros((2, 4, grade + 1, 2), np.int64)
    radial, first = [np.zeros((0, 2))], 0
    limits = variation_limits(tol)
    for facet, k, j in np.ndindex(2, dim + 1, grade + 1):
        if k + facet <= dim and (j or sensitivity):
            variation = min(max(2 * limits[j], 0.3 * sensitivity), MOST_VARIATION)
            a, powers = dim - k + 2 - 2 * facet, (0, k) if horizon else (k, k + 2 * facet)
            radial.append(np.column_stack(radial_rule(a, powers, variation, tol / 4)))
            radial_span[facet, k, j] = first, len(radial[-1])
            first += len(radial[-1])

    cut_tol = max(tol, CUT_FLOOR[dim - 1])
    return Rules(
        points=np.concatenate([rule[0] for rule in simplex]),
        weights=np.concatenate([rule[1] for rule in simplex]),
        span=span,
        ratio=ratio,
        radial=np.concatenate(radial),
        radial_span=radial_span,
        steps=monomial_steps(dim, TOP_FIT_DEGREE),
        far_degree=far,
        least_degree=least,
        block_degree=min(far + 5, 13),
        split_degree=(21, 21, 13)[dim - 1],
        budget=(256, 16384 if horizon else 2048, 32768)[dim - 1],
        cut_scale=_CUT[dim - 1][0] / cut_tol * max(1e-4 / cut_tol, 1.0) ** 0.25,
        cut_power=_CUT[dim - 1][1],
    )
