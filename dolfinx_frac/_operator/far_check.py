"""Measures what the far field's compression drops, against the energy of the whole operator.

The bases hold a reserve of modes, and the couplings a more accurate copy. The difference between
the stored far field and that finer one is E. As M cancels K on constants, E acts like a graph
Laplacian. A few steps of `quotients` then look for the function that E harms most.

Those are likely to be functions with little energy: steps across clusters, as at a neck, and across
islands. So the search starts from such steps, and they are also the levels of its preconditioner.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_frac._cells.model import PRODUCTS, Model
from dolfinx_frac._cells.space import Space
from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._operator.operator import Operator
from dolfinx_frac._operator.quotients import Map, largest_norm, masked, worst_symmetric
from dolfinx_frac._operator.smooth import SmoothPart
from dolfinx_frac._operator.soft_functions import ClusterSteps, Indicators, Islands

# By dimension: the most steps of a search, of which a small error takes only the first few. An
# assembly costs as much as several hundred products, and in 3D a few thousand.
_STEPS = (16, 12, 32)
_PROBES = 3  # products that tell the islands' energies
ROUNDING = 1e-15  # of an energy, over that of the diagonal


class Dropped(NamedTuple):
    """One term's far blocks: as they are stored, and with the reserve."""

    stored: SmoothPart
    finer: SmoothPart

    def transposed(self) -> "Dropped":
        """Return both transposes."""
        return Dropped(self.stored.transposed(), self.finer.transposed())


def far_field_error(
    model: Model, layout: Layout, operator: Operator, dropped: Sequence[Dropped], allowed: float
) -> float:
    """Return the largest error that was found, in the norm of the promise. Collective.

    Of a one-sided kernel it takes the symmetric part. ``layout`` is that of the first term. The
    search is the shorter, the farther the error is below what is ``allowed``.
    """
    space = model.space
    incomplete = space.marked(space.cell_dofs[operator.passive].ravel()) | operator.must_vanish
    free = ~incomplete[: space.owned]
    errors = _difference(dropped), _difference([pair.transposed() for pair in dropped])
    products = _product(operator), _product(operator.transposed)
    if model.pairing == PRODUCTS:
        return _error_on_l2(space, errors, products, free)

    # Both are made graph Laplacians, with the symmetric parts of their entries off the diagonal.
    ones = np.ones(space.owned)
    error = errors[0] if operator.symmetric else _mean(*errors)
    error = _plus_diagonal(error, -error(ones))
    energy = products[0]
    if not operator.symmetric:
        energy = _plus_diagonal(_mean(*products), (products[0](ones) - products[1](ones)) / 2)
    diagonal = free * np.abs(operator.diagonal())
    energy = _plus_diagonal(energy, ROUNDING / model.settings.compression_tol * diagonal)
    error, energy = masked(error, free), masked(energy, free)

    rng = np.random.default_rng(space.comm.rank)
    clusters = ClusterSteps(layout, dropped[0].stored.dofs, space.owned)
    levels = [_Level(clusters, _inverse(_cluster_energies(space, clusters, operator, diagonal)))]
    islands = Islands(operator.singular, free)
    if islands.total > 1:
        levels.append(_Level(islands, _inverse(_probed_energies(islands, energy, rng))))
    softness = _inverse(diagonal)

    def precondition(residual: np.ndarray) -> np.ndarray:
        return softness * residual + free * sum(level.solve(residual) for level in levels)

    starts = [precondition(error(free * level.random_function(rng))) for level in levels]
    steps = _STEPS[space.dim - 1]
    return worst_symmetric(space.comm, error, energy, precondition, starts, steps, allowed).quotient


class _Level(NamedTuple):
    """A level of an additive preconditioner."""

    steps: Indicators
    softness: np.ndarray  # 1 over the energy of each

    def solve(self, residual: np.ndarray) -> np.ndarray:
        return self.steps.combined(self.softness * self.steps.tested(residual))

    def random_function(self, rng: np.random.Generator) -> np.ndarray:
        return self.steps.combined(np.sqrt(self.softness) * self.steps.random(rng))


def _cluster_energies(
    space: Space, clusters: ClusterSteps, operator: Operator, diagonal: np.ndarray
) -> np.ndarray:
    """Guess: a step of width H has (h / H)^(2 s) of its diagonal's, but no less than its edge."""
    sizes = np.maximum(clusters.tested(1.0 * (diagonal > 0)), 1.0)
    orders = clusters.tested((diagonal > 0) * operator.strength.order) / sizes
    return clusters.tested(diagonal) * sizes ** (-np.clip(2 * orders, 0, 1) / space.dim)


def _probed_energies(steps: Indicators, energy: Map, rng: np.random.Generator) -> np.ndarray:
    """Measure: a step's couplings to the others add up to about its own energy."""
    responses = [steps.tested(energy(steps.combined(steps.random(rng)))) for _ in range(_PROBES)]
    return np.sqrt(np.mean(np.square(responses), axis=0))


def _error_on_l2(
    space: Space, errors: tuple[Map, Map], products: tuple[Map, Map], free: np.ndarray
) -> float:
    """Return the norm of E over that of the operator, each given with its transpose."""
    mass = space.around_dofs(space.cell_volumes())
    noise = np.random.default_rng(space.comm.rank).normal(size=space.owned)
    starts = [free * noise / np.sqrt(mass), 1.0 * free]

    def norm(maps: tuple[Map, Map], steps: int) -> float:
        maps = masked(maps[0], free), masked(maps[1], free)
        lumped = (lambda w: mass * w), (lambda w: w / mass)
        return largest_norm(space.comm, maps, *lumped, starts, steps).quotient

    steps = _STEPS[space.dim - 1]
    return norm(errors, steps // 4) / (norm(products, steps // 8) or 1.0)


def _difference(dropped: Sequence[Dropped]) -> Map:
    def apply(w: np.ndarray) -> np.ndarray:
        result = np.zeros(len(w))
        for stored, finer in dropped:
            stored.add_product(w, result, 1.0, threads=1)
            finer.add_product(w, result, -1.0, threads=1)
        return result

    return apply


def _product(operator: Operator) -> Map:
    """Return the product on one thread, so that what is built doesn't depend on their number."""
    return lambda w: operator.times(w[:, None], threads=1)[:, 0].real


def _mean(first: Map, second: Map) -> Map:
    return lambda w: (first(w) + second(w)) / 2


def _plus_diagonal(apply: Map, diagonal: np.ndarray) -> Map:
    return lambda w: apply(w) + diagonal * w


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.divide(1.0, values, out=np.zeros(len(values)), where=values > 0)
