"""Estimates the memory of an assembly before it starts."""

import numpy as np

from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._quadrature.settings import typical_rank
from dolfinx_frac._runtime.memory import require_memory

_BYTES_PER_CELL = (300, 700, 2500)  # by dimension, for P1: B, M, moments and touching pairs
_MERGED = (0.95, 0.85, 0.6)  # by dimension: the share of the near blocks' entries that panels keep
_COUPLING_BYTES = 2


def check_size(layout: Layout) -> None:
    """Raise MemoryError on all ranks if the blocks will not fit. Collective."""
    partition, criteria, space = layout.partition, layout.rules.criteria, layout.model.space
    rank = typical_rank(space.dim, layout.model.settings)
    computed = np.dtype(layout.precision.blocks).itemsize
    stored = 3 if computed == 4 else 4
    near = _MERGED[space.dim - 1] * layout.slots.length[partition.near].prod(axis=1).sum() * stored
    far = rank**2 * (_COUPLING_BYTES * len(partition.far) + (stored + computed) * partition.own)
    points = layout.own * criteria.span["count"][space.dim, criteria.far_degree]
    listed = 0.0 if layout.model.gamma.kernel.is_power() else rank * points * computed
    per_cell = _BYTES_PER_CELL[space.dim - 1] * max(space.element.size / (space.dim + 1), 1) ** 3
    nbytes = far + max(near, listed) + layout.own * per_cell  # listed modes go before near blocks
    what = f"The nonlocal operator on {space.index_map.size_global:,} dofs"
    advice = "Use a coarser mesh or a larger tol, or spread the run over more nodes with mpirun."
    require_memory(space.comm, nbytes, what, advice)
