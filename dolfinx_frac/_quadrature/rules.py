"""The quadrature tables, as compiled code reads them. `demands.py` fills them."""

import functools
from typing import NamedTuple

import numpy as np

from dolfinx_frac._quadrature.duffy import DuffyRules
from dolfinx_frac._quadrature.simplex import TOP_DEGREE, exact_degree, simplex_rule

DEGREES = max(TOP_DEGREE) + 1
SPAN = np.dtype([("first", np.int64), ("count", np.int64), ("degree", np.int64)])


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
def simplex_rules(dim: int) -> SimplexRules:
    """Return the rules for a mesh of this dimension."""
    span, rules, first = np.zeros((4, DEGREES), SPAN), [], 0
    for m in range(dim + 1):
        exact = np.array([exact_degree(m, q) for q in range(DEGREES)])
        for q in np.unique(exact):
            rules.append(simplex_rule(m, int(q)))
            span[m, exact == q] = first, len(rules[-1][1]), q
            first += len(rules[-1][1])
    points, weights = (np.concatenate(column) for column in zip(*rules, strict=True))
    return SimplexRules(points, weights, span)
