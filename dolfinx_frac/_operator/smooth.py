"""K: the H² matrix of -2 ∫∫ u(x) v(y) γ over the pairs of cells that don't touch."""

import numpy as np

from dolfinx_frac._h2.bases import Passes
from dolfinx_frac._h2.blocks import PADDING, BlockList, Blocks
from dolfinx_frac._runtime.exchange import Exchange


class SmoothPart:
    """Dense near blocks and nested far blocks, each stored once for itself and its transpose.

    The work vector holds the clusters' coefficients, then the slots of the leaves. The diagonal is
    zero: two cells with a dof in common touch.
    """

    def __init__(
        self,
        passes: Passes,
        leaves: list[Blocks],
        near: list[Blocks],
        far: BlockList,
        dofs: Exchange,
        slots: int,
        scale: float,
    ) -> None:
        for part in near:
            part.layout[:, ::2] += passes.size
        self.passes = passes._replace(transfers=BlockList(leaves + passes.transfers.parts))
        self.near, self.far, self.dofs = BlockList(near), far, dofs
        self._blocks = BlockList(self.near.parts + far.parts)
        self._slots, self.factor = slice(passes.size, passes.size + slots), -2 * scale

    def add_product(self, x: np.ndarray, y: np.ndarray, factor: float = 1.0) -> None:
        """Add ``factor`` K x to y, both on the owned dofs. Collective."""
        source, target = np.zeros((2, self._slots.stop + PADDING))
        source[self._slots] = self.dofs.pull(x)
        self.passes.run(source, target, self._blocks)
        self.dofs.push(target[self._slots] * (factor * self.factor), y)

    @property
    def nbytes(self) -> int:
        """Bytes held on this rank."""
        held = self._blocks, self.passes.transfers, self.passes.ghosts, self.dofs
        return sum(part.nbytes for part in held)

    def traffic(self) -> tuple[int, int]:
        """Return the messages and the bytes that this rank sends in one product."""
        routes = self.dofs.route, self.passes.ghosts.route
        counts = np.array([count for route in routes for count in (route.sent, route.received)])
        counts[:, self.dofs.route.comm.rank] = 0
        return int(np.count_nonzero(counts)), 8 * int(counts.sum())
