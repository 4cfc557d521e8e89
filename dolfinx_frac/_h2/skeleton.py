"""The basis of one cluster: a skeleton of its own points, recompressed to orthonormal modes.

A point is (x, s(x)). Seen from anywhere in the far field, the kernel at each of the cluster's
points is a combination of the kernel at a few of them, the skeleton, which a pivoted QR
factorisation against proxy points picks. Orthogonalising the rows of its factor R (Stewart's QLP
step) gives *modes* of falling importance, of which the last are dropped. A *factor* turns the
modes' coefficients into equivalent charges at the skeleton.
"""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_frac._h2.blocks import PADDING, with_padding
from dolfinx_frac._h2.centring import Weights, centre_modes
from dolfinx_frac._h2.proxies import MOST_PROXIES, place_proxies, proxy_sequence, sample
from dolfinx_frac._kernels.kernel import KERNEL_POINT, Kernel, KernelValues, spread_points
from dolfinx_frac._runtime.jit import compiled, internal
from dolfinx_frac._simd.dense import (
    back_substitute,
    multiply,
    orthogonalise_rows,
    padded_length,
    pivoted_qr,
)
from dolfinx_frac._simd.lanes import LANES, aligned, load, store
from dolfinx_frac._simd.power import exp2


class Compression(NamedTuple):
    """What all clusters share. The errors are relative to the kernel, in the mean square."""

    skeleton_tol: float  # at the worst point
    mode_tol: float  # over the points
    coupling_tol: float  # over the pairs of points of a block
    proxies: int  # to start with; doubled while the skeleton is over 3/5 as large
    lowest_order: float
    highest_order: float
    span: int  # the dimension of the flat space that holds the mesh


class Skeletons(NamedTuple):
    """The bases of several clusters, with each array's parts end to end."""

    sizes: np.ndarray  # (clusters, 2) skeleton points and modes
    points: np.ndarray  # (n, 4) coordinates and order
    factors: np.ndarray  # a matrix (points, modes) for each


class _Workspace(NamedTuple):
    sequence: np.ndarray
    proxies: np.ndarray  # points, each with one proxy in all lanes
    candidates: np.ndarray  # the cluster's points, spread over the lanes
    norms: np.ndarray  # (groups, LANES)
    matrix: np.ndarray  # (groups * proxies, LANES)
    vectors: np.ndarray  # (4, n) emphasis, pivot column, orders, scales; the first two are reused
    rows: np.ndarray  # (2, n) R, and R on the children's modes; then the modes
    squares: np.ndarray  # (2, n) R's pivot columns; L and then the factor
    chosen: np.ndarray


@internal
def _mean_order(points: np.ndarray, first: int, count: int) -> float:
    mean = 0.0
    for k in range(first, first + count):
        mean += points[k, 3] / count
    return mean


@internal
def _powers(unit: float, orders: np.ndarray, n: int, out: np.ndarray) -> None:
    for k in range(0, n, LANES):
        store(out, k, exp2(load(orders, k) * np.log2(unit)))


@internal
def _on_children(
    children: Skeletons, where: Any, rank: int, n: int, unit: float, work: _Workspace
) -> int:
    """Turn R's columns from two children's points to their modes; return how many those are.

    ``where`` is the first child, its first point and the start of its factor. The kernel was
    sampled in lengths of ``unit``, so that a point's column lacks a factor unit^-s.
    """
    child, first, at = where
    orders, scales, step = work.vectors[2], work.vectors[3], padded_length(n)
    columns = children.sizes[child, 1] + children.sizes[child + 1, 1]
    point = mode = 0
    for c in range(child, child + 2):
        count, modes = children.sizes[c, 0], children.sizes[c, 1]
        mean = _mean_order(children.points, first + point, count)
        for k in range(count):
            scales[k] = mean - children.points[first + point + k, 3]
        _powers(unit, scales, count, scales)
        for i in range(rank):
            for k in range(count):
                work.rows[0, i * step + point + k] *= scales[k]
        product, shape = work.squares[1], (rank, count, modes)
        wide = padded_length(modes)
        multiply(
            work.rows[0][point:],
            (step, 1),
            children.factors[at:],
            modes,
            shape,
            product,
            wide,
        )
        for k in range(modes):
            orders[mode + k] = mean
            for i in range(rank):
                work.rows[1, i * padded_length(columns) + mode + k] = product[i * wide + k]
        point, mode, at = point + count, mode + modes, at + count * modes
    return columns


@internal
def _write_modes(
    tol: float,
    rows: np.ndarray,
    shape: Any,
    unit: float,
    skeleton: np.ndarray,
    weights: np.ndarray,
    work: _Workspace,
    basis: np.ndarray,
    factor: np.ndarray,
) -> tuple[int, float]:
    """Turn rows of ``shape`` (rank, columns, their share) into modes; return count and mass."""
    rank, columns, share = shape
    lower, step = work.squares[1], padded_length(rank)
    orders, scales, mean = work.vectors[2], work.vectors[3], _mean_order(skeleton, 0, rank)
    for k in range(columns):
        scales[k] = mean - orders[k]
    _powers(unit, scales, columns, scales)
    orthogonalise_rows(rows, rank, columns, share, lower)
    mass = centre_modes(rows, lower, (rank, columns), scales, weights, work.vectors)
    modes, dropped = rank, 0.0
    while modes > 0:
        for i in range(modes - 1, rank):
            dropped += lower[i * step + modes - 1] ** 2
        if dropped > tol:
            break
        modes -= 1
    back_substitute(work.squares[0], rank, lower, modes)
    for i in range(modes):
        for k in range(0, columns, LANES):
            store(
                basis, i * columns + k, load(rows, i * padded_length(columns) + k) * load(scales, k)
            )
    for i in range(rank):
        scale = unit ** (skeleton[i, 3] - mean)
        for k in range(0, modes, LANES):
            store(factor, i * modes + k, load(lower, i * step + k) * scale)
    return modes, mass


@compiled
def _skeletonise(
    kernel: Kernel,
    goal: Compression,
    given: Skeletons,
    weights: Weights,
    boxes: np.ndarray,
    reach: np.ndarray,
    work: _Workspace,
    values: KernelValues,
    out: Skeletons,
    bases: np.ndarray,
) -> None:
    first = column = given_at = picked = factor_at = basis_at = 0
    parts, orders = len(given.sizes) // len(boxes), (goal.lowest_order, goal.highest_order)
    for c in range(len(boxes)):
        n, low, high, m, rank = 0, boxes[c, 0], boxes[c, 1], goal.proxies, -1
        where, charges = (parts * c, first, given_at), weights.columns[column:]
        for part in range(parts * c, parts * c + parts):
            n, column = n + given.sizes[part, 0], column + given.sizes[part, parts - 1]
            given_at += given.sizes[part, 0] * given.sizes[part, 1]
        first += n
        if n == 0 or reach[c, 1] == 0.0:
            continue
        half = (high[0] - low[0]) / 2, (high[1] - low[1]) / 2, (high[2] - low[2]) / 2
        centre = low[0] + half[0], low[1] + half[1], low[2] + half[2]
        unit = reach[c, 0] + np.sqrt(half[0] ** 2 + half[1] ** 2 + half[2] ** 2)
        groups = spread_points(given.points[first - n : first], centre, unit, work.candidates)
        for axis in range(3):
            store(values.origin, axis, centre[axis])
        while rank < 0:
            emphasis, most = work.vectors[0][:m], 3 * m // 5 if 2 * m <= len(work.proxies) else m
            place_proxies(
                kernel, work.sequence, half, reach[c], unit, orders, work.proxies, emphasis
            )
            sample(
                kernel,
                work.proxies,
                emphasis,
                work.candidates[:groups],
                values,
                work.matrix,
                work.norms,
            )
            tol = goal.skeleton_tol**2 * m
            rank = pivoted_qr(
                work.matrix,
                work.norms,
                (m, n),
                tol,
                most,
                work.vectors[1],
                work.rows[0],
                work.chosen,
            )
            m = 2 * m if rank < 0 else m
        for j in range(rank):
            for k in range(4):
                out.points[picked + j, k] = given.points[first - n + work.chosen[j], k]
            for i in range(rank):
                work.squares[0, i * padded_length(rank) + j] = work.rows[
                    0, i * padded_length(n) + work.chosen[j]
                ]
        if parts == 2:
            shape = rank, _on_children(given, where, rank, n, unit, work), 0.5
        else:
            shape = rank, n, 1.0 / n
            for k in range(n):
                work.vectors[2, k] = given.points[first - n + k, 3]
        targets = bases[basis_at:], out.factors[factor_at:]
        tol, rows, skeleton = goal.mode_tol**2 * m, work.rows[parts - 1], out.points[picked:]
        modes, mass = _write_modes(tol, rows, shape, unit, skeleton, charges, work, *targets)
        weights.masses[c] = mass
        out.sizes[c, 0], out.sizes[c, 1] = rank, modes
        picked, factor_at, basis_at = (
            picked + rank,
            factor_at + rank * modes,
            basis_at + modes * shape[1],
        )


def skeletonise(
    kernel: Kernel,
    goal: Compression,
    given: Skeletons,
    weights: Weights,
    boxes: np.ndarray,
    reach: np.ndarray,
) -> tuple[Skeletons, np.ndarray, np.ndarray]:
    """Compress clusters that have these boxes, and far partners within this reach.

    Args:
        given: Two children for each cluster; or for each leaf its points, with no modes.

    Returns:
        The skeletons; the number of columns of each basis, which are the leaf's points or the
        children's modes; and the data of one block (modes, columns) for each cluster.
    """
    dtype, sizes = given.factors.dtype, given.sizes.reshape(len(boxes), -1, 2)
    counts, columns = sizes.sum(axis=1).T[[0, sizes.shape[1] - 1]]
    wide = int(counts.max()) // LANES * LANES + LANES
    proxies = min(MOST_PROXIES, max(goal.proxies, 4 * wide))
    most = min(wide, proxies) + LANES
    work = _Workspace(
        proxy_sequence(goal.span),
        aligned((proxies, KERNEL_POINT.end), dtype, np.empty),
        aligned((wide // LANES, KERNEL_POINT.end), dtype),
        aligned((wide // LANES,), dtype),
        aligned((wide // LANES * (proxies + 4),), dtype, np.empty),
        np.zeros((4, max(wide, proxies)), dtype),
        np.empty((2, most * wide), dtype),
        np.empty((2, most * most), dtype),
        np.empty(most, np.int64),
    )
    bases, factors = np.empty((2, np.dot(counts, np.minimum(counts, proxies)) + PADDING), dtype)
    out = Skeletons(np.zeros((len(boxes), 2), np.int64), np.empty_like(given.points), factors)
    given = given._replace(factors=with_padding(given.factors))
    values = KernelValues.allocate(kernel, proxies, dtype)
    _skeletonise(kernel, goal, given, weights, boxes, reach, work, values, out, bases)
    points, modes = out.sizes.T
    out = Skeletons(out.sizes, out.points[: points.sum()].copy(), factors[: points @ modes].copy())
    return out, columns, with_padding(bases[: modes @ columns])
