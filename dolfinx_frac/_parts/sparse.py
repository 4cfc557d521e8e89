"""Builds the symmetric AIJ matrices B and M from entries that any rank may have computed."""

from petsc4py import PETSc

import numpy as np
import scipy.sparse

from dolfinx_frac._cells.space import Space
from dolfinx_frac._parts.layout import Layout
from dolfinx_frac._runtime.exchange import Exchange, Route, locate_rows

type Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # two global dofs and a value

# The vertices a <= b of each moment of a matrix.
FIRST, SECOND = np.array([(a, b) for b in range(4) for a in range(b + 1)]).T


def merged(layout: Layout, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Entries:
    """Sum entries between slots, whose rows lie close together, and drop the diagonal's."""
    low = rows.min(initial=len(layout.slot_dofs))
    shape = max(rows.max(initial=0) + 1 - low, 1), max(len(layout.slot_dofs), 1)
    matrix = scipy.sparse.coo_array((values.ravel(), (rows.ravel() - low, columns.ravel())), shape)
    matrix = matrix.tocsr().tocoo()
    i, j = (layout.slot_dofs[k].astype(PETSc.IntType) for k in (matrix.row + low, matrix.col))
    return i[i != j], j[i != j], matrix.data[i != j]


def cross_entries(layout: Layout, pairs: np.ndarray, cross: np.ndarray) -> Entries:
    """Return the entries of the matrices (pairs, d + 1, d + 1) between two cells' vertices."""
    slots = layout.slots[pairs, : cross.shape[1]] + layout.leaf_slot[pairs, None]
    return merged(layout, *np.broadcast_arrays(slots[:, 0, :, None], slots[:, 1, None, :], cross))


def cell_entries(layout: Layout, cells: np.ndarray, moments: np.ndarray) -> Entries:
    """Return the entries off the diagonal of these cells' own matrices."""
    off = np.flatnonzero((FIRST < SECOND) & (SECOND <= layout.task.gamma.dim))
    slots = layout.slots[cells] + layout.leaf_slot[cells, None]
    return merged(layout, slots[:, FIRST[off]], slots[:, SECOND[off]], moments[cells][:, off])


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

    upper = to_owners(np.minimum(i, j), np.maximum(i, j), values).tocoo()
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
