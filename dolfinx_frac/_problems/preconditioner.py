"""A multilevel preconditioner of linear cost for matrices with nonlocal terms."""

from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._forms.shell import Shell
from dolfinx_frac._problems.hierarchy import Level, build_hierarchy, finest_level
from dolfinx_frac._problems.sparse_algebra import add_diagonal, added, is_symmetric
from dolfinx_frac._runtime.collective import reduced
from dolfinx_frac._runtime.garbage import HeldByPetsc, collect_garbage
from dolfinx_frac._runtime.workers import serial_blas

_SWEEP = PETSc.Mat.SORType.LOCAL_SYMMETRIC_SWEEP | PETSc.Mat.SORType.ZERO_INITIAL_GUESS


def shell_of(matrix: PETSc.Mat) -> Shell | None:
    """Return the context of a matrix from `assemble_matrix` that has nonlocal terms."""
    context = matrix.getPythonContext() if matrix.getType() == "python" else None
    return context if isinstance(context, Shell) else None


def diagonal_blocks(matrix: PETSc.Mat) -> list[PETSc.Mat]:
    """Return those of a nest, or the matrix itself."""
    if matrix.getType() != "nest":
        return [matrix]
    return [matrix.getNestSubMatrix(i, i) for i in range(matrix.getNestSize()[0])]


class _Cycle:
    """A V-cycle with a sweep of symmetric Gauss-Seidel before and after each correction."""

    def __init__(self, levels: list[Level]) -> None:
        level = levels[0]
        self.b, self.x, self._residual, self._step = (level.short.createVecLeft() for _ in range(4))
        self._short, self._prolongator = level.short, level.prolongator
        # The residual leaves the long range out, so each of the two sweeps does half of its work.
        self._whole = added(level.short, level.long, 2.0 if levels[1:] else 1.0)
        self._coarser = _Cycle(levels[1:]) if levels[1:] else None
        if self._coarser is None:
            add_diagonal(self._whole, 1e-10 * self._whole.getDiagonal().array)
            self._direct = PETSc.PC().create(level.short.comm)
            self._direct.setType("redundant" if level.short.comm.size > 1 else "lu")
            self._direct.setOptionsPrefix("dolfinx_frac_coarsest_")
            self._direct.setOperators(self._whole)
            self._direct.setUp()

    def _defect(self) -> PETSc.Vec:
        self._short.mult(self.x, self._residual)
        self._residual.aypx(-1.0, self.b)
        return self._residual

    def run(self) -> None:
        """Set x to an approximate solution for b."""
        if self._coarser is None or self._prolongator is None:
            self._direct.apply(self.b, self.x)
            return
        self._whole.SOR(self.b, self.x, sortype=_SWEEP)
        self._prolongator.multTranspose(self._defect(), self._coarser.b)
        self._coarser.run()
        self._prolongator.multAdd(self._coarser.x, self.x, self.x)
        self._whole.SOR(self._defect(), self._step, sortype=_SWEEP)
        self.x.axpy(1.0, self._step)


class _ShellBlock:
    """The preconditioner of one shell: a cycle on its free dofs, and a division on the others."""

    def __init__(self, matrix: PETSc.Mat, shell: Shell, factorise: bool) -> None:
        self._free = shell.rows.free
        diagonal = matrix.getDiagonal().array[self._free]
        sums = [len(diagonal), np.sign(diagonal).sum(), np.abs(diagonal).sum()]
        count, balance, size = reduced(shell.comm, sums)
        # The hierarchy is built for a positive multiple of order one.
        self._factor, self._diag = np.copysign(count / (size or 1.0), balance), shell.diag or 1.0
        symmetric = shell.local is None or is_symmetric(shell.local)
        arguments = shell, self._free, self._factor
        if not count:
            levels = []
        else:
            levels = (
                [finest_level(*arguments)] if factorise else build_hierarchy(*arguments, symmetric)
            )
        self._cycle = _Cycle(levels) if levels else None
        self.sizes = [level.short.getSize()[0] for level in levels]

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = x.array_r / self._diag
        if self._cycle:
            self._cycle.b.array[:] = x.array_r[self._free]
            self._cycle.run()
            y.array[self._free] = self._factor * self._cycle.x.array_r


class Preconditioner(HeldByPetsc):
    """A multilevel preconditioner for the matrices of `assemble_matrix`, as a PETSc Python PC.

    It takes local terms into account, is symmetric if the matrix is, and follows changes of the
    matrix. For a nest it treats each diagonal block on its own, a purely local one with GAMG.

    Example:
        ``ksp.getPC().setType("python")``, then
        ``ksp.getPC().setPythonContext(Preconditioner())``.
    """

    def __init__(self) -> None:
        self._blocks: list[Any] = []
        self._fields: list[PETSc.IS] = []
        self._factorise = False  # in place of a V-cycle; see Krylov.fall_back

    def setUp(self, pc: PETSc.PC) -> None:
        """Build the hierarchies; PETSc calls this when the matrix has changed."""
        matrix = pc.getOperators()[1]
        self._blocks = []
        self._fields = matrix.getNestISs()[0] if matrix.getType() == "nest" else []
        for block in diagonal_blocks(matrix):
            shell = shell_of(block)
            if shell is not None and not shell.smooth_only:
                with serial_blas():
                    self._blocks.append(_ShellBlock(block, shell, self._factorise))
            elif "aij" in block.getType():
                self._blocks.append(PETSc.PC().create(block.comm))
                self._blocks[-1].setType("gamg")
                self._blocks[-1].setOperators(block)
                self._blocks[-1].setUp()
            else:
                raise TypeError(
                    "Preconditioner needs a matrix from dolfinx_frac.assemble_matrix, not one of "
                    f"type {block.getType()}. Pass such a matrix as the KSP's second operator."
                )
        collect_garbage(matrix.comm.tompi4py())

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to an approximation of the matrix's inverse times x."""
        if not self._fields:
            self._blocks[0].apply(x, y)
        for block, field in zip(self._blocks, self._fields, strict=False):
            source, target = x.getSubVector(field), y.getSubVector(field)
            block.apply(source, target)
            x.restoreSubVector(field, source)
            y.restoreSubVector(field, target)

    def view(self, _: PETSc.PC, viewer: Any) -> None:
        """Describe the levels, for ``ksp_view``."""
        for block in self._blocks if viewer.getType() == PETSc.Viewer.Type.ASCII else ():
            if isinstance(block, _ShellBlock):
                viewer.printfASCII(f"dolfinx_frac: V-cycle on levels of sizes {block.sizes}\n")
