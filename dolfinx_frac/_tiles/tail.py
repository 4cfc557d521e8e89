"""The integral beyond the last shell of tiles, from where the mesh is all but a point.

It depends on x through the order, and linearly on the place. The last shell is repeated at twice
the radius, again and again, as patches that never become tiles. Once the rest can't matter, or
after 96 shells, the sums are continued as a geometric series.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse
from numpy.polynomial import chebyshev

from dolfinx_frac._runtime.collective import reduced, together
from dolfinx_frac._tiles.patches import Patches
from dolfinx_frac._tiles.resolving import totals
from dolfinx_frac._tiles.sampling import batches_of, moment_rule
from dolfinx_frac._tiles.tiles import Tiles, joined, rows_of

_SHELLS = 8  # in a block, which is a term of the series
_BLOCKS = 12
_NEGLIGIBLE = 0.03  # of tol: what a block must be able to add, for another to follow
_STEP = 5e-4  # in log r, between the radii at which the kernel is evaluated
_ORDERS = 32
_ROUNDING = 1e-12

TOO_FAST = (
    "The exterior data grow too fast for the kernel: the integral of |g(y)| γ(x, y) over the "
    "exterior diverges{}. A fractional kernel needs data that grow more slowly than "
    "|y|^(s(x) + s_exterior), so affine data need s > 1/2. Cut the data off, or give the kernel a "
    "horizon or more tempering."
)


class Tail(NamedTuple):
    """∫ g γ dy for each column of the data, and last for the constant 1."""

    sigma: tuple[float, float]  # the range of the series
    centre: np.ndarray
    series: np.ndarray  # (terms, 1 + d, columns) of Chebyshev: the value there, and the gradient
    error: float  # in tolerances

    def at(self, sigma: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return it for orders (...) and points (..., d), along a new first axis."""
        low, high = self.sigma
        terms = chebyshev.chebvander(
            (2 * sigma - low - high) / (high - low or 1.0), len(self.series) - 1
        )
        parts = np.tensordot(terms, self.series, 1)
        values = parts[..., 0, :] + np.einsum(
            "...kc,...k->...c", parts[..., 1:, :], x - self.centre
        )
        return np.moveaxis(values, -1, 0)


class Shells:
    """The tail's patches. Every method is collective."""

    def __init__(
        self, comm: MPI.Comm, patches: Patches, shell: Tiles, centre: np.ndarray, tol: float
    ) -> None:
        """Start from this rank's part of the last shell of tiles, which lies about ``centre``."""
        self._comm = comm
        self._patches = patches
        self._shell = shell._replace(corners=shell.corners - centre)
        self._centre = centre
        self._tol = tol
        self._law = patches.influence.law
        self._blocks = 0

    def extend(self) -> bool:
        """Add blocks of shells as long as they may matter; tell whether there were any."""
        before = self._blocks
        while self._blocks < 2 or (self._blocks < _BLOCKS and self._last_block_matters()):
            scales = 2.0 ** (1 + self._blocks * _SHELLS + np.arange(_SHELLS))
            with together(self._comm):
                self._patches.plant(joined(*map(self._scaled, scales)), self._blocks)
            self._blocks += 1
        return self._blocks > before

    def summed(self) -> Tail:
        """Return the integral."""
        low, high = self._law.sigma
        nodes = chebyshev.chebpts2(_ORDERS) if high > low else np.zeros(1)
        sigma = (low + high + nodes * (high - low)) / 2
        with together(self._comm):
            own = [self._block_sums(block, sigma) for block in range(self._blocks)]
        sums = reduced(self._comm, own)
        sizes, signed, gradient = sums[:, :, 0], sums[:, :, 1], sums[:, :, 2:].sum(axis=0)

        size, weight, _ = totals(self._comm, self._patches)
        goal = np.append(np.full(sums.shape[3] - 1, size), weight)
        goal *= self._tol / self._patches.influence.radius**self._law.dim
        allowed = goal + _ROUNDING * sizes[0] + 1e-300
        ratio = sizes[1:] / np.maximum(sizes[:-1], 1e-30 * sizes[1:] + 1e-300)
        falling = ratio <= 1 - (1 - ratio[:, :, -1:]) / 100
        if np.any(~falling[-1] & (sizes[-1] > allowed)):
            raise ValueError(TOO_FAST.format(""))
        ratio *= falling * (ratio < 1)
        rest = np.concatenate([0 * signed[:1], ratio / (1 - ratio)])
        limits = signed.cumsum(axis=0) + signed * rest
        error = np.minimum(np.abs(limits[-1] - limits[-2]), sizes[-1] * (1 + rest[-1]))
        values = np.concatenate([limits[-1][:, None], gradient], axis=1)
        series = chebyshev.chebfit(nodes, values.reshape(len(nodes), -1), len(nodes) - 1)
        return Tail(
            self._law.sigma,
            self._centre,
            series.reshape(values.shape),
            float((error / allowed).max()),
        )

    def _scaled(self, scale: float) -> Tiles:
        """Return a copy of the shell, or no tiles if the kernel is zero there."""
        corners = scale * self._shell.corners
        radii = np.linalg.norm(corners, axis=2).min(initial=np.inf) * np.linspace(0.9, 2, 16)
        felt = len(corners) and self._law.at(radii, np.array(self._law.sigma)).any()
        shell = self._shell._replace(corners=self._centre + corners)
        return shell if felt else rows_of(shell, slice(0))

    def _leaves(self, block: int) -> np.ndarray:
        leaves = self._patches.leaves()
        return leaves[self._patches.shape.block[leaves] == block]

    def _last_block_matters(self) -> bool:
        """Tell whether it does, or would if the data there were as high as they are anywhere."""
        size, _, height = totals(self._comm, self._patches)
        weight = reduced(
            self._comm, self._patches.content.weight[self._leaves(self._blocks - 1)].sum()
        )
        return bool(weight and weight * height >= _NEGLIGIBLE * self._tol * size)

    def _block_sums(self, block: int, sigma: np.ndarray) -> np.ndarray:
        """Return this rank's integrals (orders, 2 + d, columns) of |g| γ, g γ and g ∇γ."""
        patches, dim = self._patches, self._law.dim
        columns = patches.content.values.shape[1] + 1
        leaves = self._leaves(block)
        if not len(leaves):
            return np.zeros((len(sigma), 2 + dim, columns))
        extremes = np.log(np.linalg.norm(patches.shape.corners[leaves] - self._centre, axis=2))
        logs = np.arange(extremes.min() - 0.3, extremes.max() + 2 * _STEP, _STEP)
        binned = np.zeros((len(logs), 2 + dim, columns))
        for dense in (False, True):
            self._bin(leaves[patches.content.dense[leaves] == dense], dense, logs[0], binned)
        kernel = self._law.at(np.exp(logs), sigma).T
        slope = dim * kernel - np.gradient(kernel, _STEP, axis=1)
        factors = [np.abs(kernel), kernel] + dim * [slope]
        return np.stack([factor @ binned[:, k] for k, factor in enumerate(factors)], axis=1)

    def _bin(self, leaves: np.ndarray, dense: bool, start: float, out: np.ndarray) -> None:
        """Add |g|, g and g y / r², times dy / r^d, to the bins of log r from ``start`` on."""
        patches, dim = self._patches, self._law.dim
        stencil, mean = moment_rule(dim, dense)
        for part in batches_of(len(leaves), len(mean)):
            corners = patches.shape.corners[leaves[part]]
            values = patches.sampler.at(corners, stencil.points).transpose(0, 2, 1)
            values = values.reshape(-1, out.shape[2] - 1)
            values = np.pad(values, ((0, 0), (0, 1)), constant_values=1)
            y = (stencil.points @ corners).reshape(-1, dim) - self._centre
            r = np.sqrt(np.einsum("nd,nd->n", y, y))
            densities = [np.abs(values), values, *(values * (c / r**2)[:, None] for c in y.T)]
            weights = np.outer(patches.shape.volume[leaves[part]], mean).ravel() / r**dim
            sharing = _sharing((np.log(r) - start) / _STEP, weights, len(out))
            out += (sharing @ np.hstack(densities)).reshape(out.shape)


def _sharing(place: np.ndarray, weights: np.ndarray, bins: int) -> scipy.sparse.csc_array:
    """Return the matrix that adds weighted values to the whole numbers on either side of them."""
    below = place.astype(int)
    shares = weights[:, None] * np.column_stack([below + 1 - place, place - below])
    rows = np.column_stack([below, below + 1])
    matrix = shares.ravel(), rows.ravel(), 2 * np.arange(len(place) + 1)
    return scipy.sparse.csc_array(matrix, (bins, len(place)))
