"""Builds the symmetric AIJ matrices B and M from entries that any rank may have computed."""

from petsc4py import PETSc

import numpy as np
import scipy.sparse

from dolfinx_frac._cells.space import Space
from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._runtime.exchange import Exchange, Route, locate_rows
from dolfinx_frac._runtime.jit import compiled
from dolfinx_frac._runtime.workers import Workers, chunks

type Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # two global dofs and a value

# The vertices a <= b of each moment of a matrix.
FIRST, SECOND = np.array([(a, b) for b in range(4) for a in range(b + 1)]).T
_CELLS_PER_CHUNK = 30_000


@compiled
def _merge(given: Entries, table: np.ndarray, out: Entries) -> int:
    """Sum into ``out`` and return the count; ``table`` is a hash table of places there."""
    i, j, sums = out
    n = 0
    for k in range(len(given[2])):
        a, b = min(given[0][k], given[1][k]), max(given[0][k], given[1][k])
        if a < b:
            h = a * 2654435761 + b * 2246822519 >> 9 & len(table) - 1
            while table[h] >= 0 and (i[table[h]] != a or j[table[h]] != b):
                h = h + 1 & len(table) - 1
            if table[h] < 0:
                table[h], i[n], j[n], sums[n], n = n, a, b, 0.0, n + 1
            sums[table[h]] += given[2][k]
    return n


def merged(rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Entries:
    """Mirror entries into the upper triangle, sum those that meet, and drop the diagonal's."""
    rows, columns, values = (x.flatten() for x in np.broadcast_arrays(rows, columns, values))
    i, j = np.empty((2, len(values)), PETSc.IntType)
    sums, table = np.empty(len(values)), np.full(2 << len(values).bit_length(), -1, np.int32)
    n = _merge((rows, columns, values), table, (i, j, sums))
    return i[:n].copy(), j[:n].copy(), sums[:n].copy()


def cross_entries(layout: Layout, pairs: np.ndarray, cross: np.ndarray) -> Entries:
    """Return the entries of the matrices (pairs, d + 1, d + 1) between two cells' vertices."""
    dofs = layout.elements.vertices[pairs, : cross.shape[1]]
    return merged(dofs[:, 0, :, None], dofs[:, 1, None, :], cross)


def cell_entries(
    workers: Workers, layout: Layout, cells: np.ndarray, moments: np.ndarray
) -> list[Entries]:
    """Return the entries off the diagonal of these cells' own matrices. Collective."""
    off = np.flatnonzero((FIRST < SECOND) & (SECOND <= layout.task.gamma.dim))
    entries: list[Entries] = []

    def work(part: slice) -> Entries:
        dofs = layout.elements.vertices[cells[part]]
        return merged(dofs[:, FIRST[off]], dofs[:, SECOND[off]], moments[cells[part, None], off])

    workers.run(work, chunks(np.ones(len(cells)), _CELLS_PER_CHUNK), entries.append)
    return entries


def row_sums(layout: Layout, dofs: Exchange, cells: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Return the row sums of these cells' own matrices, at the owned dofs. Collective."""
    vertices = np.arange(4)
    sums = moments[cells] @ ((FIRST[:, None] == vertices) | (SECOND[:, None] == vertices))
    slots = layout.slots[cells] + layout.leaf_slot[cells, None]
    result = np.zeros(layout.model.space.owned)
    dofs.push(np.bincount(slots.ravel(), sums.ravel(), len(layout.slot_dofs)).astype(float), result)
    return result


def symmetric_matrix(
    space: Space, entries: list[Entries], sums: np.ndarray, scale: float
) -> PETSc.Mat:
    """Assemble ``scale`` times the entries and their mirror images. Collective.

    The diagonal is whatever makes the owned rows add up to ``scale * sums``. That keeps constants
    in the null space to rounding, whatever the precision of the entries. The list is emptied.
    """
    comm, n, size = space.comm, space.owned, space.index_map.size_global
    own = np.arange(*space.index_map.local_range, dtype=PETSc.IntType)
    i, j, values = (
        np.concatenate(part) for part in zip((own, own, 0.0 * sums), *entries, strict=True)
    )
    entries.clear()

    def to_owners(i: np.ndarray, j: np.ndarray, values: np.ndarray) -> scipy.sparse.csr_array:
        owner, row = locate_rows(comm, n, i)
        row, j, values = map(Route(comm, owner).send, (row.astype(PETSc.IntType), j, values))
        return scipy.sparse.coo_array((values, (row, j)), (n, size)).tocsr()

    upper = to_owners(i, j, values).tocoo()
    i, j, values = own[upper.row], upper.col.astype(PETSc.IntType), upper.data
    matrix = to_owners(np.concatenate([i, j]), np.concatenate([j, i]), np.tile(values, 2))
    diagonal = matrix.indices == np.repeat(own, np.diff(matrix.indptr))
    matrix.data[diagonal] = sums - np.add.reduceat(matrix.data, matrix.indptr[:-1])
    csr = (
        matrix.indptr.astype(PETSc.IntType),
        matrix.indices.astype(PETSc.IntType),
        scale * matrix.data,
    )
    result = PETSc.Mat().createAIJ(((n, size), (n, size)), csr=csr, comm=comm)
    result.assemble()
    result.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return result
