"""Integrates the near blocks, and the touching pairs that they contain."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_frac._h2.blocks import Blocks, Shelf
from dolfinx_frac._h2.tree import FACET
from dolfinx_frac._kernels.gamma import KernelRoom
from dolfinx_frac._operator.bulk import BulkOutput, BulkRoom, integrate_blocks
from dolfinx_frac._operator.frames import Scratch
from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._operator.pairs import PairRoom, integrate_pieces, largest_pack
from dolfinx_frac._operator.pieces import Pieces, cut_into_pieces, shared_vertices
from dolfinx_frac._runtime.collective import anywhere, warn
from dolfinx_frac._runtime.exchange import add_rows, runs
from dolfinx_frac._runtime.jit import compiled
from dolfinx_frac._runtime.workers import Workers, chunks
from dolfinx_frac._simd.lanes import aligned

_BULK_PAIRS_PER_CHUNK = 600_000
_TOUCHING_PAIRS_PER_CHUNK = 8_000


@compiled
def _mark_touching(vertices: np.ndarray, pairs: np.ndarray, touching: np.ndarray) -> None:
    for k in range(len(pairs)):
        touching[k] = shared_vertices(vertices, np.int64(pairs[k, 0]), np.int64(pairs[k, 1]))[0] > 0


class NearField:
    """The integrals over the near blocks of a layout.

    Moments have shape (2, elements, task.moments): those from other cells, and those from the
    exterior.
    """

    def __init__(self, workers: Workers, layout: Layout) -> None:
        self._workers, self._layout, self._local = workers, layout, threading.local()
        self._touching: list[np.ndarray] = [np.zeros((0, 2), np.int32)]
        self._unresolved: list[np.ndarray] = []

    def separated(self, moments: np.ndarray) -> list[Blocks]:
        """Add the moments of pairs that don't touch; return their blocks on slots. Collective."""
        count, near = self._layout.partition.clusters.length, self._layout.partition.near
        blocks = Shelf()

        def collect(result: Any) -> None:
            blocks.add(result[0])
            self._touching.append(result[1])
            for rows, values in result[2:]:
                add_rows(moments.reshape(-1, moments.shape[2]), rows, values)

        parts = chunks(np.maximum(count[near], 48).prod(axis=1), _BULK_PAIRS_PER_CHUNK)
        self._workers.run(self._blocks, [near[part] for part in parts], collect)
        return blocks.parts

    def touching(
        self, moments: np.ndarray, use: Callable[[np.ndarray, np.ndarray], Any]
    ) -> list[Any]:
        """Add the moments of touching pairs, once `separated` has found them. Collective.

        Returns:
            What ``use`` makes of each chunk of pairs of cells and their cross terms.
        """
        pairs, kind, used = np.concatenate(self._touching), self._layout.elements.kind, []
        self._touching.clear()

        def work(part: slice) -> Any:
            cross, records = self._pairs(pairs[part])
            cells = kind[pairs[part, 1]] != FACET
            return use(pairs[part][cells], cross[cells]), records

        def collect(result: Any) -> None:
            used.append(result[0])
            add_rows(moments.reshape(-1, moments.shape[2]), *result[1])

        step = _TOUCHING_PAIRS_PER_CHUNK
        self._workers.run(work, [slice(k, k + step) for k in range(0, len(pairs), step)], collect)
        self._warn_unresolved()
        return used

    def _rooms(self) -> Any:
        """Return this thread's scratch arrays."""
        layout, task, local = self._layout, self._layout.task, self._local
        if not hasattr(local, "bulk"):
            terms = layout.elements.polynomials.shape[2]
            dim, rules = task.gamma.dim, task.rules
            pairs = max(largest_pack(rules, dim), rules.span[dim, rules.split_degree, 1] ** 2)
            local.scratch = {
                dtype: Scratch(
                    aligned((16,), dtype),
                    aligned((max(terms, task.gradient_terms),), dtype),
                    KernelRoom.allocate(task.gamma, pairs, dtype, task.gradient_terms > 0),
                )
                for dtype in {layout.dtype, layout.pair_dtype}
            }
            leaf = int(layout.partition.clusters.length[layout.partition.near].max())
            local.bulk = BulkRoom.allocate(task, leaf, terms, layout.dtype)
            local.pair = PairRoom.allocate(task, terms, layout.pair_dtype)
            local.pieces = Pieces.allocate(task)
        return local

    def _blocks(self, near: np.ndarray) -> Any:
        """Return the blocks of these pairs of leaves, their touching pairs, and moment records."""
        layout, task, elements, rooms = (
            self._layout,
            self._layout.task,
            self._layout.elements,
            self._rooms(),
        )
        clusters = layout.partition.clusters
        first, count = layout.first[near], clusters.length[near]
        facet = clusters.kind[near[:, 1]] == FACET
        stored = ~facet & (task.gradient_terms == 0)
        shape = layout.slot_count[near] * stored[:, None]
        where = np.stack([layout.slot_start[near], shape], axis=2).reshape(-1, 4)
        blocks = Blocks.zeros(where, layout.dtype)
        out = BulkOutput(
            blocks.data,
            np.empty((count.sum(), task.moments), layout.dtype),
            np.empty((count.prod(axis=1).sum(), 3), np.int32),
        )
        table = np.stack([first, count, shape], axis=2).reshape(-1, 6)
        arguments = layout.slots, table, rooms.bulk, rooms.scratch[layout.dtype], out
        left = out.left[: integrate_blocks(task, elements, *arguments)]
        rows = runs((first + facet[:, None] * len(elements.kind)).ravel(), count.ravel())

        touching = np.empty(len(left), bool)
        _mark_touching(elements.vertices, left, touching)
        close = left[~touching]
        cross, records = self._pairs(np.ascontiguousarray(close[:, :2]))
        keep, size = stored[close[:, 2]], task.gamma.dim + 1
        a, b, block = close[keep].T
        at = blocks.starts[block, None] + layout.slots[a, :size] * shape[block, 1, None]
        at = at[:, :, None] + layout.slots[b, None, :size]
        np.add.at(blocks.data, at.ravel(), cross[keep].ravel().astype(layout.dtype))
        blocks = blocks._replace(layout=blocks.layout[stored]).shortened()
        return blocks, left[touching, :2], (rows, out.moments), records

    def _pairs(self, pairs: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """Integrate pairs one by one; return their cross terms, and rows and values of moments."""
        task, elements, rooms = self._layout.task, self._layout.elements, self._rooms()
        cross = np.zeros((len(pairs), task.gamma.dim + 1, task.gamma.dim + 1))
        moments, failed = np.zeros((len(pairs), 2, task.moments)), np.zeros(len(pairs), bool)
        scratch, done = rooms.scratch[self._layout.pair_dtype], 0
        horizon = task.gamma.horizon if task.gamma.horizon < np.inf else None
        while done < len(pairs):
            self._workers.check()
            done, count = cut_into_pieces(task, elements, pairs, done, rooms.pieces, failed)
            order = np.argsort(rooms.pieces.key[:count], kind="stable")
            arguments = rooms.pieces, order, rooms.pair, scratch, cross, moments
            integrate_pieces(task, elements, pairs, *arguments, horizon)
        self._unresolved.append(pairs[failed].ravel())
        rows = pairs + (elements.kind[pairs[:, 1:]] == FACET) * len(elements.kind)
        return cross, (rows.ravel(), moments.reshape(-1, task.moments))

    def _warn_unresolved(self) -> None:
        """Name the most stretched cell among the pairs that subdivision gave up on."""
        layout, elements, space = self._layout, self._layout.elements, self._layout.model.space
        rows = np.concatenate([np.zeros(0, np.int32), *self._unresolved])
        if not anywhere(layout.comm, len(rows)):
            return
        badness = np.zeros(len(elements.kind))
        badness[rows] = elements.diameter[rows] ** space.dim / elements.measure[rows]
        count = layout.to_model_order(np.column_stack([badness, badness > 0]))[: space.cell_count]
        stretch, message = count[:, 0] / np.maximum(count[:, 1], 1), None
        if stretch.any():
            message = (
                "Some cells are too stretched, or too close without sharing a vertex, to be "
                f"integrated to tol = {layout.model.settings.tol:g}. The worst is "
                f"{space.describe(np.argmax(stretch))}, with an aspect ratio of about "
                f"{stretch.max():.3g}. Improve the mesh there, and merge duplicate vertices."
            )
        warn(layout.comm, message, stretch.max(initial=0))
