"""Leaf bases whose modes are kept as combinations of the kernel at the leaf's proxies.

A leaf has several times more points than proxies. Its modes are never formed at the points, which
would take most of the far field's time and memory: each use evaluates the kernel again.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dolfinx_frac._h2.blocks import Blocks
from dolfinx_frac._kernels.kernel import KERNEL_POINT, Kernel, KernelValues, PointPairs
from dolfinx_frac._runtime.jit import compiled, inlined, internal, signed, unsigned
from dolfinx_frac._simd.dense import TILE, matrices, multiply, padded_length
from dolfinx_frac._simd.lanes import LANES, Array, add_to, aligned, load, spread, store, total
from dolfinx_frac._simd.power import exp2

FRAME = np.dtype([("centre", float, 3), ("unit", float), ("order", float), ("points", np.int64)])
STRETCH = 16  # points that are evaluated at once


class Probes(NamedTuple):
    """The proxies of some leaves, end to end, with one in each lane.

    The value of a proxy at a point (x, s) is γ in the leaf's unit of length, times
    unit^(order - s), over 2^level.
    """

    frames: Array  # of FRAME, by leaf
    points: Array  # (groups, fields, LANES)
    levels: Array  # (groups, LANES)

    @classmethod
    def allocate(cls, leaves: int, proxies: int, dtype: DTypeLike) -> "Probes":
        """Make room for so many in all."""
        groups = proxies // LANES
        points, levels = (
            aligned(n, dtype, np.empty) for n in ((groups, KERNEL_POINT.end), (groups,))
        )
        return cls(np.zeros(leaves, FRAME), points, levels)


class Probing(NamedTuple):
    """The workspace in which proxies are evaluated."""

    points: Array  # each with one point of the leaf in all lanes
    values: KernelValues
    shifts: Array  # by point, of log2 of the values

    @classmethod
    def allocate(cls, kernel: Kernel, proxies: int, dtype: DTypeLike) -> "Probing":
        """Make room for a leaf with so many proxies."""
        values = KernelValues.allocate(kernel, proxies // LANES * STRETCH, dtype)
        return cls(aligned((STRETCH, KERNEL_POINT.end), dtype), values, np.empty(STRETCH, dtype))


@inlined
def _probe(
    kernel: Kernel, probes: Probes, leaf: int, first: int, groups: int, x: Array, work: Probing
) -> None:
    """Write the values of groups of proxies at up to STRETCH points, as (group, point) vectors."""
    frame, n, values = probes.frames[leaf], len(x), work.values.logarithm
    inverse, slope = 1.0 / frame.unit, np.log2(frame.unit)
    for q in range(n):
        for c in range(3):
            store(
                work.points, (q, KERNEL_POINT.position + c), (x[q, c] - frame.centre[c]) * inverse
            )
        store(work.points, (q, KERNEL_POINT.order), x[q, 3])
        work.shifts[q] = slope * (frame.order - x[q, 3])
    kernel.evaluate(
        probes.points[first:], work.points, PointPairs(groups, n, False, False), work.values
    )
    for g in range(groups):
        level = load(probes.levels, first + g)
        for q in range(n):
            store(
                values, g * n + q, exp2(load(values, g * n + q) - level + work.shifts[unsigned(q)])
            )


@internal
def add_charges(
    kernel: Kernel,
    probes: Probes,
    leaf: int,
    first: int,
    m: int,
    x: Array,
    charges: Array,
    targets: Array,
    work: Probing,
    sums: Array,
) -> None:
    """Add the potentials at a leaf's m proxies, whose groups start at ``first``, to rows of sums.

    The points x fall into equal cells. Column a of ``charges``, a flat (points, size), goes to the
    row ``targets[cell, a]``.
    """
    (cells, size), groups = targets.shape, m // LANES
    count, values = len(x) // cells, work.values.logarithm
    for cell in range(cells):
        for start in range(cell * count, (cell + 1) * count, STRETCH):
            n = min(STRETCH, (cell + 1) * count - start)
            _probe(kernel, probes, leaf, first, groups, x[start : start + n], work)
            for a in range(size):
                for g in range(groups):
                    potential = spread(sums, 0.0)
                    for q in range(n):
                        charge = charges[unsigned((start + q) * size + a)]
                        potential += load(values, g * n + q) * charge
                    add_to(sums, targets[cell, a] * m + g * LANES, potential)


@compiled
def _project(
    kernel: Kernel,
    probes: Probes,
    modes: Blocks,
    x: Array,
    charges: Array,
    targets: Array,
    work: Probing,
    spare: Array,
    out: Blocks,
) -> None:
    sums, turned, product = spare[0], spare[1], spare[2]
    first = point = source = target = 0
    count, size = len(x) // len(targets), targets.shape[1]
    for leaf in range(len(modes.layout)):
        rank, m = signed(modes.layout[leaf, 1]), signed(modes.layout[leaf, 3])
        end, width = point + probes.frames[leaf].points, signed(out.layout[leaf, 3])
        wide, cells = padded_length(width), targets[point // count : end // count]
        for k in range(0, width * m, LANES):
            store(sums, k, 0.0)
        if rank:
            given = x[point:end], charges[point * size :], cells
            add_charges(kernel, probes, leaf, first, m, *given, work, sums)
        for i in range(m):
            for j in range(width):
                turned[unsigned(i * wide + j)] = sums[unsigned(j * m + i)]
        multiply(modes.data[source:], (m, 1), turned, wide, (rank, m, width), product, wide)
        for i in range(rank):
            for j in range(0, width, LANES):
                store(out.data, target + i * width + j, load(product, i * wide + j))
        first, point = first + m // LANES, end
        source, target = source + rank * m, target + rank * width


@compiled
def _at_points(
    kernel: Kernel,
    probes: Probes,
    layout: Array,
    charges: Array,
    x: Array,
    work: Probing,
    out: Array,
) -> None:
    first, point, values = 0, 0, work.values.logarithm
    for leaf in range(len(layout)):
        groups, end = signed(layout[leaf, 3]) // LANES, point + probes.frames[leaf].points
        for start in range(point, end if layout[leaf, 1] else 0, STRETCH):
            n = min(STRETCH, end - start)
            _probe(kernel, probes, leaf, first, groups, x[start : start + n], work)
            for c in range(len(out)):
                for q in range(n):
                    potential = spread(values, 0.0)
                    for g in range(groups):
                        potential += load(values, g * n + q) * load(charges, (c, first + g))
                    out[c, start + q] = total(potential)
        first, point = first + groups, end


class SampledModes(NamedTuple):
    """The `Modes` of some leaves, for a kernel that is a plain power."""

    kernel: Kernel
    probes: Probes
    blocks: Blocks  # (modes, proxies) for each

    def _probing(self) -> Probing:
        return Probing.allocate(self.kernel, self.blocks.layout[:, 3].max(), self.blocks.data.dtype)

    def _collect(self, x: Array, charges: Array, targets: Array, out: Blocks) -> None:
        tallest = self.blocks.layout[:, [1, 3]].max() + TILE
        spare = matrices(3, tallest * (out.layout[:, 3].max() + LANES), out.data.dtype)
        given = x.reshape(-1, 4), charges.astype(out.data.dtype, "C").ravel(), targets
        _project(self.kernel, self.probes, self.blocks, *given, self._probing(), spare, out)

    def project(self, x: Array, weight: Array, basis: Array, slots: Array, out: Blocks) -> None:
        """See `Modes`."""
        dtype = out.data.dtype
        charges = weight.astype(dtype).repeat(basis.shape[1], axis=1) * basis.astype(dtype).ravel()
        self._collect(x, charges, slots, out)

    def restrict(self, x: Array, charges: Array) -> Array:
        """See `Modes`."""
        layout, count = self.blocks.layout.copy(), len(charges)
        layout[:, 3], targets = count, np.tile(np.arange(count, dtype=np.int32), (len(x), 1))
        out = Blocks.zeros(layout, self.blocks.data.dtype)
        self._collect(x, charges.T, targets, out)
        return out.data[: out.starts[-1]].reshape(-1, count).T

    def extend(self, x: Array, coefficients: Array) -> Array:
        """See `Modes`."""
        charges = self.blocks.transposed_times(coefficients).astype(self.blocks.data.dtype)
        charges, x = (
            charges.reshape(len(charges), charges.shape[1] // LANES, LANES),
            x.reshape(-1, 4),
        )
        out = np.zeros((len(charges), len(x)))
        _at_points(self.kernel, self.probes, self.blocks.layout, charges, x, self._probing(), out)
        return out
