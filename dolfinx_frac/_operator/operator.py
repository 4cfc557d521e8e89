"""Assembles A = B + K + M for one model."""

from dataclasses import dataclass, field

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._cells.model import Model
from dolfinx_frac._h2.blocks import BlockList
from dolfinx_frac._h2.tree import FACET, PASSIVE
from dolfinx_frac._operator.far import FarField, Points
from dolfinx_frac._operator.frames import PRODUCTS
from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._operator.near import NearField
from dolfinx_frac._operator.profile import Profile, nodal_profile
from dolfinx_frac._operator.size import check_size
from dolfinx_frac._operator.smooth import SmoothPart
from dolfinx_frac._operator.sparse import (
    FIRST,
    SECOND,
    cell_entries,
    cross_entries,
    row_sums,
    symmetric_matrix,
)
from dolfinx_frac._runtime.exchange import Exchange
from dolfinx_frac._runtime.workers import Workers

NEAR, SINGULAR, FAR, MASS = "K, near blocks", "B, touching cells", "K, far blocks", "M, density"


@dataclass(eq=False)
class Operator:
    """The matrix of a nonlocal term on all dofs, with no constraint applied.

    Pairs of ``passive`` cells are left out, so the rows of those cells' dofs are incomplete.
    """

    singular: PETSc.Mat  # B
    smooth: SmoothPart  # K
    mass: PETSc.Mat  # M
    passive: np.ndarray  # mask of the owned cells
    rigid: np.ndarray  # as in Model
    profile: Profile
    seconds: dict[str, float]  # by stage
    picture: np.ndarray  # (blocks, 5) first cell and count of rows and columns, and rank or -1
    identity: object = field(default_factory=object)  # to compare with, without keeping it alive

    def add_product(self, x: PETSc.Vec, y: PETSc.Vec, factor: complex = 1.0) -> None:
        """Add ``factor`` A x to y. Collective."""
        work = self.singular.createVecLeft()
        self.singular.mult(x, work)
        self.mass.multAdd(x, work, work)
        self.add_smooth_product(x, work)
        y.axpy(factor, work)
        work.destroy()

    def add_smooth_product(self, x: PETSc.Vec, y: PETSc.Vec, factor: complex = 1.0) -> None:
        """Add ``factor`` K x to y. K is stored real, so complex x takes two passes. Collective."""
        if not np.iscomplexobj(x.array_r):
            self.smooth.add_product(x.array_r, y.array, factor.real)
            return
        real, imaginary = np.zeros((2, x.getLocalSize()))
        self.smooth.add_product(x.array_r.real.copy(), real)
        self.smooth.add_product(x.array_r.imag.copy(), imaginary)
        y.array[:] += factor * (real + 1j * imaginary)


def build_operator(workers: Workers, model: Model, passive: np.ndarray) -> Operator:
    """Assemble the three parts. Collective."""
    space, scale = model.space, model.scale
    with workers.stage("cluster tree"):
        profile = nodal_profile(model)
        model.elements.kind[: space.cell_count][passive] = PASSIVE
        layout = Layout(model)
        check_size(layout)
        dofs = Exchange.by_global_index(space.comm, space.owned, layout.slot_dofs)
        cells = np.flatnonzero(layout.elements.kind != FACET)
    # ∫ φ_a φ_b ρ on each cell, for the density from other cells and that from the exterior.
    density = np.zeros((2, len(layout.elements.kind), PRODUCTS))

    # The far field goes first, so that its scaffolding is gone before the near blocks exist.
    with workers.stage(FAR):
        far = FarField(workers, layout)
        couplings = far.bases.couplings(far.between_cells)
        passes, leaves, picture = far.bases.passes, far.dof_bases(), _picture(layout, far)

    with workers.stage(MASS):
        _add_far_density(layout, far, couplings, density)
        del far

    with workers.stage(NEAR):
        near = NearField(workers, layout)
        blocks = near.separated(density)
        smooth = SmoothPart(passes, leaves, blocks, couplings, dofs, len(layout.slot_dofs), scale)

    with workers.stage(SINGULAR):
        moments = np.zeros(density.shape)
        entries = near.touching(moments, lambda pairs, cross: cross_entries(layout, pairs, -cross))
        entries += cell_entries(workers, layout, cells, moments[0])
        density[1] += moments[1]
        del near, moments
        singular = symmetric_matrix(space, entries, np.zeros(space.owned), 2 * scale)

    with workers.stage(MASS):
        sums = row_sums(layout, dofs, cells, density[1])
        smooth.add_product(np.ones(space.owned), sums, -0.5 / scale)
        density[0] += density[1]
        entries = cell_entries(workers, layout, cells, density[0])
        mass = symmetric_matrix(space, entries, sums, 2 * scale)
    seconds = dict(workers.seconds)
    return Operator(singular, smooth, mass, passive, model.rigid, profile, seconds, picture)


def _add_far_density(
    layout: Layout, far: FarField, couplings: BlockList, moments: np.ndarray
) -> None:
    """Run K's own passes on the constant 1, so that K and M share one approximate kernel."""
    outside = layout.model.exterior_order
    potentials = far.sweep(far.gathered(False, 1, lambda _: np.ones((1, 1, 1))), couplings)
    if outside is not None:
        boundary = far.sweep(far.boundary_charges(), far.bases.couplings(far.to_exterior))
        potentials = np.concatenate([potentials, boundary])

    def add(points: Points, values: np.ndarray) -> None:
        products = points.barycentric[:, FIRST] * points.barycentric[:, SECOND]
        moments[0, points.rows] += values[0] * points.weight @ products
        if outside is not None:
            density = far.outward_flux(points, values[1:]) / (points.x[:, :, 3] + outside)
            moments[1, points.rows] += density * points.weight @ products

    far.evaluate(potentials, add)


def _picture(layout: Layout, far: FarField) -> np.ndarray:
    """List the blocks between cells, which are numbered in tree order, rank after rank."""
    partition, clusters = layout.partition, layout.partition.clusters
    cells = np.count_nonzero(layout.elements.kind[: layout.own] != FACET)
    start = np.cumsum([0, *layout.comm.allgather(cells)])[partition.owner] + clusters.start
    near = partition.near[clusters.kind[partition.near[:, 1]] != FACET]
    pairs = np.concatenate([near, far.between_cells])
    ranks = np.append(np.full(len(near), -1), far.bases.rank[far.between_cells].min(axis=1))
    boxes = np.stack([start[pairs], clusters.length[pairs]], axis=2).reshape(-1, 4)
    return np.column_stack([boxes, ranks]).astype(np.min_scalar_type(-1 - boxes.max(initial=2**15)))
