"""Distributed sparse matrices as SciPy matrices of each rank's rows, with global columns."""

from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from dolfinx_frac._runtime.exchange import Route, locate_rows, offsets

_ROWS_PER_TILE = 64
_DENSE_COLUMNS = 4  # fewer do not repay setting up a product of matrices


class Factored(NamedTuple):
    """This rank's rows of a matrix, as ``left @ right``."""

    left: csr_array
    right: csr_array


class Tile(NamedTuple):
    """All the entries of some of this rank's rows."""

    rows: np.ndarray  # local
    columns: np.ndarray  # global, in increasing order
    values: np.ndarray


def stored_rows(matrix: PETSc.Mat) -> csr_array:
    """Return this rank's rows of an AIJ matrix; real if they are."""
    starts, columns, values = matrix.getValuesCSR()
    values = values if values.imag.any() else values.real
    return csr_array((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))


def times_columns(matrices: list[PETSc.Mat], x: np.ndarray, transposed: bool = False) -> np.ndarray:
    """Return a sum of matrices, or of their transposes, times the columns of x. Collective.

    x and the result have this rank's rows.
    """
    (rows, columns), comm = matrices[0].getSizes()[:: -1 if transposed else 1], matrices[0].comm
    y = np.zeros((rows[0], x.shape[1]), PETSc.ScalarType)
    if transposed or x.shape[1] < _DENSE_COLUMNS:
        source, target = matrices[0].createVecs()[:: -1 if transposed else 1]
        for k in range(x.shape[1]):
            source.array[:] = x[:, k]
            for matrix in matrices:
                (matrix.multTranspose if transposed else matrix.mult)(source, target)
                y[:, k] += target.array_r
        target.destroy()
    else:
        source = PETSc.Mat().createDense((columns, (None, x.shape[1])), comm=comm).setUp()
        source.getDenseArray()[:] = x
        source.assemble()
        for matrix in matrices:
            target = matrix.matMult(source)
            y += target.getDenseArray(readonly=True)
            target.destroy()
    source.destroy()
    return y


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


def localised(comm: MPI.Comm, left: csr_array, right: csr_array) -> Factored:
    """Return this rank's rows of the product of two distributed matrices. Collective."""
    if comm.size == 1:
        return Factored(left, right)
    used, left = _compressed(left)
    return Factored(left, fetch_rows(comm, right, used))


def times(comm: MPI.Comm, left: csr_array, right: csr_array) -> csr_array:
    """Multiply two distributed matrices. Collective."""
    left, right = localised(comm, left, right)
    return left @ right


def transposed(comm: MPI.Comm, rows: csr_array, owned: int) -> csr_array:
    """Return the transpose of a distributed matrix, of which this rank owns ``owned`` rows."""
    first, entries = offsets(np.array(comm.allgather(rows.shape[0]))), rows.tocoo()
    owner, row = locate_rows(comm, owned, entries.col.astype(np.int64))
    values = entries.data.astype(np.result_type(*comm.allgather(rows.dtype)))
    column = entries.row.astype(np.int64) + first[comm.rank]
    values, row, column = map(Route(comm, owner).send, (values, row, column))
    return csr_array((values, (row, column)), (owned, first[-1]))


def multiplied_out(terms: list[Factored]) -> Iterator[Tile]:
    """Yield the entries of a sum of products, tile by tile.

    Rows whose left factors end in nearby columns, as the dofs of one leaf do, use nearly the same
    rows of the right factor. Taken together they are a dense matrix, which is far quicker to apply.
    """
    if not terms:
        return
    lefts, rights = zip(*sorted(terms, key=lambda term: term.left.nnz), strict=True)
    left, right = scipy.sparse.hstack(lefts, "csr"), scipy.sparse.vstack(rights, "csr")
    del terms, lefts, rights
    filled = np.flatnonzero(np.diff(left.indptr))
    order = filled[np.argsort(np.maximum.reduceat(left.indices, left.indptr[filled]))]
    for start in range(0, len(order), _ROWS_PER_TILE):
        rows = np.sort(order[start : start + _ROWS_PER_TILE])
        used, weights = _compressed(left[rows])
        columns, patterns = _compressed(right[used])
        yield Tile(rows, columns, (patterns.T @ weights.T.toarray(order="C")).T)


def _compressed(matrix: csr_array) -> tuple[np.ndarray, csr_array]:
    """Return the columns that have entries, and the matrix of those alone."""
    if matrix.nnz < matrix.shape[1]:
        used, columns = np.unique(matrix.indices, return_inverse=True)
    else:
        present = np.zeros(matrix.shape[1], bool)
        present[matrix.indices] = True
        used, columns = np.flatnonzero(present), (np.cumsum(present) - 1)[matrix.indices]
    shape = matrix.shape[0], len(used)
    return used.astype(np.int64), csr_array((matrix.data, columns, matrix.indptr), shape)
