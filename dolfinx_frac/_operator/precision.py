"""Chooses float32 where neither its rounding nor its range can matter."""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._cells.model import Model
from dolfinx_frac._cells.simplices import AMPLITUDE_ROW, Simplices, measure_and_diameter
from dolfinx_frac._cells.space import Space
from dolfinx_frac._h2.tree import Clusters
from dolfinx_frac._runtime.collective import extent
from dolfinx_frac._simd.power import EXPONENT_RANGE

_EPSILON = float(np.finfo(np.float32).eps)
_SKEW_NOISE = 1e-6  # what float32 leaves between the directions of a one-sided kernel


class Precision(NamedTuple):
    """The types that the kernel is evaluated in."""

    blocks: type[np.floating]  # the near blocks and the far field
    pairs: type[np.floating]  # the pairs that are integrated one by one
    exact_close: bool  # whether all of those go to B, since K's short numbers would not hold them


def local_stretch(space: Space) -> float:
    """Return diameter^d / measure where it is largest in the mean square. Collective.

    The mean is over the cells around a vertex, by volume, so that a lone sliver counts little.
    """
    measure, diameter = measure_and_diameter(space.corners(), space.dim)
    squares = space.around_vertices((diameter**space.dim / measure) ** 2 * measure)
    return extent(space.comm, np.sqrt(squares / space.around_vertices(measure)))[1]


def choose_precision(
    model: Model,
    simplices: Simplices,
    tree: Clusters,
    leaves: np.ndarray,
    stretch: float,
    local: float,
) -> Precision:
    """Choose for this rank's simplices and leaves, in the tree's order. Collective.

    ``stretch`` is the largest diameter^d / measure of any cell, and ``local`` its `local_stretch`.
    """
    comm, dim, tol = model.space.comm, model.space.dim, model.settings.tol
    smallest = np.minimum.reduceat(simplices.diameter, tree.start[leaves])
    width = np.linalg.norm(tree.box[leaves, 1] - tree.box[leaves, 0], axis=1)
    finest = min(extent(comm, smallest)[0], model.gamma.reach)
    faintest = extent(comm, simplices.polynomials[:, AMPLITUDE_ROW, 0])[0]
    exponents = (2 * dim + 0.5) * -np.log2(finest) - 2 * faintest + np.log2(stretch) * 2
    single = (
        model.settings.single_precision
        and not model.gamma.wide
        and exponents < EXPONENT_RANGE[32]
        and (dim + 2) * -np.log2(finest / stretch) < EXPONENT_RANGE[32] - 10
        and (model.skew_share == 1 or _SKEW_NOISE < tol * model.skew_share)
        and extent(comm, width / smallest)[1] * 4 * _EPSILON < tol
    )
    # Along thin cells, a function has far less energy than the entries' size suggests.
    rounding = (local / max(dim - 1, 1)) ** 2 * 8 * _EPSILON
    nearly_divergent = 4 * _EPSILON > tol * model.margin()
    blocks = np.float32 if single else np.float64
    pairs = np.float64 if rounding > tol or nearly_divergent else blocks
    return Precision(blocks, pairs, rounding > tol * (1 if single else 256))
