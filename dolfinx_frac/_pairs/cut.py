"""Integrates pieces that reach beyond the horizon, with a partner of its own for each point.

One direction is integrated exactly up to the sphere: t if the cells touch, and else a chord. The
chords of the other side are split where that integral has kinks.
"""

from typing import NamedTuple

from dolfinx_frac._kernels.kernel import KERNEL_POINT, PointPairs
from dolfinx_frac._pairs.chords import along, chord_on_foot, clip_chord, split_chords
from dolfinx_frac._pairs.duffy import Batch, Stage, integrate_points
from dolfinx_frac._pairs.integrand import NoWindow, Task, Workspace
from dolfinx_frac._pairs.pieces import Recipe
from dolfinx_frac._pairs.points import POINT, in_space, lay_rule
from dolfinx_frac._quadrature.duffy import DuffyRules
from dolfinx_frac._runtime.jit import inlined, signed
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.geometry import dot, load_triple, minus
from dolfinx_frac._simd.lanes import Array, load, spread, sqrt, store


@inlined
def _end_rays(fixed: Array, i: int, points: Array, n: int, radius: float, partners: Array) -> None:
    """Make point i of ``fixed`` the partner of n points, and end each pair's t at the horizon."""
    centre = load_triple(fixed, i, KERNEL_POINT.position)
    for j in range(n):
        for field in range(POINT.integrand):
            store(partners, (j, field), load(fixed, (i, field)))
        z = minus(centre, load_triple(points, j, KERNEL_POINT.position))
        reach = min(radius / sqrt(dot(z, z)), 1.0)
        store(points, (j, POINT.reach), reach)
        store(partners, (j, POINT.reach), reach)


@part
class ChordRule(NamedTuple):
    """A `Quadrature`."""

    duffy: DuffyRules
    radius: float

    @inlined
    def integrate(
        self, task: Task, recipe: Recipe, stage: Stage, terms: int, batch: Batch, work: Workspace
    ) -> None:
        rules, touching, whole = task.rules, self.duffy.maps[stage.row].shared > 0, NoWindow(0)
        # The boundary of an interval has no chord to clip.
        side = signed(recipe.split_side > 0 or (recipe.dim[1] == 0 and not touching))
        split, points = batch.simplices[side], batch.points[side]
        other, partners = batch.simplices[1 - side], batch.points[1 - side]
        dim, degree = signed(recipe.dim[side]), signed(recipe.degree[side])
        other_dim, other_degree = signed(recipe.dim[1 - side]), signed(recipe.degree[1 - side])
        chord_degree, radius = signed(recipe.chord_degree), self.radius
        if touching:
            fixed = batch.points[2]
            for i in range(lay_rule(rules, other_dim, other_degree, other, fixed)):
                centre = load_triple(fixed, i, KERNEL_POINT.position)
                ends = centre, centre
                n = split_chords(rules, dim, degree, chord_degree, ends, radius, split, points)
                _end_rays(fixed, i, points, n, radius, partners)
                pairs = PointPairs(n, n, True, True)
                integrate_points(task, self.duffy, stage, terms, pairs, whole, batch, work)
            return
        feet, line = rules.span[other_dim - 1, other_degree], rules.span[1, chord_degree]
        for q in range(feet.first, feet.first + feet.count):
            chord = chord_on_foot(rules, q, other_dim, other)
            ends = chord.start, in_space(other, along(chord, spread(other, chord.end)))
            n = split_chords(rules, dim, degree, chord_degree, ends, radius, split, points)
            for j in range(line.first, line.first + line.count):
                t, weight = rules.points[j, 0], rules.weights[j]
                clip_chord(chord, t, weight, points, n, radius, other, partners)
                pairs = PointPairs(n, n, True, True)
                integrate_points(task, self.duffy, stage, terms, pairs, whole, batch, work)
