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
from dolfinx_frac._forms.numbering import Numbering, cell_pattern
from dolfinx_frac._forms.shell_insertion import InsertedValues, with_entries_replaced
from dolfinx_frac._forms.shell_products import Products
from dolfinx_frac._forms.shell_view import describe
from dolfinx_frac._forms.viewers import view_entries, wants_entries
from dolfinx_frac._runtime.garbage import HeldByPetsc, collect_garbage
from dolfinx_frac._runtime.interrupts import methods_called_by_petsc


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


@methods_called_by_petsc
class Shell(Products, HeldByPetsc):
    """Holds a `MatrixSum`, and puts another in its place when the matrix changes.

    petsc4py calls the methods with PETSc's names, and `shell_callbacks` those that it lacks.

    Attributes:
        smooth_only: Whether the couplings stand for their K alone.
    """

    def __init__(self, value: MatrixSum, smooth_only: bool = False) -> None:
        self._value, self._assembled, self.smooth_only = value, True, smooth_only
        self.inserted = InsertedValues()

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

    def matrix(self, numbering: Numbering | None = None) -> PETSc.Mat:
        """Return a new PETSc matrix with this context, by default numbered as its spaces are.

        Collective.
        """
        local = self._value.local
        numbering = numbering or _numbering(self._value)
        matrix = numbering.create(local.getSizes(), local.comm, "python")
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

    def local_pattern(self) -> PETSc.Mat:
        """Return an AIJ matrix that stores the entries to which local terms add. Collective."""
        spaces = _whole_spaces(self.value)
        return cell_pattern(*spaces) if all(spaces) else self.value.local

    def become(self, matrix: PETSc.Mat, value: MatrixSum) -> None:
        """Change the matrix, and tell PETSc that its preconditioners are out of date."""
        self._value, self._assembled = value, True
        matrix.stateIncrease()
        collect_garbage(value.comm)

    def sibling(self, value: MatrixSum, numbering: Numbering | None = None) -> PETSc.Mat:
        """Return a new matrix of this kind."""
        return Shell(value, self.smooth_only).matrix(numbering)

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
        """Add alpha times another shell, an explicit matrix or a nest of these."""
        shells = [shell_of(B) for B in blocks_of(other).values() if B.getType() == "python"]
        if any(shell is None or shell.smooth_only != self.smooth_only for shell in shells):
            raise TypeError(
                "A matrix with nonlocal terms can add another from assemble_matrix, or one with "
                "explicit entries, but no other shell."
            )
        shell = shell_of(other)
        self.become(matrix, self.value.plus(shell.value if shell else sum_of(other), alpha))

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
        fixed = sparse.fix_rows(matrix, rows, diag, x, b, columns_too)
        value = self.value.scaled(1.0 * ~fixed, 1.0 * ~fixed if columns_too else 1.0)
        self.become(matrix, value.plus_diagonal(diag * fixed))

    def setOption(self, _: PETSc.Mat, option: int, flag: bool) -> None:
        """Note an option that says how to read inserted values.

        PETSc itself keeps those on symmetry. Those on the pattern and its storage have nothing to
        act on, as for a dense matrix.
        """
        if option == PETSc.Mat.Option.STRUCTURE_ONLY and flag:
            raise ValueError("A matrix with nonlocal terms has no structure without its values.")
        if option in self.inserted.options:
            self.inserted.options[option] = flag

    def assemblyEnd(self, matrix: PETSc.Mat, _: int) -> None:
        """Take in what ``setValues`` was given. What is refused leaves the matrix as it was."""
        shell_callbacks.end_axpy()
        try:
            entries, replacing = self.inserted.take(self._value.local)
            if entries is None:
                return
            if replacing:
                value = with_entries_replaced(self.value, entries, self.smooth_only)
            else:
                value = self.value.plus(MatrixSum(entries))
        except (ValueError, IndexError):
            matrix.assemble()  # or PETSc would wait for the end of this assembly
            raise
        self.become(matrix, value)

    def duplicate(self, matrix: PETSc.Mat, option: int) -> PETSc.Mat:
        """Return a copy, or a zero matrix of the same shape."""
        copied = option == PETSc.Mat.DuplicateOption.COPY_VALUES
        value = self.value if copied else self.value.times(0.0)
        return self.sibling(value, Numbering.of_matrix(matrix))

    def copy(self, matrix: PETSc.Mat, target: PETSc.Mat, _: int) -> None:
        """Give another matrix this one's value."""
        shell = shell_of(target)
        if shell is None:
            explicit_matrix(matrix, None, out=target)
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

    def view(self, matrix: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        """Describe the terms, for ``ksp_view``, or give the entries to a viewer that needs them."""
        if wants_entries(viewer):
            view_entries(matrix, viewer)
        elif viewer.getType() == PETSc.Viewer.Type.ASCII:
            for line in describe(self._value):
                viewer.printfASCII(f"dolfinx_frac: {line}\n")


def _whole_spaces(value: MatrixSum) -> list[fem.FunctionSpace]:
    """Return the space of the rows and that of the columns; None if they are not one whole."""
    axes = value.rows, value.columns
    return [d.spaces[0] if len(d.spaces) == 1 and d.kept is None else None for d in axes]


def _numbering(value: MatrixSum) -> Numbering:
    """Return that of a sum's spaces, which has maps if both are whole."""
    spaces = _whole_spaces(value)
    if all(spaces):
        return Numbering.of_spaces(*spaces)
    row_block, column_block = (V.dofmap.index_map_bs if V else 1 for V in spaces)
    return Numbering((row_block, column_block))


def zero_shell(like: PETSc.Mat) -> PETSc.Mat:
    """Return a shell of another matrix's shape and numbering, to `become` something. Collective."""
    zero = sparse.zeros(like.getSizes(), sparse.comm_of(like))
    return Shell(MatrixSum(zero)).matrix(Numbering.of_matrix(like))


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
