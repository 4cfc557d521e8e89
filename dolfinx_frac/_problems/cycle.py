"""A V-cycle with a sweep of symmetric Gauss-Seidel before and after each correction.

The fields at one site are relaxed together, so no diagonal block needs to be regular.
"""

from functools import cached_property

from petsc4py import PETSc

import numpy as np
import scipy.sparse

from dolfinx_frac._forms import sparse_algebra as sparse
from dolfinx_frac._forms.factors import factorise
from dolfinx_frac._forms.sparse_algebra import added, plus_diagonal, times
from dolfinx_frac._problems.hierarchy import Hierarchy, Level
from dolfinx_frac._runtime.collective import anywhere

_SWEEP = PETSc.Mat.SORType.LOCAL_SYMMETRIC_SWEEP | PETSc.Mat.SORType.ZERO_INITIAL_GUESS
_TRIAL_SWEEPS = 6
_GROWTH = 1.1  # of an error in a sweep, beyond which the sweeps are no use


class NoSmoother(Exception):
    """Gauss-Seidel does not work on this matrix. All ranks raise it together."""


def _completed(matrix: PETSc.Mat) -> PETSc.Mat:
    """Put a one on the diagonal of the empty rows, which stand for fixed unknowns."""
    rows = sparse.owned_rows(matrix)
    filled = np.logical_or.reduceat(np.append(rows.data != 0, False), rows.indptr[:-1])
    return plus_diagonal(matrix, 1.0 - (filled & (np.diff(rows.indptr) > 0)))


def _inverse_blocks(matrix: PETSc.Mat, site: np.ndarray) -> PETSc.Mat:
    """Return the block diagonal matrix that inverts the couplings within each site."""
    start, end = matrix.getOwnershipRange()
    entries = sparse.owned_rows(matrix)[:, start:end].tocoo()
    _, first, block, sizes = np.unique(site, True, True, True)
    place, width = np.arange(len(site)) - first[block], sizes.max(initial=1)
    blocks = np.eye(width, dtype=entries.dtype) * (np.arange(width) >= sizes[:, None, None])
    inside = block[entries.row] == block[entries.col]
    row, column = entries.row[inside], entries.col[inside]
    blocks[block[row], place[row], place[column]] = entries.data[inside]
    if anywhere(sparse.comm_of(matrix), np.any(np.linalg.slogdet(blocks)[0] == 0)):
        raise NoSmoother
    row, other = np.nonzero(np.arange(width) < sizes[block, None])
    values = np.linalg.inv(blocks)[block[row], place[row], other]
    places, shape = (row, start + first[block[row]] + other), (len(site), matrix.getSize()[1])
    inverse = scipy.sparse.csr_array((values, places), shape)
    return sparse.from_rows(inverse, matrix.getSizes()[1], matrix.comm)


class _Smoother:
    """Block Gauss-Seidel, as the plain one on the matrix with its blocks inverted."""

    def __init__(self, matrix: PETSc.Mat, site: np.ndarray) -> None:
        self._matrix, self._inverse = _completed(matrix), None
        comm = sparse.comm_of(matrix)
        if anywhere(comm, np.any(np.diff(site) == 0)):
            self._inverse = _inverse_blocks(self._matrix, site)
            self._matrix = self._inverse.matMult(self._matrix)
            self._work = matrix.createVecLeft()
        elif anywhere(comm, not sparse.diagonal_of(self._matrix).all()):
            raise NoSmoother

    def sweep(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._inverse is not None:
            self._inverse.mult(b, self._work)
        self._matrix.SOR(b if self._inverse is None else self._work, x, sortype=_SWEEP)

    def require_convergence(self) -> None:
        """Raise if sweeps make an error grow, once they have found its fastest part."""
        error, residual, step = (self._matrix.createVecLeft() for _ in range(3))
        error.array[:] = np.sin(np.arange(*error.getOwnershipRange(), dtype=float) ** 2)
        sizes = []
        for _ in range(_TRIAL_SWEEPS):
            self._matrix.mult(error, residual)
            self._matrix.SOR(residual, step, sortype=_SWEEP)
            error.axpy(-1.0, step)
            sizes.append(error.norm())
        if not sizes[-1] <= _GROWTH**2 * sizes[-3] < np.inf:
            raise NoSmoother


class _Stage:
    """One level with its vectors, and those below it."""

    def __init__(self, levels: list[Level], tested: bool) -> None:
        level = levels[0]
        self.b, self.x, self._residual, self._step = (level.short.createVecLeft() for _ in range(4))
        self._short, self._prolongator = level.short, level.prolongator
        if self._prolongator is None:
            whole = _completed(added(level.short, level.long))
            self._direct = factorise(plus_diagonal(whole, 1e-10 * sparse.diagonal_of(whole)))
            return
        # The residual leaves the long range out, so each of the two sweeps does half of its work.
        self._smoother = _Smoother(added(level.short, level.long, 2.0), level.site)
        if tested:
            self._smoother.require_convergence()
        self._coarser = _Stage(levels[1:], tested)

    def _defect(self) -> PETSc.Vec:
        self._short.mult(self.x, self._residual)
        self._residual.aypx(-1.0, self.b)
        return self._residual

    def run(self) -> None:
        """Set x to an approximate solution for b."""
        if self._prolongator is None:
            self._direct.solve(self.b, self.x, False)
            return
        self._smoother.sweep(self.b, self.x)
        self._prolongator.multTranspose(self._defect(), self._coarser.b)
        self._coarser.run()
        self._prolongator.multAdd(self._coarser.x, self.x, self.x)
        self._smoother.sweep(self._defect(), self._step)
        self.x.axpy(1.0, self._step)


class Cycle:
    """An approximate inverse of linear cost. All methods are collective."""

    def __init__(self, hierarchy: Hierarchy, tested: bool) -> None:
        """Set up; if ``tested``, try each smoother first.

        Raises:
            NoSmoother: If Gauss-Seidel fails on a level.
        """
        self._levels, self._entry = hierarchy
        self._stage = _Stage(self._levels, tested)

    @cached_property
    def _transposed(self) -> _Stage:
        return _Stage([level.transposed() for level in self._levels], False)

    def solve(self, b: np.ndarray, transposed: bool) -> np.ndarray:
        """Return the cycle, or its transpose, times the owned entries of a vector."""
        stage = self._transposed if transposed else self._stage
        stage.b.array[:] = b if self._entry is None else times(self._entry, b, True)
        stage.run()
        return stage.x.array_r if self._entry is None else times(self._entry, stage.x.array_r)

    def __str__(self) -> str:
        return f"V-cycle on levels of sizes {[level.short.getSize()[0] for level in self._levels]}"
