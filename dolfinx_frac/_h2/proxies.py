"""Proxy points, which stand in for the far field of a cluster at all distances and orders."""

import functools

import numpy as np

from dolfinx_frac._kernels.kernel import KERNEL_POINT, Kernel, KernelValues, PointPairs
from dolfinx_frac._runtime.jit import inlined, internal
from dolfinx_frac._simd.geometry import Triple
from dolfinx_frac._simd.lanes import LANES, load, spread, store, total
from dolfinx_frac._simd.packed import largest
from dolfinx_frac._simd.pivoting import Columns
from dolfinx_frac._simd.power import exp2

MOST_PROXIES = 2048
_LOGARITHMIC, _EVEN = 1, 2  # spacings of the distances; else their inverses are spaced
_FARTHEST = 1e6  # in gaps; beyond, the far field looks the same
_FAR_EMPHASIS = 4.0  # distant proxies weigh up to this much more, as errors there add up


@functools.cache
def proxy_sequence(dim: int, even: bool = False) -> np.ndarray:
    """Return a low-discrepancy sequence of: direction (3), depth, order, and spacing.

    If ``even``, half of the proxies are spread evenly over the distances.
    """
    k = np.arange(MOST_PROXIES)
    u = (0.5 + k[:, None] * np.array([(1 + 5**0.5) / 2, 2**0.5, 3**0.5, 7**0.5])) % 1
    height = (2 * u[:, 1] - 1) * (dim == 3)
    angle = np.pi * (k // 4 + k) if dim == 1 else 2 * np.pi * u[:, 0]
    flat = np.sqrt(1 - height**2)
    direction = [flat * np.cos(angle), flat * np.sin(angle) * (dim > 1), height]
    spacing = np.where(even & (k % 8 % 3 != 0) & (k % 8 != 7), _EVEN, (k % 4 == 3) * _LOGARITHMIC)
    depth = np.where(spacing == _EVEN, u[:, 2], u[:, 2] ** 2)
    return np.column_stack([*direction, depth, np.sin(np.pi / 2 * u[:, 3]) ** 2, spacing])


@internal
def place_proxies(
    kernel: Kernel,
    sequence: np.ndarray,
    half: Triple,
    reach: np.ndarray,
    unit: float,
    orders: tuple[float, float],
    points: np.ndarray,
    emphasis: np.ndarray,
) -> None:
    """Put proxies around a box at the origin, at the distances that ``reach`` spans."""
    gap, ratio = reach[0], min(reach[1] / reach[0], _FARTHEST)
    for i in range(len(emphasis)):
        depth, length = sequence[i, 3], 0.0
        distance = gap * (ratio**depth if sequence[i, 5] else 1 / (1 - depth + depth / ratio))
        if sequence[i, 5] == _EVEN:
            distance = gap * (1 + depth * (ratio - 1))
        for c in range(3):  # from a point beyond the corners to the box, and straight out again
            length += max(abs(sequence[i, c]) * (half[c] + unit) - half[c], 0.0) ** 2
        for c in range(3):
            outer = sequence[i, c] * (half[c] + unit)
            foot = min(max(outer, -half[c]), half[c])
            y = foot + (outer - foot) * distance / np.sqrt(length)
            store(points, (i, KERNEL_POINT.place + c), y)
            store(points, (i, KERNEL_POINT.position + c), y / unit)
        store(points, (i, KERNEL_POINT.order), orders[0] + sequence[i, 4] * (orders[1] - orders[0]))
        emphasis[i] = min(distance / gap, _FAR_EMPHASIS) * kernel.importance(distance)


@internal
def sample(
    kernel: Kernel,
    proxies: np.ndarray,
    emphasis: np.ndarray,
    candidates: np.ndarray,
    values: KernelValues,
    floor: float,
    levels: np.ndarray,
    out: Columns,
) -> None:
    """Write the kernel with a row for each proxy and a column for each candidate.

    Each proxy's values are scaled to its emphasis: their geometric mean, or if the kernel has a
    factor, no less than a quarter of their maximum and than ``floor``. ``levels`` is workspace.
    """
    m, groups, matrix = len(emphasis), len(candidates), out.entries
    for g in range(groups):
        kernel.evaluate(proxies, candidates[g:], PointPairs(m, 1, False, False), values)
        for i in range(m):
            value = load(values.logarithm, i)
            if kernel.is_power():
                store(levels, (0, i), value + load(levels, (0, i)) if g else value)
            else:
                if g == 0:
                    store(levels, (0, i), largest(value))
                value = exp2(value - load(levels, (0, i))) * load(values.factor, i)
            store(matrix, (g * m + i) * LANES, value)
    for i in range(m):
        if kernel.is_power():
            store(levels, (0, i), total(load(levels, (0, i))) / (groups * LANES))
        else:
            store(levels, (0, i), 1.0 / max(_row_size(matrix, i, m, groups), floor))
    for g in range(groups):
        norms = spread(matrix, 0.0)
        for i in range(m):
            value, level = load(matrix, (g * m + i) * LANES), load(levels, (0, i))
            value = (exp2(value - level) if kernel.is_power() else value * level) * emphasis[i]
            store(matrix, (g * m + i) * LANES, value)
            norms += value * value
        store(out.norms, g * LANES, norms)


@inlined
def _row_size(matrix: np.ndarray, i: int, m: int, groups: int) -> float:
    least, most = spread(matrix, 1e30), spread(matrix, 1e-30)
    for g in range(groups):
        value = load(matrix, (g * m + i) * LANES)
        size = max(value, 0.0 - value)
        least, most = min(least, size), max(most, size)
    top = largest(most)
    return max(np.sqrt(-largest(0.0 - least) / top), 0.25) * top
