"""The context of a PETSc matrix with nonlocal terms: PETSc's operations on a `MatrixSum`."""

from dataclasses import replace
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_frac._forms import shell_callbacks
from dolfinx_frac._forms import sparse_algebra as sparse
from dolfinx_frac._forms.coupling import Coupling
from dolfinx_frac._forms.embedding import sizes
from dolfinx_frac._forms.explicit import explicit_matrix, nest_blocks
from dolfinx_frac._forms.matrix_sum import Dofs, MatrixSum, Term, joined
from dolfinx_frac._forms.shell_products import Products
from dolfinx_frac._forms.shell_view import describe
from dolfinx_frac._runtime.garbage import HeldByPetsc, collect_garbage


class Axis(NamedTuple):
    """The rows or the columns of a form's matrix."""

    space: fem.FunctionSpace
    constrained: np.ndarray  # indices of the owned dofs that are fixed

    @property
    def sizes(self) -> tuple[int, int]:
        """The owned and the global number of dofs."""
        return sizes(self.space)

    @property
    def free(self) -> np.ndarray:
        """A mask of the owned dofs that are not fixed."""
        mask = np.ones(self.sizes[0], bool)
        mask[self.constrained] = False
        return mask


class Summand(NamedTuple):
    """diag(left) (local + Σ couplings) diag(right) + diag(diagonal), with owned entries."""

    left: np.ndarray
    local: PETSc.Mat | None
    couplings: list[Coupling]
    right: np.ndarray
    diagonal: np.ndarray | None


class Shell(Products, HeldByPetsc):
    """Holds a `MatrixSum`, and puts another in its place when the matrix changes.

    petsc4py calls the methods with PETSc's names, and `shell_callbacks` those that it lacks.

    Attributes:
        smooth_only: Whether the couplings stand for their K alone.
    """

    def __init__(self, value: MatrixSum, smooth_only: bool = False) -> None:
        self._value, self._assembled, self.smooth_only = value, True, smooth_only
        self.inserted = shell_callbacks.InsertedValues()

    @classmethod
    def between(cls, rows: Axis, columns: Axis) -> "Shell":
        """Return the zero matrix, to be `reset`. Collective."""
        zero = sparse.zeros((rows.sizes, columns.sizes), rows.space.mesh.comm)
        return cls(MatrixSum(zero, (), Dofs((rows.space,)), Dofs((columns.space,))))

    @property
    def value(self) -> MatrixSum:
        """What the matrix now is."""
        if not self._assembled:
            raise RuntimeError("This matrix's last assembly failed; assemble it again.")
        return self._value

    def matrix(self) -> PETSc.Mat:
        """Return a new PETSc matrix with this context. Collective."""
        value = self._value
        blocks = [
            dofs.spaces[0].dofmap.index_map_bs if len(dofs.spaces) == 1 and dofs.kept is None else 1
            for dofs in (value.rows, value.columns)
        ]
        matrix = PETSc.Mat().create(value.local.comm)
        matrix.setSizes(value.local.getSizes(), blocks)
        matrix.setType("python")
        matrix.setPythonContext(self)
        shell_callbacks.install(matrix)
        matrix.setUp()
        matrix.assemble()
        return matrix

    def reset(
        self,
        rows: Axis,
        columns: Axis,
        diag: complex,
        local: PETSc.Mat | None,
        couplings: list[Coupling],
    ) -> None:
        """Become ``local + Σ couplings`` with constraints, whatever was done before. Collective."""
        left, right = 1.0 * rows.free, 1.0 * columns.free
        fixed = diag * (1 - left) * (rows.space == columns.space)
        whole = sparse.diagonal_matrix(fixed, columns.sizes, rows.space.mesh.comm)
        if local is not None:
            whole = sparse.added(whole, sparse.scaled(local, left, right))
        dofs = Dofs((rows.space,)), Dofs((columns.space,))
        self._value = MatrixSum(whole, [Term(left, couplings, right)] if couplings else [], *dofs)
        self._assembled = True

    def release(self) -> None:
        """Let go of the operators, so that an outdated one is freed before the next is built."""
        self._value, self._assembled = replace(self._value, terms=()), False

    def summands(self) -> list[Summand]:
        """Return terms that add up to this matrix, for its explicit entries."""
        value = self.value
        left, right = map(np.ones, value.local.getLocalSize())
        terms = [Summand(t.left, None, t.couplings, t.right, None) for t in value.terms]
        return [Summand(left, value.local, [], right, None), *terms]

    def become(self, matrix: PETSc.Mat, value: MatrixSum) -> None:
        """Change the matrix, and tell PETSc that its preconditioners are out of date."""
        self._value, self._assembled = value, True
        matrix.stateIncrease()
        collect_garbage(value.comm)

    def sibling(self, value: MatrixSum) -> PETSc.Mat:
        """Return a new matrix of this kind."""
        return Shell(value, self.smooth_only).matrix()

    def _diagonal(self) -> np.ndarray:
        return sparse.diagonal_of(self.value.local) if self.smooth_only else self.value.diagonal()

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """Write the diagonal, to which K adds nothing."""
        diagonal.setArray(self._diagonal())

    def setDiagonal(self, matrix: PETSc.Mat, diagonal: PETSc.Vec, add: bool) -> None:
        """Add to the diagonal, or replace it."""
        change = diagonal.array_r - (0.0 if add else self._diagonal())
        self.become(matrix, self.value.plus_diagonal(change))

    def shift(self, matrix: PETSc.Mat, alpha: complex) -> None:
        """Add alpha I."""
        self.become(matrix, self.value.plus_diagonal(np.full(matrix.getLocalSize()[0], alpha)))

    def scale(self, matrix: PETSc.Mat, alpha: complex) -> None:
        """Multiply by a number."""
        self.become(matrix, self.value.times(alpha))

    def zeroEntries(self, matrix: PETSc.Mat) -> None:
        """Become zero."""
        self.become(matrix, self._value.times(0.0))

    def diagonalScale(self, matrix: PETSc.Mat, left: PETSc.Vec, right: PETSc.Vec) -> None:
        """Scale the rows and the columns; either vector may be missing."""
        self.become(matrix, self.value.scaled(*(v.array_r if v else 1.0 for v in (left, right))))

    def conjugate(self, matrix: PETSc.Mat) -> None:
        """Become the complex conjugate."""
        self.become(matrix, self.value.conjugated())

    def axpy(self, matrix: PETSc.Mat, alpha: complex, other: PETSc.Mat) -> None:
        """Add alpha times another shell."""
        shell = shell_of(other)
        if shell is None or shell.smooth_only != self.smooth_only:
            raise TypeError(
                "A matrix with nonlocal terms can add another from assemble_matrix, or one with "
                "explicit entries, but no other shell."
            )
        self.become(matrix, self.value.plus(shell.value, alpha))

    def zeroRowsColumns(
        self,
        matrix: PETSc.Mat,
        rows: np.ndarray,
        diag: complex,
        x: PETSc.Vec,
        b: PETSc.Vec,
        columns_too: bool = True,
    ) -> None:
        """Leave only diag in these global rows; if x is given, make b fit its values there."""
        chosen = sparse.selection(rows, matrix.getSizes()[0], self.value.comm)
        fixed = sparse.times(chosen, 1.0, True) != 0
        if x and b:
            lifted = sparse.times(matrix, fixed * x.array_r) if columns_too else 0.0
            b.setArray(np.where(fixed, diag * x.array_r, b.array_r - lifted))
        value = self.value.scaled(1.0 * ~fixed, 1.0 * ~fixed if columns_too else 1.0)
        self.become(matrix, value.plus_diagonal(diag * fixed))

    def assemblyEnd(self, matrix: PETSc.Mat, _: int) -> None:
        """Take in what ``setValues`` was given."""
        entries, replacing = self.inserted.take(self._value.local)
        if entries is None:
            return
        if replacing and (self.value.terms or self.value.local.norm()):
            raise ValueError(
                "Entries can be added to a matrix with nonlocal terms, but not replaced. Pass "
                "addv=True, or assemble it with kind='aij' or kind='dense'."
            )
        self.become(matrix, self.value.plus(MatrixSum(entries)))

    def duplicate(self, _: PETSc.Mat, copy_values: int) -> PETSc.Mat:
        """Return a copy, or a zero matrix of the same shape."""
        return self.sibling(self.value if copy_values == 1 else self.value.times(0.0))

    def copy(self, matrix: PETSc.Mat, target: PETSc.Mat, _: int) -> None:
        """Give another matrix this one's value."""
        shell = shell_of(target)
        if shell is None:
            entries = explicit_matrix(matrix, "dense" if "dense" in target.getType() else "aij")
            entries.copy(target, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            entries.destroy()
        else:
            shell.smooth_only = self.smooth_only
            shell.become(target, self.value)

    def createSubMatrix(
        self, _: PETSc.Mat, rows: PETSc.IS, columns: PETSc.IS, out: PETSc.Mat | None
    ) -> PETSc.Mat:
        """Return some rows and columns, as a shell that `Preconditioner` knows."""
        if not columns:
            columns = PETSc.IS().createStride(
                self.value.local.getLocalSize()[1],
                self.value.local.getOwnershipRangeColumn()[0],
                comm=rows.comm,
            )
        value = self.value.submatrix(rows, columns)
        if out is None:
            return self.sibling(value)
        out.getPythonContext().become(out, value)
        return out

    def norm(self, matrix: PETSc.Mat, kind: int) -> float:
        """Return a norm of the explicit entries."""
        entries = explicit_matrix(matrix, None, advice="A matrix's norm needs all its entries.")
        result = entries.norm(kind)
        entries.destroy()
        return result

    def view(self, _: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        """Describe the terms, for ``ksp_view``."""
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            for line in describe(self._value):
                viewer.printfASCII(f"dolfinx_frac: {line}\n")


def zero_shell(like: PETSc.Mat) -> PETSc.Mat:
    """Return a shell of another matrix's shape, to `become` something. Collective."""
    return Shell(MatrixSum(sparse.zeros(like.getSizes(), sparse.comm_of(like)))).matrix()


def shell_of(matrix: PETSc.Mat) -> Shell | None:
    """Return the context of a matrix from `assemble_matrix` that has nonlocal terms."""
    context = matrix.getPythonContext() if matrix.getType() == "python" else None
    return context if isinstance(context, Shell) else None


def blocks_of(matrix: PETSc.Mat) -> dict[tuple[int, int], PETSc.Mat]:
    """Return the blocks that a nest has, or the matrix itself."""
    if matrix.getType() != "nest":
        return {(0, 0): matrix}
    return {(i, j): block for i, j, block in nest_blocks(matrix)}


def sum_of(matrix: PETSc.Mat) -> MatrixSum:
    """Return the present value of a shell, an explicit matrix or a nest of them. Collective."""
    shell, kind = shell_of(matrix), matrix.getType()
    if shell is not None and not shell.smooth_only:
        return shell.value
    if kind == "nest":
        blocks = {place: sum_of(block) for place, block in blocks_of(matrix).items()}
        return joined(blocks, *matrix.getNestISs())
    if "aij" not in kind and "dense" not in kind:
        raise TypeError(
            "Preconditioner needs a matrix from dolfinx_frac.assemble_matrix, not one of type "
            f"{kind}. Pass such a matrix as the KSP's second operator."
        )
    plain = kind in ("seqaij", "mpiaij")
    rows, columns = (Dofs((space,)) for space in matrix.getAttr("spaces") or (None, None))
    dofs = (rows, columns) if rows.spaces[0] else ()
    return MatrixSum(matrix if plain else matrix.convert("aij", PETSc.Mat()), (), *dofs)
