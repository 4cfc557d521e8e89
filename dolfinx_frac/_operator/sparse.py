"""Builds the symmetric AIJ matrices B and M from entries that any rank may have computed."""

from petsc4py import PETSc

import numpy as np
import scipy.sparse

from dolfinx_frac._cells.space import Space
from dolfinx_frac._h2.tree import FACET
from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._pairs.stiffness import moment_functions
from dolfinx_frac._runtime.exchange import Exchange, Route, locate_rows, runs
from dolfinx_frac._runtime.jit import compiled
from dolfinx_frac._runtime.workers import Workers, chunks

type Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # two global dofs and a value

_MOMENTS_PER_CHUNK = 200_000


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


def cell_entries(workers: Workers, layout: Layout, moments: np.ndarray) -> list[Entries]:
    """Return the entries off the diagonal of the cells' own matrices. Collective."""
    cells = np.flatnonzero(layout.simplices.kind != FACET)
    first, second = moment_functions(layout.model.space.element.size)
    off = np.flatnonzero(first < second)
    entries: list[Entries] = []

    def work(part: slice) -> Entries:
        dofs = layout.simplices.dofs[cells[part]]
        return merged(dofs[:, first[off]], dofs[:, second[off]], moments[cells[part, None], off])

    workers.run(work, chunks(np.full(len(cells), len(first)), _MOMENTS_PER_CHUNK), entries.append)
    return entries


def row_sums(layout: Layout, dofs: Exchange, moments: np.ndarray) -> np.ndarray:
    """Return the row sums of the cells' own matrices, at the owned dofs. Collective."""
    space, slots, leaves = layout.model.space, layout.slots, np.flatnonzero(layout.slots.length)
    count = layout.partition.clusters.length[leaves]
    cells, functions = runs(layout.first[leaves], count), np.arange(space.element.size)
    first, second = moment_functions(space.element.size)
    sums = moments[cells] @ ((first[:, None] == functions) | (second[:, None] == functions))
    at = slots.of_cells[cells] + np.repeat(slots.start[leaves], count)[:, None]
    result = np.zeros(space.owned)
    dofs.push(np.bincount(at.ravel(), sums.ravel(), len(slots.dofs)).astype(float), result)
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
