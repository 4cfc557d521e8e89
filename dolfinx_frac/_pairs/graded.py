"""Integrates over a pair of `slabs`, with a rule that is graded towards equal levels.

A point of a slab is (1 - λ) a + λ b, with a and b in its lower and upper face. With μ for the other
slab, the difference of levels is w = offset + λ rise₁ - μ rise₂, and γ is nearly singular at w = 0.
Substituting w = gap · sinh(u) leaves a smooth integrand, on a range that grows with the logarithm
of the aspect ratio (the sinh transformation). All other directions are short or smooth.
"""

from typing import NamedTuple

from dolfinx_frac._pairs.duffy import Batch, Stage, lowered
from dolfinx_frac._pairs.integrand import Task, Workspace
from dolfinx_frac._pairs.pieces import Recipe
from dolfinx_frac._pairs.points import SIMPLEX, in_cell, set_point
from dolfinx_frac._pairs.summed import integrate_product
from dolfinx_frac._quadrature.duffy import DuffyRules
from dolfinx_frac._quadrature.rules import SimplexRules
from dolfinx_frac._runtime.jit import inlined, internal, signed
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.lanes import Array, Vector, load
from dolfinx_frac._simd.power import LN2, exp2
from dolfinx_frac._simd.records import offsets_of


class _Range(NamedTuple):
    """The parameters of a piece, by their widths."""

    offset: int = 1
    gap: int = 1
    rises: int = 2  # by side
    ends: int = 2  # of the range of u


RANGE = offsets_of(_Range())


@inlined
def _clipped(x: Vector) -> Vector:
    return min(max(x, 0.0), 1.0)


@inlined
def _coordinate(rules: SimplexRules, a: int, b: int, lower: int, height: Vector, c: int) -> Vector:
    if c < lower:
        return (1.0 - height) * rules.points[a, c]
    return height * rules.points[b, c - lower]


@internal
def _lay_section(
    rules: SimplexRules,
    dim: int,
    lower: int,
    degree: int,
    height: Vector,
    weight: Vector,
    simplex: Array,
    points: Array,
) -> int:
    """Lay a rule over the slab's section at λ = ``height``; return its number of points."""
    below, above = rules.span[lower - 1, degree], rules.span[max(dim - lower, 0), degree]
    weight, n = weight * load(simplex, SIMPLEX.measure), 0
    height *= 1.0 if lower <= dim else 0.0
    for c in range(dim - 1 if lower <= dim else 0):
        weight *= 1.0 - height if c < lower - 1 else height
    for a in range(below.first, below.first + below.count):
        for b in range(above.first, above.first + above.count):
            w = (
                _coordinate(rules, a, b, lower, height, 0),
                _coordinate(rules, a, b, lower, height, 1),
                _coordinate(rules, a, b, lower, height, 2),
                _coordinate(rules, a, b, lower, height, 3),
            )
            share = weight * (rules.weights[a] * rules.weights[b])
            set_point(simplex, in_cell(simplex, SIMPLEX.piece, w), share, points, n)
            n += 1
    return n


@part
class GradedRule(NamedTuple):
    """A `Quadrature`."""

    duffy: DuffyRules

    @inlined
    def integrate(
        self, task: Task, recipe: Recipe, stage: Stage, terms: int, batch: Batch, work: Workspace
    ) -> None:
        rules, numbers = task.rules, batch.simplices[0][SIMPLEX.parameters :]
        offset, gap = load(numbers, RANGE.offset), load(numbers, RANGE.gap)
        rises = load(numbers, RANGE.rises), load(numbers, RANGE.rises + 1)
        low, high = load(numbers, RANGE.ends), load(numbers, RANGE.ends + 1)
        across = rules.span[1, (lowered(stage, recipe.across_degree) + recipe.across_degree) // 2]
        along = rules.span[1, lowered(stage, recipe.along_degree)]
        for i in range(across.first, across.first + across.count):
            growth = exp2((low + (high - low) * rules.points[i, 0]) * (1 / LN2))
            w = gap * (growth - 1.0 / growth) * 0.5 - offset
            starts = _clipped(w / rises[0]), _clipped((0.0 - w) / rises[1])
            stops = _clipped((w + rises[1]) / rises[0]), _clipped((rises[0] - w) / rises[1])
            jacobian = (stops[0] - starts[0] + stops[1] - starts[1]) / (rises[0] + rises[1])
            jacobian *= gap * (growth + 1.0 / growth) * (high - low) * (0.5 * rules.weights[i])
            for j in range(along.first, along.first + along.count):
                weight, n, m = jacobian * rules.weights[j], 0, 0
                for side in range(2):
                    height = starts[side] + (stops[side] - starts[side]) * rules.points[j, 0]
                    dim, lower = signed(recipe.dim[side]), signed(recipe.lower[side])
                    section = dim, lower, lowered(stage, recipe.degree[side]), height, weight
                    n, m = (
                        m,
                        _lay_section(rules, *section, batch.simplices[side], batch.points[side]),
                    )
                    weight = weight * 0.0 + 1.0
                integrate_product(task, self.duffy, stage, terms, (n, m), batch, work)
