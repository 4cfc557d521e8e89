"""Integrates pieces that the horizon cuts with a plain product rule, and a smooth step for it.

The integrand's distribution over r = |x - y| is a convolution, and so is smooth. A step whose
derivative has vanishing moments therefore gives nearly the integral that the sharp one does. Its
width is the least that the rule resolves.
"""

from typing import NamedTuple

from dolfinx_frac._kernels.kernel import KERNEL_POINT, PointPairs
from dolfinx_frac._pairs.duffy import Batch, Stage, integrate_points
from dolfinx_frac._pairs.integrand import Task, Workspace
from dolfinx_frac._pairs.pieces import OUTSIDE, Recipe
from dolfinx_frac._pairs.points import SIMPLEX, lay_rule
from dolfinx_frac._quadrature.duffy import DuffyRules
from dolfinx_frac._runtime.jit import inlined, signed
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.geometry import dot, load_triple, minus
from dolfinx_frac._simd.lanes import Array, Vector, load, spread, sqrt


@part
class Step(NamedTuple):
    """A `Window` that rises from 0 to 1 as slope · (r - radius) goes from -1 to 1."""

    radius: float
    slope: Vector
    coefficients: tuple[float, ...]  # of the odd powers, the highest first

    @inlined
    def apply(self, value: Vector, xs: Array, i: int, ys: Array, j: int) -> Vector:
        x, y = load_triple(xs, i, KERNEL_POINT.position), load_triple(ys, j, KERNEL_POINT.position)
        z = minus(x, y)
        t = max(min((sqrt(dot(z, z)) - self.radius) * self.slope, 1.0), -1.0)
        square, series = t * t, spread(t, self.coefficients[0])
        for coefficient in self.coefficients[1:]:
            series = series * square + coefficient
        return (series * t + 0.5) * (-1.0 < t) * value  # exactly 0 where γ is huge


@part
class WindowRule(NamedTuple):
    """A `Quadrature`."""

    duffy: DuffyRules
    radius: float
    coefficients: tuple[float, ...]

    @inlined
    def integrate(
        self, task: Task, recipe: Recipe, stage: Stage, terms: int, batch: Batch, work: Workspace
    ) -> None:
        dim, degree, simplices, points = recipe.dim, recipe.degree, batch.simplices, batch.points
        n = lay_rule(task.rules, signed(dim[0]), signed(degree[0]), simplices[0], points[0])
        m = lay_rule(task.rules, signed(dim[1]), signed(degree[1]), simplices[1], points[1])
        sign = -1.0 if recipe.method == OUTSIDE else 1.0
        step = Step(self.radius, -sign / load(simplices[0], SIMPLEX.parameters), self.coefficients)
        stage, pairs = Stage(stage.row, sign, 1.0, 0), PointPairs(n, m, False, True)
        integrate_points(task, self.duffy, stage, terms, pairs, step, batch, work)
