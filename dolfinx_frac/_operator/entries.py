"""An operator as a product of two sparse matrices, from which its entries follow row by row.

Let V map the dofs to the H² work vector: the slots of the leaves, and through the nested bases the
coefficients of all clusters. With C for the near and far blocks, K is Vᵀ C V. Each rank has
its own rows of V and of W = C V, and K is the sum of Vᵀ W over the ranks. Both have
O(N log N) entries, and an entry of their product costs about one far block's rank.
"""

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from dolfinx_frac._h2.bases import Passes
from dolfinx_frac._operator.operator import Operator
from dolfinx_frac._operator.smooth import SmoothPart
from dolfinx_frac._operator.sparse_rows import fetch_rows, stored_rows
from dolfinx_frac._runtime.exchange import Exchange


def factors(operator: Operator, smooth_only: bool = False) -> tuple[csr_array, csr_array]:
    """Return distributed V and W such that Vᵀ W is the operator, or its part K. Collective.

    The last rows are those of the slots, which are in the order of the tree.
    """
    comm, size = operator.mass.comm.tompi4py(), operator.mass.getSize()[1]
    owned = np.arange(*operator.mass.getOwnershipRange())
    pairs = [_smooth_factors(comm, part, owned, size) for part in operator.smooth]
    if not smooth_only:
        places = np.arange(len(owned)), owned
        identity = csr_array((np.ones(len(owned)), places), (len(owned), size))
        pairs.insert(0, (identity, stored_rows(operator.singular) + stored_rows(operator.mass)))
    bases, images = zip(*pairs, strict=True)
    return scipy.sparse.vstack(bases, "csr"), scipy.sparse.vstack(images, "csr")


def _smooth_factors(
    comm: MPI.Comm, smooth: SmoothPart, owned: np.ndarray, size: int
) -> tuple[csr_array, csr_array]:
    passes, slots = smooth.passes, smooth.dofs.pull(owned)
    work = passes.size + len(slots)
    rows = columns = _basis(comm, passes, slots, size)
    if smooth.row_passes is not passes:
        rows = _basis(comm, smooth.row_passes, slots, size)
    blocks = smooth.near.to_sparse(work, passes.size) + smooth.far.to_sparse(work)
    return rows, (smooth.factor * blocks).tocsr() @ columns


def _basis(comm: MPI.Comm, passes: Passes, slots: np.ndarray, size: int) -> csr_array:
    work = passes.size + len(slots)
    places = np.arange(passes.size, work), slots
    step = basis = csr_array((np.ones(len(slots)), places), (work, size))
    transfers = passes.transfers.to_sparse(work)
    while step.nnz:  # one level up the tree at a time
        step = transfers @ step
        basis = basis + step
    own = basis[: passes.own]
    remote = fetch_rows(comm, own, _global_rows(comm, passes.ghosts, passes.own))
    return scipy.sparse.vstack([own, remote, basis[passes.size :]], "csr")


def filled_share(operator: Operator, cells: int) -> float:
    """Estimate the share of the entries that are not zero, on a mesh with so many cells."""
    comm, blocks = operator.mass.comm.tompi4py(), operator.block_table.astype(float)
    return min(2 * comm.allreduce(blocks[:, 1] @ blocks[:, 3]) / float(cells) ** 2, 1.0)


def _global_rows(comm: MPI.Comm, exchange: Exchange, owned: int) -> np.ndarray:
    """Return the global indices of the rows that an exchange copies."""
    return exchange.pull(sum(comm.allgather(owned)[: comm.rank]) + np.arange(owned))
