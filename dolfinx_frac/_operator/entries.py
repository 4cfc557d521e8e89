"""An operator as a product of two sparse matrices, from which its entries follow row by row.

Let V map the dofs to the H² work vector: the slots of the leaves, and through the nested bases the
coefficients of all clusters. With C for the near and far blocks, K is Vᵀ (C + Cᵀ) V. Each rank has
its own rows of V and of W = (C + Cᵀ) V, and K is the sum of Vᵀ W over the ranks. Both have
O(N log N) entries, and an entry of their product costs about one far block's rank.

A distributed matrix is here a SciPy matrix of each rank's rows, with global columns.
"""

from collections.abc import Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from dolfinx_frac._h2.blocks import Blocks
from dolfinx_frac._operator.operator import Operator
from dolfinx_frac._runtime.exchange import Exchange, Route, locate_rows, offsets, runs


def stored_rows(matrix: PETSc.Mat) -> csr_array:
    """Return this rank's rows of an AIJ matrix; real if they are."""
    starts, columns, values = matrix.getValuesCSR()
    values = values if values.imag.any() else values.real
    return csr_array((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))


def fetch_rows(comm: MPI.Comm, rows: csr_array, index: np.ndarray) -> csr_array:
    """Return the rows of a distributed matrix that have these global indices. Collective."""
    if comm.size == 1:
        return rows[index]
    dtype = np.result_type(*comm.allgather(rows.dtype))
    owner, local = locate_rows(comm, rows.shape[0], index)
    route = Route(comm, owner)
    asked = rows[route.send(local)]
    counts = np.diff(asked.indptr).astype(np.int64)
    back = Route(comm, np.repeat(np.repeat(np.arange(comm.size), route.received), counts))
    counts, order = route.reply(counts), np.argsort(owner, kind="stable")
    arrays = back.send(asked.data.astype(dtype)), back.send(asked.indices.astype(PETSc.IntType))
    by_owner = csr_array((*arrays, offsets(counts[order])), (len(index), rows.shape[1]))
    return by_owner[np.argsort(order)]


def localised(comm: MPI.Comm, left: csr_array, right: csr_array) -> tuple[csr_array, csr_array]:
    """Return two matrices whose product is this rank's rows of ``left @ right``. Collective."""
    used, columns = np.unique(left.indices, return_inverse=True)
    left = csr_array((left.data, columns, left.indptr), (left.shape[0], len(used)))
    return left, fetch_rows(comm, right, used.astype(np.int64))


def transposed(comm: MPI.Comm, rows: csr_array, owned: int) -> csr_array:
    """Return the transpose of a distributed matrix, of which this rank owns ``owned`` rows."""
    first, entries = offsets(np.array(comm.allgather(rows.shape[0]))), rows.tocoo()
    owner, row = locate_rows(comm, owned, entries.col.astype(np.int64))
    values = entries.data.astype(np.result_type(*comm.allgather(rows.dtype)))
    column = entries.row.astype(np.int64) + first[comm.rank]
    values, row, column = map(Route(comm, owner).send, (values, row, column))
    return csr_array((values, (row, column)), (owned, first[-1]))


def factors(operator: Operator, smooth_only: bool = False) -> tuple[csr_array, csr_array]:
    """Return distributed V and W such that Vᵀ W is the operator, or its part K. Collective."""
    smooth, passes, comm = operator.smooth, operator.smooth.passes, operator.mass.comm.tompi4py()
    owned, size = np.arange(*operator.mass.getOwnershipRange()), operator.mass.getSize()[1]
    slots = smooth.dofs.pull(owned)
    work = passes.size + len(slots)
    places = np.arange(passes.size, work), slots
    step = basis = csr_array((np.ones(len(slots)), places), (work, size))
    transfers = _sparse(passes.transfers.parts, work)
    while step.nnz:  # one level up the tree at a time
        step = transfers @ step
        basis = basis + step
    own = basis[: passes.own]
    remote = fetch_rows(comm, own, _global_rows(comm, passes.ghosts, passes.own))
    basis = scipy.sparse.vstack([own, remote, basis[passes.size :]], "csr")
    blocks = _sparse(smooth.near.parts + smooth.far.parts, work)
    image = (smooth.factor * (blocks + blocks.T)).tocsr() @ basis
    if smooth_only:
        return basis, image
    identity = csr_array((np.ones(len(owned)), (np.arange(len(owned)), owned)), (len(owned), size))
    sparse = stored_rows(operator.singular) + stored_rows(operator.mass)
    return scipy.sparse.vstack([basis, identity], "csr"), scipy.sparse.vstack(
        [image, sparse], "csr"
    )


def filled_share(operator: Operator, cells: int) -> float:
    """Estimate the share of the entries that are not zero, on a mesh with so many cells."""
    comm, blocks = operator.mass.comm.tompi4py(), operator.picture.astype(float)
    return min(2 * comm.allreduce(blocks[:, 1] @ blocks[:, 3]) / float(cells) ** 2, 1.0)


def _global_rows(comm: MPI.Comm, exchange: Exchange, owned: int) -> np.ndarray:
    """Return the global indices of the rows that an exchange copies."""
    return exchange.pull(sum(comm.allgather(owned)[: comm.rank]) + np.arange(owned))


def _sparse(parts: Sequence[Blocks], size: int) -> csr_array:
    """Return the blocks as one square matrix."""
    rows, columns, values = ([np.zeros(0, dtype)] for dtype in (np.int32, np.int32, float))
    for part in parts:
        row, height, column, width = part.layout.astype(np.int64).T
        widths = np.repeat(width, height)
        rows.append(np.repeat(runs(row, height), widths).astype(np.int32))
        columns.append(runs(np.repeat(column, height), widths).astype(np.int32))
        values.append(_values(part.data)[: len(rows[-1])])
    places = np.concatenate(rows), np.concatenate(columns)
    matrix = csr_array((np.concatenate(values), places), (size, size))
    matrix.eliminate_zeros()
    return matrix


def _values(data: np.ndarray) -> np.ndarray:
    """Undo `Blocks.shortened`: bytes are float32 numbers without their lowest byte."""
    if data.dtype != np.uint8:
        return data
    return np.pad(data.reshape(-1, 3), ((0, 0), (1, 0))).view(np.float32).ravel()
