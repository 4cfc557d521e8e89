"""What is asked of the bases of leaves, and bases that list their modes at all points."""

from typing import NamedTuple, Protocol

import numpy as np

from dolfinx_frac._h2.blocks import Blocks
from dolfinx_frac._runtime.jit import compiled, unsigned
from dolfinx_frac._simd.lanes import Array


class Modes(Protocol):
    """The modes of some leaves. x (simplices, points, 4) is what they were found for."""

    def project(self, x: Array, weight: Array, basis: Array, slots: Array, out: Blocks) -> None:
        """Write the integrals of the modes times the basis functions, into blocks of zeros.

        Args:
            weight: (simplices, points).
            basis: (points, dofs of a cell) values.
            slots: (simplices, dofs of a cell) columns in the leaf's block.
        """

    def restrict(self, x: Array, charges: Array) -> Array:
        """Return the coefficients (count, modes) that stand for charges (count, all points)."""

    def extend(self, x: Array, coefficients: Array) -> Array:
        """Return the potentials (count, all points), given their coefficients (count, modes)."""


@compiled
def _project(
    modes: Blocks, weight: np.ndarray, basis: np.ndarray, slots: np.ndarray, out: Blocks
) -> None:
    """Turn weights on each leaf's points into weights on its dofs.

    ``basis`` (groups, points, 4) has the basis functions in groups of four, padded with zeros.
    """
    source = target = first = 0
    points, size = basis.shape[1], slots.shape[1]
    for leaf in range(len(out.layout)):
        count = modes.layout[leaf, 3] // points
        for _ in range(out.layout[leaf, 1]):
            for cell in range(first, first + count):
                for g in range(len(basis)):
                    a = b = c = d = 0.0
                    for q in range(points):
                        value = modes.data[unsigned(source + q)] * weight[cell, q]
                        a, b = a + value * basis[g, q, 0], b + value * basis[g, q, 1]
                        c, d = c + value * basis[g, q, 2], d + value * basis[g, q, 3]
                    for k, share in enumerate((a, b, c, d)):
                        slot = slots[cell, unsigned(min(4 * g + k, size - 1))]
                        out.data[unsigned(target + slot)] += share
                source += points
            target += out.layout[leaf, 3]
        first += count


class ListedModes(NamedTuple):
    """`Modes`, by their values."""

    blocks: Blocks  # (modes, points) for each leaf

    def project(self, x: Array, weight: Array, basis: Array, slots: Array, out: Blocks) -> None:
        """See `Modes`."""
        basis = np.pad(basis, ((0, 0), (0, -basis.shape[1] % 4)))
        basis = basis.reshape(len(basis), -1, 4).transpose(1, 0, 2).copy()
        _project(self.blocks, weight, basis, slots, out)

    def restrict(self, x: Array, charges: Array) -> Array:
        """See `Modes`."""
        return self.blocks.times(charges)

    def extend(self, x: Array, coefficients: Array) -> Array:
        """See `Modes`."""
        return self.blocks.transposed_times(coefficients)
