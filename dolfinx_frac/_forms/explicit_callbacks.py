"""Makes the explicit matrices that users get behave as the shell does, where PETSc's would not.

PETSc's transposes have no local-to-global maps, so DOLFINx would add to the wrong rows. Its
distributed dense matrix overwrites the whole diagonal in ``zeroRows``, and can't zero columns.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._forms import petsc_calls as c
from dolfinx_frac._forms import sparse_algebra as sparse
from dolfinx_frac._forms.numbering import Numbering
from dolfinx_frac._forms.petsc_calls import ENUM, HANDLE, INDEX, SCALAR, Operation


@c.callback(HANDLE, ENUM, HANDLE)
def _duplicate(handle: int, option: int, out: int) -> int:
    if code := c.overridden(c.as_matrix(handle), Operation.DUPLICATE)(handle, option, out):
        return code
    install(c.matrix_at(out))
    return 0


@c.callback(HANDLE, ENUM, HANDLE)
def _transpose(handle: int, reuse: int, out: int) -> int:
    matrix = c.as_matrix(handle)
    numbering = Numbering.of_matrix(matrix).transposed()
    if code := c.overridden(matrix, Operation.TRANSPOSE)(handle, reuse, out):
        return code
    result = c.matrix_at(out)
    numbering.give_to(result)
    result.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    install(result)
    return 0


def _zero(
    handle: int, count: int, rows: int, diag: float, x: int, b: int, columns_too: bool
) -> None:
    """Leave only ``diag`` in some rows of a dense matrix; the arguments are PETSc's."""
    matrix = c.as_matrix(handle)
    given = c.array(rows, count, PETSc.IntType)
    value = c.scalar(diag)
    fixed = sparse.fix_rows(matrix, given, value, c.as_vector(x), c.as_vector(b), columns_too)
    own = np.flatnonzero(fixed)
    columns = matrix.getOwnershipRange()[0] + own
    square = columns < matrix.getSize()[1]
    entries = matrix.getDenseArray()
    entries[own] = 0.0
    if columns_too:
        entries[:, np.concatenate(sparse.comm_of(matrix).allgather(columns[square]))] = 0.0
    entries[own[square], columns[square]] = value


@c.callback(HANDLE, INDEX, HANDLE, SCALAR, HANDLE, HANDLE)
def _zero_rows(handle: int, count: int, rows: int, diag: float, x: int, b: int) -> None:
    _zero(handle, count, rows, diag, x, b, False)


@c.callback(HANDLE, INDEX, HANDLE, SCALAR, HANDLE, HANDLE)
def _zero_rows_and_columns(handle: int, count: int, rows: int, diag: float, x: int, b: int) -> None:
    _zero(handle, count, rows, diag, x, b, True)


def install(matrix: PETSc.Mat) -> None:
    """Give these operations to an assembled AIJ or dense matrix, its copies and its transposes."""
    c.override(matrix, Operation.DUPLICATE, _duplicate)
    c.override(matrix, Operation.TRANSPOSE, _transpose)
    if matrix.getType() == "mpidense":
        c.set_operations(matrix, {Operation.ZERO_ROWS: _zero_rows})
        c.set_operations(matrix, {Operation.ZERO_ROWS_COLUMNS: _zero_rows_and_columns})
