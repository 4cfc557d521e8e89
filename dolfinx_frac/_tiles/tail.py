"""The integral beyond the last shell of tiles, from where the mesh is a point.

It depends on x through the order alone. The last shell's points are repeated at twice the radius,
again and again, until the sums can be continued as a geometric series.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse
from numpy.polynomial import chebyshev

from dolfinx_frac._quadrature.simplex import simplex_rule
from dolfinx_frac._runtime.collective import reduced, together
from dolfinx_frac._tiles.influence import RadialLaw
from dolfinx_frac._tiles.sampling import FAR_DEGREE, Data
from dolfinx_frac._tiles.tiles import Tiles

_SHELLS, _BLOCKS = 8, 12  # shells in a term of the series, and the most terms
_RADII = 2048  # in a shell, at which the kernel is evaluated
_ORDERS = 32

TOO_FAST = (
    "The exterior data grow too fast for the kernel: the integral of |g(y)| γ(x, y) over the "
    "exterior diverges{}. A fractional kernel needs data that grow more slowly than "
    "|y|^(s(x) + s_exterior), so affine data need s > 1/2. Cut the data off, or give the kernel a "
    "horizon or more tempering."
)


class Tail(NamedTuple):
    """∫ g γ dy for each column of the data."""

    sigma: tuple[float, float]  # the range of the series
    series: np.ndarray  # (terms, columns) in Chebyshev polynomials
    error: float  # relative to the whole integral

    def at(self, sigma: np.ndarray) -> np.ndarray:
        """Return it for these orders, along a new first axis."""
        low, high = self.sigma
        return chebyshev.chebval((2 * sigma - low - high) / (high - low or 1.0), self.series)


def sum_tail(
    comm: MPI.Comm, shell: Tiles, centre: np.ndarray, data: Data, law: RadialLaw, goal: np.ndarray
) -> Tail:
    """Continue this rank's part of the last shell. Collective.

    ``goal`` is the error allowed in each column, of which the last must be a constant.
    """
    barycentric, weights = simplex_rule(law.dim, FAR_DEGREE[law.dim - 1])
    points = (barycentric[:, : law.dim + 1] @ shell.corners).reshape(-1, law.dim) - centre
    r = np.linalg.norm(points, axis=1)
    weights = np.outer(shell.volume(), weights / weights.sum()).ravel() / r**law.dim
    radii, spread = _binned(r, weights)
    low, high = law.sigma
    nodes = chebyshev.chebpts2(_ORDERS) if high > low else np.zeros(1)
    sigma = (low + high + nodes * (high - low)) / 2

    def term(block: int) -> np.ndarray:
        """Return the integrals (2, orders, columns) of g and of |g| over some shells."""
        sums = np.zeros((2, len(sigma), len(goal)))
        with together(comm):
            for scale in 2.0 ** (1 + block * _SHELLS + np.arange(_SHELLS * (len(r) > 0))):
                kernel = law.at(scale * radii, sigma)
                if kernel.any():
                    values = data(centre + scale * points)
                    sums[0] += kernel.T @ (spread @ values)
                    sums[1] += np.abs(kernel).T @ (spread @ np.abs(values))
        return reduced(comm, sums)

    total, size = term(0)
    limit, allowed = total, goal + 1e-12 * size
    for block in range(1, _BLOCKS):
        (signed, smaller), before = term(block), limit
        ratio, size, total = smaller / (size + 1e-300), smaller, total + signed
        falling = ratio <= 1 - (1 - ratio[:, -1:]) / 100
        ratio = ratio * falling * (ratio < 1)
        limit = total + signed * ratio / (1 - ratio)
        error = float((np.abs(limit - before) / (allowed + 1e-300)).max())
        if falling.all() and error < 0.1:
            break
    if not falling.all():
        raise ValueError(TOO_FAST.format(""))
    return Tail(law.sigma, chebyshev.chebfit(nodes, limit, len(nodes) - 1), error)


def _binned(r: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, scipy.sparse.csr_array]:
    """Return even radii, and the matrix that shares weighted values out between the nearest two."""
    radii = np.linspace(r.min(initial=np.inf), r.max(initial=0), _RADII) if len(r) else np.ones(2)
    place = np.interp(r, radii, np.arange(len(radii)))
    below, points = np.minimum(place.astype(int), len(radii) - 2), np.tile(np.arange(len(r)), 2)
    shares = np.append(below + 1 - place, place - below) * weights[points]
    matrix = shares, (np.append(below, below + 1), points)
    return radii, scipy.sparse.csr_array(matrix, (len(radii), len(r)))
