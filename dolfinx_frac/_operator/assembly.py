"""Assembles B, K and M for one term of a kernel, in a way that lets its far field be redone."""

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._cells.model import Model
from dolfinx_frac._h2.bases import Passes
from dolfinx_frac._h2.store import StripStore
from dolfinx_frac._h2.tree import FACET
from dolfinx_frac._h2.two_way import TwoWay
from dolfinx_frac._operator.density import assemble_mass, far_moments, mass_entries
from dolfinx_frac._operator.far import FarField
from dolfinx_frac._operator.far_check import Dropped
from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._operator.near import FROM_EXTERIOR
from dolfinx_frac._operator.one_sided import ONE_SIDED
from dolfinx_frac._operator.operator import Operator
from dolfinx_frac._operator.rule_check import checked_layout
from dolfinx_frac._operator.size import check_size
from dolfinx_frac._operator.smooth import SmoothPart
from dolfinx_frac._operator.stages import FAR, MASS, NEAR, SINGULAR, TREE
from dolfinx_frac._operator.steps import SYMMETRIC, FarFields
from dolfinx_frac._operator.strength import Strength, nodal_strength
from dolfinx_frac._quadrature.settings import LEAST_SINGLE_TOL
from dolfinx_frac._runtime.exchange import Exchange
from dolfinx_frac._runtime.workers import Workers


class _FarBlocks(NamedTuple):
    """The far blocks of K, with the bases of their columns and of their rows."""

    passes: Passes
    row_passes: Passes
    couplings: TwoWay


class Assembly:
    """The parts of one term's operator. All methods are collective.

    Attributes:
        layout: With rules that have passed their test.
    """

    def __init__(self, workers: Workers, model: Model, passive: np.ndarray, signed: bool) -> None:
        """Integrate all pairs but those of the owned cells in a mask.

        ``signed`` tells whether the term's kernel may be negative.
        """
        self._workers, self._model, self._passive = workers, model, passive
        self._steps = ONE_SIDED if model.one_sided else SYMMETRIC
        self.layout = checked_layout(workers, model, passive, self._steps, signed)
        with workers.stage(TREE):
            self._strength = self._nodal_strength()
            check_size(self.layout)
            space = model.space
            self._dofs = Exchange.by_global_index(space.comm, space.owned, self.layout.slots.dofs)
        # The far field goes first, so that its bases on points are gone before near blocks exist.
        self.compress(model.softness if model.settings.check_compression else 1.0)
        self._near, self._singular = self._integrate_near_field()

    def compress(self, tightening: float) -> None:
        """Build the far field, with the compression_tol divided by this."""
        layout, settings = self.layout, self._model.settings
        settings = settings._replace(compression_tol=settings.compression_tol / tightening)
        layout = layout._replace(model=layout.model._replace(settings=settings))
        if settings.check_precision and settings.compression_tol < LEAST_SINGLE_TOL / 16:
            layout = layout._replace(precision=layout.precision._replace(blocks=np.float64))
        measured = settings.check_compression and not self._model.boundary_only
        self._far: list[_FarBlocks] = []
        with self._workers.stage(FAR):
            fields = self._steps.far(self._workers, layout, measured)
            columns = fields.columns.dof_bases()
            rows = columns if fields.rows is fields.columns else fields.rows.dof_bases()
            self._far = [*map(_FarBlocks, columns, rows, fields.couplings)]
            self._block_table = _list_blocks(layout, fields.columns)
        self._integrate_far_density(layout, fields)

    def operator(self) -> Operator:
        """Return the operator with the present far field."""
        smooth = self._smooth_part(self._near, self._far[0])
        return Operator(
            self._singular,
            () if self._model.boundary_only else (smooth,),
            self._mass(smooth),
            self._passive,
            self._model.must_vanish,
            self._strength,
            dict(self._workers.seconds),
            self._block_table,
        )

    def dropped(self) -> Dropped:
        """Return the present far field, and the same with its reserve."""
        nothing = TwoWay.mirrored(StripStore().joined())
        return Dropped(*(self._smooth_part(nothing, far) for far in self._far))

    def _smooth_part(self, near: TwoWay, far: _FarBlocks) -> SmoothPart:
        blocks = far.passes, near, far.couplings
        slots = len(self.layout.slots.dofs)
        return SmoothPart(*blocks, self._dofs, slots, self._scale(), far.row_passes)

    # An integral form has its own of what follows.

    def _scale(self) -> float:
        return self._model.scale

    def _nodal_strength(self) -> Strength:
        return nodal_strength(self._model)

    def _integrate_far_density(self, layout: Layout, fields: FarFields) -> None:
        with self._workers.stage(MASS):
            passes, _, couplings = self._far[0]
            self._far_density = far_moments(layout, fields.columns, passes, couplings, fields.rows)

    def _integrate_near_field(self) -> tuple[TwoWay, PETSc.Mat]:
        """Return the near blocks of K, and B."""
        workers, layout, space = self._workers, self.layout, self._model.space
        with workers.stage(NEAR):
            near = self._steps.near(workers, layout)
            blocks, self._near_density, touching = near.separated()  # also finds B's pairs
        with workers.stage(SINGULAR):
            entries, moments = self._steps.singular(workers, layout, near, touching)
            near.warn_of_unresolved()
            if self._model.boundary is not None:  # zeros that are never touched take no memory
                self._near_density[FROM_EXTERIOR] += moments
            del near, touching, moments
            # B's rows add up to zero, and each unordered pair was integrated once.
            return blocks, self._steps.matrix(
                space, entries, np.zeros(space.owned), 2 * self._scale()
            )

    def _mass(self, smooth: SmoothPart) -> PETSc.Mat:
        with self._workers.stage(MASS):
            density, sources = self._far_density, 1 if self._model.boundary is None else 2
            del self._far_density
            density[:sources] += self._near_density[:sources]
            density[FROM_EXTERIOR:sources] *= self._steps.flux
            entries = mass_entries(self._workers, self.layout, self._dofs, density)
            del density  # before the sparse matrix needs the room
            return assemble_mass(self._model, smooth, *entries)


def _list_blocks(layout: Layout, far: FarField) -> np.ndarray:
    """List the blocks between cells, which are numbered in tree order, rank after rank."""
    partition, clusters = layout.partition, layout.partition.clusters
    cells = np.count_nonzero(layout.simplices.kind[: layout.own] != FACET)
    first = np.cumsum([0, *layout.model.space.comm.allgather(cells)])
    start = first[partition.owner] + clusters.start
    near = partition.near[clusters.kind[partition.near[:, 1]] != FACET]
    pairs = np.concatenate([near, far.between_cells])
    ranks = np.append(np.full(len(near), -1), far.bases.kept_rank[far.between_cells].min(axis=1))
    boxes = np.stack([start[pairs], clusters.length[pairs]], axis=2).reshape(-1, 4)
    return np.column_stack([boxes, ranks]).astype(np.min_scalar_type(-1 - boxes.max(initial=2**15)))
