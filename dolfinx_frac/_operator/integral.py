"""The matrix of ∫∫ k(x, y) u(y) v(x): the cross terms of B and K alone.

The kernel is symmetric or skew, so each unordered pair of cells is integrated once.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._cells.model import Model
from dolfinx_frac._h2.strips import Strips
from dolfinx_frac._h2.two_way import TwoWay
from dolfinx_frac._operator.audit import audited_far_field
from dolfinx_frac._operator.layout import Layout, lay_out
from dolfinx_frac._operator.near import FROM_CELLS, NearField
from dolfinx_frac._operator.operator import FAR, NEAR, SINGULAR, Operator, list_blocks
from dolfinx_frac._operator.size import check_size
from dolfinx_frac._operator.smooth import SmoothPart
from dolfinx_frac._operator.sparse import (
    Entries,
    general_matrix,
    merged,
    row_sums,
    symmetric_matrix,
)
from dolfinx_frac._operator.strength import nodal_strength
from dolfinx_frac._pairs.stiffness import Stiffness
from dolfinx_frac._runtime.exchange import Exchange
from dolfinx_frac._runtime.workers import Workers


def build_integral(workers: Workers, model: Model, passive: np.ndarray) -> Operator:
    """Assemble B and K; M is zero. Collective."""
    space = model.space

    def both_ways(blocks: Strips) -> TwoWay:
        if not model.gamma.skew:
            return TwoWay.mirrored(blocks)
        table = blocks.table.copy()
        table["scale"] *= -1
        return TwoWay(blocks, blocks._replace(table=table))

    with workers.stage("cluster tree"):
        layout = lay_out(model, passive)
        check_size(layout)
        dofs = Exchange.by_global_index(space.comm, space.owned, layout.slots.dofs)
    with workers.stage(FAR):
        far, couplings = audited_far_field(workers, layout)
        passes, table = far.bases.passes.from_below(far.dof_bases()), list_blocks(layout, far)
        del far
    with workers.stage(NEAR):
        near = NearField(workers, layout, Stiffness(space.element.basis))
        blocks, _, touching = near.separated()
        slots = len(layout.slots.dofs)
        smooth = SmoothPart(
            passes, both_ways(blocks.forward), both_ways(couplings), dofs, slots, -model.scale / 2
        )
    with workers.stage(SINGULAR):
        singular = _touching_matrix(layout, near, touching, dofs)
    mass, strength = symmetric_matrix(space, [], np.zeros(space.owned), 1.0), nodal_strength(model)
    strength = strength._replace(log_root=np.full(space.owned, -700.0))  # it is no diffusion
    seconds = dict(workers.seconds)
    return Operator(singular, (smooth,), mass, passive, model.must_vanish, strength, seconds, table)


def _touching_matrix(
    layout: Layout, near: NearField, pairs: np.ndarray, dofs: Exchange
) -> PETSc.Mat:
    model, space, rows = layout.model, layout.model.space, layout.simplices.dofs

    def cross_entries(cells: np.ndarray, cross: np.ndarray) -> Entries:
        first, second = rows[cells[:, 0], :, None], rows[cells[:, 1], None, :]
        return merged(first, second, cross, mirror=not model.gamma.skew)

    entries, moments = near.touching(pairs, cross_entries)
    if not model.gamma.skew:  # the basis functions add up to 1, so the moments give the row sums
        sums = row_sums(layout, dofs, moments[FROM_CELLS])
        return symmetric_matrix(space, entries, sums, model.scale)
    matrix = general_matrix(space, entries, np.zeros(space.owned), model.scale)
    mirror = matrix.transpose(PETSc.Mat())
    matrix.axpy(-1.0, mirror, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    mirror.destroy()
    return matrix
