"""The context of a PETSc shell matrix: local and nonlocal terms, with constraints applied."""

from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_frac._forms.coupling import Coupling, add_products
from dolfinx_frac._forms.embedding import sizes
from dolfinx_frac._operator.operator import Operator
from dolfinx_frac._runtime.garbage import HeldByPetsc


class Axis(NamedTuple):
    """The rows or the columns of a matrix."""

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


class Shell(HeldByPetsc):
    """``local + Σ couplings``, with zeros in the constrained rows and columns.

    Attributes:
        diag: What the constrained rows have on the diagonal; None if the rows and the columns are
            different spaces.
        smooth_only: Whether this stands for K alone.
        assembled: False after an assembly that raised.
    """

    def __init__(self, rows: Axis, columns: Axis, diag: complex) -> None:
        self.rows, self.columns, self.comm = rows, columns, rows.space.mesh.comm
        self.diag = diag if rows.space == columns.space else None
        self.local: PETSc.Mat | None = None
        self.couplings: list[Coupling] = []
        self.smooth_only = False
        self.assembled = True

    def matrix(self) -> PETSc.Mat:
        """Return a new PETSc matrix with this context."""
        shape = self.rows.sizes, self.columns.sizes
        blocks = [axis.space.dofmap.index_map_bs for axis in (self.rows, self.columns)]
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes(shape, blocks)
        matrix.setType("python")
        matrix.setPythonContext(self)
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
        """Become the matrix of a new assembly, whatever was done to this one."""
        self.rows, self.columns, self.local, self.couplings = rows, columns, local, couplings
        self.diag = diag if rows.space == columns.space else None
        self.assembled = True

    def release(self) -> None:
        """Let go of the operators, so that an outdated one is freed before the next is built."""
        self.couplings, self.assembled = [], False

    def summands(self) -> list[Summand]:
        """Return terms that add up to this matrix, for its explicit entries."""
        self._require_assembled()
        rows = self.rows.free
        diagonal = None if self.diag is None else self.diag * ~rows
        return [Summand(rows, self.local, self.couplings, self.columns.free, diagonal)]

    def _require_assembled(self) -> None:
        if not self.assembled:
            raise RuntimeError("This matrix's last assembly failed; assemble it again.")

    def _apply(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        self._require_assembled()
        source, target = (self.rows, self.columns) if transposed else (self.columns, self.rows)
        free = x.copy()
        free.array[source.constrained] = 0.0
        if self.local is None:
            y.set(0.0)
        else:
            (self.local.multTranspose if transposed else self.local.mult)(free, y)
        couplings = [c.transposed() for c in self.couplings] if transposed else self.couplings
        product = Operator.add_smooth_product if self.smooth_only else Operator.add_product
        add_products(couplings, free, y, product)
        fixed = target.constrained
        y.array[fixed] = 0.0 if self.diag is None else self.diag * x.array_r[fixed]
        free.destroy()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = A x."""
        self._apply(x, y, False)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = Aᵀ x."""
        self._apply(x, y, True)

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """Write the diagonal, to which K adds nothing."""
        if self.diag is None:
            raise ValueError("A matrix between two different spaces has no diagonal.")
        if self.local is None:
            diagonal.set(0.0)
        else:
            self.local.getDiagonal(diagonal)
        for coupling in [] if self.smooth_only else self.couplings:
            diagonal.array[:] += coupling.diagonal()
        diagonal.array[self.rows.constrained] = self.diag

    def view(self, _: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        """Describe the terms, for ``ksp_view``."""
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        comm = self.comm
        fixed = comm.allreduce(len(self.rows.constrained))
        lines = [f"{fixed} constrained dofs, {comm.size} MPI rank(s)"]
        if self.local is not None:
            lines.append(f"local terms: {sparse_bytes(self.local, comm):,} bytes")
        for operator in dict.fromkeys(c.operator for c in self.couplings):
            factors = ", ".join(f"{c.factor:g}" for c in self.couplings if c.operator is operator)
            lines.append(f"nonlocal term B + K + M, scaled by {factors}")
            lines += [f"  {line}" for line in describe(operator, comm)]
        for line in lines:
            viewer.printfASCII(f"dolfinx_frac: {line}\n")


def sparse_bytes(matrix: PETSc.Mat, comm: MPI.Comm) -> int:
    """Return the bytes of an AIJ matrix's entries and indices, on all ranks."""
    index, scalar = np.dtype(PETSc.IntType).itemsize, np.dtype(PETSc.ScalarType).itemsize
    entries = matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_allocated"]
    return comm.allreduce(int(entries * (scalar + index) + 3 * index * matrix.getLocalSize()[0]))


def part_bytes(operator: Operator, comm: MPI.Comm) -> dict[str, int]:
    """Return the bytes of B, K and M, on all ranks."""
    return {
        "B": sparse_bytes(operator.singular, comm),
        "K": comm.allreduce(operator.smooth.nbytes + operator.picture.nbytes),
        "M": sparse_bytes(operator.mass, comm),
    }


def describe(operator: Operator, comm: MPI.Comm) -> list[str]:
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
