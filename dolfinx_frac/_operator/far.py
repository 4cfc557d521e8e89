"""The far field of a layout: its quadrature points, their bases, and passes over them."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_frac._cells.simplices import AMPLITUDE_ROW, ORDER_ROW
from dolfinx_frac._h2.bases import LeafBasis, Leniency, NestedBases, Passes
from dolfinx_frac._h2.blocks import PADDING, Blocks
from dolfinx_frac._h2.product import BOTH, add_product
from dolfinx_frac._h2.skeleton import Compression
from dolfinx_frac._h2.strips import Strips, pack_bases
from dolfinx_frac._h2.tree import ACTIVE, FACET
from dolfinx_frac._h2.two_way import TwoWay
from dolfinx_frac._kernels.kernel import Kernel
from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._quadrature.settings import compression_goal, compression_leniency
from dolfinx_frac._quadrature.simplex import exact_degree, monomials, simplex_rule
from dolfinx_frac._runtime.collective import extent
from dolfinx_frac._runtime.exchange import offsets, runs
from dolfinx_frac._runtime.workers import Workers, chunks

_POINTS_PER_BATCH = 32_000
# See `Compression.reserve`. The importances of one cluster's modes lie up to thirty times apart.
# A shallow reserve thus has modes of only some clusters, which is enough if a function spans many.
# The step on a speck, or on a patch of strong cells, hinges on a single cluster.
_RESERVE, _DEEP_RESERVE = 0.25, 0.03


class Points(NamedTuple):
    """The quadrature points of a batch of leaves, with shapes that start (simplices, points)."""

    rows: np.ndarray  # of Simplices
    barycentric: np.ndarray  # (points, 4)
    basis: np.ndarray  # (points, dofs of a cell)
    x: np.ndarray  # (simplices, points, 4) coordinates and order
    weight: np.ndarray  # quadrature weight times amplitude

    @property
    def order(self) -> np.ndarray:
        """s at each point."""
        return self.x[:, :, 3]


class View(NamedTuple):
    """What a far field takes for γ: a kernel, between points that have some weights."""

    kernel: Kernel
    powers: tuple[float, float] = (0.0, 1.0)  # a weight's log2, by the order and log2 amplitude
    outside: bool = True  # whether the order and the amplitude of the facets count
    spanning: Kernel | None = None  # what the bases are built from, if they must serve more
    refine: Callable[[Compression], Compression] = lambda goal: goal


class FarField:
    """Nested bases on a layout's quadrature points.

    Attributes:
        view: What it takes for γ.
        leniency: By cluster, the factors on the goal's errors.
        goal: What the bases were built for.
        between_cells, to_exterior: The far blocks of either sort, as pairs of clusters.
    """

    def __init__(
        self, workers: Workers, layout: Layout, view: View, measured: bool = False
    ) -> None:
        """Compress the clusters. Collective.

        If the caller will have the error ``measured`` against the energy, the bases count on the
        energy of the near field, and hold a reserve of modes for that measurement.
        """
        self._workers, self._layout, self._space = workers, layout, layout.model.space
        self.view = view
        partition, leaves, criteria = layout.partition, layout.leaves, layout.rules.criteria
        self._clusters = clusters = partition.clusters
        self._degree = np.zeros(partition.own, np.int64)
        self._degree[leaves] = np.maximum.reduceat(
            layout.simplices.grade[: layout.own] + criteria.separated_excess, clusters.start[leaves]
        ).clip(criteria.far_degree, criteria.split_degree)
        sort = clusters.kind[leaves] * 100 + self._degree[leaves]
        batches = []
        for rows in (leaves[sort == key] for key in np.unique(sort)):
            cost = clusters.length[rows] * len(self._rule(rows)[1])
            batches += [rows[part] for part in chunks(cost, _POINTS_PER_BATCH)]

        def leaf_points(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            points = self.points(rows)
            counts = clusters.length[rows] * len(points.barycentric)
            return points.x.reshape(-1, 4), points.weight.ravel(), counts

        model, counted = layout.model, view.outside | (layout.simplices.kind != FACET)
        orders = extent(self._space.comm, layout.simplices.polynomials[counted, ORDER_ROW, 0])
        accuracy = compression_goal(self._space.dim, model.settings, orders)
        goal = Compression(*accuracy, *orders, model.chart.span)
        reserve = _RESERVE if model.gaps.bodies == 1 and model.contrast < 3 else _DEEP_RESERVE
        self.goal = view.refine(goal._replace(reserve=reserve if measured else 1.0))
        octaves = np.log2(clusters.length / model.settings.leaf_size) / self._space.dim
        self.leniency = Leniency(*compression_leniency(orders[0] * measured, octaves))
        arguments = partition, batches, leaf_points, layout.precision.blocks, self.leniency
        self.bases = NestedBases(workers, view.spanning or view.kernel, self.goal, *arguments)
        self.bases = self.bases.serving(view.kernel, 1.0)
        outside = clusters.kind[partition.far[:, 1]] == FACET
        self.between_cells, self.to_exterior = partition.far[~outside], partition.far[outside]

    def seen_as(self, view: View, share: float) -> "FarField":
        """Return the field with other weights, and the bases of `NestedBases.serving`."""
        result = copy.copy(self)
        result.view, result.bases = view, self.bases.serving(view.kernel, share)
        return result

    def _kind(self, rows: np.ndarray) -> int:
        return self._clusters.kind[rows[0]]

    def _rule(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        dim = self._space.dim - (self._kind(rows) == FACET)
        return simplex_rule(int(dim), exact_degree(dim, int(self._degree[rows[0]])))

    def points(self, leaves: np.ndarray) -> Points:
        """Return the points of a batch of leaves."""
        simplices, (barycentric, weights) = self._layout.simplices, self._rule(leaves)
        rows = runs(self._clusters.start[leaves], self._clusters.length[leaves])
        terms = int(simplices.terms[rows].max())
        table = monomials(self._space.dim, terms, barycentric)
        x = simplices.corners[rows].reshape(-1, 12) @ np.kron(barycentric.T, np.eye(3, 4))
        x = x.reshape(len(rows), len(weights), 4)
        order, level = (simplices.polynomials[rows, k, :terms] for k in (ORDER_ROW, AMPLITUDE_ROW))
        x[:, :, 3], (by_order, by_amplitude) = order @ table, self.view.powers
        amplitude = np.exp2((by_order * order + by_amplitude * level) @ table)
        weight = amplitude * simplices.measure[rows, None] * weights
        return Points(rows, barycentric, self._space.element.values(barycentric), x, weight)

    def dof_bases(self) -> tuple[Passes, Passes]:
        """Return passes that start at the slots, which follow the coefficients in a vector.

        The first have the kept modes, and the second all. Collective.
        """
        layout, bases = self._layout, self.bases
        kept: list[Strips] = []
        whole: list[Strips] = []

        def project(leaf: LeafBasis) -> list[Strips]:
            rows, points = leaf.rows, self.points(leaf.rows)
            start, width = layout.slots.start[rows], layout.slots.length[rows]
            where = bases.offset[rows], bases.rank[rows], bases.passes.size + start, width
            out = Blocks.zeros(np.column_stack(where), layout.precision.blocks)
            slots = layout.slots.of_cells[points.rows]
            leaf.modes.project(points.x, points.weight, points.basis, slots, out)
            if not bases.has_reserve:
                return [pack_bases(out)]
            start = bases.kept_passes.size + start
            where = bases.kept_offset[rows], bases.kept_rank[rows], start, width
            cut = out.cut_down(np.column_stack(where), np.ones(width.sum(), bool))
            return [pack_bases(cut), pack_bases(out)]

        def collect(result: list[Strips]) -> None:
            for parts, strips in zip((kept, whole), result, strict=False):
                parts.append(strips)

        cells = [leaf for leaf in bases.leaves if self._kind(leaf.rows) != FACET]
        self._workers.run(project, cells, collect)
        passes = bases.kept_passes.from_below(kept)
        return passes, bases.passes.from_below(whole) if bases.has_reserve else passes

    def gathered(
        self, facets: bool, count: int, density: Callable[[Points], np.ndarray]
    ) -> np.ndarray:
        """Return leaf coefficients for ``count`` densities at the points. Collective."""
        bases = self.bases
        result = np.zeros((count, bases.passes.size + PADDING))

        def restrict(leaf: LeafBasis) -> None:
            points = self.points(leaf.rows)
            charges = (density(points) * points.weight).reshape(count, -1)
            result[:, bases.coefficients(leaf.rows)] = leaf.modes.restrict(points.x, charges)

        sources = [leaf for leaf in bases.leaves if (self._kind(leaf.rows) == FACET) == facets]
        self._workers.run(restrict, sources)
        return result

    def sweep(self, charges: np.ndarray, couplings: Strips) -> np.ndarray:
        """Return the leaves' coefficients of the potentials of these charges. Collective."""
        potentials = np.zeros_like(charges)
        for x, y in zip(charges.copy(), potentials, strict=True):
            self.bases.passes.up(x)
            add_product(couplings, x, y, BOTH)
            self.bases.passes.down(y)
        return potentials

    def sweep_constant(self, from_slots: Passes, couplings: TwoWay) -> np.ndarray:
        """Do as `sweep` for the constant 1, with the kept modes alone. Collective.

        ``from_slots`` are the first of the `dof_bases`.
        """
        size = self.bases.kept_passes.size
        x, y = np.zeros(size + len(self._layout.slots.dofs) + PADDING), np.zeros(size + PADDING)
        x[size:] = 1.0
        from_slots.up(x)
        couplings.add_product(x, y)
        self.bases.kept_passes.down(y)
        potentials = np.zeros((1, self.bases.passes.size + PADDING))
        potentials[0, self.bases.kept_coefficients()] = y[:size]
        return potentials

    def sweep_from_facets(self, charges: np.ndarray) -> np.ndarray:
        """Do as `sweep` does with the couplings of `to_exterior`, without them. Collective."""
        return self.sweep_once(charges, self.to_exterior)

    def sweep_once(self, charges: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """Do so from the second clusters of some far blocks to the first. Collective."""
        charges = charges.copy()
        for x in charges:
            self.bases.passes.up(x)
        return self._induced(charges, pairs)

    def sweep_both_ways(self, charges: np.ndarray) -> np.ndarray:
        """Do as `sweep` with all far blocks and no couplings, for few charges. Collective."""
        passes, pairs = self.bases.passes, self._layout.partition.far
        charges = charges.copy()
        for x in charges:
            passes.up(x)
        nonzero = offsets(charges[:, : passes.size].any(axis=0))
        charged = nonzero[self.bases.offset + self.bases.rank] > nonzero[self.bases.offset]
        pairs = np.concatenate([pairs[charged[pairs[:, 1]]], pairs[charged[pairs[:, 0]], ::-1]])
        return self._induced(charges, pairs[np.argsort(pairs[:, 0], kind="stable")])

    def _induced(self, charges: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        passes, potentials = self.bases.passes, np.zeros_like(charges)
        potentials[:, : passes.size] = self.bases.potentials(pairs, charges)
        for y in potentials:
            passes.down(y)
        return potentials

    def evaluate(self, potentials: np.ndarray, use: Callable[[Points, np.ndarray], None]) -> None:
        """Call ``use`` with the active cells' points and the potentials there. Collective."""

        def extend(leaf: LeafBasis) -> None:
            points, at = self.points(leaf.rows), self.bases.coefficients(leaf.rows)
            use(
                points,
                leaf.modes.extend(points.x, potentials[:, at]).reshape(-1, *points.weight.shape),
            )

        self._workers.run(extend, [b for b in self.bases.leaves if self._kind(b.rows) == ACTIVE])
