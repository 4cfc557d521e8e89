"""Sizes and descriptions of what a shell holds. All of it is collective."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_frac._forms.matrix_sum import MatrixSum
from dolfinx_frac._operator.operator import Operator


def describe(value: MatrixSum) -> list[str]:
    """Return lines on the terms of a sum."""
    comm, couplings = value.comm, value.couplings
    lines = [f"{comm.size} MPI rank(s)", f"local terms: {sparse_bytes(value.local, comm):,} bytes"]
    for operator in dict.fromkeys(c.operator for c in couplings):
        factors = ", ".join(f"{c.factor:g}" for c in couplings if c.operator is operator)
        lines.append(f"nonlocal term B + K + M, scaled by {factors}")
        lines += [f"  {line}" for line in _describe_operator(operator, comm)]
    return lines


def sparse_bytes(matrix: PETSc.Mat, comm: MPI.Comm) -> int:
    """Return the bytes of an AIJ matrix's entries and indices, on all ranks."""
    index, scalar = np.dtype(PETSc.IntType).itemsize, np.dtype(PETSc.ScalarType).itemsize
    entries = matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_allocated"]
    return comm.allreduce(int(entries * (scalar + index) + 3 * index * matrix.getLocalSize()[0]))


def part_bytes(operator: Operator, comm: MPI.Comm) -> dict[str, int]:
    """Return the bytes of B, K and M, on all ranks."""
    return {
        "B": sparse_bytes(operator.singular, comm),
        "K": comm.allreduce(
            sum(part.nbytes for part in operator.smooth) + operator.block_table.nbytes
        ),
        "M": sparse_bytes(operator.mass, comm),
    }


def _describe_operator(operator: Operator, comm: MPI.Comm) -> list[str]:
    """Return lines on an operator's blocks, ranks and bytes. Collective."""
    ranks = operator.block_table[:, 4]
    bases = sum(part.passes.transfers.nbytes for part in operator.smooth)
    dense, ranks = np.count_nonzero(ranks < 0), ranks[ranks >= 0].astype(np.int64)
    near, far, total, nested = comm.allreduce(np.array([dense, len(ranks), ranks.sum(), bases]))
    largest = max(comm.allgather(ranks.max(initial=0)))
    size = part_bytes(operator, comm)
    return [
        f"B: AIJ, {size['B']:,} bytes",
        f"K: H2, {size['K']:,} bytes, of which {nested:,} in nested bases",
        f"   {near:,} near blocks, {far:,} far blocks of mean rank {total / max(far, 1):.1f} and "
        f"largest rank {largest}",
        f"M: AIJ, {size['M']:,} bytes",
    ]
