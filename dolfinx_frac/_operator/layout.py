"""Arranges a model for integration: clusters, blocks, halo, slots, rules and precision."""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_frac._cells.model import DIFFERENCES, FLUX, Model
from dolfinx_frac._cells.simplices import Simplices, join
from dolfinx_frac._h2.partition import Partition, Separation, partition_blocks
from dolfinx_frac._h2.tree import FACET
from dolfinx_frac._operator.precision import Precision, choose_precision, local_stretch
from dolfinx_frac._operator.slots import Slots, number_slots
from dolfinx_frac._operator.transport import Clustered, Transport, cluster, find_halo
from dolfinx_frac._quadrature.demands import Demands, build_rules
from dolfinx_frac._quadrature.duffy import CONTINUOUS, DISCONTINUOUS, EXTERIOR
from dolfinx_frac._quadrature.horizon import TIGHT_TOL, best_accuracy
from dolfinx_frac._quadrature.rough import roughened
from dolfinx_frac._quadrature.rules import Rules
from dolfinx_frac._quadrature.settings import safety_factor
from dolfinx_frac._runtime.collective import extent, warn


class Layout(NamedTuple):
    """What this rank integrates."""

    model: Model
    simplices: Simplices  # in tree order: this rank's own, then whole remote leaves
    own: int  # how many are its own
    leaves: np.ndarray  # its own leaves, in order
    first: np.ndarray  # by cluster, for leaves that are here: the first simplex
    partition: Partition
    slots: Slots
    transport: Transport
    demands: Demands
    rules: Rules
    precision: Precision


def lay_out(model: Model, passive: np.ndarray, gradient: bool = False) -> Layout:
    """Arrange the simplices, leaving out pairs of the owned cells in a mask. Collective."""
    comm, dim, settings = model.space.comm, model.space.dim, model.settings
    clustered = cluster(comm, model.simplices(passive), dim, settings.leaf_size)
    own, tree = clustered.simplices, clustered.tree
    stretch = extent(comm, (own.diameter**dim / own.measure)[own.kind != FACET])[1]
    local = local_stretch(model.space)
    precision = choose_precision(model, own, tree, clustered.leaves, stretch, local)
    demands = read_demands(model, model.space.element.degree, own, stretch, local, gradient)
    rules = rules_for(model, demands)

    cell_ratio = rules.criteria.ratio[0, dim, rules.criteria.far_degree]
    ranges = model.gamma.reach, model.gamma.edge, model.pairing != FLUX
    separation = Separation(settings.admissibility, cell_ratio, *ranges)
    return with_halo(model, clustered, partition_blocks(comm, tree, separation), demands, precision)


def with_halo(
    model: Model, clustered: Clustered, partition: Partition, demands: Demands, precision: Precision
) -> Layout:
    """Fetch the remote leaves of the near blocks, and number the slots. Collective."""
    (own, _, route, order), leaves = clustered, clustered.leaves
    halo, clusters = find_halo(model.space.comm, partition, len(order)), partition.clusters
    simplices = join(own, Simplices(*map(halo.exchange.pull, own)))
    held = np.concatenate([leaves, halo.leaves])
    held = held[clusters.kind[held] != FACET]
    slots = number_slots(simplices.dofs, held, halo.first, clusters.length)
    transport = Transport(route, order, halo.exchange)
    return Layout(
        model,
        simplices,
        len(order),
        leaves,
        halo.first,
        partition,
        slots,
        transport,
        demands,
        rules_for(model, demands),
        precision,
    )


def _contacts(model: Model) -> tuple[int, ...]:
    """Return the ways in which the model's simplices touch."""
    if model.pairing != DIFFERENCES:
        return (EXTERIOR if model.pairing == FLUX else DISCONTINUOUS,)
    present = {CONTINUOUS: True, DISCONTINUOUS: model.jumps, EXTERIOR: model.boundary}
    return tuple(contact for contact, found in present.items() if found)


def rules_for(model: Model, demands: Demands) -> Rules:
    """Return the rules that meet the demands, less what the model's settings spare."""
    rules, spared = build_rules(demands), model.settings.spared_degrees
    return roughened(rules, demands.degree, spared) if spared else rules


def read_demands(
    model: Model, degree: int, simplices: Simplices, stretch: float, local: float, gradient: bool
) -> Demands:
    """Return what the rules must serve, and warn if they can't. Collective.

    Args:
        degree: That of the element.
        simplices: This rank's own.
        stretch, local: As in `choose_precision`.
        gradient: Whether the derivative with respect to the coefficients is wanted.
    """
    dim = model.space.dim
    gap = model.gaps.narrow and degree < 2  # rules for higher degrees have room to spare
    aspect = stretch ** (1 / max(dim - 1, 1))
    quadratic = (dim, degree) == (3, 2) and not model.jumps and model.gaps.solid
    plain = model.averaging or quadratic
    unlimited = model.gamma.reach == math.inf
    tol = model.settings.quadrature_tol * model.tightening
    demands = Demands(
        dim,
        degree,
        model.jumps is None,
        model.settings.quadrature_tol,
        grade=int(extent(model.space.comm, np.maximum(simplices.grade, simplices.pole_grade))[1]),
        contacts=_contacts(model),
        safety=safety_factor(model.contrast, aspect, gap),
        even=plain and model.contrast < 3 and local <= 8 * (dim - 1),
        thin=aspect > 6,
        horizon=not unlimited,
        window=local <= 8 * (dim - 1) and model.gamma.extends,
        gradient=gradient,
        declining=model.gamma.declines and unlimited and model.pairing == DIFFERENCES,
        power=model.gamma.kernel.is_power() and not model.one_sided,
        tight=model.tightening > 1
        or min(model.settings.tol, 5 * model.settings.quadrature_tol) < TIGHT_TOL,
        rays=model.gamma.rays,
        radial=model.gamma.profile is not None,
        edge=model.gamma.edge < math.inf,
        skew_share=model.skew_share if model.one_sided else None,
    )
    rules = build_rules(demands)
    size = extent(model.space.comm, simplices.diameter)[1] / model.gamma.horizon
    if demands.edge and tol < 0.999 * (best := best_accuracy(dim, rules.cut, size)):
        message = (
            f"In 3D, pairs of cells that the horizon cuts are integrated to about {best:g}, not to "
            f"tol = {tol:g}. Use that tolerance or a larger one. It is 1e-5 if there is no weight, "
            "and all cells are well shaped and no wider than the horizon; and else 1e-4."
        )
        warn(model.space.comm, message)
    if rules.radial_error > 2 * tol:
        message = (
            "The kernel changes so fast at short range that touching cells are integrated only "
            f"to about {rules.radial_error:.1g}, not to tol = {tol:g}. Refine the mesh; or if a "
            "profile has a power of r in it, make that part of the singularity."
        )
        warn(model.space.comm, message)
    return demands
