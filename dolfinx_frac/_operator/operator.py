"""Assembles A = B + K + M for one model."""

import functools
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._cells.model import Model
from dolfinx_frac._h2.tree import FACET
from dolfinx_frac._operator.density import assemble_mass, far_moments, mass_entries
from dolfinx_frac._operator.far import FarField
from dolfinx_frac._operator.layout import Layout, lay_out
from dolfinx_frac._operator.near import FROM_EXTERIOR
from dolfinx_frac._operator.one_sided import ONE_SIDED
from dolfinx_frac._operator.size import check_size
from dolfinx_frac._operator.smooth import Aside, SmoothPart
from dolfinx_frac._operator.sparse_rows import times_columns
from dolfinx_frac._operator.steps import SYMMETRIC
from dolfinx_frac._operator.strength import Strength, nodal_strength
from dolfinx_frac._runtime.exchange import Exchange
from dolfinx_frac._runtime.workers import Workers

NEAR, SINGULAR, FAR, MASS = "K, near blocks", "B, touching cells", "K, far blocks", "M, density"
_SPARSE_COST = 4.0  # of an entry of B or M in a product, over one of K


@dataclass(eq=False)
class Operator:
    """The matrix of a nonlocal term on all dofs, with no constraint applied.

    A row belongs to a function v and a column to a function u. Pairs of ``passive`` cells are left
    out, so the rows of those cells' dofs are incomplete, in the transpose too.
    """

    singular: PETSc.Mat  # B
    smooth: tuple[SmoothPart, ...]  # K is their sum
    mass: PETSc.Mat  # M
    passive: np.ndarray  # mask of the owned cells
    must_vanish: np.ndarray  # as in Model
    strength: Strength
    seconds: dict[str, float]  # by stage
    block_table: np.ndarray  # (blocks, 5) first cell and count of rows and columns, and rank or -1
    identity: object = field(default_factory=object)  # to compare with, without keeping it alive
    original: "Operator | None" = None  # the one that this was made the transpose of

    def __post_init__(self) -> None:
        self._transpose: Callable[[], Operator | None] = lambda: None  # weak, to leave no cycle

    @functools.cached_property
    def symmetric(self) -> bool:
        """Whether it was built as its own transpose."""
        sparse = _is_symmetric(self.singular) and _is_symmetric(self.mass)
        return sparse and all(part.symmetric for part in self.smooth)

    @property
    def transposed(self) -> "Operator":
        """The transpose: one object for as long as it is held. Collective on its first use."""
        if self.symmetric:
            return self
        result = self.original or self._transpose()
        if result is None:
            singular, smooth, mass = self._transposed_parts
            result = replace(self, singular=singular, smooth=smooth, mass=mass, original=self)
            self._transpose = weakref.ref(result)
        return result

    @functools.cached_property
    def _transposed_parts(self) -> tuple[PETSc.Mat, tuple[SmoothPart, ...], PETSc.Mat]:
        singular, mass = (
            part if _is_symmetric(part) else part.transpose(PETSc.Mat())
            for part in (self.singular, self.mass)
        )
        return singular, tuple(part.transposed() for part in self.smooth), mass

    def times(self, x: np.ndarray, smooth_only: bool = False) -> np.ndarray:
        """Return A x, or K x, given the owned rows of a matrix of PETSc's scalars. Collective.

        K is stored real, and takes the two parts of a complex column as two columns.
        """
        x, y = np.ascontiguousarray(x, PETSc.ScalarType), np.zeros(x.shape, PETSc.ScalarType)

        def sparse() -> None:
            y[:] += times_columns([self.singular, self.mass], x)

        aside = Aside() if smooth_only else Aside(sparse, self._sparse_cost)
        for part in self.smooth:
            part.add_product(x.view(float), y.view(float), 1.0, aside)
            aside = Aside()
        return y

    @functools.cached_property
    def _sparse_cost(self) -> float:
        parts, local = (self.singular, self.mass), PETSc.Mat.InfoType.LOCAL
        return _SPARSE_COST * sum(part.getInfo(local)["nz_used"] for part in parts)


def _is_symmetric(matrix: PETSc.Mat) -> bool:
    return all(matrix.isSymmetricKnown())


def add_operators(first: Operator, second: Operator) -> Operator:
    """Return the sum of two on one space. The first has the short range's strength. Collective."""

    def added(a: PETSc.Mat, b: PETSc.Mat) -> PETSc.Mat:
        total = a.copy()
        total.axpy(1.0, b, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        total.setOption(PETSc.Mat.Option.SYMMETRIC, _is_symmetric(a) and _is_symmetric(b))
        return total

    return Operator(
        added(first.singular, second.singular),
        first.smooth + second.smooth,
        added(first.mass, second.mass),
        first.passive | second.passive,
        first.must_vanish | second.must_vanish,
        first.strength._replace(horizon=max(first.strength.horizon, second.strength.horizon)),
        first.seconds | second.seconds,  # the times of one `Workers` add up as they run
        np.concatenate([first.block_table, second.block_table]),
    )


def build_operator(workers: Workers, model: Model, passive: np.ndarray) -> Operator:
    """Assemble the three parts. Collective."""
    space, steps = model.space, ONE_SIDED if model.one_sided else SYMMETRIC
    with workers.stage("cluster tree"):
        strength = nodal_strength(model)
        layout = lay_out(model, passive)
        check_size(layout)
        dofs = Exchange.by_global_index(space.comm, space.owned, layout.slots.dofs)

    # The far field goes first, so that its bases on points are gone before the near blocks exist.
    with workers.stage(FAR):
        far, rows, couplings = steps.far(workers, layout)
        passes = far.bases.passes.from_below(far.dof_bases())
        row_passes = passes if rows is far else far.bases.passes.from_below(rows.dof_bases())
        block_table = list_blocks(layout, far)

    with workers.stage(MASS):
        density = far_moments(layout, far, passes, couplings, rows)
        del far, rows

    with workers.stage(NEAR):
        near = steps.near(workers, layout)
        blocks, moments, touching = near.separated()  # also finds B's pairs
        sources = 1 if model.boundary is None else 2  # zeros that are never touched take no memory
        density[:sources] += moments[:sources]
        del moments
        slots = len(layout.slots.dofs)
        smooth = SmoothPart(passes, blocks, couplings, dofs, slots, model.scale, row_passes)

    with workers.stage(SINGULAR):
        entries, moments = steps.singular(workers, layout, near, touching)
        density[FROM_EXTERIOR:sources] += moments
        density[FROM_EXTERIOR:sources] *= steps.flux
        del near, touching, moments

    with workers.stage(MASS):
        own_entries = mass_entries(workers, layout, dofs, density)
        del layout, density  # before the sparse matrices need the room

    with workers.stage(SINGULAR):
        # B's rows add up to zero, and each unordered pair was integrated once.
        singular = steps.matrix(space, entries, np.zeros(space.owned), 2 * model.scale)

    with workers.stage(MASS):
        mass = assemble_mass(model, smooth, *own_entries)
    seconds = dict(workers.seconds)
    return Operator(
        singular, (smooth,), mass, passive, model.must_vanish, strength, seconds, block_table
    )


def list_blocks(layout: Layout, far: FarField) -> np.ndarray:
    """List the blocks between cells, which are numbered in tree order, rank after rank."""
    partition, clusters = layout.partition, layout.partition.clusters
    cells = np.count_nonzero(layout.simplices.kind[: layout.own] != FACET)
    start = (
        np.cumsum([0, *layout.model.space.comm.allgather(cells)])[partition.owner] + clusters.start
    )
    near = partition.near[clusters.kind[partition.near[:, 1]] != FACET]
    pairs = np.concatenate([near, far.between_cells])
    ranks = np.append(np.full(len(near), -1), far.bases.rank[far.between_cells].min(axis=1))
    boxes = np.stack([start[pairs], clusters.length[pairs]], axis=2).reshape(-1, 4)
    return np.column_stack([boxes, ranks]).astype(np.min_scalar_type(-1 - boxes.max(initial=2**15)))
