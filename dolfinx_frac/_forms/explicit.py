"""Explicit matrices from shells and nests, for direct solvers and other code that needs entries.

Whatever the matrix, this rank's rows are first written as products of two sparse matrices,
which are then multiplied out, some rows at a time, into PETSc's storage.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array

from dolfinx_frac._forms import sparse_algebra as sparse
from dolfinx_frac._forms.coupling import Coupling
from dolfinx_frac._forms.embedding import Embedding
from dolfinx_frac._forms.numbering import Numbering
from dolfinx_frac._forms.petsc_calls import nonzero_state
from dolfinx_frac._operator.entries import factors, filled_share
from dolfinx_frac._operator.sparse_rows import (
    Factored,
    Tile,
    localised,
    multiplied_out,
    stored_rows,
    times,
    transposed,
)
from dolfinx_frac._runtime.collective import anywhere, together
from dolfinx_frac._runtime.exchange import offsets
from dolfinx_frac._runtime.memory import require_memory

if TYPE_CHECKING:
    from dolfinx_frac._forms.shell import Summand

ADVICE = "Leave kind out for a shell matrix, which needs linear memory, and use a Krylov solver."
_AIJ_COPIES = 2  # SciPy's rows and PETSc's exist side by side
_FACTOR_BYTES = 60_000  # per row: the two factors of an H² matrix, and their scaffolding


def explicit_matrix(
    A: PETSc.Mat,
    kind: str | None,
    *,
    advice: str = ADVICE,
    reserve: float = 0.0,
    out: PETSc.Mat | None = None,
    roomy: bool = False,
) -> PETSc.Mat:
    """Return the entries of one of our shells, of an AIJ or dense matrix, or of a nest of these.

    Collective.

    Args:
        A: The matrix.
        kind: "aij", "dense", or None for whichever is smaller.
        advice: What to tell a user who lacks the memory.
        reserve: The memory to keep free, for a factorisation, in multiples of the result's.
        out: An AIJ or dense matrix to overwrite and return. It keeps all but its values.
        roomy: Whether a new AIJ pattern is to have room for local terms. Without it, PETSc moves
            the whole matrix for each row to which they add an entry.

    Raises:
        MemoryError: Before any costly work.
    """
    comm, ((owned, rows), (_, columns)) = A.comm.tompi4py(), A.getSizes()
    entries, full = _estimate(A), float(owned) * columns
    if out is not None:
        if "dense" not in out.getType() and out.getType() not in ("seqaij", "mpiaij"):
            raise TypeError(
                f"A matrix of type {out.getType()} can't take these entries: use 'aij' or 'dense'."
            )
        kind = "dense" if "dense" in out.getType() else "aij"
    elif kind is None:
        kind = "dense" if comm.allreduce(entries) > 0.5 * rows * columns else "aij"
    refilled = kind == "aij" and out is not None and out.assembled
    copies = _AIJ_COPIES + refilled if kind == "aij" else float(out is None)
    copies = max(copies, (out is None) + reserve)
    scaffolding = min(_FACTOR_BYTES * owned, 24 * entries)
    _require_room(A, kind, full if kind == "dense" else entries, copies, scaffolding, advice)
    tiles = multiplied_out(_factored(A))
    result = _create(A, kind) if out is None or refilled else out
    if kind == "dense":
        _fill_dense(result, tiles)
    elif roomy and not refilled:
        _fill_aij(result, tiles, _local_pattern(A))
    else:
        _fill_aij(result, tiles, sparse.zeros(A.getSizes(), comm))
    if out is None or out is result:
        return result
    out.zeroEntries()
    add_entries(out, result)
    result.destroy()
    return out


def add_entries(target: PETSc.Mat, source: PETSc.Mat) -> None:
    """Add an AIJ matrix to an assembled one, whose pattern grows if need be. Collective.

    PETSc's ``axpy`` would put a new matrix in the target's place, which has none of its null
    spaces, attributes and options.
    """
    counts = _counts(_pattern(target) + _pattern(source), *target.getOwnershipRangeColumn())
    stored = target.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
    if anywhere(target.comm.tompi4py(), counts.sum() > stored):
        kept = target.getValuesCSR()
        _preallocate(target, counts)
        target.setValuesCSR(*kept, PETSc.InsertMode.ADD_VALUES)
    target.setValuesCSR(*source.getValuesCSR(), PETSc.InsertMode.ADD_VALUES)
    target.assemble()


def _pattern(matrix: PETSc.Mat) -> csr_array:
    """Return True for each entry that this rank's rows of an AIJ matrix store, even a zero."""
    starts, indices, _ = matrix.getValuesCSR()
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    return csr_array((np.ones(len(indices), bool), indices, starts), shape)


def _counts(pattern: csr_array, low: int, high: int) -> np.ndarray:
    """Return how many of each row's columns lie in a range, and how many don't."""
    inside = np.diff(pattern[:, low:high].indptr)
    return np.array([inside, np.diff(pattern.indptr) - inside], PETSc.IntType)


def _local_pattern(A: PETSc.Mat) -> PETSc.Mat:
    """Return an AIJ matrix that stores the entries to which local terms add. Collective."""
    if A.getType() == "nest":
        blocks = {(i, j): _local_pattern(block) for i, j, block in nest_blocks(A)}
        return sparse.stacked(blocks, *A.getNestISs())
    return A.getPythonContext().local_pattern() if A.getType() == "python" else A


def _preallocate(matrix: PETSc.Mat, counts: np.ndarray) -> None:
    """Empty an AIJ matrix, and make room for so many owned and other columns in each row."""
    state = nonzero_state(matrix)
    matrix.setPreallocationNNZ(tuple(counts))
    if "mpi" in matrix.getType():
        # Its state is the sum of its new blocks', which count their preallocations from zero. It
        # must pass all earlier states, or a solver would take the pattern for one that it knows.
        block = matrix.getDiagonalBlock()
        for _ in range(state // matrix.comm.size + bool(state)):
            block.setPreallocationNNZ(counts[0])
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)


def empty_matrix(A: PETSc.Mat, kind: str) -> PETSc.Mat:
    """Return a matrix of the kind "aij" or "dense" that is to get the entries of A. Collective."""
    if kind == "dense":
        _require_room(A, kind, float(A.getLocalSize()[0]) * A.getSize()[1], 1, 0, ADVICE)
    return _create(A, kind)


def _require_room(
    A: PETSc.Mat, kind: str, entries: float, copies: float, more: float, advice: str
) -> None:
    """Raise unless this rank can hold so many copies of its entries, and so many bytes more."""
    scalar, index = (np.dtype(dtype).itemsize for dtype in (PETSc.ScalarType, PETSc.IntType))
    what = "An explicit {:,} x {:,} matrix of kind {!r}".format(*A.getSize(), kind)
    size = entries * (scalar + index * (kind == "aij"))
    require_memory(A.comm.tompi4py(), copies * size + more, what, advice)
    with together(A.comm.tompi4py()):
        if entries > np.iinfo(PETSc.IntType).max:
            raise MemoryError(f"{what} has more entries on a rank than PETSc can index. {advice}")


def _create(A: PETSc.Mat, kind: str) -> PETSc.Mat:
    return Numbering.of_matrix(A).create(A.getSizes(), A.comm, kind).setUp()


def _fill_dense(matrix: PETSc.Mat, tiles: Iterator[Tile]) -> None:
    matrix.zeroEntries()
    array = matrix.getDenseArray()
    for rows, columns, values in tiles:
        array.T[np.ix_(columns, rows)] = values.T
    matrix.assemble()


def _fill_aij(matrix: PETSc.Mat, tiles: Iterator[Tile], room: PETSc.Mat) -> None:
    """Store what is not zero, another matrix's pattern, and the diagonal that factors need."""
    square = matrix.comm.tompi4py().allreduce(len(set(matrix.getSizes())) == 1, MPI.LAND)
    first, (low, high) = matrix.getOwnershipRange()[0], matrix.getOwnershipRangeColumn()
    counts, parts = np.zeros((2, matrix.getLocalSize()[0]), PETSc.IntType), []
    for rows, columns, values in tiles:
        kept, inside = np.not_equal(values, 0, order="C"), (low <= columns) & (columns < high)
        total, own = kept.sum(axis=1), kept[:, inside].sum(axis=1)
        counts[:, rows] = own, total - own
        indices = np.broadcast_to(columns.astype(PETSc.IntType), kept.shape)[kept]
        parts.append((offsets(total), indices, values[kept], first + rows))
    spare = _pattern(room)
    counts += _counts(spare, low, high)  # the assembly gives back what is counted twice
    counts[0] = np.minimum(counts[0] + square, high - low)
    counts[1] = np.minimum(counts[1], matrix.getSize()[1] - (high - low))
    _preallocate(matrix, counts)
    while parts:
        starts, indices, values, rows = parts.pop()
        starts, rows = (array.astype(PETSc.IntType) for array in (starts, rows))
        matrix.setValuesIJV(starts, indices, values, PETSc.InsertMode.ADD_VALUES, rows)
    starts, indices = (array.astype(PETSc.IntType) for array in (spare.indptr, spare.indices))
    matrix.setValuesCSR(starts, indices, np.zeros(spare.nnz), PETSc.InsertMode.ADD_VALUES)
    own = np.arange(matrix.getLocalSize()[0] * square + 1, dtype=PETSc.IntType)
    diagonal = first + own[:-1]
    matrix.setValuesIJV(own, diagonal, 0.0 * diagonal, PETSc.InsertMode.ADD_VALUES, diagonal)
    matrix.assemble()


def nest_blocks(A: PETSc.Mat) -> Iterator[tuple[int, int, PETSc.Mat]]:
    """Yield the row, the column and the matrix of each block that a nest has."""
    for i, j in np.ndindex(A.getNestSize()):
        block = A.getNestSubMatrix(i, j)
        if block is not None and block.handle:
            yield i, j, block


def _summands(A: PETSc.Mat) -> list["Summand"]:
    context = A.getPythonContext() if A.getType() == "python" else None
    if context is None or not hasattr(context, "summands"):
        raise TypeError(f"The entries of a matrix of type {A.getType()} can't be read.")
    return context.summands()


def _estimate(A: PETSc.Mat) -> float:
    """Return about how many entries of this rank's rows are not zero. Collective."""
    (owned, _), (_, columns) = A.getSizes()
    if A.getType() == "nest":
        return sum(_estimate(block) for _, _, block in nest_blocks(A))
    if "aij" in A.getType() or "dense" in A.getType():
        return A.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
    total = 0.0
    for summand in _summands(A):
        total += owned + (0 if summand.local is None else _estimate(summand.local))
        for _, operator, test, _ in summand.couplings:
            cells = test.host.mesh.topology.index_map(test.host.dim).size_global
            total += filled_share(operator, cells) * test.host.owned * operator.mass.getSize()[1]
    return min(total, float(owned) * columns)


def _diagonal(values: np.ndarray, first: int = 0, columns: int | None = None) -> csr_array:
    own = np.arange(len(values))
    values = values if np.iscomplexobj(values) and values.imag.any() else values.real.astype(float)
    return csr_array(
        (values, (own, first + own)), (len(own), len(own) if columns is None else columns)
    )


def _factored(A: PETSc.Mat) -> list[Factored]:
    """Return terms that add up to this rank's rows. Collective."""
    if A.getType() == "nest":
        return [_placed(A, i, j, part) for i, j, B in nest_blocks(A) for part in _factored(B)]
    identity = _diagonal(np.ones(A.getLocalSize()[0]))
    if "aij" in A.getType():
        return [Factored(identity, stored_rows(A))]
    if "dense" in A.getType():
        return [Factored(identity, csr_array(A.getDenseArray(readonly=True)))]
    comm, parts, columns = A.comm.tompi4py(), [], A.getSize()[1]
    smooth_only = getattr(A.getPythonContext(), "smooth_only", False)
    for summand in _summands(A):
        own = _factored(summand.local) if summand.local is not None else []
        own += _coupled(A, summand.couplings, smooth_only)
        first = A.getOwnershipRangeColumn()[0]
        left, right = _diagonal(summand.left), _diagonal(summand.right, first, columns)
        parts += [Factored(left @ part.left, times(comm, part.right, right)) for part in own]
        if summand.diagonal is not None:
            parts.append(Factored(identity, _diagonal(summand.diagonal, first, columns)))
    return parts


def _placed(nest: PETSc.Mat, i: int, j: int, block: Factored) -> Factored:
    """Move a block to its rows and columns of a nest. Collective."""
    ((owned, _), (_, size)), (left, right) = nest.getSizes(), block
    rows = nest.getNestISs()[0][i].getIndices() - nest.getOwnershipRange()[0]
    columns = np.concatenate(nest.comm.tompi4py().allgather(nest.getNestISs()[1][j].getIndices()))
    spread = csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (owned, len(rows)))
    right = csr_array((right.data, columns[right.indices], right.indptr), (right.shape[0], size))
    return Factored(spread @ left, right)


def _coupled(A: PETSc.Mat, couplings: list[Coupling], smooth_only: bool) -> Iterator[Factored]:
    """Yield each coupling as (V E_test)ᵀ (W E_trial), where Vᵀ W is its operator. Collective."""
    comm = A.comm.tompi4py()

    def embedded(rows: csr_array, embedding: Embedding) -> csr_array:
        matrix = embedding.matrix
        return rows if matrix is None else times(comm, rows, stored_rows(matrix))

    for operator in dict.fromkeys(coupling.operator for coupling in couplings):
        basis, image = factors(operator, smooth_only)
        for factor, _, test, trial in (c for c in couplings if c.operator is operator):
            left = transposed(comm, embedded(basis, test), A.getLocalSize()[0])
            yield localised(comm, factor * left, embedded(image, trial))
