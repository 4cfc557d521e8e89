"""K: the H² matrix of -2 ∫∫ u(x) v(y) γ over the pairs of cells that don't touch."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_frac._h2.bases import Passes
from dolfinx_frac._h2.product import column_groups, work_vectors
from dolfinx_frac._h2.two_way import TwoWay
from dolfinx_frac._runtime.exchange import Exchange
from dolfinx_frac._runtime.threads import beside, thread_count

_ENTRIES_PER_THREAD = 2_500_000  # fewer take about as long as waking a thread three times
_ENTRIES_PER_ROW = 30  # likewise for each row of a work vector, which a thread has to add up


class Aside(NamedTuple):
    """Other work that the calling thread does during a product."""

    work: Callable[[], None] = lambda: None
    cost: float = 0.0  # in entries of a block


class _Share(NamedTuple):
    """What one thread applies. Near blocks fill the time while the first one runs the passes."""

    near_while_up: TwoWay
    far: TwoWay
    near: TwoWay
    near_while_down: TwoWay


class SmoothPart:
    """Dense near blocks and nested far blocks.

    The work vector holds the clusters' coefficients, then the slots of the leaves. The diagonal is
    zero: two cells with a dof in common touch.

    Attributes:
        passes: They start and end at the slots.
        row_passes: The same, unless the leaves weigh the rows otherwise than the columns.
        near: On the slots alone.
    """

    def __init__(
        self,
        passes: Passes,
        near: TwoWay,
        far: TwoWay,
        dofs: Exchange,
        slots: int,
        scale: float,
        row_passes: Passes | None = None,
    ) -> None:
        self.row_passes = row_passes or passes
        self.passes, self.near, self.far, self.dofs = passes, near, far, dofs
        self._slots, self.factor = slice(passes.size, passes.size + slots), -2 * scale
        enough = max(_ENTRIES_PER_THREAD, _ENTRIES_PER_ROW * self._slots.stop)
        self._most_threads = max((near.entries + far.entries) // enough, 1)
        self._shares: dict[tuple[int, float], list[_Share]] = {}

    @property
    def symmetric(self) -> bool:
        """Whether it is its own transpose."""
        return self.near.symmetric and self.far.symmetric and self.row_passes is self.passes

    def transposed(self) -> "SmoothPart":
        """Return the transpose, which shares all blocks."""
        near, far, scale = self.near.transposed, self.far.transposed, -self.factor / 2
        slots = self._slots.stop - self._slots.start
        return SmoothPart(self.row_passes, near, far, self.dofs, slots, scale, self.passes)

    def add_product(
        self,
        x: np.ndarray,
        y: np.ndarray,
        factor: float = 1.0,
        aside: Aside | None = None,
        threads: int | None = None,
    ) -> None:
        """Add ``factor`` K x to y, both real and on the owned dofs. Collective.

        They are vectors, or matrices with a column for each. The order of the sums, and so the last
        bits of the result, depend on the number of threads and on nothing else.
        """
        threads, aside = min(threads or thread_count(), self._most_threads), aside or Aside()
        x, y = (v[:, None] if v.ndim == 1 else v for v in (x, y))
        for columns in column_groups(x.shape[1]):
            values = self._on_slots(self.dofs.pull(x[:, columns]), threads, aside)
            values *= factor * self.factor
            target, aside = np.ascontiguousarray(y[:, columns]), Aside()
            self.dofs.push(values, target)
            if not np.may_share_memory(target, y):
                y[:, columns] = target

    def _on_slots(self, values: np.ndarray, threads: int, aside: Aside) -> np.ndarray:
        """Return the blocks times values at the slots. Each thread sums into its own vectors."""
        slots, count, size = self._slots, values.shape[1], self.passes.size
        x, y, *others = (work_vectors(slots.stop, count) for _ in range(threads + 1))
        x[slots, :count] = values

        def near(blocks: TwoWay, sums: np.ndarray) -> None:
            blocks.add_product(x[size:], sums[size:])

        def across(share: _Share, sums: np.ndarray) -> None:
            share.far.add_product(x, sums)
            near(share.near, sums)

        mine, *shares = self._divided(threads, aside.cost)
        theirs = list(zip(shares, others, strict=True))
        with beside([functools.partial(near, s.near_while_up, sums) for s, sums in theirs]):
            self.passes.up(x)
            aside.work()
        with beside([functools.partial(across, s, sums) for s, sums in theirs]):
            across(mine, y)
        with beside([functools.partial(near, s.near_while_down, sums) for s, sums in theirs]):
            for sums in others:
                y[:size] += sums[:size]
            self.row_passes.down(y)
        for sums in others:
            y[slots] += sums[slots]
        return y[slots, :count]

    def _divided(self, threads: int, aside: float) -> list[_Share]:
        if (threads, aside) not in self._shares:
            helpers, down = np.arange(threads) > 0, self.passes.transfers.entries
            idle = np.outer([down + aside, down], helpers)
            idle *= min(1.0, self.near.entries / max(idle.sum(), 1.0))
            rest = np.full(threads, max(self.near.entries - idle.sum(), 0.0) / threads)
            near = self.near.split(np.concatenate([idle[0], rest, idle[1]]))
            self._shares[threads, aside] = [
                _Share(near[k], far, near[threads + k], near[2 * threads + k])
                for k, far in enumerate(self.far.split(np.ones(threads)))
            ]
        return self._shares[threads, aside]

    @property
    def nbytes(self) -> int:
        """Bytes held on this rank."""
        held = self.near, self.far, self.passes.transfers, self.passes.ghosts, self.dofs
        rows = self.row_passes.transfers.nbytes * (self.row_passes is not self.passes)
        return rows + sum(part.nbytes for part in held)

    def traffic(self) -> tuple[int, int]:
        """Return the messages and the bytes that this rank sends in one product."""
        routes = self.dofs.route, self.passes.ghosts.route
        counts = np.array([count for route in routes for count in (route.sent, route.received)])
        counts[:, self.dofs.route.comm.rank] = 0
        return int(np.count_nonzero(counts)), 8 * int(counts.sum())
