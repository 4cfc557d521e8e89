"""The basis of one cluster: a skeleton of its own points, recompressed to orthonormal modes.

A point is (x, s(x)). Seen from anywhere in the far field, the kernel at each of the cluster's
points is a combination of the kernel at a few of them, the skeleton, which a pivoted QR
factorisation against proxy points picks. A leaf with many points is *sampled*: only a subset of
them is factorised, and Q then gives the modes at any point from the kernel at the proxies.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._h2.blocks import PADDING, with_padding
from dolfinx_frac._h2.centring import Weights
from dolfinx_frac._h2.modes import (
    Orthogonalisation,
    Skeletons,
    mean_order,
    on_children,
    write_modes,
)
from dolfinx_frac._h2.proxies import MOST_PROXIES, place_proxies, proxy_sequence, sample
from dolfinx_frac._h2.sampled import Probes, Probing, add_charges
from dolfinx_frac._h2.subset import Subset, pick_points
from dolfinx_frac._kernels.kernel import KERNEL_POINT, Kernel, KernelValues, spread_points
from dolfinx_frac._runtime.jit import compiled, inlined, internal, unsigned
from dolfinx_frac._simd.dense import gram_factor, matrices, padded_length
from dolfinx_frac._simd.geometry import Triple
from dolfinx_frac._simd.lanes import LANES, Array, aligned, store
from dolfinx_frac._simd.pivoting import Columns, Pivoting, make_projector, pivoted_qr

_RANK_SHARE = 0.6  # of the proxies; if a skeleton is larger, they are increased by half
_PARENT_GROWTH = 1.35  # a parent's skeleton is seldom larger than this many times a child's
# For each proxy: the points that a leaf must have to be sampled, and those of its subset. A subset
# meets a tighter tolerance, which leaves the error at all points as it would be without.
_SAMPLED_FROM, _SUBSET, _SUBSET_TOL = 3.0, 1.5, 0.9


class Compression(NamedTuple):
    """What all clusters share. The errors are relative to the kernel, in the mean square."""

    skeleton_tol: float  # at the worst point
    mode_tol: float  # over the points
    coupling_tol: float  # over the pairs of points of a block
    proxies: int  # at least
    lowest_order: float
    highest_order: float
    span: int  # the dimension of the flat space that holds the mesh
    sampling: bool = True  # whether a subset may stand for a leaf's points
    floor: float = 0.0  # a factor of the kernel counts as at least this large
    even: bool = False  # whether distant proxies matter as much as close ones
    reserve: float = 1.0  # modes and couplings are found to this share of their errors


class Compressed(NamedTuple):
    """The bases of some clusters."""

    skeletons: Skeletons
    kept: Array  # by cluster: how many of its modes `Compression.mode_tol` calls for
    columns: Array  # by cluster: how many points, proxies or children's modes its modes combine
    data: Array  # a block (modes, columns) for each
    probes: Probes  # with no frames, unless they are sampled leaves


class _Workspace(NamedTuple):
    sequence: Array
    proxies: Array  # points, each with one proxy in all lanes
    emphasis: Array  # by proxy
    levels: Array
    candidates: Array  # the cluster's points, spread over the lanes
    values: KernelValues
    matrix: Columns  # the kernel between those
    pivoting: Pivoting


class _Sampling(NamedTuple):
    subset: Subset
    probing: Probing
    target: Array  # (1, 1) zero: the whole leaf is one cell
    potentials: Array  # of the constant 1, at the proxies


class _Place(NamedTuple):
    centre: Triple
    half: Triple  # of the box's sides
    reach: Array
    unit: float


@inlined
def _place(box: Array, reach: Array) -> _Place:
    half = (box[1, 0] - box[0, 0]) / 2, (box[1, 1] - box[0, 1]) / 2, (box[1, 2] - box[0, 2]) / 2
    centre = box[0, 0] + half[0], box[0, 1] + half[1], box[0, 2] + half[2]
    return _Place(
        centre, half, reach, reach[0] + np.sqrt(half[0] ** 2 + half[1] ** 2 + half[2] ** 2)
    )


@internal
def _factorise(
    kernel: Kernel, goal: Compression, place: _Place, x: Array, m: int, work: _Workspace
) -> int:
    """Factorise the kernel between m proxies and points; return the rank, or -1 to get more."""
    orders, emphasis = (goal.lowest_order, goal.highest_order), work.emphasis[:m]
    for axis in range(3):
        store(work.values.origin, axis, place.centre[axis])
    candidates = work.candidates[: spread_points(x, place.centre, place.unit, work.candidates)]
    place_proxies(
        kernel, work.sequence, place.half, place.reach, place.unit, orders, work.proxies, emphasis
    )
    sample(
        kernel,
        work.proxies,
        emphasis,
        candidates,
        work.values,
        goal.floor,
        work.levels,
        work.matrix,
    )
    most = int(_RANK_SHARE * m) if m < len(work.proxies) else m
    return pivoted_qr(work.matrix, m, len(x), goal.skeleton_tol**2 * m, most, work.pivoting)


@internal
def _read_skeleton(matrix: Columns, x: Array, skeleton: Array, pivots: Array) -> None:
    rank, step = len(skeleton), padded_length(len(x))
    for i in range(rank):
        for k in range(4):
            skeleton[i, k] = x[matrix.chosen[i], k]
        for j in range(i, rank):
            entry = matrix.triangle[unsigned(i * step + matrix.chosen[j])]
            pivots[unsigned(i * padded_length(rank) + j)] = entry


@internal
def _keep_proxies(work: _Workspace, m: int, probes: Probes, first: int) -> None:
    for i in range(m):
        group, lane = first + i // LANES, i % LANES
        for field in range(KERNEL_POINT.end):
            probes.points[group, field, lane] = work.proxies[i, field, 0]
        probes.levels[group, lane] = work.levels[0, i, 0] - np.log2(work.emphasis[i])


@compiled
def _skeletonise(
    kernel: Kernel,
    goal: Compression,
    given: Skeletons,
    weights: Weights,
    boxes: Array,
    reach: Array,
    work: _Workspace,
    sampling: _Sampling,
    square: Orthogonalisation,
    out: Compressed,
) -> None:
    first = column = given_at = picked = factor_at = basis_at = group = 0
    parts, sampled, probes = len(given.sizes) // len(boxes), len(out.probes.frames) > 0, out.probes
    for c in range(len(boxes)):
        sizes, charges = given.sizes[parts * c : parts * c + parts], weights.columns[column:]
        below, n, m = (
            Skeletons(sizes, given.points[first:], given.factors[given_at:]),
            0,
            goal.proxies,
        )
        for part in range(parts):
            n, column = n + sizes[part, 0], column + sizes[part, parts - 1]
            given_at += sizes[part, 0] * sizes[part, 1]
            m = max(m, int(sizes[part, 0] * (parts - 1) * _PARENT_GROWTH / _RANK_SHARE))
        first += n
        if n == 0 or reach[c, 1] == 0.0:
            continue
        place, x, rank, tried = _place(boxes[c], reach[c]), below.points[:n], -1, 0
        while rank < 0:
            m, tried = min(padded_length(m + tried * m // 2), len(work.proxies)), 1
            if sampled:
                count = pick_points(
                    below.points[:n], place.centre, int(_SUBSET * m), sampling.subset
                )
                x = sampling.subset.points[:count]
            rank = _factorise(kernel, goal, place, x, m, work)
        skeleton, rows = out.skeletons.points[picked : picked + rank], work.matrix.triangle
        _read_skeleton(work.matrix, x, skeleton, square.pivots)
        columns, share = len(x), 1.0 / n
        if parts == 2:
            columns, share = on_children(below, rows, rank, place.unit, square), 0.5
            rows = square.on_children
        elif sampled:
            make_projector(work.pivoting, m, rank, square.lower)
            for k in range(columns):
                square.scales[k] = np.sqrt(sampling.subset.shares[k] * n)
            for i in range(rank):
                for k in range(columns):
                    rows[unsigned(i * padded_length(columns) + k)] *= square.scales[unsigned(k)]
        else:
            for k in range(n):
                square.orders[k] = x[k, 3]
        gram_factor(rows, rank, columns, share, square.lower)
        if sampled:
            frame, rows, columns = probes.frames[c], work.pivoting.q, m
            frame.centre[0], frame.centre[1], frame.centre[2] = place.centre
            frame.unit, frame.order = place.unit, mean_order(skeleton)
            _keep_proxies(work, m, probes, group)
            for i in range(m):
                square.orders[i], sampling.potentials[i] = frame.order, 0.0
            sources = below.points[:n], charges, sampling.target
            add_charges(
                kernel, probes, c, group, m, *sources, sampling.probing, sampling.potentials
            )
            charges, group, out.columns[c] = sampling.potentials, group + m // LANES, m
        targets = out.data[basis_at:], out.skeletons.factors[factor_at:]
        tols = (goal.reserve * goal.mode_tol) ** 2 * m, goal.mode_tol**2 * m
        modes, out.kept[c], mass = write_modes(
            rows, columns, charges, skeleton, place.unit, tols, square, *targets
        )
        out.skeletons.sizes[c, 0], out.skeletons.sizes[c, 1], weights.masses[c] = rank, modes, mass
        picked, factor_at = picked + rank, factor_at + rank * modes
        basis_at += modes * columns


def skeletonise(
    kernel: Kernel,
    goal: Compression,
    given: Skeletons,
    weights: Weights,
    boxes: Array,
    reach: Array,
) -> Compressed:
    """Compress clusters that have these boxes, and far partners within this reach.

    Args:
        given: Two children for each cluster; or for each leaf its points, with no modes.
    """
    dtype, sizes = given.factors.dtype, given.sizes.reshape(len(boxes), -1, 2)
    counts, columns = sizes.sum(axis=1).T[[0, sizes.shape[1] - 1]]
    wide = int(counts.max()) // LANES * LANES + LANES
    many = sizes.shape[1] == 1 and wide > _SAMPLED_FROM * goal.proxies
    sampled = many and goal.sampling and kernel.is_power()
    proxies = min(MOST_PROXIES, max(goal.proxies + -goal.proxies % LANES, 3 * wide))
    most = min(wide, proxies)
    work = _Workspace(
        proxy_sequence(goal.span, goal.even),
        aligned((proxies, KERNEL_POINT.end), dtype, np.empty),
        np.empty(proxies, dtype),
        aligned((2, proxies), dtype, np.empty),
        aligned((wide // LANES, KERNEL_POINT.end), dtype),
        KernelValues.allocate(kernel, proxies, dtype),
        Columns.allocate(proxies, wide, most, dtype),
        Pivoting.allocate(proxies, most, dtype),
    )
    sampling = _Sampling(
        Subset.allocate(wide * sampled),
        Probing.allocate(kernel, proxies * sampled, dtype),
        np.zeros((1, 1), np.int32),
        matrices(1, proxies, dtype)[0],
    )
    room = np.dot(np.maximum(counts, proxies * sampled), np.minimum(counts, proxies))
    data, factors = np.empty((2, room + PADDING), dtype)
    found = Skeletons(np.zeros((len(boxes), 2), np.int64), np.empty_like(given.points), factors)
    probes = Probes.allocate(len(boxes) * sampled, len(boxes) * proxies * sampled, dtype)
    out = Compressed(found, np.zeros(len(boxes), np.int64), columns * (not sampled), data, probes)
    _skeletonise(
        kernel,
        goal._replace(skeleton_tol=goal.skeleton_tol * (_SUBSET_TOL if sampled else 1.0)),
        given._replace(factors=with_padding(given.factors)),
        weights._replace(columns=weights.columns.astype(dtype)),
        boxes,
        reach,
        work,
        sampling,
        Orthogonalisation.allocate(most, max(wide, proxies * sampled), dtype),
        out,
    )
    (points, modes), groups = found.sizes.T, out.columns.sum() // LANES
    probes.frames["points"] = counts[: len(probes.frames)]
    return Compressed(
        Skeletons(
            found.sizes, found.points[: points.sum()].copy(), factors[: points @ modes].copy()
        ),
        out.kept,
        out.columns,
        with_padding(data[: modes @ out.columns]),
        Probes(probes.frames, probes.points[:groups].copy(), probes.levels[:groups].copy()),
    )
