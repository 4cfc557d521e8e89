"""The operations of a shell that petsc4py does not pass on: axpy, transpose, convert and others.

PETSc calls a matrix's own axpy only for another of the same type. It adds a sparse X to Y row by
row instead, with ``setValues``, and unless their patterns are said to agree it adds the rows of
both to a third matrix that then takes Y's place. As that third matrix we offer one that already is
Y, so that Y has no rows left to give.
"""

import ctypes

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._forms import petsc_calls as c
from dolfinx_frac._forms.explicit import explicit_matrix
from dolfinx_frac._forms.factors import register_factorisations
from dolfinx_frac._forms.petsc_calls import ENUM, HANDLE, INDEX, SCALAR, Operation, Reuse
from dolfinx_frac._forms.sparse_algebra import comm_of
from dolfinx_frac._runtime.collective import anywhere

_HANDED_OVER: set[int] = set()  # the Y of an axpy that is under way


class InsertedValues:
    """Keeps the blocks that ``setValues`` is given, until the matrix is assembled."""

    def __init__(self) -> None:
        self.blocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self.replacing = False

    def take(self, like: PETSc.Mat) -> tuple[PETSc.Mat | None, bool]:
        """Return them as a matrix, if there are any, and whether they replace. Collective."""
        _HANDED_OVER.clear()
        blocks, replacing = self.blocks, anywhere(comm_of(like), self.replacing)
        self.blocks, self.replacing = [], False
        if not anywhere(comm_of(like), blocks):
            return None, False
        matrix = PETSc.Mat().create(like.comm)
        matrix.setSizes(like.getSizes())
        matrix.setType("aij")
        matrix.setUp()  # with no preallocation, PETSc collects the entries in a hash table
        for block in blocks:
            matrix.setValues(*block, addv=not replacing)
        matrix.assemble()
        return matrix, replacing


@c.callback(HANDLE, INDEX, HANDLE, INDEX, HANDLE, HANDLE, ENUM)
def set_values(matrix: int, m: int, rows: int, n: int, columns: int, data: int, mode: int) -> None:
    """Keep a block of values."""
    inserted = c.as_matrix(matrix).getPythonContext().inserted
    indices = c.array(rows, m, PETSc.IntType), c.array(columns, n, PETSc.IntType)
    inserted.blocks.append((*indices, c.array(data, m * n, PETSc.ScalarType)))
    inserted.replacing |= mode != PETSc.InsertMode.ADD_VALUES


@c.callback(HANDLE, HANDLE, HANDLE)
def start_axpy(matrix: int, _: int, out: int) -> None:
    """Offer a second matrix with Y's context."""
    c.hand_over(c.as_matrix(matrix).getPythonContext().matrix(), out)
    _HANDED_OVER.add(matrix)


@c.callback(HANDLE, INDEX, ctypes.POINTER(INDEX), HANDLE, HANDLE)
def get_row(matrix: int, _row: int, count: ctypes.Array, _columns: int, _values: int) -> None:
    """Give no entries during an axpy, and refuse otherwise."""
    if matrix not in _HANDED_OVER:
        raise TypeError(
            "A matrix with nonlocal terms does not store its rows, so it can't be read, or added "
            "to a sparse matrix. Add the sparse matrix to a copy of it instead (in SLEPc, use "
            "st_matmode 'shell'), or assemble it with kind='aij' or kind='dense'."
        )
    count[0] = 0


@c.callback(HANDLE, SCALAR, HANDLE, ENUM)
def axpy(handle: int, alpha: float, other: int, _: int) -> None:
    """Add another matrix of type "python"."""
    matrix = c.as_matrix(handle)
    matrix.getPythonContext().axpy(matrix, c.scalar(alpha), c.as_matrix(other))


@c.callback(HANDLE, ENUM, HANDLE)
def transpose(handle: int, reuse: int, out: int) -> None:
    """Make a new matrix, or change an old one."""
    shell = c.as_matrix(handle).getPythonContext()
    value = shell.value.transposed()
    if reuse == Reuse.INITIAL:
        c.hand_over(shell.sibling(value), out)
        return
    target = c.as_matrix(HANDLE.from_address(out).value or 0)
    if target.getSizes() != value.local.getSizes():
        raise ValueError(
            "Only a square shell is transposed in place: use A.transpose(PETSc.Mat())."
        )
    target.getPythonContext().become(target, value)


@c.callback(HANDLE, INDEX, HANDLE, SCALAR, HANDLE, HANDLE)
def zero_rows(handle: int, count: int, rows: int, diag: float, x: int, b: int) -> None:
    """Leave only ``diag`` in some rows."""
    matrix, given = c.as_matrix(handle), c.array(rows, count, PETSc.IntType)
    vectors = c.as_vector(x), c.as_vector(b)
    matrix.getPythonContext().zeroRowsColumns(matrix, given, c.scalar(diag), *vectors, False)


@c.callback(HANDLE, ctypes.c_char_p, ENUM, HANDLE)
def convert(handle: int, kind: bytes, reuse: int, out: int) -> None:
    """Make explicit entries."""
    matrix = c.as_matrix(handle)
    entries = explicit_matrix(matrix, "dense" if b"dense" in kind else "aij")
    if reuse == Reuse.INITIAL:
        c.hand_over(entries, out)
    elif reuse == Reuse.REUSE:
        target = c.as_matrix(HANDLE.from_address(out).value or 0)
        entries.copy(target, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    else:
        c.replace_matrix(matrix, entries)


_TABLE: dict[Operation | str, c.Callback] = {
    Operation.SET_VALUES: set_values,
    Operation.GET_ROW: get_row,
    Operation.TRANSPOSE: transpose,
    Operation.ZERO_ROWS: zero_rows,
    Operation.AXPY: axpy,
    "MatAXPYGetPreallocation_C": start_axpy,
}
_TABLE |= {
    f"MatConvert_python_{layout}{kind}_C": convert
    for layout in ("seq", "mpi")
    for kind in ("aij", "dense")
}


def install(matrix: PETSc.Mat) -> None:
    """Give a shell these operations, and let PETSc factorise it."""
    register_factorisations()
    c.set_operations(matrix, _TABLE)
