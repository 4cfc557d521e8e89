"""The operations of a shell that petsc4py does not pass on: axpy, transpose, convert and others.

PETSc calls a matrix's own axpy only for another of the same type. It adds a sparse X to Y row by
row instead, with ``setValues``, and unless their patterns are said to agree it adds the rows of
both to a third matrix that then takes Y's place. As that third matrix we offer one that already is
Y, so that Y has no rows left to give.
"""

import ctypes

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._forms import explicit_callbacks
from dolfinx_frac._forms import petsc_calls as c
from dolfinx_frac._forms.explicit import explicit_matrix
from dolfinx_frac._forms.factors import register_factorisations
from dolfinx_frac._forms.numbering import Numbering
from dolfinx_frac._forms.petsc_calls import ENUM, HANDLE, INDEX, SCALAR, Operation, Reuse
from dolfinx_frac._forms.sparse_algebra import comm_of
from dolfinx_frac._forms.viewers import install_view
from dolfinx_frac._runtime.collective import anywhere

_HANDED_OVER: set[int] = set()  # the Y of an axpy that is under way


@c.callback(HANDLE, INDEX, HANDLE, INDEX, HANDLE, HANDLE, ENUM)
def set_values(handle: int, m: int, rows: int, n: int, columns: int, data: int, mode: int) -> None:
    """Keep a block of values; no data stand for zeros."""
    matrix = c.as_matrix(handle)
    indices = c.array(rows, m, PETSc.IntType), c.array(columns, n, PETSc.IntType)
    values = c.array(data, m * n, PETSc.ScalarType) if data else np.zeros(m * n)
    matrix.getPythonContext().inserted.keep(matrix, *indices, values, mode)


@c.callback(HANDLE, HANDLE, HANDLE)
def start_axpy(handle: int, _: int, out: int) -> None:
    """Offer a second matrix with Y's context, and all else that Y is to keep."""
    matrix = c.as_matrix(handle)
    second = matrix.getPythonContext().matrix(Numbering.of_matrix(matrix))
    c.move_attachments(matrix, second)
    # PETSc copies the pointer to the attributes into Y, and then releases them with this matrix.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(second.getDict()))
    c.hand_over(second, out)
    _HANDED_OVER.add(handle)


def end_axpy() -> None:
    """Refuse to give rows again."""
    _HANDED_OVER.clear()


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
    matrix = c.as_matrix(handle)
    shell = matrix.getPythonContext()
    value = shell.value.transposed()
    numbering = Numbering.of_matrix(matrix).transposed()
    if reuse == Reuse.INITIAL:
        c.hand_over(shell.sibling(value, numbering), out)
        return
    target = c.matrix_at(out)
    shape = value.local.getSizes(), numbering.block_sizes
    if anywhere(comm_of(matrix), (target.getSizes(), target.getBlockSizes()) != shape):
        raise ValueError(
            "Only a square shell is transposed in place: use A.transpose(PETSc.Mat())."
        )
    numbering.give_to(target)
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
    if reuse == Reuse.REUSE:
        explicit_matrix(matrix, None, out=c.matrix_at(out))
        return
    entries = explicit_matrix(matrix, "dense" if b"dense" in kind else "aij", roomy=True)
    explicit_callbacks.install(entries)
    if reuse == Reuse.INITIAL:
        c.hand_over(entries, out)
    else:
        c.replace_matrix(matrix, entries)


@c.callback()
def refuse_storage() -> None:
    """Raise where PETSc would skip a call that only matrices with stored entries have."""
    raise TypeError(
        "A matrix with nonlocal terms does not store its entries, so it takes no preallocation and "
        "has no Kronecker product. Add values with setValues, or assemble it with kind='aij'."
    )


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
_TABLE |= {
    f"Mat{layout}{name}_C": refuse_storage
    for layout in ("Seq", "MPI")
    for name in ("AIJSetPreallocation", "AIJSetPreallocationCSR", "DenseSetPreallocation")
}
_TABLE["MatSeqAIJKron_C"] = refuse_storage


def install(matrix: PETSc.Mat) -> None:
    """Give a shell these operations, and let PETSc factorise it."""
    register_factorisations()
    c.set_operations(matrix, _TABLE)
    install_view(matrix)
