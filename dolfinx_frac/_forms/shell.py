"""The context of a PETSc shell matrix: local and nonlocal terms, with constraints applied."""

from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._cells.space import Space
from dolfinx_frac._operator.operator import Operator
from dolfinx_frac._runtime.garbage import HeldByPetsc


class Shell(HeldByPetsc):
    """``local + Σ scale · operator``, whose constrained rows and columns are ``diag`` times I's.

    Attributes:
        constrained: Indices of the owned dofs that are fixed.
        smooth_only: Whether this stands for K alone.
        assembled: False after an assembly that raised.
    """

    def __init__(self, space: Space, constrained: np.ndarray, diag: float) -> None:
        self.space, self.diag = space, diag
        self.constrained = np.flatnonzero(constrained[: space.owned])
        self.local: PETSc.Mat | None = None
        self.terms: list[tuple[float, Operator]] = []
        self.smooth_only = False
        self.assembled = True

    def matrix(self) -> PETSc.Mat:
        """Return a new PETSc matrix with this context."""
        size = self.space.owned, self.space.index_map.size_global
        matrix = PETSc.Mat().createPython((size, size), self, comm=self.space.comm)
        matrix.setUp()
        matrix.assemble()
        return matrix

    def _apply(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        if not self.assembled:
            raise RuntimeError("This matrix's last assembly failed; assemble it again.")
        free = x.copy()
        free.array[self.constrained] = 0.0
        if self.local is None:
            y.set(0.0)
        else:
            (self.local.multTranspose if transposed else self.local.mult)(free, y)
        for scale, operator in self.terms:
            if self.smooth_only:
                operator.smooth.add_product(free.array_r, y.array, scale)
            else:
                operator.add_product(free, y, scale)
        y.array[self.constrained] = self.diag * x.array_r[self.constrained]
        free.destroy()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = A x."""
        self._apply(x, y, False)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = Aᵀ x."""
        self._apply(x, y, True)

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """Write the diagonal, to which K adds nothing."""
        parts = [(1.0, self.local)] if self.local is not None else []
        for scale, operator in [] if self.smooth_only else self.terms:
            parts += [(scale, operator.singular), (scale, operator.mass)]
        diagonal.set(0.0)
        for scale, part in parts:
            entries = part.getDiagonal()
            diagonal.axpy(scale, entries)
            entries.destroy()
        diagonal.array[self.constrained] = self.diag

    def view(self, _: PETSc.Mat, viewer: Any) -> None:
        """Describe the terms, for ``ksp_view``."""
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        comm = self.space.comm
        lines = [
            f"{comm.allreduce(len(self.constrained))} constrained dofs, {comm.size} MPI rank(s)"
        ]
        if self.local is not None:
            lines.append(f"local terms: {sparse_bytes(self.local, comm):,} bytes")
        for scale, operator in self.terms:
            lines.append(f"nonlocal term B + K + M, scaled by {scale:g}")
            lines += [f"  {line}" for line in describe(operator, comm)]
        for line in lines:
            viewer.printfASCII(f"dolfinx_frac: {line}\n")


def sparse_bytes(matrix: PETSc.Mat, comm: Any) -> int:
    """Return the bytes of an AIJ matrix's entries and indices, on all ranks."""
    index = np.dtype(PETSc.IntType).itemsize
    entries = matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_allocated"]
    return comm.allreduce(int(entries * (8 + index) + 3 * index * matrix.getLocalSize()[0]))


def part_bytes(operator: Operator, comm: Any) -> dict[str, int]:
    """Return the bytes of B, K and M, on all ranks."""
    return {
        "B": sparse_bytes(operator.singular, comm),
        "K": comm.allreduce(operator.smooth.nbytes + operator.picture.nbytes),
        "M": sparse_bytes(operator.mass, comm),
    }


def describe(operator: Operator, comm: Any) -> list[str]:
    """Return lines on an operator's blocks, ranks and bytes. Collective."""
    smooth, ranks = operator.smooth, operator.picture[:, 4]
    ranks = ranks[ranks >= 0].astype(np.int64)
    near, far, total, nested = comm.allreduce(
        np.array([len(smooth.near), len(ranks), ranks.sum(), smooth.passes.transfers.nbytes])
    )
    largest = max(comm.allgather(ranks.max(initial=0)))
    size = part_bytes(operator, comm)
    return [
        f"B: AIJ, {size['B']:,} bytes",
        f"K: H2, {size['K']:,} bytes, of which {nested:,} in nested bases",
        f"   {near:,} near blocks, {far:,} far blocks of mean rank {total / max(far, 1):.1f} and "
        f"largest rank {largest}",
        f"M: AIJ, {size['M']:,} bytes",
    ]
