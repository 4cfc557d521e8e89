"""Coupling blocks: the kernel between the modes of two far clusters.

Entries fall off along both axes, faster the farther apart the clusters are. So a block is stored
as a staircase: strips of columns, each only as tall as the tolerance requires. That is an absolute
error, so all but the first rows are rounded to whole multiples of a fraction of it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dolfinx_frac._h2.strips import Strips, magnitude, pack_strip, strip_bytes
from dolfinx_frac._kernels.kernel import (
    KERNEL_POINT,
    Kernel,
    KernelValues,
    PointPairs,
    gamma_at,
    level_at,
    spread_points,
)
from dolfinx_frac._runtime.jit import compiled, inlined, internal
from dolfinx_frac._simd.dense import TILE, matrices, multiply, padded_length
from dolfinx_frac._simd.lanes import (
    LANES,
    SHORT,
    add_to,
    aligned,
    in_precision_of,
    load,
    load_short,
    spread,
    store,
    total,
)
from dolfinx_frac._simd.packed import largest

# The step of the integers, over the norm that a strip may drop. In a strip of 50 rows their
# rounding has a quarter of that norm, and being noise it acts far less on any one function.
_QUANTUM = 1 / 24


class Catalogue(NamedTuple):
    """The skeletons of all clusters that this rank knows."""

    # (clusters, 7): first point, points, first mode, modes, start of the factor; and in the
    # numbering of the modes that are kept for storage, the first of those and their number
    table: np.ndarray
    points: np.ndarray
    factors: np.ndarray


class _Workspace(NamedTuple):
    xs: np.ndarray  # with one point in all lanes
    ys: np.ndarray
    products: np.ndarray  # (2, n) matrices with padded rows
    values: KernelValues

    @classmethod
    def allocate(cls, kernel: Kernel, known: Catalogue, pairs: np.ndarray) -> "_Workspace":
        rows, columns = known.table[pairs, 1].max(axis=0)
        dtype, groups = known.factors.dtype, columns // LANES + 1
        xs, ys = (aligned((n, KERNEL_POINT.end), dtype) for n in (rows, groups))
        products = matrices(2, (rows + TILE) * groups * LANES, dtype)
        return cls(xs, ys, products, KernelValues.allocate(kernel, rows * groups, dtype))


@inlined
def _evaluate(kernel: Kernel, known: Catalogue, pairs: np.ndarray, k: int, work: _Workspace) -> int:
    """Evaluate γ between the skeletons of pair k; return the number of vectors in a row."""
    a, b = known.table[pairs[k, 0]], known.table[pairs[k, 1]]
    x, y = known.points[a[0] : a[0] + a[1]], known.points[b[0] : b[0] + b[1]]
    origin = x[0, 0], x[0, 1], x[0, 2]
    for c in range(3 if k == 0 or pairs[k, 0] != pairs[k - 1, 0] else 0):
        store(work.values.origin, c, origin[c])
        for i in range(len(x)):
            store(work.xs, (i, KERNEL_POINT.position + c), x[i, c] - origin[c])
            store(work.xs, (i, KERNEL_POINT.place + c), x[i, c] - origin[c])
            store(work.xs, (i, KERNEL_POINT.order), x[i, 3])
    groups = spread_points(y, origin, 1.0, work.ys)
    kernel.evaluate(work.xs, work.ys, PointPairs(len(x), groups, False, True), work.values)
    return groups


@internal
def _cut_strips(
    block: np.ndarray,
    step: int,
    where: tuple[int, int, int, int],
    tol: float,
    out: Strips,
    strips: int,
    at: int,
) -> tuple[int, int]:
    """Append the strips of a block with rows ``step`` apart; return the new counts of ``out``.

    Those are of its strips and of its bytes. The columns after the block's last are overwritten.
    """
    row, m, column, n = where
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
        if height == 0:
            continue
        height, strip, top = min(height + height % 2, m), out.table[strips], 0.0
        floats = shorts = 1 if j == 0 else 0  # the first entry carries the constant function
        for i in range(height):
            size = largest(magnitude(load_short(block, i * step + j)))
            floats = i + 1 if size > 32767 * _QUANTUM * tol else floats
            shorts, top = i + 1 if size > 127 * _QUANTUM * tol else shorts, max(top, size)
        strip.row, strip.column = row, column + j
        strip.scale = max(_QUANTUM * tol, top * 2.0**-100, 1e-300)
        for kind, end in enumerate((floats, floats, shorts, height)):
            strip.ends[kind] = end + end % 2
        pack_strip(block[j:], step, height, out, strips, at)
        strips, at = strips + 1, at + strip_bytes(out, strips)
    return strips, at


@compiled
def _couple(
    kernel: Kernel,
    known: Catalogue,
    pairs: np.ndarray,
    tols: np.ndarray,
    reserve: float,
    slope: bool,
    work: _Workspace,
    kept: Strips,
    whole: Strips,
) -> tuple[tuple[int, int], tuple[int, int]]:
    of_kept = of_whole = 0, 0
    block, half, values = work.products[0], work.products[1], work.values
    for k in range(len(pairs)):
        a, b = known.table[pairs[k, 0]], known.table[pairs[k, 1]]
        groups = _evaluate(kernel, known, pairs, k, work)
        level = spread(block, 0.0)
        for pair in range(a[1] * groups):
            value = gamma_at(kernel, values, pair)
            if slope:
                value *= kernel.order_slope(work.xs, pair // groups, work.ys, pair % groups)
            store(block, pair * LANES, value)
            level += level_at(kernel, values, pair)
        typical = 2.0 ** (total(level) / (a[1] * groups * LANES))
        wide, step = groups * LANES, padded_length(b[3])
        multiply(known.factors[a[4] :], (1, a[3]), block, wide, (a[3], a[1], b[1]), half, wide)
        multiply(half, (wide, 1), known.factors[b[4] :], b[3], (a[3], b[1], b[3]), block, step)
        tol = tols[k] * typical
        if reserve < 1.0:
            where = a[2], a[3], b[2], b[3]
            of_whole = _cut_strips(block, step, where, reserve * tol, whole, *of_whole)
        if a[6]:
            of_kept = _cut_strips(block, step, (a[5], a[6], b[5], b[6]), tol, kept, *of_kept)
    return of_kept, of_whole


def couple(
    kernel: Kernel,
    known: Catalogue,
    pairs: np.ndarray,
    tols: np.ndarray,
    reserve: float,
    slope: bool,
) -> tuple[Strips, Strips]:
    """Evaluate a kernel between pairs of clusters.

    Args:
        tols: By pair, the error of the block between the kept modes.
        reserve: The share of that for the block between all modes. If 1, that block is left out.
        slope: Whether to take -γ ln r in place of γ.

    Returns:
        The blocks between the kept modes, and those between all modes.
    """
    modes = known.table[pairs, 3]
    counts = modes[:, 1] // SHORT + 1
    room = counts.sum(), 4 * SHORT * counts @ (modes[:, 0] + 1)
    out = Strips.empty(*room), Strips.empty(*room)
    work = _Workspace.allocate(kernel, known, pairs)
    used = _couple(kernel, known, pairs, tols, reserve, slope, work, *out)
    kept, whole = (o.between((0, n), (0, nbytes)) for o, (n, nbytes) in zip(out, used, strict=True))
    return kept, whole


@compiled
def _sum_directly(
    kernel: Kernel,
    known: Catalogue,
    pairs: np.ndarray,
    charges: np.ndarray,
    work: _Workspace,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """``sums`` (count, points + 1, LANES) has the lanes' potentials, and then some charges."""
    first, spare = known.table[pairs[0, 0], 0], sums.shape[1] - 1
    for k in range(len(pairs)):
        a, b = known.table[pairs[k, 0]], known.table[pairs[k, 1]]
        groups, block = _evaluate(kernel, known, pairs, k, work), work.products[0]
        for pair in range(a[1] * groups):
            store(block, pair * LANES, gamma_at(kernel, work.values, pair))
        for c in range(len(charges)):
            for g in range(groups):
                for lane in range(LANES):
                    point = g * LANES + lane
                    sums[c, spare, lane] = charges[c, b[0] + point] if point < b[1] else 0.0
                charge = load(sums, (c, spare))
                for i in range(a[1]):
                    value = in_precision_of(sums, load(block, (i * groups + g) * LANES))
                    add_to(sums, (c, i), value * charge)
            for i in range(a[1] if k + 1 == len(pairs) or pairs[k + 1, 0] != pairs[k, 0] else 0):
                out[c, a[0] - first + i] += total(load(sums, (c, i)))
                store(sums, (c, i), 0.0)


def sum_directly(
    kernel: Kernel, known: Catalogue, pairs: np.ndarray, charges: np.ndarray
) -> tuple[slice, np.ndarray]:
    """Sum the potentials at the first skeletons of sorted pairs, of charges at the second ones.

    ``charges`` is (count, all known points). Returns a range of those points and its potentials.
    """
    rows, work = known.table[pairs[:, 0]], _Workspace.allocate(kernel, known, pairs)
    first, end = rows[0, 0], rows[-1, 0] + rows[-1, 1]
    sums, out = (
        aligned((len(charges), len(work.xs) + 1), float),
        np.zeros((len(charges), end - first)),
    )
    _sum_directly(kernel, known, pairs, charges, work, sums, out)
    return slice(first, end), out


def kernel_between(kernel: Kernel, x: np.ndarray, y: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Return γ (m, groups, n) between groups of nearby points (groups, n, 4) and points (m, 4)."""
    groups, n = x.shape[:2]
    table = np.zeros((groups + 1, 7), np.int64)
    table[:, 0] = n * np.arange(groups + 1)
    table[:, 1] = [n] * groups + [len(y)]
    known = Catalogue(table, np.concatenate([x.reshape(-1, 4), y]), np.zeros(0, dtype))
    pairs = np.column_stack([np.arange(groups), np.full(groups, groups)])
    units = np.eye(len(y), len(known.points), groups * n)
    return sum_directly(kernel, known, pairs, units)[1].reshape(len(y), groups, n)
