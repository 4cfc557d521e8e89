"""The quadrature tables, as compiled code reads them. `demands.py` fills them."""

import functools
from typing import NamedTuple

import numpy as np

from dolfinx_frac._quadrature.duffy import DuffyRules
from dolfinx_frac._quadrature.simplex import TOP_DEGREE, exact_degree, simplex_rule
from dolfinx_frac._runtime.jit import inlined

DEGREES = max(TOP_DEGREE) + 1
MENDED_DEGREE = 3  # of the rule that `_pairs/curvature.py` mends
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
    ratio: np.ndarray  # (5, 4, DEGREES) least distance / diameter, by shared vertices and dimension
    duffy: np.ndarray  # the row of DuffyRules.maps, by contact, shared vertices and grade
    basis_degree: int  # of a product of basis functions
    separated_excess: int  # what near and far blocks add to the grade
    far_degree: int  # the rule of the far field
    least_degree: int  # the lowest worth trying in a near block
    block_degree: int  # pairs that need more are integrated one by one
    split_degree: int  # pieces that need more are bisected
    top_degree: np.ndarray  # likewise by the dimension of a side, as lower ones have fewer points
    budget: int  # pieces of one pair, beyond which bisection gives up
    pair_cost: int
    mended_ratio: float  # what the mended rule needs between two cells; infinite if there is none
    order_gain: float  # see `leeway`


@inlined
def leeway(criteria: Criteria, order: float) -> float:
    """Return a factor on the distance of a pair that shares a vertex or nothing.

    The higher the order, the less of the energy such pairs hold.
    """
    return max(order - 0.5, 0.0) * criteria.order_gain + 1.0


class CutRules(NamedTuple):
    """What a piece needs that the horizon cuts: the degree (scale · its share)^power + excess."""

    largest: float  # diameter of a cell that takes a window, over the horizon
    chord_scale: float
    chord_power: float
    window_scale: float
    window_power: float
    excess: int
    blur: float  # half the width of a window, in the piece's size over its degree
    widest: float  # of those for touching cells, over the horizon


class SlabRules(NamedTuple):
    """What a piece of two thin cells needs."""

    product_degree: int  # up to this, a product rule is cheaper
    ratio: np.ndarray  # (2, DEGREES) least distance / length of a line, by separated or touching
    longest: np.ndarray  # by degree: the longest range of the graded variable
    longest_of_joins: np.ndarray  # likewise between flat tetrahedra
    ratio_of_joins: np.ndarray  # (4, DEGREES) least distance / diameter, by dimension


class Rules(NamedTuple):
    """All quadrature tables."""

    simplex: SimplexRules
    duffy: DuffyRules
    criteria: Criteria
    cut: CutRules
    step: tuple[float, ...]  # the polynomial of a window
    slabs: SlabRules | None  # None if no cell is thin
    radial_error: float  # the largest that a rule in t leaves on its models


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
