"""Tests the skeletons of a far field against the kernel itself.

Proxy points stand for a cluster's partners only if the kernel is tame, and a subset stands for a
leaf's points only if those are evenly spread. So unit charges are put at a few points, and their
potentials are compared with the kernel at many others. If they differ, the bases are built again,
more finely, with more proxies and from all points.
"""

import functools
from typing import NamedTuple

import numpy as np

from dolfinx_frac._cells.model import PRODUCTS, Model
from dolfinx_frac._h2.blocks import PADDING
from dolfinx_frac._h2.coupling import kernel_between
from dolfinx_frac._h2.proxies import MOST_PROXIES
from dolfinx_frac._h2.skeleton import Compression
from dolfinx_frac._h2.tree import ACTIVE
from dolfinx_frac._kernels.importance import importances
from dolfinx_frac._operator.far import FarField, View
from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._operator.stages import CHECKS
from dolfinx_frac._runtime.collective import extent, reduced, warn
from dolfinx_frac._runtime.exchange import offsets
from dolfinx_frac._runtime.workers import Workers

_CHARGES = (8, 4, 8)  # by dimension; in 2D the far field has the largest share of an assembly
_BATCHES = 4  # of leaves that are looked at on all ranks together, beside those with a charge
_POINTS = 24  # that are looked at in each leaf
_DENSITIES = (1, 3, 12)  # of the proxies, in the order in which they are tried
_TIGHTENING = 2.0  # of the errors of the bases, from one try to the next
# The mean error in γ that is accepted, over the errors that skeletons and modes are built for, and
# over the precision. Tame kernels show a quarter to a half of this.
_OVER_SKELETONS, _OVER_MODES, _ROUNDINGS = 6.0, 2.0, 100.0
# An integral form takes twice the proxies, and by dimension this share of a diffusion's errors: in
# L² rough functions count in full, and the errors of all levels of the tree add up.
_SHARE_OF_PRODUCTS = (1.0, 0.25, 0.25)


def audited_far_field(
    workers: Workers, layout: Layout, view: View | None = None, measured: bool = False
) -> FarField:
    """Return a `FarField` that passes the test, or else warn. Collective.

    By default its view is that of the model's own kernel. A compression_tol that the user has
    overridden stays as it is, and only gets the proxies that it needs.
    """
    model = layout.model
    view = view or View(model.gamma.kernel)
    ours = model.settings.check_compression
    tightening, allowed = 1.0, None
    for density in _DENSITIES:
        refine = functools.partial(_goal, model, view, density, tightening)
        far = FarField(workers, layout, view._replace(refine=refine), measured)
        with workers.stage(CHECKS):
            allowed = allowed or _allowed_error(layout, far)
            error = _mean_error(workers, layout, far)
        if error <= allowed:
            return far
        tightening *= _TIGHTENING if ours else 1.0
    tol = model.settings.tol
    message = (
        "The kernel is too rough or oscillatory for its far field to be compressed: the error is "
        f"about {error:.1g}, so tol = {tol:g} may be missed. Smooth the kernel, or use a larger "
        "tol."
    )
    warn(model.space.comm, message if ours and error > tol / 2 else None)
    return far


def _allowed_error(layout: Layout, far: FarField) -> float:
    """Return the mean error in γ that goes with the goal of a leaf's basis. Collective."""
    model, goal = layout.model, far.goal
    skeletons, modes = (extent(model.space.comm, factors)[1] for factors in far.leniency)
    return max(
        _OVER_SKELETONS * skeletons * goal.skeleton_tol,
        _OVER_MODES * modes * goal.reserve * goal.mode_tol,
        _ROUNDINGS * float(np.finfo(layout.precision.blocks).eps),
        model.settings.compression_tol * (model.pairing == PRODUCTS),
    )


def _goal(
    model: Model, view: View, density: int, tightening: float, goal: Compression
) -> Compression:
    goal = view.refine(goal)
    share, sampling = 1.0, density == 1
    if model.pairing == PRODUCTS:
        density *= 2
        share = _SHARE_OF_PRODUCTS[model.space.dim - 1]
    return goal._replace(
        skeleton_tol=share / tightening * goal.skeleton_tol,
        mode_tol=share / tightening * goal.mode_tol,
        coupling_tol=share * goal.coupling_tol,
        proxies=min(density * goal.proxies, MOST_PROXIES),
        floor=model.gamma.bulk,
        even=density > 1,
        sampling=sampling,
    )


class _Charges(NamedTuple):
    """Unit charges, each at a quadrature point of some rank."""

    points: np.ndarray  # (charges, 4) coordinates and order
    leaves: np.ndarray  # (charges,) the row of each one's leaf, or -1 if this rank doesn't know it
    coefficients: np.ndarray  # (charges, all) of those leaves


def _names(layout: Layout) -> np.ndarray:
    """Return a number for each cluster that is the same on all ranks. Collective."""
    partition = layout.partition
    first = offsets(np.array(layout.model.space.comm.allgather(partition.own)))
    return first[partition.owner] + partition.row


def _place_charges(layout: Layout, far: FarField, names: np.ndarray) -> _Charges | None:
    """Put charges in leaves of the kinds that have far blocks with active cells. Collective."""
    comm, bases, kind = layout.model.space.comm, far.bases, layout.partition.clusters.kind
    partners = np.bincount(kind[layout.partition.far].max(axis=1, initial=0), minlength=3)
    candidates = layout.leaves[reduced(comm, partners)[kind[layout.leaves]] > 0]
    first = offsets(np.array(comm.allgather(len(candidates))))
    if not first[-1]:
        return None
    count = _CHARGES[layout.model.space.dim - 1]
    rng = np.random.default_rng(0)
    # One from each stretch of the tree's order, so that they are spread over the mesh.
    drawn = ((np.arange(count) + rng.uniform(size=count)) / count * first[-1]).astype(int)
    drawn -= first[comm.rank]
    found = np.zeros((count, 5))
    coefficients = np.zeros((count, bases.passes.size + PADDING))
    chosen = np.full(count, -1)
    mine = (drawn >= 0) & (drawn < len(candidates))
    chosen[mine] = candidates[drawn[mine]]
    for batch in bases.leaves:
        charges, places = np.nonzero(chosen[:, None] == batch.rows)
        if not len(charges):
            continue
        x = far.points(batch.rows).x
        starts = offsets(layout.partition.clusters.length[batch.rows]) * x.shape[1]
        at = rng.integers(starts[places], starts[places + 1])
        values = np.zeros((len(at), starts[-1]))
        values[np.arange(len(at)), at] = 1.0
        where = np.ix_(charges, bases.coefficients(batch.rows))
        coefficients[where] = batch.modes.restrict(x, values)
        found[charges] = np.column_stack([x.reshape(-1, 4)[at], names[chosen[charges]]])
    found = reduced(comm, found)
    known = found[:, 4, None] == names
    leaves = np.where(known.any(axis=1), known.argmax(axis=1), -1)
    return _Charges(found[:, :4], leaves, coefficients)


def _near_leaves(layout: Layout, charges: _Charges, names: np.ndarray) -> list[np.ndarray]:
    """Return for each charge the names of the leaves that are near to it. Collective."""
    near = layout.partition.near
    own = [names[near[:, ::-1][near == leaf]] for leaf in charges.leaves]
    return [
        np.concatenate(parts) for parts in zip(*layout.model.space.comm.allgather(own), strict=True)
    ]


def _mean_error(workers: Workers, layout: Layout, far: FarField) -> float:
    """Return the largest error of a charge's potential in L¹, over its size. Collective."""
    model, clusters, bases = layout.model, layout.partition.clusters, far.bases
    comm, gamma = model.space.comm, model.gamma
    names = _names(layout)
    charges = _place_charges(layout, far, names)
    if charges is None:
        return 0.0
    near = _near_leaves(layout, charges, names)
    potentials = far.sweep_both_ways(charges.coefficients)
    active = [batch for batch in bases.leaves if clusters.kind[batch.rows[0]] == ACTIVE]
    stride = comm.allreduce(len(active)) // _BATCHES + 1
    # A batch with a charge stands for itself, and the others for those that are skipped.
    shares = [
        1 if np.isin(charges.leaves, batch.rows).any() else stride * (k % stride == 0)
        for k, batch in enumerate(active)
    ]

    def compare(k: int) -> np.ndarray:
        rows, points = active[k].rows, far.points(active[k].rows)
        found = active[k].modes.extend(points.x, potentials[:, bases.coefficients(rows)])
        counts = clusters.length[rows] * points.x.shape[1]
        steps = (np.arange(_POINTS) + np.random.default_rng(k).uniform(size=_POINTS)) / _POINTS
        at = offsets(counts)[:-1, None] + (counts[:, None] * steps).astype(int)
        x = points.x.reshape(-1, 4)[at]
        exact = kernel_between(far.view.kernel, x, charges.points, layout.precision.blocks)
        r = np.linalg.norm(x[..., :3] - charges.points[:, None, None, :3], axis=3)
        inside = (r > clusters.size[rows, None]) & (r < gamma.reach)
        is_far = np.array([~np.isin(names[rows], leaves) for leaves in near])[:, :, None]
        errors = np.where(inside & is_far, np.abs(found[:, at] - exact), 0.0)
        sizes = np.maximum(np.abs(exact) / importances(gamma.kernel, r), gamma.bulk)
        sizes = np.where(inside, sizes, 0.0)
        weights = shares[k] * points.weight.ravel()[at] * counts[:, None]
        # The energy of a rough function, and that of a smooth one.
        sums = np.einsum("ecln,wcln,ln->ewc", [errors, sizes], [np.ones_like(r), r * r], weights)
        return sums

    results = [np.zeros((2, 2, len(near)))]
    workers.run(compare, np.flatnonzero(shares).tolist(), results.append)
    errors, sizes = reduced(comm, np.sum(results, axis=0))
    sizes = np.maximum(sizes, 0.1 * sizes.mean(axis=1, keepdims=True)) + 1e-300
    return float((errors / sizes).max())
