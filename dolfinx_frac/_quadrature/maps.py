"""Fills the tables of `duffy.py` for a tolerance. The constants here are calibrated."""

import math
from collections.abc import Collection

import numpy as np

from dolfinx_frac._kernels.rays import POWER_RAYS, Rays
from dolfinx_frac._quadrature.duffy import (
    CONTINUOUS,
    DUFFY_MAP,
    EXTERIOR,
    GAUSS,
    DuffyRules,
    anchor_tables,
)
from dolfinx_frac._quadrature.radial import Singularity, fine_edges, log_rule, radial_rule
from dolfinx_frac._quadrature.variation import MOST_VARIATION, variation_limits

_LEAST_VARIATION = 0.3  # that a gradient is tested with
_MIDDLE_SIGMA = 1.1
_ROUNDED_T = 1e-12  # the least t at which sums that cancel to its size keep enough digits
# What an estimate misses, over the variation of ln γ: by the power of t for P1, and else.
_MISSED, _MISSED_OF_POLYNOMIAL = (1.0, 1.0, 1.0, 0.025, 0.01, 0.006), 0.1
_REDUCTION = 0.15  # over tol: how far the full rules bring an error down, roughly
_MOST_SHARE = 0.7  # a correction that needs more of the degrees saves nothing
# The model of the radial rules: its variation over the cell's, and its error over tol.
_MODEL, _EVEN_MODEL = (2.0, 0.25), (0.7, 1.0)


def duffy_rules(
    dim: int,
    degree: int,
    contacts: Collection[int],
    grade: int,
    tol: float,
    cut: bool,
    slope: bool,
    even: bool,
    rays: Rays,
    quotient: float,
    radial: bool,
) -> tuple[DuffyRules, np.ndarray, float]:
    """Tabulate the rules for an element's degree, and cells up to a grade.

    Args:
        cut: Whether a horizon may end t before 1.
        slope: Whether the derivative with respect to the coefficients is wanted.
        even: As in `Demands`.
        quotient: For a one-sided kernel, the step in t of `_pairs/one_sided.py`; else 0.
        radial: Whether γ needs only the distance of two points, and not their places.

    Returns:
        The rules; the row of ``maps`` by contact, shared vertices and grade; and the largest error
        of a rule in t.
    """
    maps: list[np.ndarray] = []

    def add(**fields: float) -> int:
        maps.append(
            np.array(tuple(fields.get(name, 0) for name in DUFFY_MAP.fields or ()), DUFFY_MAP)
        )
        return len(maps) - 1

    one_sided = quotient > 0
    gauss, limits, worst = [(1.0, 1.0)], variation_limits(tol), 0.0
    middle = _MIDDLE_SIGMA if rays.sigma == POWER_RAYS.sigma else sum(rays.sigma) / 2
    stretch, error = _EVEN_MODEL if even else _MODEL
    curved = _MISSED_OF_POLYNOMIAL / (5 if even else 1)
    index = np.zeros((3, dim + 2, grade + 1), np.uint8)
    index[:, 0], index[EXTERIOR, 0] = (add(facet=f, power=1, gauss_nodes=1) for f in (False, True))
    for contact in contacts:
        # A continuous function's difference has a factor t, and so has the flux through a facet,
        # which lacks one in the Jacobian.
        continuous = contact == CONTINUOUS
        polynomial = max(2 * degree - 2 * continuous, 0)
        # A cell meets itself with no difference only in an integral form.
        for k in range(dim + (continuous or (contact != EXTERIOR and CONTINUOUS not in contacts))):
            power = dim - k + 2 * continuous
            kind: dict[str, float] = dict(shared=k + 1, continuous=continuous, power=power)
            kind["facet"] = contact == EXTERIOR
            kind |= dict(degree=polynomial, anchors=polynomial + 1, floor=max(2 * degree, 1))
            estimate, nodes, profiled = 0, 1, 0.0
            if dim > 1 and power > 2 and not slope:  # else the integral may only just be finite
                mean = (power - middle) / (power - middle + k + 1)
                profiled = _missed_of_profile(rays, power - middle, k)
                estimate = add(**kind, face_degree=polynomial, anchor_t=mean)
            lower = one_sided and continuous and k < dim  # a cell's own anchors take that part
            kind["anchor_t"] = quotient * (k == dim)
            for j in range(grade + 1):
                first = len(gauss)
                kind["start"] = 0.0
                if j or slope or rays.samples:
                    variation = max(stretch * limits[j], _LEAST_VARIATION * slope)
                    cancels = one_sided or not radial or power <= rays.sigma[1]
                    problem = Singularity(
                        power - lower,
                        ends=(0, k) if cut else (k,),
                        degree=polynomial,
                        variation=min(variation, MOST_VARIATION),
                        rays=rays,
                        anchor_t=kind["anchor_t"],
                        least_t=_ROUNDED_T * cancels,
                    )
                    rule = radial_rule(problem, tol * error, nodes)
                    kind["start"] = rule.start
                    gauss += zip(rule.t, rule.weights, strict=True)
                    nodes, worst = max(len(rule.t) - 1, 1), max(worst, rule.error)
                missed = max(_MISSED[power], curved * (polynomial > 0)) * limits[j] + profiled
                share = _share(
                    missed, (_REDUCTION if dim == 3 and k < 2 else 10 * _REDUCTION) / tol
                )
                index[contact, k + 1, j] = add(
                    **kind,
                    face_degree=(j + 1 if one_sided and continuous else j + (j == 2)) + polynomial,
                    summed=continuous
                    and not (polynomial or slope or one_sided)
                    and len(gauss) > first,
                    first=first,
                    gauss_nodes=len(gauss) - first,
                    estimate=estimate if j and share <= _MOST_SHARE else 0,
                    share=share,
                )
    tables = np.array(maps), np.array(gauss, GAUSS), *anchor_tables(2 * degree)
    return DuffyRules(*tables), index, worst


def _missed_of_profile(rays: Rays, beta: float, k: int) -> float:
    """Return how far a profile's mean under t^(β - 1) (1 - t)^k is from its value at the mean t."""
    if not rays.samples:
        return 0.0
    t, weights = (x.ravel() for x in log_rule(fine_edges(rays)))
    weights *= t ** (beta - 1) * (1 - t) ** k
    weights /= weights.sum()
    values = rays.at(t)
    missed = np.abs(weights @ values - rays.at(np.array(weights @ t)))
    return float((missed / (weights @ np.abs(values) + 1e-3)).max())


def _share(missed: float, reduction: float) -> float:
    """Return the share of a rule's digits that a part of this relative size needs."""
    return max(1 + math.log(missed) / math.log(max(reduction, 2.0)), 0.0)
