"""The far field of a layout: its quadrature points, their bases, and passes over them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_frac._cells.elements import AMPLITUDE_ROW, ORDER_ROW
from dolfinx_frac._h2.bases import LeafBasis, NestedBases
from dolfinx_frac._h2.blocks import PADDING, BlockList, Blocks
from dolfinx_frac._h2.skeleton import Compression
from dolfinx_frac._h2.tree import ACTIVE, FACET
from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._quadrature.settings import compression_goal
from dolfinx_frac._quadrature.simplex import exact_degree, monomials, simplex_rule
from dolfinx_frac._runtime.collective import extent
from dolfinx_frac._runtime.exchange import runs
from dolfinx_frac._runtime.jit import compiled
from dolfinx_frac._runtime.workers import Workers, chunks

_POINTS_PER_BATCH = 32_000
_MIDDLE_RANGE = np.array([4.0, 1.0])  # from (s, amplitude) to log2 of sqrt(κ) r^-s at r = 1/16
_ORDER_MARGIN = 0.25  # a gradient needs the kernel's slope in s, so its proxies span more orders


class Points(NamedTuple):
    """The quadrature points of a batch of leaves, with shapes that start (elements, points)."""

    rows: np.ndarray  # the elements
    barycentric: np.ndarray  # (points, 4)
    x: np.ndarray  # (elements, points, 4) coordinates and order
    weight: np.ndarray  # quadrature weight times amplitude


@compiled
def _project(
    basis: Blocks, weight: np.ndarray, barycentric: np.ndarray, slots: np.ndarray, out: Blocks
) -> None:
    """Turn weights on each leaf's points into weights on its dofs."""
    source = target = first = 0
    size = len(barycentric)
    for leaf in range(len(out.layout)):
        count = basis.layout[leaf, 3] // size
        for _ in range(out.layout[leaf, 1]):
            for e in range(first, first + count):
                a = b = c = d = 0.0
                for q in range(size):
                    value = basis.data[np.uint64(source + q)] * weight[e, q]
                    a, b = a + value * barycentric[q, 0], b + value * barycentric[q, 1]
                    c, d = c + value * barycentric[q, 2], d + value * barycentric[q, 3]
                for vertex, share in enumerate((a, b, c, d)):
                    out.data[np.uint64(target + slots[e, vertex])] += share
                source += size
            target += out.layout[leaf, 3]
        first += count


class FarField:
    """Nested bases on a layout's quadrature points.

    Attributes:
        between_cells, to_exterior: The far blocks of either sort, as pairs of clusters.
    """

    def __init__(self, workers: Workers, layout: Layout) -> None:
        """Compress the clusters. Collective."""
        self._workers, self._layout = workers, layout
        partition, leaves, task = layout.partition, layout.own_leaves, layout.task
        self._clusters = clusters = partition.clusters
        self._degree = np.zeros(partition.own, np.int64)
        self._degree[leaves] = np.maximum.reduceat(
            layout.elements.grade[: layout.own] + 1, clusters.start[leaves]
        ).clip(task.rules.far_degree, task.rules.split_degree)
        sort = clusters.kind[leaves] * 100 + self._degree[leaves]
        batches = []
        for rows in (leaves[sort == key] for key in np.unique(sort)):
            cost = clusters.length[rows] * len(self._rule(rows)[1])
            batches += [rows[part] for part in chunks(cost, _POINTS_PER_BATCH)]

        def leaf_points(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            x = self.points(rows).x
            return x.reshape(-1, 4), clusters.length[rows] * x.shape[1]

        low, high = extent(layout.comm, layout.elements.polynomials[:, :, 0] @ _MIDDLE_RANGE)
        contrast = 2 ** min(high - low, 100)
        margin = _ORDER_MARGIN * (task.gradient_terms > 0)
        orders = layout.orders[0] - margin, layout.orders[1] + margin
        accuracy = compression_goal(task.gamma.dim, layout.model.settings, layout.orders, contrast)
        goal = Compression(*accuracy, *orders)
        arguments = partition, batches, leaf_points, layout.dtype
        self.bases = NestedBases(workers, task.gamma, goal, *arguments)
        outside = clusters.kind[partition.far[:, 1]] == FACET
        self.between_cells, self.to_exterior = partition.far[~outside], partition.far[outside]

    def _kind(self, rows: np.ndarray) -> int:
        return self._clusters.kind[rows[0]]

    def _rule(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        dim = self._layout.task.gamma.dim - (self._kind(rows) == FACET)
        return simplex_rule(int(dim), exact_degree(dim, int(self._degree[rows[0]])))

    def points(self, leaves: np.ndarray) -> Points:
        """Return the points of a batch of leaves."""
        elements, (barycentric, weights) = self._layout.elements, self._rule(leaves)
        rows = runs(self._clusters.start[leaves], self._clusters.length[leaves])
        terms = int(elements.terms[rows].max())
        table = monomials(self._layout.task.gamma.dim, terms, barycentric)
        x = elements.corners[rows].reshape(-1, 12) @ np.kron(barycentric.T, np.eye(3, 4))
        x = x.reshape(len(rows), len(weights), 4)
        x[:, :, 3] = elements.polynomials[rows, ORDER_ROW, :terms] @ table
        amplitude = np.exp2(elements.polynomials[rows, AMPLITUDE_ROW, :terms] @ table)
        return Points(rows, barycentric, x, amplitude * elements.measure[rows, None] * weights)

    def dof_bases(self) -> list[Blocks]:
        """Return the leaf bases on slots, which follow the coefficients in a vector. Collective."""
        layout, bases = self._layout, self.bases
        parts: list[Blocks] = []

        def project(leaf: LeafBasis) -> Blocks:
            rows, points = leaf.rows, self.points(leaf.rows)
            columns = bases.passes.size + layout.slot_start[rows], layout.slot_count[rows]
            where = np.column_stack([bases.offset[rows], bases.rank[rows], *columns])
            out = Blocks.zeros(where, layout.dtype)
            _project(leaf.blocks, points.weight, points.barycentric, layout.slots[points.rows], out)
            return out

        cells = [leaf for leaf in bases.leaves if self._kind(leaf.rows) != FACET]
        self._workers.run(project, cells, parts.append)
        return parts

    def gathered(
        self, facets: bool, count: int, density: Callable[[Points], np.ndarray]
    ) -> np.ndarray:
        """Return leaf coefficients for ``count`` densities at the points. Collective."""
        bases = self.bases
        result = np.zeros((count, bases.passes.size + PADDING))

        def restrict(leaf: LeafBasis) -> None:
            points = self.points(leaf.rows)
            for row, charges in zip(result, density(points) * points.weight, strict=True):
                row[bases.coefficients(leaf.rows)] = leaf.restrict(charges.ravel())

        sources = [leaf for leaf in bases.leaves if (self._kind(leaf.rows) == FACET) == facets]
        self._workers.run(restrict, sources)
        return result

    def boundary_charges(self) -> np.ndarray:
        """Return leaf coefficients for the four densities that `outward_flux` combines."""

        def density(points: Points) -> np.ndarray:
            normal = self._layout.elements.normal[points.rows].T[:, :, None]
            height = (self._from_centre(points) * normal).sum(axis=0)
            return np.stack([height, *np.broadcast_to(normal, (3, *height.shape))])

        return self.gathered(True, 4, density)

    def _from_centre(self, points: Points) -> np.ndarray:
        return (points.x[:, :, :3] - self._layout.model.box.mean(axis=0)).transpose(2, 0, 1)

    def outward_flux(self, points: Points, potentials: np.ndarray) -> np.ndarray:
        """Return the potential of (y - x)·n, from those of the boundary charges."""
        return potentials[0] - (self._from_centre(points) * potentials[1:]).sum(axis=0)

    def sweep(self, charges: np.ndarray, couplings: BlockList) -> np.ndarray:
        """Return the leaves' coefficients of the potentials of these charges. Collective."""
        potentials = np.zeros_like(charges)
        for x, y in zip(charges.copy(), potentials, strict=True):
            self.bases.passes.run(x, y, couplings)
        return potentials

    def evaluate(self, potentials: np.ndarray, use: Callable[[Points, np.ndarray], None]) -> None:
        """Call ``use`` with the active cells' points and the potentials there. Collective."""

        def extend(leaf: LeafBasis) -> None:
            points, at = self.points(leaf.rows), self.bases.coefficients(leaf.rows)
            values = np.array([leaf.extend(row[at]) for row in potentials])
            use(points, values.reshape(-1, *points.weight.shape))

        self._workers.run(extend, [b for b in self.bases.leaves if self._kind(b.rows) == ACTIVE])
