"""The quadrature degree that varying coefficients call for in each cell: its *grade*."""

import numpy as np

from dolfinx_frac._cells.space import Space
from dolfinx_frac._quadrature.variation import MOST_VARIATION, TOP_GRADE, variation_limits
from dolfinx_frac._runtime.collective import warn


def pole_grade(nearness: np.ndarray, tol: float) -> np.ndarray:
    """Return the degree for a pole 1 / nearness interval lengths away, by its Bernstein ellipse."""
    return np.floor(np.log(6 / tol) / np.arccosh(1 + 2 / np.maximum(nearness, 1e-30)))


def towards_poles(nearness: np.ndarray, order: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """Measure the curvature of s against the order at which a jump diverges, if that is nearer.

    Facets have grades of their own for that pole, but those take s to be linear.
    """
    factor = np.where(order < poles, (1 - order) / np.maximum(poles - order, 0.03), 1.0)
    return nearness * np.maximum(factor, 1.0)[:, None] ** np.array([0, 1])


def towards_zero(nearness: np.ndarray, order: np.ndarray, outside: float) -> np.ndarray:
    """Measure s against the pole of the exterior's density at s + s_ext = 0, if that is nearer."""
    return nearness * np.maximum((1 - order) / np.maximum(order + outside, 1e-3), 1.0)[:, None]


def _mixed_grade(variation: np.ndarray, tol: float) -> np.ndarray:
    """Return the degree for the linear term of ln γ times powers of the quadratic one."""
    factors = variation[:, 1:2] / (4 * np.arange(1, TOP_GRADE // 2))
    count = (variation[:, :1] / 4 * np.cumprod(factors, axis=1) > tol / 8).sum(axis=1)
    return 2 * count + (count > 0)


def choose_grades(
    space: Space,
    variation: np.ndarray,
    nearness: np.ndarray,
    tol: float,
    averaging: bool,
    share: float = 1.0,
) -> np.ndarray:
    """Return the grades of the owned cells. Collective.

    Args:
        variation: (n, m) how much the terms of degree 1 to m and above change ln γ.
        nearness: (n, m) how much they change the order, over its distance from the pole at which
            the integral of touching cells diverges.
        averaging: As in `Model`. Otherwise the energy may lie where a rule's error is largest.
        share: That of ``tol`` which the rules are to meet.
    """
    goal = share * (tol if averaging else tol / 6)
    powers = np.maximum(
        np.searchsorted(variation_limits(goal), variation), pole_grade(nearness, goal)
    )
    grade = (powers.T * np.arange(1, 1 + powers.shape[1])[:, None]).max(axis=0)
    if not averaging:
        grade = np.maximum(grade, _mixed_grade(variation, goal))
    worst, message = grade.max(initial=0), None
    if worst > TOP_GRADE + 6 or variation.max(initial=0) > MOST_VARIATION:
        message = (
            f"The kernel changes too much across {space.describe(np.argmax(grade))}, so "
            f"tol = {tol:g} may be missed. Refine the mesh until it resolves s, kappa, the "
            "tempering and the weight."
        )
    warn(space.comm, message, worst)
    return np.minimum(grade, TOP_GRADE).astype(np.int8)
