"""Small operations on distributed AIJ matrices, with NumPy arrays of owned entries as vectors.

None of them changes a matrix, and all are collective. Under MPI a dropped matrix lasts until a
clean-up, so `from_rows` and `scaled`, which make most of the new ones, each run one.
"""

import copy
from collections.abc import Callable, Mapping, Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse

from dolfinx_frac._runtime.collective import anywhere, together
from dolfinx_frac._runtime.garbage import collect_garbage

type Sizes = tuple[int, int]  # owned and global
type Weights = np.ndarray | complex  # at the owned entries, or one for all


def from_rows(rows: scipy.sparse.sparray, columns: Sizes, comm: MPI.Comm) -> PETSc.Mat:
    """Return the matrix with these owned rows, whose column indices are global."""
    return _adopted(rows.tocsr(copy=True), columns, comm)


def _adopted(rows: scipy.sparse.csr_array, columns: Sizes, comm: MPI.Comm) -> PETSc.Mat:
    """Do as `from_rows` does, with rows that nothing else holds."""
    rows.sum_duplicates()
    indices = (np.ascontiguousarray(array, PETSc.IntType) for array in (rows.indptr, rows.indices))
    csr = *indices, np.ascontiguousarray(rows.data, PETSc.ScalarType)
    matrix = PETSc.Mat().createAIJWithArrays(((rows.shape[0], None), columns), csr, comm=comm)
    if comm.size == 1:  # PETSc then keeps these very arrays
        rows = copy.copy(rows)
        rows.indptr, rows.indices, rows.data = csr
        matrix.setAttr("rows", rows)
    collect_garbage(comm_of(matrix))
    return matrix


def owned_rows(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    """Return this rank's rows, which may share its memory. Not collective."""
    if (rows := matrix.getAttr("rows")) is not None:
        return copy.copy(rows)
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape)


def comm_of(matrix: PETSc.Mat) -> MPI.Comm:
    """Return the matrix's communicator. Not collective."""
    return matrix.comm.tompi4py()


def require_indices(indices: np.ndarray, size: int, comm: MPI.Comm) -> None:
    """Raise unless a user's global indices fit an axis of this size."""
    with together(comm):
        outside = indices[(indices < 0) | (indices >= size)]
        if len(outside):
            raise IndexError(
                f"The index {outside[0]} is outside the matrix's range, 0 to {size - 1}."
            )


def selection(indices: np.ndarray, columns: Sizes, comm: MPI.Comm) -> PETSc.Mat:
    """Return the matrix that takes a vector to its entries at these global indices."""
    csr = np.ones(len(indices)), indices, np.arange(len(indices) + 1)
    return from_rows(scipy.sparse.csr_array(csr, (len(indices), columns[1])), columns, comm)


def _diagonal_rows(values: np.ndarray, start: int, columns: int) -> scipy.sparse.csr_array:
    """Return rows from ``start`` on that have these diagonal entries; zeros are not stored."""
    stored = values != 0
    stored[max(columns - start, 0) :] = False  # a tall matrix's diagonal ends early
    kept = np.flatnonzero(stored).astype(PETSc.IntType)
    ends = np.cumsum(np.append(0, stored), dtype=PETSc.IntType)
    return scipy.sparse.csr_array((values[kept], start + kept, ends), (len(values), columns))


def diagonal_matrix(values: np.ndarray, columns: Sizes, comm: MPI.Comm) -> PETSc.Mat:
    """Return the matrix with these owned entries on its diagonal."""
    start = comm.scan(len(values)) - len(values)
    return from_rows(_diagonal_rows(values, start, columns[1]), columns, comm)


def zeros(sizes: tuple[Sizes, Sizes], comm: MPI.Comm) -> PETSc.Mat:
    """Return a matrix with no entries."""
    matrix = PETSc.Mat().createAIJ(sizes, nnz=0, comm=comm)
    matrix.assemble()
    return matrix


def times(matrix: PETSc.Mat, x: Weights, transposed: bool = False) -> np.ndarray:
    """Return the product with an array, or with a number in every entry."""
    source, target = matrix.createVecs()[:: -1 if transposed else 1]
    source.array[:] = x
    (matrix.multTranspose if transposed else matrix.mult)(source, target)
    result = target.array.copy()
    source.destroy()
    target.destroy()
    return result


def fix_rows(
    matrix: PETSc.Mat, rows: np.ndarray, diag: complex, x: PETSc.Vec, b: PETSc.Vec, lifted: bool
) -> np.ndarray:
    """Do the part of ``zeroRows`` that leaves the matrix alone; return a mask of the owned rows.

    Args:
        matrix: Of any type.
        rows: Global indices, which any rank may list.
        diag: What their diagonal is to be.
        x, b: If both are given, b is changed so that the solution has x's values in these rows.
        lifted: Whether the columns are to be zeroed too.
    """
    comm = comm_of(matrix)
    require_indices(rows, matrix.getSize()[0], comm)
    fixed = times(selection(rows, matrix.getSizes()[0], comm), 1.0, True) != 0
    if x and b:
        known = times(matrix, fixed * x.array_r) if lifted else 0.0
        b.setArray(np.where(fixed, diag * x.array_r, b.array_r - known))
    return fixed


def diagonal_of(matrix: PETSc.Mat) -> np.ndarray:
    """Return the owned entries of the diagonal."""
    vector = matrix.getDiagonal()
    result = vector.array.copy()
    vector.destroy()
    return result


def scaled(matrix: PETSc.Mat, left: Weights, right: Weights = 1.0) -> PETSc.Mat:
    """Return diag(left) · matrix · diag(right)."""
    collect_garbage(comm_of(matrix))
    result, (columns, rows) = matrix.copy(), matrix.createVecs()
    rows.array[:], columns.array[:] = left, right
    result.diagonalScale(rows, columns)
    rows.destroy()
    columns.destroy()
    return result


def added(matrix: PETSc.Mat, other: PETSc.Mat, factor: complex = 1.0) -> PETSc.Mat:
    """Return matrix + factor · other."""
    rows = owned_rows(matrix) + (owned_rows(other) if factor == 1 else factor * owned_rows(other))
    return _adopted(rows, matrix.getSizes()[1], comm_of(matrix))


def plus_diagonal(matrix: PETSc.Mat, values: np.ndarray) -> PETSc.Mat:
    """Return matrix + diag(values); the matrix itself if they are all zero."""
    if not anywhere(comm_of(matrix), values.any()):
        return matrix
    columns = matrix.getSizes()[1]
    diagonal = _diagonal_rows(values, matrix.getOwnershipRange()[0], columns[1])
    return _adopted(owned_rows(matrix) + diagonal, columns, comm_of(matrix))


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return the transpose, with no conjugation."""
    return matrix.transpose(PETSc.Mat())


def sandwiched(left: PETSc.Mat, matrix: PETSc.Mat, right: PETSc.Mat) -> PETSc.Mat:
    """Return leftᵀ · matrix · right."""
    return matrix.ptap(left) if left is right else transposed(left).matMult(matrix.matMult(right))


def with_values(matrix: PETSc.Mat, values: Callable[[np.ndarray], np.ndarray]) -> PETSc.Mat:
    """Return a matrix with this one's pattern, and a function of its values."""
    rows = owned_rows(matrix)
    rows.data = values(rows.data)
    return from_rows(rows, matrix.getSizes()[1], comm_of(matrix))


def graph_laplacian(weights: PETSc.Mat) -> PETSc.Mat:
    """Return the Laplacian of the graph whose edges have the positive ones of these weights."""
    edges, columns = owned_rows(weights), weights.getSizes()[1]
    edges.data = np.maximum(edges.data.real, 0.0)
    degrees = _diagonal_rows(edges.sum(axis=1), weights.getOwnershipRange()[0], columns[1])
    return from_rows(degrees - edges, columns, comm_of(weights))


def stacked(
    blocks: Mapping[tuple[int, int], PETSc.Mat],
    rows: Sequence[PETSc.IS] | None = None,
    columns: Sequence[PETSc.IS] | None = None,
) -> PETSc.Mat:
    """Return one matrix for blocks, of which each row and each column has one at least.

    As in a nest, a rank's rows are those of one block after another, unless index sets say more.
    """
    height, width = (max(indices) + 1 for indices in zip(*blocks, strict=True))
    table = [[blocks.get((i, j)) for j in range(width)] for i in range(height)]
    nest = PETSc.Mat().createNest(table, rows, columns, comm=next(iter(blocks.values())).comm)
    result = nest.convert("aij", PETSc.Mat())
    nest.destroy()
    return result
