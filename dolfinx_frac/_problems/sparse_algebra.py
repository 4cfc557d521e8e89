"""Small operations on distributed AIJ matrices, with NumPy arrays of owned entries as vectors."""

from typing import Any

from petsc4py import PETSc

import numpy as np


def times(matrix: PETSc.Mat, x: Any, transposed: bool = False) -> np.ndarray:
    """Return the product with an array, or with a number in every entry."""
    source, target = matrix.createVecs()[:: -1 if transposed else 1]
    source.array[:] = x
    (matrix.multTranspose if transposed else matrix.mult)(source, target)
    return target.array.copy()


def scaled(matrix: PETSc.Mat, left: Any, right: Any) -> PETSc.Mat:
    """Return diag(left) · matrix · diag(right)."""
    result, (columns, rows) = matrix.copy(), matrix.createVecs()
    rows.array[:], columns.array[:] = left, right
    result.diagonalScale(rows, columns)
    return result


def added(matrix: PETSc.Mat, other: PETSc.Mat, factor: float = 1.0) -> PETSc.Mat:
    """Return matrix + factor · other."""
    result = matrix.copy()
    result.axpy(factor, other, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return result


def with_values(matrix: PETSc.Mat, values: Any) -> PETSc.Mat:
    """Return a matrix with this one's pattern, and a function of its values."""
    rows, columns, entries = matrix.getValuesCSR()
    csr = rows, columns, values(entries)
    result = PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)
    result.assemble()
    return result


def add_diagonal(matrix: PETSc.Mat, values: np.ndarray) -> PETSc.Mat:
    """Add to the diagonal in place, and return the matrix."""
    diagonal = matrix.createVecLeft()
    diagonal.array[:] = values
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
    return matrix


def graph_laplacian(weights: PETSc.Mat) -> PETSc.Mat:
    """Return the Laplacian of the graph whose edges have the positive ones of these weights."""
    result = with_values(weights, lambda w: -np.maximum(w, 0.0))
    return add_diagonal(result, -times(result, 1.0))


def is_symmetric(matrix: PETSc.Mat) -> bool:
    """Compare the product and the transpose product of one fixed, irregular vector."""
    x, forth = (PETSc.Vec().createMPI(matrix.getSizes()[0], comm=matrix.comm) for _ in range(2))
    x.array[:] = np.sin(np.arange(*x.getOwnershipRange(), dtype=float) ** 2 + 1)
    back = forth.duplicate()
    matrix.mult(x, forth)
    matrix.multTranspose(x, back)
    back.axpy(-1.0, forth)
    return back.norm() <= 1e-12 * forth.norm()
