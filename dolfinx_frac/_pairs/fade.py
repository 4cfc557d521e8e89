"""The range of a kernel that fades out, and is left out where it has become negligible.

It has no edge to resolve. Only touching cells that are large beside the range end their Duffy maps
at it, so that the rule in t has its nodes where the kernel lives.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._cells.simplices import Simplices
from dolfinx_frac._kernels.kernel import Gamma
from dolfinx_frac._pairs.horizon import Cut, Horizon, Range, Unlimited
from dolfinx_frac._pairs.pieces import CHORDS, PRODUCT, Pieces, Shape, across
from dolfinx_frac._pairs.touching import Pairs, split_pair
from dolfinx_frac._quadrature.rules import Criteria, CutRules
from dolfinx_frac._runtime.jit import inlined, signed
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.geometry import Triple, dot
from dolfinx_frac._simd.lanes import Array, Vector

_LARGEST = 0.8  # diameter of a cell that is integrated whole, over the range


@part
class Fade(NamedTuple):
    """A `Range`."""

    radius: float
    cut: Horizon  # of the same radius

    @inlined
    def covers(self, cell: Array, origin: Triple, columns: Array, dim: int) -> Vector:
        return 1.0

    @inlined
    def split(
        self, simplices: Simplices, pairs: Pairs, k: int, dim: int, pieces: Pieces, n: int
    ) -> int:
        a, b, shared = pairs.rows[k, 0], pairs.rows[k, 1], signed(pairs.shared[k])
        end = split_pair(pairs, k, shared, dim, pieces, n)
        if shared and max(simplices.diameter[a], simplices.diameter[b]) > _LARGEST * self.radius:
            for piece in range(n, end):
                pieces.recipe[piece].method = CHORDS
        return end

    @inlined
    def examine(
        self, shape: Shape, method: int, link: Triple, size: float, share: float, touching: bool
    ) -> Cut:
        if touching:
            return self.cut.examine(shape, method, link, size, share, touching)
        low = np.inf
        for i in range(shape.dims[0] + 1):
            for j in range(shape.dims[1] + 1):
                low = min(low, dot(across(shape, i, j), link))
        return Cut(low > self.radius * np.sqrt(dot(link, link)), signed(PRODUCT), 0, 0.0)

    @inlined
    def finish(
        self, shape: Shape, cut: Cut, size: float, criteria: Criteria, pieces: Pieces, n: int
    ) -> None:
        self.cut.finish(shape, cut, size, criteria, pieces, n)


def range_of(gamma: Gamma, rules: CutRules) -> Range:
    """Return the part that serves a kernel."""
    if gamma.reach == np.inf:
        return Unlimited()
    horizon = Horizon(gamma.reach, rules)
    return horizon if gamma.edge < np.inf else Fade(gamma.reach, horizon)
