"""Estimates the memory of an assembly before it starts."""

import numpy as np

from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._quadrature.settings import typical_rank
from dolfinx_frac._runtime.memory import require_memory

_BYTES_PER_CELL = (300, 700, 2500)  # by dimension, for P1: B, M, moments and touching pairs


def check_size(layout: Layout) -> None:
    """Raise MemoryError on all ranks if the blocks will not fit. Collective."""
    partition, criteria, space = layout.partition, layout.rules.criteria, layout.model.space
    rank = typical_rank(space.dim, layout.model.settings)
    entries = (
        layout.slots.length[partition.near].prod(axis=1).sum()
        + rank**2 * (len(partition.far) + partition.own)
        + rank * layout.own * criteria.span["count"][space.dim, criteria.far_degree]
    )
    per_cell = _BYTES_PER_CELL[space.dim - 1] * max(space.element.size / (space.dim + 1), 1) ** 3
    nbytes = entries * np.dtype(layout.precision.blocks).itemsize + layout.own * per_cell
    what = f"The nonlocal operator on {space.index_map.size_global:,} dofs"
    advice = "Use a coarser mesh or a larger tol, or spread the run over more nodes with mpirun."
    require_memory(space.comm, nbytes, what, advice)
