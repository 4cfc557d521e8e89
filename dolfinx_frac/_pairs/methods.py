"""The parts that divide and integrate pieces, for a set of rules."""

from dolfinx_frac._pairs.cut import ChordRule
from dolfinx_frac._pairs.graded import GradedRule
from dolfinx_frac._pairs.joined import JoinedRule
from dolfinx_frac._pairs.joins import Joins
from dolfinx_frac._pairs.pairwise import ProductRule, Quadrature
from dolfinx_frac._pairs.pieces import CHORDS, GRADED, INSIDE, JOINED, OUTSIDE, PRODUCT
from dolfinx_frac._pairs.slabs import NoSlabs, Slabs, Slicer
from dolfinx_frac._pairs.window import WindowRule
from dolfinx_frac._quadrature.rules import Rules


def slicer_of(rules: Rules) -> Slicer:
    """Return what prepares the pieces of thin cells."""
    if rules.slabs is None:
        return NoSlabs()
    return Joins(Slabs(rules.slabs)) if rules.criteria.dim == 3 else Slabs(rules.slabs)


def quadratures_of(rules: Rules, radius: float) -> dict[int, Quadrature]:
    """Return the quadrature of each method, for a kernel that ends at this radius."""
    # With t cut short, the estimates of the Duffy maps would not serve.
    plain = rules.duffy._replace(maps=rules.duffy.maps.copy())
    plain.maps["estimate"], window = 0, WindowRule(rules.duffy, radius, rules.step)
    return {
        PRODUCT: ProductRule(rules.duffy),
        GRADED: GradedRule(rules.duffy),
        JOINED: JoinedRule(rules.duffy),
        CHORDS: ChordRule(plain, radius),
        INSIDE: window,
        OUTSIDE: window,
    }


def most_points(rules: Rules) -> tuple[int, int]:
    """Return the most points on one side of a piece, and the most pairs, that any method lays."""
    dim, counts = rules.criteria.dim, rules.criteria.span["count"]
    if isinstance(slicer_of(rules), Joins):  # their faces take the highest degrees
        return counts[3, -1], counts[3, -1] * counts[2, -1]
    count = counts[:, rules.criteria.split_degree]
    points = max(count[dim], 3 * count[dim - 1] * count[1])  # as on chords
    return points, max(points, count[dim] ** 2)
