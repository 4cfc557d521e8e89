"""Reads a smooth k(x, y) of any sign or symmetry, as the sum of a symmetric and a skew kernel.

Each of these is a weight with a sign, on the kernel 1.
"""

import hashlib
import math

from mpi4py import MPI

import numpy as np
from numpy.polynomial import chebyshev

from dolfinx_frac._kernels.kernel import Domain, Gamma
from dolfinx_frac._kernels.resolution import equivalent_rate
from dolfinx_frac._kernels.weight import weighted
from dolfinx_frac._kernels.weight_probes import Probes, Weight, WeightFunction, pairs_on_mesh
from dolfinx_frac._runtime.collective import extent, reduced, together, warn
from dolfinx_frac._simd.lanes import Array

_DEGREE = 20  # of the interpolant on a segment
_NODES = (chebyshev.chebpts1(_DEGREE + 1)[:, None, None] + 1) / 2
_SEGMENTS = 3000  # at least this many are sampled
_APART = 2.0  # in cell diameters
_BULK = 0.5  # of the mean of |k|
_POINTS = 400  # on which the operator's norm is estimated
_KEPT = 10_000  # pairs on which a compiled formula is verified


def two_point(gamma: Gamma, function: WeightFunction, domain: Domain) -> Gamma:
    """Multiply a kernel by k(x, y). Collective."""
    comm, kernel = domain.comm, _Sampler(Weight(function, domain, math.inf, "kernel"))
    x, y = pairs_on_mesh(domain)
    centres = domain.corners[:, : domain.dim + 1].mean(axis=1).T
    x, y = np.c_[x, centres], np.c_[y, centres]
    with together(comm):
        forth, back = kernel(x, y), kernel(y, x)
    sizes = [extent(comm, np.abs(forth + sign * back))[1] / 2 for sign in (1, -1)]
    variation, roughness = _resolution(kernel, centres, max(sizes) or 1.0)
    message = (
        "The kernel has a kink or a jump, or changes too much across a cell, so "
        f"tol = {domain.tol:g} may be missed: parts of about {roughness:.1g} of it are not "
        "resolved. If it depends on |x - y| alone, use a RadialKernel; else refine the mesh."
    )
    warn(comm, message if roughness > domain.tol else None)
    kept = np.random.default_rng(0).integers(x.shape[1] or 1, size=min(x.shape[1], _KEPT))
    pairs = domain.physical(x[:, kept]), domain.physical(y[:, kept])
    digest = hashlib.sha1(forth.tobytes() + back.tobytes()).digest()
    norm, absolute, mean = _norms(kernel, centres)
    gamma = gamma._replace(cancellation=max(absolute / (norm or 1.0), 1.0))

    def term(part: WeightFunction, size: float, skew: bool) -> Gamma:
        probes = Probes(size or 1.0, math.inf, variation, digest, pairs)
        weight = kernel.weight._replace(function=part)
        return weighted(
            gamma._replace(skew=skew, bulk=_BULK * mean / (size or 1.0)), weight, probes, function
        )

    if min(sizes) <= 1e-13 * max(sizes):
        return term(function, max(sizes), sizes[1] > sizes[0])
    skew = term(lambda x, y: 0.5 * np.subtract(function(x, y), function(y, x)), sizes[1], True)
    whole = term(lambda x, y: 0.5 * np.add(function(x, y), function(y, x)), sizes[0], False)
    return whole._replace(inner=(skew,))


class _Sampler:
    """Evaluates the kernel, checked, on arrays (3, ...) of points of the scaled mesh."""

    def __init__(self, weight: Weight) -> None:
        self.weight, self.domain = weight, weight.domain

    def __call__(self, x: Array, y: Array) -> Array:
        x, y = np.broadcast_arrays(x, y)
        return self.weight.on_mesh(x.reshape(3, -1), y.reshape(3, -1), 1.0).reshape(x.shape[1:])


def _resolution(kernel: _Sampler, centres: Array, typical: float) -> tuple[Array, float]:
    """Return `Gamma.variation`, and the share of the kernel that no polynomial fits.

    One point crosses a cell while the other is at its start, in a neighbour, or anywhere. Or both
    cross it together, as they do in a Duffy map. The map's anchors also take the value at x = y.
    """
    domain, rng = kernel.domain, np.random.default_rng(0)
    n, size = len(domain.diameter), np.floor(-2 * np.log2(domain.diameter)).astype(int)
    others = np.concatenate(domain.comm.allgather(centres[:, :: n // 64 + 1]), axis=1)
    worst = np.zeros((int(extent(domain.comm, size)[1]) + 1, _DEGREE + 1))
    cells = np.tile(np.arange(n), _SEGMENTS // max(n, 1) + 1)
    cells = np.concatenate([cells[:_SEGMENTS], rng.permutation(n)[: 4 * _SEGMENTS]])
    cells = np.append(cells, np.unique(size, return_index=True)[1])
    analysis = np.linalg.inv(chebyshev.chebvander(2 * _NODES.ravel() - 1, _DEGREE))
    at_start = (-1.0) ** np.arange(_DEGREE + 1) @ analysis
    with together(domain.comm):
        for chunk in np.array_split(cells, len(cells) // 5000 + 1):
            order = rng.permuted(np.tile(np.arange(domain.dim + 1), (len(chunk), 1)), axis=1)
            corners, middle = domain.corners[chunk[:, None], order].T, centres[:, chunk]
            start, end = (0.99 * corners[:, k] + 0.01 * middle for k in (0, 1))
            x = (start + _NODES * (end - start)).swapaxes(0, 1)
            anywhere = others[:, rng.integers(others.shape[1], size=len(chunk))]
            values = [kernel(0.9 * x + 0.1 * start[:, None], 0.9 * x + 0.1 * middle[:, None])]
            # Closer partners get the rules for a singularity at x = y.
            apart = np.linalg.norm(anywhere - middle, axis=0) > _APART * domain.diameter[chunk]
            for y in (start, np.where(apart, anywhere, start)):
                values += [kernel(x, y[:, None]), kernel(y[:, None], x)]
            modes = np.abs(analysis @ np.array(values)).max(axis=0)
            step = kernel(start, start) - at_start @ values[1]
            modes[-1] = np.maximum(modes[-1], np.abs(step) / 10)
            np.maximum.at(worst, size[chunk], modes.T / typical)
    worst = reduced(domain.comm, worst, MPI.MAX)
    rates = np.array([equivalent_rate(modes, domain.tol) for modes in worst])
    return rates[size], float(worst[:, -4:].max())


def _norms(kernel: _Sampler, centres: Array) -> tuple[float, float, float]:
    """Estimate the norms of the operators with k and with |k|, and the mean of |k|. Collective."""
    domain = kernel.domain
    count = min(centres.shape[1], _POINTS // domain.comm.size + 1)
    cells = np.random.default_rng(0).permutation(centres.shape[1])[:count]
    volumes = domain.diameter[cells] ** domain.dim * centres.shape[1] / max(count, 1)
    sample = np.concatenate(domain.comm.allgather(np.vstack([centres[:, cells], volumes])), axis=1)
    x, root = sample[:3], np.sqrt(sample[3])
    with together(domain.comm):
        matrix = root[:, None] * kernel(x[:, :, None], x[:, None]) * root
    apart = np.abs(matrix) * (1 - np.eye(len(root)))  # a narrow kernel has less than its diagonal
    mean = root @ apart @ root / (root @ root) ** 2
    return domain.comm.bcast((_norm(matrix), _norm(np.abs(matrix)), float(mean)))


def _norm(matrix: Array) -> float:
    x = np.random.default_rng(0).uniform(size=len(matrix))
    for _ in range(20):
        x = matrix.T @ (matrix @ (x / (np.linalg.norm(x) or 1.0)))
    return math.sqrt(np.linalg.norm(x))
