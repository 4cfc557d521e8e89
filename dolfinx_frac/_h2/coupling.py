"""Coupling blocks: the kernel between the modes of two far clusters.

Entries fall off along both axes, faster the farther apart the clusters are. So a block is stored
as a staircase: strips of columns, each only as tall as the tolerance requires.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._h2.blocks import PADDING, Blocks, with_padding
from dolfinx_frac._kernels.kernel import (
    KERNEL_POINT,
    Kernel,
    KernelValues,
    PointPairs,
    spread_points,
)
from dolfinx_frac._runtime.jit import compiled, internal
from dolfinx_frac._simd.dense import multiply, padded_length
from dolfinx_frac._simd.lanes import (
    LANES,
    SHORT,
    aligned,
    load,
    load_short,
    spread,
    store,
    total,
)
from dolfinx_frac._simd.power import exp2


class Catalogue(NamedTuple):
    """The skeletons of all clusters that this rank knows."""

    table: np.ndarray  # (clusters, 5) first point, points, first mode, modes, start of the factor
    points: np.ndarray
    factors: np.ndarray


class _Workspace(NamedTuple):
    xs: np.ndarray  # with one point in all lanes
    ys: np.ndarray
    products: np.ndarray  # (2, n) matrices with padded rows


@internal
def _cut_strips(
    block: np.ndarray,
    where: tuple[int, int, int, int],
    tol: float,
    out: Blocks,
    strips: int,
    at: int,
) -> tuple[int, int]:
    """Append the strips of a padded block; return the new numbers of strips and of entries."""
    row, m, column, n = where
    step = padded_length(n)
    for j in range(0, n, SHORT):
        height, width, dropped = m, min(SHORT, n - j), 0.0
        for i in range(m if width < SHORT else 0):
            for k in range(width, SHORT):
                block[i * step + j + k] = 0.0
        while height > 0:
            entries = load_short(block, (height - 1) * step + j)
            dropped += total(entries * entries)
            if dropped > tol * tol:
                break
            height -= 1
        if height > 0:
            out.layout[strips, 0], out.layout[strips, 1] = row, height
            out.layout[strips, 2], out.layout[strips, 3] = column + j, width
            for i in range(height):
                store(out.data, at + i * width, load(block, i * step + j))
            strips, at = strips + 1, at + height * width
    return strips, at


@compiled
def _couple(
    kernel: Kernel,
    known: Catalogue,
    pairs: np.ndarray,
    tol: float,
    slope: bool,
    work: _Workspace,
    values: KernelValues,
    out: Blocks,
) -> tuple[int, int]:
    strips = at = 0
    block, half = work.products[0], work.products[1]
    for k in range(len(pairs)):
        a, b = known.table[pairs[k, 0]], known.table[pairs[k, 1]]
        x, y = known.points[a[0] : a[0] + a[1]], known.points[b[0] : b[0] + b[1]]
        origin = x[0, 0], x[0, 1], x[0, 2]
        for c in range(3 if k == 0 or pairs[k, 0] != pairs[k - 1, 0] else 0):
            store(values.origin, c, origin[c])
            for i in range(len(x)):
                store(work.xs, (i, KERNEL_POINT.position + c), x[i, c] - origin[c])
                store(work.xs, (i, KERNEL_POINT.place + c), x[i, c] - origin[c])
                store(work.xs, (i, KERNEL_POINT.order), x[i, 3])
        groups = spread_points(y, origin, 1.0, work.ys)
        kernel.evaluate(work.xs, work.ys, PointPairs(len(x), groups, False, True), values)
        level = spread(block, 0.0)
        for pair in range(len(x) * groups):
            value = exp2(load(values.logarithm, pair))
            if slope:
                value *= kernel.order_slope(work.xs, pair // groups, work.ys, pair % groups)
            store(block, pair * LANES, value)
            level += load(values.logarithm, pair)
        typical = 2.0 ** (total(level) / (len(x) * groups * LANES))
        wide, step = groups * LANES, padded_length(b[3])
        multiply(known.factors[a[4] :], (1, a[3]), block, wide, (a[3], a[1], b[1]), half, wide)
        multiply(half, (wide, 1), known.factors[b[4] :], b[3], (a[3], b[1], b[3]), block, step)
        strips, at = _cut_strips(block, (a[2], a[3], b[2], b[3]), tol * typical, out, strips, at)
    return strips, at


def couple(kernel: Kernel, known: Catalogue, pairs: np.ndarray, tol: float, slope: bool) -> Blocks:
    """Evaluate γ, or if ``slope`` -γ ln r, between pairs of clusters."""
    dtype, modes = known.factors.dtype, known.table[pairs, 3]
    rows, columns = known.table[pairs, 1].max(axis=0)
    groups = columns // LANES + 1
    xs, ys = (aligned((n, KERNEL_POINT.end), dtype) for n in (rows, groups))
    work = _Workspace(xs, ys, np.zeros((2, (rows + 4) * groups * LANES), dtype))
    layout = np.empty((np.sum(modes[:, 1] // SHORT + 1), 4), np.int32)
    out = Blocks(layout, np.empty(modes.prod(axis=1).sum() + PADDING, dtype))
    values = KernelValues.allocate(kernel, rows * groups, dtype)
    strips, entries = _couple(kernel, known, pairs, tol, slope, work, values, out)
    return Blocks(layout[:strips].copy(), with_padding(out.data[:entries])).shortened()
