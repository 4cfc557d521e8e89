"""The rules on simplices, and which of them a pair of cells needs. The constants are calibrated."""

import functools
from typing import NamedTuple

import numpy as np

from dolfinx_frac._quadrature.duffy import DuffyRules, duffy_rules
from dolfinx_frac._quadrature.settings import CUT_FLOOR
from dolfinx_frac._quadrature.simplex import TOP_DEGREE, exact_degree, simplex_rule

DEGREES = max(TOP_DEGREE) + 1
SPAN = np.dtype([("first", np.int64), ("count", np.int64), ("degree", np.int64)])

# The constant in a rule's error, by dimension of the mesh, separated or touching, and dimension of
# the simplex. Pairs that touch hold most of the energy as s tends to 1.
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
_SPLIT_DEGREE = (21, 21, 13)  # for P1
_HIGHEST_SPLIT_DEGREE = (31, 25, 15)
_PAIR_COST = 60  # of integrating one pair on its own, in evaluations of the kernel on all lanes


class Demands(NamedTuple):
    """What the rules must serve."""

    dim: int
    degree: int  # of the element
    tol: float
    grade: int  # the highest of any cell
    contacts: tuple[int, ...]  # the ways in which simplices touch
    safety: int  # see `safety_factor`
    horizon: bool
    gradient: bool


class SimplexRules(NamedTuple):
    """The rules of all dimensions and degrees, end to end."""

    points: np.ndarray  # (n, 4) barycentric
    weights: np.ndarray  # (n,)
    span: np.ndarray  # (4, DEGREES) of SPAN, by dimension: the rule that serves each degree


class Criteria(NamedTuple):
    """Which rule a pair of simplices needs."""

    dim: int
    span: np.ndarray  # as in SimplexRules
    ratio: np.ndarray  # (2, 4, DEGREES) least distance / diameter, by separated or touching
    duffy: np.ndarray  # the row of DuffyRules.maps, by contact, shared vertices and grade
    basis_degree: int  # of a product of basis functions
    separated_excess: int  # what near and far blocks add to the grade
    far_degree: int  # the rule of the far field
    least_degree: int  # the lowest worth trying in a near block
    block_degree: int  # pairs that need more are integrated one by one
    split_degree: int  # pieces that need more are bisected
    budget: int  # pieces of one pair, beyond which bisection gives up
    pair_cost: int


class Rules(NamedTuple):
    """All quadrature tables."""

    simplex: SimplexRules
    duffy: DuffyRules
    criteria: Criteria
    cut: tuple[float, float, int]  # the scale, power and excess of `Horizon`


@functools.cache
def _simplex_rules(dim: int) -> SimplexRules:
    span, rules, first = np.zeros((4, DEGREES), SPAN), [], 0
    for m in range(dim + 1):
        exact = np.array([exact_degree(m, q) for q in range(DEGREES)])
        for q in np.unique(exact):
            rules.append(simplex_rule(m, int(q)))
            span[m, exact == q] = first, len(rules[-1][1]), q
            first += len(rules[-1][1])
    points, weights = (np.concatenate(column) for column in zip(*rules, strict=True))
    return SimplexRules(points, weights, span)


@functools.lru_cache(maxsize=32)
def build_rules(demands: Demands) -> Rules:
    """Tabulate the rules.

    A simplex whose distance from the singularity is ``ratio`` diameters has a Bernstein ellipse
    of parameter ρ = 2 ratio + sqrt(4 ratio² + 1). A rule of degree q leaves an error proportional
    to ρ^-(q + 1 - m), where m degrees go to the product of basis functions.
    """
    dim, tol, basis = demands.dim, demands.tol, 2 * demands.degree
    ratio = np.full((2, 4, DEGREES), np.inf)
    error = _ERROR[dim - 1] * [[demands.safety], [1]]
    rho = np.maximum(error[:, :, None] / tol, 3.0) ** (1 / np.arange(1, DEGREES + 1 - basis))
    ratio[:, :, basis:] = (rho - 1 / rho) / 4
    far, least = (
        exact_degree(dim, int(np.argmax(ratio[0, dim] <= r))) for r in _FAR_RATIO[dim - 1]
    )
    split = min(_SPLIT_DEGREE[dim - 1] + max(basis - 2, 0), _HIGHEST_SPLIT_DEGREE[dim - 1])
    duffy, index = duffy_rules(
        dim, demands.degree, demands.contacts, demands.grade, tol, demands.horizon, demands.gradient
    )
    simplex = _simplex_rules(dim)
    criteria = Criteria(
        dim,
        simplex.span,
        ratio,
        index,
        basis_degree=basis,
        separated_excess=max(basis - 1, 0),
        far_degree=far,
        least_degree=least,
        block_degree=min(far + 5, 11 + max(basis, 2), split),
        split_degree=split,
        budget=(256, 16384 if demands.horizon else 2048, 32768)[dim - 1],
        pair_cost=_PAIR_COST,
    )
    (constant, power), cut_tol = _CUT[dim - 1], max(tol, CUT_FLOOR[dim - 1])
    scale = constant / cut_tol * max(1e-4 / cut_tol, 1.0) ** 0.25
    return Rules(simplex, duffy, criteria, (scale, power, max(basis - 1, 1)))
