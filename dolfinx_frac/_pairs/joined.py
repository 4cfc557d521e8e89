"""Integrates over one of the `joins`, with a rule that is graded towards its links.

With the links (a_k, b_k), weights z_k that add up to 1, and points p and q of the two faces,

    x = (1 - t) Σ z_k a_k + t p,   y = (1 - t) Σ z_k b_k + t q.

Only t is nearly singular, and t = scale · sinh(u) makes it smooth on a range that grows with the
logarithm of the aspect ratio.
"""

from typing import NamedTuple

from dolfinx_frac._pairs.duffy import Batch, Stage, lowered
from dolfinx_frac._pairs.integrand import Task, Workspace
from dolfinx_frac._pairs.pieces import Recipe
from dolfinx_frac._pairs.points import SIMPLEX, in_cell, set_point
from dolfinx_frac._pairs.summed import integrate_product
from dolfinx_frac._quadrature.duffy import DuffyRules
from dolfinx_frac._quadrature.rules import DEGREES, SimplexRules
from dolfinx_frac._runtime.jit import inlined, internal, signed, unsigned
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.geometry import between, load_four, spread_four
from dolfinx_frac._simd.lanes import LANES, Array, Vector, load, store
from dolfinx_frac._simd.power import LN2, exp2
from dolfinx_frac._simd.records import offsets_of

MOST_LINKS = 5


class _Join(NamedTuple):
    """The parameters of a piece, by their widths."""

    scale: int = 1
    end: int = 1  # of the range of u
    links: int = 2  # by side: two bits for each link, which name its vertex


JOIN = offsets_of(_Join())


@internal
def _place_apex(
    rules: SimplexRules, count: int, point: int, last: float, batch: Batch, out: Array
) -> None:
    """Write Σ z_k a_k and Σ z_k b_k. The z are a rule's point, and ``last`` for a fifth link."""
    for side in range(2):
        for c in range(4):
            store(out, (side, c), 0.0)
        for lane in range(LANES):
            links = signed(batch.simplices[0, SIMPLEX.parameters + JOIN.links + side, lane])
            for k in range(count):
                z = (1.0 - last) * rules.points[point, k] if k < 4 else last
                out[side, unsigned(links >> 2 * k & 3), lane] += z


@internal
def _lay_face(
    rules: SimplexRules,
    dim: int,
    degree: int,
    apex: Array,
    t: Vector,
    weight: Vector,
    simplex: Array,
    points: Array,
) -> int:
    """Lay a rule over a face, drawn towards the apex; return its number of points."""
    rule, z = rules.span[dim, degree], load_four(apex, 0, 0)
    weight *= load(simplex, SIMPLEX.measure)
    for _ in range(dim):
        weight *= t
    for i in range(rule.count):
        w = between(z, spread_four(simplex, rules.points, rule.first + i), t)
        share = weight * rules.weights[rule.first + i]
        set_point(simplex, in_cell(simplex, SIMPLEX.piece, w), share, points, i)
    return rule.count


@part
class JoinedRule(NamedTuple):
    """A `Quadrature`."""

    duffy: DuffyRules

    @inlined
    def integrate(
        self, task: Task, recipe: Recipe, stage: Stage, terms: int, batch: Batch, work: Workspace
    ) -> None:
        rules, numbers = task.rules, batch.simplices[0][SIMPLEX.parameters :]
        count, parts, apex = signed(recipe.lower[0]), recipe.chord_degree, batch.points[2][1:]
        scale, step = load(numbers, JOIN.scale), load(numbers, JOIN.end) / parts
        along = lowered(stage, recipe.along_degree)
        links = rules.span[min(count - 1, 3), along]
        fifth = rules.span[signed(count > 4), min(along + 3, DEGREES - 1)]
        across = rules.span[1, (lowered(stage, recipe.across_degree) + recipe.across_degree) // 2]
        for node in range(links.count * fifth.count):
            a, b = links.first + node // fifth.count, fifth.first + node % fifth.count
            last = rules.points[b, 1]
            _place_apex(rules, count, a, last, batch, apex)
            share = rules.weights[a] * rules.weights[b] * (1.0 - last) ** 3
            for k in range(parts * across.count):
                i = across.first + k % across.count
                growth = exp2(step * ((k // across.count + rules.points[i, 0]) / LN2))
                t, n, m = scale * (growth - 1.0 / growth) * 0.5, 0, 0
                weight = scale * (growth + 1.0 / growth) * step * (0.5 * share * rules.weights[i])
                for _ in range(count - 1):
                    weight *= 1.0 - t
                for side in range(2):
                    face = signed(recipe.dim[side]), lowered(stage, recipe.degree[side])
                    where = batch.simplices[side], batch.points[side]
                    n, m = m, _lay_face(rules, *face, apex[side:], t, weight, *where)
                    weight = weight * 0.0 + 1.0
                integrate_product(task, self.duffy, stage, terms, (n, m), batch, work)
