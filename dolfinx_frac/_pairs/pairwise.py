"""Integrates the pieces of pairs, LANES with like recipes at a time."""

from typing import NamedTuple, Protocol

from dolfinx_frac._cells.simplices import Simplices
from dolfinx_frac._pairs.duffy import Batch, Stage, lowered, stage_count, stage_of
from dolfinx_frac._pairs.integrand import Task, Workspace
from dolfinx_frac._pairs.pieces import (
    DEGREE_BITS,
    PARAMETERS,
    PRODUCT,
    Pieces,
    Recipe,
    raise_degrees,
)
from dolfinx_frac._pairs.points import SIMPLEX, lay_rule, load_simplex
from dolfinx_frac._pairs.summed import integrate_product
from dolfinx_frac._pairs.touching import Pairs
from dolfinx_frac._quadrature.duffy import DuffyRules
from dolfinx_frac._runtime.jit import compiled, inlined, signed, unsigned
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.lanes import LANES, Array, prefetch, store


class PairIntegrals(NamedTuple):
    """What a list of pairs yields."""

    cross: Array  # (pairs, cross_rows, cross_size)
    moments: Array  # (pairs, 2, moment_count) by side


class Quadrature(Protocol):
    """A way to lay points on pieces. It is implemented as a `part`."""

    @property
    def duffy(self) -> DuffyRules:
        """The maps that recipes name."""

    def integrate(
        self, task: Task, recipe: Recipe, stage: Stage, terms: int, batch: Batch, work: Workspace
    ) -> None:
        """Add the integrals over the batch's pieces, whose polynomials have this many terms."""


@part
class ProductRule(NamedTuple):
    """A `Quadrature`: each point of a rule on one side meets each of a rule on the other."""

    duffy: DuffyRules

    @inlined
    def integrate(
        self, task: Task, recipe: Recipe, stage: Stage, terms: int, batch: Batch, work: Workspace
    ) -> None:
        dim, simplices, points = recipe.dim, batch.simplices, batch.points
        degrees = lowered(stage, recipe.degree[0]), lowered(stage, recipe.degree[1])
        n = lay_rule(task.rules, signed(dim[0]), degrees[0], simplices[0], points[0])
        m = lay_rule(task.rules, signed(dim[1]), degrees[1], simplices[1], points[1])
        integrate_product(task, self.duffy, stage, terms, (n, m), batch, work)


@inlined
def _prefetch(start: Array, count: int) -> None:
    for k in range(0, count + 7, 8):  # a cache line holds 8 numbers
        prefetch(start, k)


@inlined
def _load_piece(
    task: Task,
    source: Simplices,
    pairs: Pairs,
    pieces: Pieces,
    n: int,
    terms: int,
    lane: int,
    batch: Batch,
    origins: Array,
) -> None:
    """Put piece n in a lane, with coordinates from the first vertex of its first cell."""
    pair = unsigned(pieces.pair[n])
    corner = source.corners[unsigned(pairs.rows[pair, 0]), 0]
    for axis in range(0 if task.kernel.is_power() else 3):
        origins[axis, lane] = corner[axis]
    for k in range(0 if pieces.recipe[n].method == PRODUCT else PARAMETERS):
        batch.simplices[0, unsigned(SIMPLEX.parameters + k), lane] = pieces.parameters[n, k]
    for side in range(2):
        simplex, row = batch.simplices[side], unsigned(pairs.rows[pair, side])
        load_simplex(source, row, (corner[0], corner[1], corner[2]), terms, simplex, lane)
        task.integrand.load_cell(row, simplex, lane)
        simplex[SIMPLEX.measure, lane] *= pieces.fraction[n, side]
        for c in range(4):
            for v in range(4):
                simplex[SIMPLEX.piece + 4 * v + c, lane] = pieces.vertices[n, side, c, v]
        for c in range(pairs.shared[pair]):
            simplex[unsigned(SIMPLEX.face + 4 * pairs.face[pair, side, c] + c), lane] = 1.0


@compiled
def integrate_pieces(
    task: Task,
    quadrature: Quadrature,
    source: Simplices,
    pairs: Pairs,
    pieces: Pieces,
    keys: Array,
    order: Array,
    batch: Batch,
    work: Workspace,
    out: PairIntegrals,
) -> None:
    """Add these pieces, which ``order`` lists sorted by their keys, to their pairs' integrals."""
    size, height, first = task.integrand.cross_size(), out.cross.shape[1], 0
    while first < len(order):
        recipe, maps, count, terms = pieces.recipe[order[first]], quadrature.duffy, 0, 0
        for n in order[first : first + LANES]:
            if (keys[n] ^ keys[order[first]]) >> DEGREE_BITS:
                break
            raise_degrees(recipe, pieces.recipe[n])
            for row in pairs.rows[pieces.pair[n]]:
                terms = max(terms, source.terms[row])
            count += 1
        for side in range(2):
            for field in range(SIMPLEX.face, SIMPLEX.parameters):
                store(batch.simplices, (side, field), 0.0)
            for k in range(task.integrand.moment_count()):
                store(batch.moments, (side, k), 0.0)
        for a in range(height):
            for b in range(task.integrand.cross_width()):
                store(batch.cross.values, (a, b), 0.0)
        for lane in range(LANES):  # the last piece fills the spare lanes
            n = unsigned(order[first + min(lane, count - 1)])
            _load_piece(task, source, pairs, pieces, n, terms, lane, batch, work.kernel.origin)
        for n in order[first + count : first + count + LANES]:  # they are scattered in memory
            _prefetch(pieces.vertices[n, 0, 0], 2 * 4 * 4)
            _prefetch(pieces.fraction[n], 2)
            _prefetch(out.cross[pieces.pair[n], 0], height * size)
            _prefetch(out.moments[pieces.pair[n], 0], 2 * task.integrand.moment_count())
        for k in range(stage_count(maps, signed(recipe.duffy))):
            stage = stage_of(maps, signed(recipe.duffy), k)
            quadrature.integrate(task, recipe, stage, terms, batch, work)
        for lane in range(count):
            pair = unsigned(pieces.pair[order[first + lane]])
            for a in range(height):
                for b in range(size):
                    out.cross[pair, a, b] += batch.cross.values[a, b, lane]
            for side in range(2):
                for k in range(task.integrand.moment_count()):
                    out.moments[pair, side, k] += batch.moments[side, k, lane]
        first += count
