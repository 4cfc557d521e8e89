"""Arranges a model's elements for integration: balanced, clustered, and with their halo."""

from typing import Any

import numpy as np

from dolfinx_frac._cells.balance import balancing_route
from dolfinx_frac._cells.elements import AMPLITUDE_ROW, ORDER_ROW, Elements, bounding_boxes, join
from dolfinx_frac._cells.model import Model
from dolfinx_frac._h2.partition import Separation, partition_blocks
from dolfinx_frac._h2.tree import FACET, build_tree
from dolfinx_frac._operator.frames import PRODUCTS, Task
from dolfinx_frac._quadrature.settings import build_rules, caution_factor
from dolfinx_frac._runtime.collective import extent
from dolfinx_frac._runtime.exchange import Exchange, offsets, runs
from dolfinx_frac._runtime.jit import compiled
from dolfinx_frac._simd.power import EXPONENT_RANGE

_FACET_LEAF = (1, 16, 32)  # by dimension; such leaves are about as wide as those of cells
_EPSILON = float(np.finfo(np.float32).eps)


@compiled
def _number_slots(
    vertices: np.ndarray,
    first: np.ndarray,
    count: np.ndarray,
    table: np.ndarray,
    slots: np.ndarray,
    dofs: np.ndarray,
    start: np.ndarray,
) -> None:
    """List each leaf's dofs, and give each vertex its place in that list.

    ``table`` is a hash table of places in ``dofs``; those before the leaf's start count as empty.
    """
    n = 0
    for leaf in range(len(first)):
        start[leaf] = n
        for e in range(first[leaf], first[leaf] + count[leaf]):
            for c in range(4):
                if vertices[e, c] >= 0:
                    h = vertices[e, c] * 2654435761 >> 7 & len(table) - 1
                    while table[h] >= start[leaf] and dofs[table[h]] != vertices[e, c]:
                        h = h + 1 & len(table) - 1
                    if table[h] < start[leaf]:
                        table[h], dofs[n], n = n, vertices[e, c], n + 1
                    slots[e, c] = table[h] - start[leaf]
    start[len(first)] = n


class Layout:
    """The elements that this rank integrates, in tree order: its own, then whole remote leaves.

    Each leaf of cells has a *slot* for each of its dofs. Blocks act on slots, so that a leaf's
    values are contiguous.

    Attributes:
        elements: With ``own`` own ones first.
        first: By cluster, for leaves that are here: the first element.
        slot_start, slot_count: By cluster: where its slots are.
        slots: (elements, 4) each vertex's slot, counted within its leaf.
        slot_dofs: The global dof of each slot.
        dtype: Precision of the near blocks and the far field.
        pair_dtype: Precision of the pairs that are integrated one by one.
    """

    def __init__(self, model: Model, gradient_terms: int = 0) -> None:
        """Take the elements out of the model, so that only one copy is kept. Collective."""
        comm, dim, settings = model.space.comm, model.space.dim, model.settings
        self.comm, self.model = comm, model
        elements = model.elements
        del model.elements
        self._route = balancing_route(comm, elements)
        if self._route:
            elements = Elements(*map(self._route.send, elements))
        leaf_sizes = settings.leaf_size, settings.leaf_size, _FACET_LEAF[dim - 1]
        boxes = bounding_boxes(elements.corners)
        tree, self._order = build_tree(boxes, elements.diameter, elements.kind, leaf_sizes)
        elements = Elements(*(column.take(self._order, axis=0) for column in elements))
        self.own = len(self._order)

        grade, horizon = int(extent(comm, elements.grade)[1]), model.gamma.horizon
        self.stretch = extent(
            comm, (elements.diameter**dim / elements.measure)[elements.kind != FACET]
        )[1]
        caution = caution_factor(model.contrast, self.stretch ** (1 / max(dim - 1, 1)))
        variant = grade, caution, horizon < np.inf, gradient_terms > 0
        rules = build_rules(dim, settings.quadrature_tol, *variant)
        self.task = Task(model.gamma, rules, gradient_terms, 2 * gradient_terms or PRODUCTS)
        separation = Separation(
            settings.admissibility, rules.ratio[0, dim, rules.far_degree], horizon
        )
        self.partition = partition_blocks(comm, tree, separation)
        self.own_leaves = np.flatnonzero(tree.child < 0)
        self.own_leaves = self.own_leaves[np.argsort(tree.start[self.own_leaves])]
        self._choose_precision(elements)
        self._number(self._fetch_halo(elements))

    def _fetch_halo(self, elements: Elements) -> np.ndarray:
        """Append the remote leaves of near blocks to the elements, and return those leaves."""
        partition, clusters = self.partition, self.partition.clusters
        remote = np.unique(partition.near[partition.near >= partition.own])
        count = clusters.length[remote]
        owner, index = (
            np.repeat(partition.owner[remote], count),
            runs(clusters.start[remote], count),
        )
        self._halo = Exchange(self.comm, owner, index)
        self.elements = join(elements, Elements(*map(self._halo.pull, elements)))
        self.first = clusters.start.copy()
        self.first[remote] = self.own + offsets(count)[:-1]
        return remote

    def _number(self, remote: np.ndarray) -> None:
        clusters, vertices = self.partition.clusters, self.elements.vertices
        leaves = np.concatenate([self.own_leaves, remote])
        leaves = leaves[clusters.kind[leaves] != FACET]
        count = clusters.length[leaves]
        self.slots = np.zeros(vertices.shape, np.int32)
        dofs, start = np.empty(vertices.size, np.int64), np.empty(len(leaves) + 1, np.int64)
        table = np.full(8 << int(count.max(initial=1)).bit_length(), -1)
        _number_slots(vertices, self.first[leaves], count, table, self.slots, dofs, start)
        self.slot_dofs = dofs[: start[-1]].copy()
        self.slot_start, self.slot_count = np.zeros((2, len(clusters.length)), np.int64)
        self.slot_start[leaves], self.slot_count[leaves] = start[:-1], np.diff(start)
        self.leaf_slot = np.zeros(len(vertices), np.int32)  # by element: its leaf's slot_start
        self.leaf_slot[runs(self.first[leaves], count)] = np.repeat(start[:-1], count)

    def _choose_precision(self, elements: Elements) -> None:
        """Use float32 where neither its rounding nor its range can matter."""
        comm, dim, tol = self.comm, self.model.space.dim, self.model.settings.tol
        clusters, leaves = self.partition.clusters, self.own_leaves
        smallest = np.minimum.reduceat(elements.diameter, clusters.start[leaves])
        width = np.linalg.norm(clusters.box[leaves, 1] - clusters.box[leaves, 0], axis=1)
        finest = min(extent(comm, smallest)[0], self.model.gamma.horizon)
        self.orders = extent(comm, elements.polynomials[:, ORDER_ROW, 0])
        faintest = extent(comm, elements.polynomials[:, AMPLITUDE_ROW, 0])[0]
        exponents = (2 * dim + 0.5) * -np.log2(finest) - 2 * faintest + np.log2(self.stretch) * 2
        single = (
            self.model.settings.single_precision
            and not self.task.gradient_terms
            and exponents < EXPONENT_RANGE[32]
            and (dim + 2) * -np.log2(finest / self.stretch) < EXPONENT_RANGE[32] - 10
            and extent(comm, width / smallest)[1] * 4 * _EPSILON < tol
        )
        thin = (self.stretch / max(dim - 1, 1)) ** 2 * 8 * _EPSILON > tol
        self.dtype: Any = np.float32 if single else np.float64
        self.pair_dtype: Any = (
            np.float64 if thin or 4 * _EPSILON > tol * self.model.margin else self.dtype
        )

    def to_model_order(self, rows: np.ndarray) -> np.ndarray:
        """Sum rows, one per element here, on the rank and in the order they came from."""
        own = rows[: self.own].copy()
        self._halo.push(rows[self.own :], own)
        own[self._order] = own.copy()
        return self._route.reply(own) if self._route else own
