"""Tests the far field of an integral form against the kernel itself.

Proxy points stand for a cluster's partners only if the kernel is tame. So unit charges are put at
a few points, and their potentials are compared with the kernel at all others. If they differ,
the far field is built again with more proxies.
"""

import functools

import numpy as np

from dolfinx_frac._cells.model import Model
from dolfinx_frac._h2.proxies import MOST_PROXIES
from dolfinx_frac._h2.skeleton import Compression
from dolfinx_frac._h2.strips import Strips
from dolfinx_frac._operator.far import FarField, Points, View
from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._runtime.collective import extent, reduced, warn
from dolfinx_frac._runtime.workers import Workers

_CHARGES = 8
_DENSITIES = (2, 6, 24)  # of the proxies, in the order in which they are tried
_ALLOWED = 1.0  # in tolerances; a point charge sees more of the error than a function does
# By dimension, of the errors that a diffusion may have: in L² rough functions count in full, and
# the errors of all levels of the tree add up.
_SHARE = (1.0, 0.25, 0.25)


def audited_far_field(workers: Workers, layout: Layout) -> tuple[FarField, Strips]:
    """Return a far field that passes the test and its couplings, or else warn. Collective."""
    model = layout.model
    for density in _DENSITIES:
        view = View(model.gamma.kernel, refine=functools.partial(_goal, model, density))
        far = FarField(workers, layout, view=view)
        couplings = far.bases.couplings(far.between_cells)
        error = _error(layout, far, couplings) / model.settings.compression_tol
        if error <= _ALLOWED:
            return far, couplings
    message = (
        "The kernel is too rough or oscillatory for its far field to be compressed: the error is "
        f"about {error * model.settings.tol:.1g}, so tol = {model.settings.tol:g} may be missed. "
        "Smooth the kernel, or use a larger tol."
    )
    warn(model.space.comm, message)
    return far, couplings


def _goal(model: Model, density: int, goal: Compression) -> Compression:
    share = _SHARE[model.space.dim - 1]
    return goal._replace(
        skeleton_tol=share * goal.skeleton_tol,
        mode_tol=share * goal.mode_tol,
        coupling_tol=share * goal.coupling_tol,
        proxies=min(density * goal.proxies, MOST_PROXIES),
        floor=model.gamma.bulk,
        even=True,
    )


def _error(layout: Layout, far: FarField, couplings: Strips) -> float:
    """Return the largest integral of a potential's error, over the mean one of |γ|. Collective."""
    model, comm, clusters = layout.model, layout.model.space.comm, layout.partition.clusters
    counts = comm.allgather(layout.own)
    rows = np.random.default_rng(0).integers(sum(counts), size=_CHARGES) - sum(counts[: comm.rank])
    sources, sums = np.zeros((_CHARGES, 3)), [np.zeros((2, _CHARGES))]

    def density(points: Points) -> np.ndarray:
        values = np.zeros((_CHARGES, *points.weight.shape))
        for k, cell in zip(*np.nonzero(rows[:, None] == points.rows), strict=True):
            values[k, cell, 0], sources[k] = 1 / points.weight[cell, 0], points.x[cell, 0, :3]
        return values

    potentials = far.sweep(far.gathered(False, _CHARGES, density), couplings)
    sources = reduced(comm, sources)
    widths = np.linalg.norm(np.ptp(clusters.box[layout.leaves], axis=1), axis=1)
    # A near leaf gets exactly 0, but so does a far one whose block was dropped.
    distant = 4 * extent(comm, widths)[1]

    def compare(points: Points, values: np.ndarray) -> None:
        x, y = np.broadcast_arrays(points.x[..., :3].reshape(1, -1, 3), sources[:, None])
        r, values = np.linalg.norm(x - y, axis=2), np.abs(values).reshape(_CHARGES, -1)
        inside, exact = (r > 0) & (r < model.gamma.reach), np.zeros(r.shape)
        exact[inside] = np.abs(_kernel(layout, x[inside], y[inside], points.order.flat[0]))
        far_off = (values > 0) | ((r > distant) & (model.gamma.edge == np.inf))
        errors = np.abs(values - exact) * far_off * inside
        sizes = np.maximum(exact, model.gamma.bulk) * inside
        sums.append(np.array([errors, sizes]) @ points.weight.ravel())

    far.evaluate(potentials, compare)
    error, size = reduced(comm, np.sum(sums, axis=0))
    return float(error.max() / (size.mean() or 1.0))


def _kernel(layout: Layout, x: np.ndarray, y: np.ndarray, order: float) -> np.ndarray:
    """Return the compiled kernel between points (n, 3)."""
    gamma, r = layout.model.gamma, np.linalg.norm(x - y, axis=1)
    if gamma.profile is None:
        return gamma.weight(x.T, y.T)
    return gamma.profile(r, np.array([order]))[:, 0] * r ** -(layout.model.space.dim + 2 * order)
