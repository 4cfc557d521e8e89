"""A shell's products: with a vector, and with all columns of a dense matrix at once."""

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._forms.coupling import couplings_times
from dolfinx_frac._forms.matrix_sum import MatrixSum
from dolfinx_frac._operator.sparse_rows import times_columns
from dolfinx_frac._runtime.interrupts import methods_called_by_petsc

COLUMNS_AT_ONCE = 32  # bounds the memory of the intermediate results


@methods_called_by_petsc
class Products:
    """The methods that petsc4py calls for ``MatMult``, ``MatMatMult`` and their transposes."""

    smooth_only: bool

    @property
    def value(self) -> MatrixSum:
        """What the matrix now is."""
        raise NotImplementedError

    def _add_terms(self, x: np.ndarray, y: np.ndarray, transposed: bool) -> None:
        for term in self.value.terms:
            left, couplings, right = term.transposed() if transposed else term
            image = couplings_times(couplings, right[:, None] * x, self.smooth_only)
            y += left[:, None] * image

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = A x."""
        self.value.local.mult(x, y)
        with y as values:
            self._add_terms(x.array_r[:, None], values[:, None], False)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = Aᵀ x."""
        self.value.local.multTranspose(x, y)
        with y as values:
            self._add_terms(x.array_r[:, None], values[:, None], True)

    def times(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return the owned rows of A x or Aᵀ x, given those of a matrix. Collective."""
        y = times_columns([self.value.local], x, transposed)
        self._add_terms(np.ascontiguousarray(x), y, transposed)
        return y

    def productSetFromOptions(
        self, matrix: PETSc.Mat, kind: str, left: PETSc.Mat, right: PETSc.Mat, _: PETSc.Mat | None
    ) -> bool:
        """Tell whether a product is this shell, or its transpose, times a dense matrix."""
        if kind == "ABC":  # PETSc's own way to it crashes on a matrix of type "python"
            raise TypeError("A shell has no product of three matrices. Call matMult twice.")
        return kind in ("AB", "AtB") and left == matrix and "dense" in right.getType()

    def productSymbolic(
        self, matrix: PETSc.Mat, out: PETSc.Mat, kind: str, _: PETSc.Mat, x: PETSc.Mat, *__: object
    ) -> None:
        """Give the result its shape, unless the caller has."""
        if not out.getType():
            out.setSizes((matrix.getSizes()[kind == "AtB"], x.getSizes()[1]))
            out.setType(x.getType())
        out.setUp()

    def productNumeric(
        self, _: PETSc.Mat, out: PETSc.Mat, kind: str, __: PETSc.Mat, x: PETSc.Mat, *___: object
    ) -> None:
        """Write the result."""
        given, result = x.getDenseArray(readonly=True), out.getDenseArray()
        for first in range(0, given.shape[1], COLUMNS_AT_ONCE):
            columns = slice(first, first + COLUMNS_AT_ONCE)
            result[:, columns] = self.times(given[:, columns], kind == "AtB")
        out.assemble()
