"""Runs the integrals of the near field in chunks, on the worker threads."""

import math
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_frac._h2.blocks import Blocks
from dolfinx_frac._h2.panels import PanelStore
from dolfinx_frac._h2.tree import FACET
from dolfinx_frac._h2.two_way import TwoWay
from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._pairs.curvature import mend_moments
from dolfinx_frac._pairs.duffy import Batch, Jointly
from dolfinx_frac._pairs.fade import range_of
from dolfinx_frac._pairs.integrand import Integrand, Task, Weighting, Workspace
from dolfinx_frac._pairs.methods import most_points, quadratures_of, slicer_of
from dolfinx_frac._pairs.pairwise import PairIntegrals, integrate_pieces
from dolfinx_frac._pairs.pieces import sort_keys
from dolfinx_frac._pairs.refinement import Refinement, refine_pairs
from dolfinx_frac._pairs.selection import BLOCK, select_rules
from dolfinx_frac._pairs.separated import BlockIntegrals, Groups, add_pairs, integrate_blocks
from dolfinx_frac._pairs.touching import Pairs, find_contacts
from dolfinx_frac._quadrature.settings import TOP_FIT_DEGREE
from dolfinx_frac._quadrature.simplex import monomial_steps
from dolfinx_frac._runtime.collective import anywhere, warn
from dolfinx_frac._runtime.exchange import add_rows, runs
from dolfinx_frac._runtime.workers import Workers, chunks

# Moments are an array (2, simplices, moment_count), whose first index tells their source.
FROM_CELLS, FROM_EXTERIOR = 0, 1
# For P1; larger elements get smaller chunks.
_SEPARATED_PAIRS_PER_CHUNK = 600_000
_TOUCHING_PAIRS_PER_CHUNK = 8_000


class Separated(NamedTuple):
    """The integrals over the pairs of the near blocks that don't touch."""

    blocks: TwoWay  # their cross terms, on slots
    moments: np.ndarray
    touching: np.ndarray  # (n, 2) B's pairs: those that touch, and close ones if `exact_close`


class _Moments(NamedTuple):
    """Moments of some simplices, which may repeat."""

    rows: np.ndarray  # of the array of all, with its first two axes merged
    values: np.ndarray


class _ThreadArrays(NamedTuple):
    groups: Groups
    block_work: Workspace
    refinement: Refinement
    batch: Batch
    pair_work: Workspace


class NearField:
    """The integrals of one integrand over the near blocks of a layout."""

    def __init__(
        self,
        workers: Workers,
        layout: Layout,
        integrand: Integrand,
        weighting: Weighting | None = None,
    ) -> None:
        gamma, rules, dim = layout.model.gamma, layout.rules, layout.model.space.dim
        steps = monomial_steps(dim, TOP_FIT_DEGREE)
        radial = gamma.profile is not None
        self._task = Task(
            dim, gamma.kernel, integrand, rules.simplex, steps, weighting or Jointly(), radial
        )
        self._range = range_of(gamma, rules.cut)
        self._slicer, self._quadratures = slicer_of(rules), quadratures_of(rules, gamma.reach)
        self._workers, self._layout, self._local = workers, layout, threading.local()
        self._bulkiness = max(layout.model.space.element.size / 4, 1) ** 2
        self._unresolved: list[np.ndarray] = []

    def separated(self) -> Separated:
        """Integrate the pairs that don't touch, and find those that do. Collective."""
        count, near = self._layout.partition.clusters.length, self._layout.partition.near
        stores = [
            PanelStore(self._layout.slots.dofs) for _ in range(self._task.weighting.directions)
        ]
        moments, touching = self._no_moments(), [np.zeros((0, 2), np.int32)]

        def collect(result: tuple[Blocks, np.ndarray, list[_Moments]]) -> None:
            for store, blocks in zip(stores, result[0].by_rows(len(stores)), strict=True):
                store.add(blocks)
            touching.append(result[1])
            for part in result[2]:
                add_rows(moments.reshape(-1, moments.shape[2]), *part)

        cost = np.maximum(count[near].prod(axis=1) * self._bulkiness, 48**2)
        parts = chunks(cost, _SEPARATED_PAIRS_PER_CHUNK)
        self._workers.run(self._integrate_blocks, [near[part] for part in parts], collect)
        strips = [store.joined() for store in stores]
        return Separated(TwoWay(strips[0], strips[-1]), moments, np.concatenate(touching))

    def touching[T](
        self, pairs: np.ndarray, use: Callable[[np.ndarray, np.ndarray], T]
    ) -> tuple[list[T], np.ndarray]:
        """Integrate the touching pairs. Collective.

        Returns:
            What ``use`` makes of each chunk of pairs of cells and their cross terms; the moments.
        """
        simplices, moments, used = self._layout.simplices, self._no_moments(), []

        def work(rows: np.ndarray) -> tuple[T, _Moments]:
            cross, part = self._integrate_pairs(find_contacts(simplices, rows))
            cells = simplices.kind[rows[:, 1]] != FACET
            return use(rows[cells], cross[cells]), part

        def collect(result: tuple[T, _Moments]) -> None:
            used.append(result[0])
            add_rows(moments.reshape(-1, moments.shape[2]), *result[1])

        step = int(_TOUCHING_PAIRS_PER_CHUNK / math.sqrt(self._bulkiness))
        self._workers.run(work, [pairs[k : k + step] for k in range(0, len(pairs), step)], collect)
        return used, moments

    def warn_of_unresolved(self) -> None:
        """Warn if bisection has given up on any pair so far. Collective."""
        _warn_of_unresolved(self._layout, self._unresolved)

    def _no_moments(self) -> np.ndarray:
        return np.zeros((2, len(self._layout.simplices.kind), self._task.integrand.moment_count()))

    def _source(self, partners: np.ndarray) -> np.ndarray:
        """Return where the moments that are due to these simplices start, in `_Moments.rows`."""
        kind = self._layout.simplices.kind
        return np.where(kind[partners] == FACET, FROM_EXTERIOR, FROM_CELLS) * len(kind)

    def _arrays(self) -> _ThreadArrays:
        if not hasattr(self._local, "arrays"):
            layout, task, criteria = self._layout, self._task, self._layout.rules.criteria
            terms, precision = layout.simplices.polynomials.shape[2], layout.precision
            points, pairs = most_points(layout.rules)
            leaf = int(layout.partition.clusters.length[layout.partition.near].max())
            work = {dtype: task.workspace(points, pairs, dtype) for dtype in set(precision[:2])}
            self._local.arrays = _ThreadArrays(
                Groups.allocate(task, criteria.block_degree, leaf, terms, precision.blocks),
                work[precision.blocks],
                Refinement.allocate(criteria),
                Batch.allocate(task, points, terms, precision.pairs),
                work[precision.pairs],
            )
        return self._local.arrays

    def _integrate_blocks(self, near: np.ndarray) -> tuple[Blocks, np.ndarray, list[_Moments]]:
        """Return the blocks of these pairs of leaves, their touching pairs, and their moments."""
        layout, task, arrays = self._layout, self._task, self._arrays()
        simplices, slots, dtype = layout.simplices, layout.slots, layout.precision.blocks
        size, table = task.integrand.cross_size(), np.empty(len(near), BLOCK)
        table["first"], table["count"] = layout.first[near], layout.partition.clusters.length[near]
        stored = (simplices.kind[table["first"][:, 1]] != FACET) & (size > 0)
        table["slots"] = slots.length[near] * stored[:, None] * [task.weighting.directions, 1]
        blocks = Blocks.zeros(
            np.stack([slots.start[near], table["slots"]], 2).reshape(-1, 4), dtype
        )

        selection = select_rules(simplices, table, layout.rules.criteria, self._range, dtype)
        moments = np.empty((table["count"].sum(), task.integrand.moment_count()), dtype)
        work = arrays.groups, arrays.block_work, BlockIntegrals(blocks.data, moments)
        integrate_blocks(task, simplices, slots.of_cells, table, selection, *work)
        first = table["first"] + self._source(table["first"][:, 1:])
        in_blocks = _Moments(runs(first.ravel(), table["count"].ravel()), moments)

        if layout.rules.criteria.mended_ratio < math.inf:
            mend_moments(simplices, table, selection, moments)

        leftover = find_contacts(simplices, selection.leftover[:, :2])
        close = (leftover.shared == 0) & (not layout.precision.exact_close)
        cross, in_pairs = self._integrate_pairs(Pairs(*(column[close] for column in leftover)))
        where = slots.of_cells, table, blocks.starts
        add_pairs(selection.leftover[close], cross, *where, blocks.data)
        blocks = blocks._replace(layout=blocks.layout[stored])
        return blocks, leftover.rows[~close], [in_blocks, in_pairs]

    def _integrate_pairs(self, pairs: Pairs) -> tuple[np.ndarray, _Moments]:
        """Integrate pairs one by one; return their cross terms and their moments."""
        task, arrays, simplices = self._task, self._arrays(), self._layout.simplices
        rules, pieces, n = self._layout.rules, arrays.refinement.pieces, len(pairs.rows)
        size, count = task.integrand.cross_size(), task.integrand.moment_count()
        out = PairIntegrals(np.zeros((n, task.cross_rows, size)), np.zeros((n, 2, count)))
        unresolved, done = np.zeros(n, bool), 0
        while done < n:
            self._workers.check()
            parts = rules.criteria, self._range, self._slicer
            done, listed = refine_pairs(
                simplices, pairs, done, *parts, arrays.refinement, unresolved
            )
            keys, recipes = np.empty(listed, np.int64), pieces.recipe[:listed]
            sort_keys(recipes.view(np.uint8).reshape(listed, recipes.itemsize), keys)
            order = np.argsort(keys, kind="stable")
            methods = recipes["method"][order]
            for method, quadrature in self._quadratures.items():
                if len(chosen := order[methods == method]):
                    work = keys, chosen, arrays.batch, arrays.pair_work, out
                    integrate_pieces(task, quadrature, simplices, pairs, pieces, *work)
        self._unresolved.append(pairs.rows[unresolved].ravel())
        rows = pairs.rows + self._source(pairs.rows[:, 1:])
        return out.cross, _Moments(rows.ravel(), out.moments.reshape(-1, count))


def _warn_of_unresolved(layout: Layout, parts: list[np.ndarray]) -> None:
    """Name the most stretched of the cells in pairs that bisection gave up on. Collective."""
    simplices, space = layout.simplices, layout.model.space
    rows = np.concatenate([np.zeros(0, np.int32), *parts])
    if not anywhere(space.comm, len(rows)):
        return
    badness = np.zeros(len(simplices.kind))
    badness[rows] = simplices.diameter[rows] ** space.dim / simplices.measure[rows]
    sums = layout.transport.back(np.column_stack([badness, badness > 0]))[: space.cell_count]
    stretch, message = sums[:, 0] / np.maximum(sums[:, 1], 1), None
    if stretch.any():
        message = (
            "Some cells are too stretched, or too close without sharing a vertex, to be "
            f"integrated to tol = {layout.model.settings.tol:g}. The worst is "
            f"{space.describe(np.argmax(stretch))}, with an aspect ratio of about "
            f"{stretch.max():.3g}. Improve the mesh there, or widen the gap."
        )
    warn(space.comm, message, stretch.max(initial=0))
