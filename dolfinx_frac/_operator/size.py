"""Estimates the memory of an assembly before it starts."""

import numpy as np

from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._quadrature.settings import typical_rank
from dolfinx_frac._runtime.memory import require_memory

_BYTES_PER_CELL = (300, 700, 2500)  # by dimension: B, M, moments and touching pairs


def check_size(layout: Layout) -> None:
    """Raise MemoryError on all ranks if the blocks will not fit. Collective."""
    partition, rules, dim = layout.partition, layout.task.rules, layout.task.gamma.dim
    rank = typical_rank(dim, layout.model.settings)
    entries = (
        layout.slot_count[partition.near].prod(axis=1).sum()
        + rank**2 * (len(partition.far) + partition.own)
        + rank * layout.own * rules.span[dim, rules.far_degree, 1]
    )
    nbytes = entries * np.dtype(layout.dtype).itemsize + layout.own * _BYTES_PER_CELL[dim - 1]
    what = f"The nonlocal operator on {layout.model.space.index_map.size_global:,} dofs"
    advice = "Use a coarser mesh or a larger tol, or spread the run over more nodes with mpirun."
    require_memory(layout.comm, nbytes, what, advice)
