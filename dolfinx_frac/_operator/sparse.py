"""Builds the AIJ matrices B and M from entries that any rank may have computed."""

from petsc4py import PETSc

import numpy as np
import scipy.sparse

from dolfinx_frac._cells.space import Space
from dolfinx_frac._h2.tree import FACET
from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._pairs.stiffness import moment_functions
from dolfinx_frac._runtime.exchange import Exchange, Route, locate_rows, offsets, runs
from dolfinx_frac._runtime.jit import compiled
from dolfinx_frac._runtime.workers import Workers, chunks

type Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # two global dofs and a value

_MOMENTS_PER_CHUNK = 200_000


@compiled
def _merge(given: Entries, mirror: bool, table: np.ndarray, out: Entries) -> int:
    """Sum into ``out`` and return the count; ``table`` is a hash table of places there."""
    i, j, sums = out
    n = 0
    for k in range(len(given[2])):
        a, b = given[0][k], given[1][k]
        if mirror:
            a, b = min(a, b), max(a, b)
        if a != b:
            h = a * 2654435761 + b * 2246822519 >> 9 & len(table) - 1
            while table[h] >= 0 and (i[table[h]] != a or j[table[h]] != b):
                h = h + 1 & len(table) - 1
            if table[h] < 0:
                table[h], i[n], j[n], sums[n], n = n, a, b, 0.0, n + 1
            sums[table[h]] += given[2][k]
    return n


def merged(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, mirror: bool = True
) -> Entries:
    """Sum entries that meet, and drop the diagonal's; first mirror them into the upper triangle."""
    rows, columns, values = (x.flatten() for x in np.broadcast_arrays(rows, columns, values))
    i, j = np.empty((2, len(values)), PETSc.IntType)
    sums, table = np.empty(len(values)), np.full(2 << len(values).bit_length(), -1, np.int32)
    n = _merge((rows, columns, values), mirror, table, (i, j, sums))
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

    The arguments are those of `general_matrix`.
    """
    own = np.arange(*space.index_map.local_range, dtype=PETSc.IntType)
    upper = _owned_rows(space, entries)
    i, j = np.repeat(own, np.diff(upper.indptr)), upper.indices.astype(own.dtype)
    entries += [(i, j, upper.data), (j, i, upper.data)]
    del upper, i, j
    result = general_matrix(space, entries, sums, scale)
    result.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return result


def general_matrix(
    space: Space, entries: list[Entries], sums: np.ndarray, scale: float
) -> PETSc.Mat:
    """Assemble ``scale`` times these entries, of which none is on the diagonal. Collective.

    The diagonal is whatever makes the owned rows add up to ``scale * sums``. That keeps constants
    in the null space to rounding, whatever the precision of the entries. The list is emptied.
    """
    own = np.arange(*space.index_map.local_range, dtype=PETSc.IntType)
    entries.append((own, own, np.zeros(len(own))))
    matrix = _owned_rows(space, entries)
    diagonal = matrix.indices == np.repeat(own, np.diff(matrix.indptr))
    matrix.data[diagonal] = sums - np.add.reduceat(matrix.data, matrix.indptr[:-1])
    matrix.data *= scale
    indices = (array.astype(own.dtype, copy=False) for array in (matrix.indptr, matrix.indices))
    sizes = space.owned, space.index_map.size_global
    result = PETSc.Mat().createAIJ((sizes, sizes), csr=(*indices, matrix.data), comm=space.comm)
    result.assemble()
    return result


@compiled
def _sort_by_row(given: Entries, first: int, ends: np.ndarray, out: Entries) -> None:
    """Put the entries of the rows from ``first`` on at those rows' ends, which then move on.

    With no room in ``out`` it only counts them.
    """
    for k in range(len(given[2])):
        row = given[0][k] - first
        if 0 <= row < len(ends):
            if len(out[2]):
                out[1][ends[row]], out[2][ends[row]] = given[1][k], given[2][k]
            ends[row] += 1


def _owned_rows(space: Space, entries: list[Entries]) -> scipy.sparse.csr_array:
    """Sum all ranks' entries in the rows that this one owns, emptying the list. Collective."""
    comm, (first, end) = space.comm, space.index_map.local_range
    none = np.zeros(0, PETSc.IntType), np.zeros(0, PETSc.IntType), np.zeros(0)
    if comm.size > 1:
        foreign = [[x[(p[0] < first) | (p[0] >= end)] for x in p] for p in (none, *entries)]
        i, j, values = map(np.concatenate, zip(*foreign, strict=True))
        route = Route(comm, locate_rows(comm, space.owned, i)[0])
        entries.append((route.send(i), route.send(j), route.send(values)))
    counts = np.zeros(space.owned, np.int64)
    for k in range(len(entries)):
        _sort_by_row(entries[k], first, counts, none)
    starts = offsets(counts)
    ends = starts[:-1].copy()
    out = none[0], np.empty(starts[-1], PETSc.IntType), np.empty(starts[-1])
    while entries:
        _sort_by_row(entries.pop(), first, ends, out)
    starts = starts.astype(PETSc.IntType if starts[-1] <= np.iinfo(PETSc.IntType).max else np.int64)
    shape = space.owned, space.index_map.size_global
    rows = scipy.sparse.csr_array((out[2], out[1], starts), shape)
    rows.sum_duplicates()
    return rows
