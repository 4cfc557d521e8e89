"""What ``setValues`` and its variants give to a shell, and what that makes of its value.

Nothing is checked before the assembly: DOLFINx's assembler drops the errors of ``setValues``, and
only a collective call can raise on every rank.
"""

from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._forms import sparse_algebra as sparse
from dolfinx_frac._forms.matrix_sum import MatrixSum
from dolfinx_frac._runtime.collective import anywhere

_Option = PETSc.Mat.Option


class InsertedValues:
    """Keeps the blocks that ``setValues`` is given, until the matrix is assembled.

    Attributes:
        options: The present values of those of PETSc's options that say how to read a block.
    """

    def __init__(self) -> None:
        self.options = {_Option.ROW_ORIENTED: True, _Option.IGNORE_OFF_PROC_ENTRIES: False}
        self._blocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._modes: set[int] = set()

    def keep(
        self,
        matrix: PETSc.Mat,
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        mode: int,
    ) -> None:
        """Keep one block.

        Args:
            matrix: The shell.
            rows, columns: Global indices; negative ones are skipped.
            values: One for each row and column, flattened.
            mode: A ``PETSc.InsertMode``.
        """
        if not self.options[_Option.ROW_ORIENTED]:
            values = values.reshape(len(columns), len(rows)).T.ravel()
        if self.options[_Option.IGNORE_OFF_PROC_ENTRIES]:
            first, end = matrix.getOwnershipRange()
            rows = np.where((first <= rows) & (rows < end), rows, -1)
        self._blocks.append((rows, columns, values))
        self._modes.add(mode)

    def take(self, like: PETSc.Mat) -> tuple[PETSc.Mat | None, bool]:
        """Return them as a matrix, if there are any, and whether they replace. Collective."""
        comm = sparse.comm_of(like)
        blocks = self._blocks
        modes = set().union(*comm.allgather(self._modes))
        self._blocks = []
        self._modes = set()
        if not modes:
            return None, False
        if len(modes) > 1:
            raise ValueError(
                "Some values were added and others inserted. Assemble the matrix in between."
            )
        for axis, size in enumerate(like.getSize()):
            indices = np.concatenate([np.zeros(0, int), *(block[axis] for block in blocks)])
            sparse.require_indices(indices[indices >= 0], size, comm)
        adding = modes == {PETSc.InsertMode.ADD_VALUES}
        matrix = PETSc.Mat().create(like.comm)
        matrix.setSizes(like.getSizes())
        matrix.setType("aij")
        matrix.setUp()  # with no preallocation, PETSc collects the entries in a hash table
        for block in blocks:
            matrix.setValues(*block, addv=adding)
        matrix.assemble()
        return matrix, not adding


def with_entries_replaced(value: MatrixSum, entries: PETSc.Mat, smooth_only: bool) -> MatrixSum:
    """Return a sum that has the stored entries of a sparse matrix in place of its own. Collective.

    The nonlocal terms' share must be known there: it is on the diagonal, and in the rows and
    columns where they vanish. With ``smooth_only`` they stand for K, whose diagonal is zero.
    """
    comm = value.comm
    columns = entries.getSizes()[1]
    pattern = sparse.with_values(entries, np.ones_like)
    on_diagonal = sparse.owned_rows(pattern).diagonal(entries.getOwnershipRange()[0]).real
    on_diagonal = np.pad(on_diagonal, (0, entries.getLocalSize()[0] - len(on_diagonal)))
    off_diagonal = sparse.plus_diagonal(pattern, -on_diagonal)

    def meets_a_term(places: PETSc.Mat) -> bool:
        counts = [(t.left != 0) * sparse.times(places, t.right != 0) for t in value.terms]
        return anywhere(comm, any(count.any() for count in counts))

    if meets_a_term(off_diagonal):
        raise ValueError(
            "A matrix with nonlocal terms can have its entries replaced only on the diagonal, and "
            "in rows and columns that are constrained or zeroed. To add to the others, pass "
            "addv=True; to replace them, assemble it with kind='aij' or kind='dense'."
        )
    local = sparse.owned_rows(value.local)
    local = local - local.multiply(sparse.owned_rows(pattern)) + sparse.owned_rows(entries)
    result = replace(value, local=sparse.from_rows(local, columns, comm))
    if smooth_only or not meets_a_term(pattern):
        return result
    of_terms = replace(value, local=sparse.zeros(entries.getSizes(), comm)).diagonal()
    return result.plus_diagonal(-on_diagonal * of_terms)
