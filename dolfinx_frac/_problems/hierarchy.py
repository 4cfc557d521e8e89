"""The levels of the V-cycle: sparse matrices that imitate a sum of terms, scale by scale.

The levels are the unknowns themselves, the vertices if the elements are not P1, and aggregates of
vertices. From the vertices on, every field has an entry at every node, side by side; where it is
fixed, its row and column are empty. All fields share the aggregates, so that a block that couples
two of them, such as a mass matrix, stays regular.
"""

import functools
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse

from dolfinx_frac._forms import sparse_algebra as sparse
from dolfinx_frac._forms.embedding import Embedding
from dolfinx_frac._forms.matrix_sum import MatrixSum, is_hermitian
from dolfinx_frac._forms.sparse_algebra import added, scaled, times, with_values
from dolfinx_frac._problems.aggregation import Nodes
from dolfinx_frac._problems.fields import Fields
from dolfinx_frac._problems.ranges import Split, stand_ins
from dolfinx_frac._runtime.collective import anywhere


class Level(NamedTuple):
    """One level; see `ranges` for its two matrices."""

    short: PETSc.Mat
    long: PETSc.Mat
    site: np.ndarray  # sorted; unknowns at one site are relaxed together
    prolongator: PETSc.Mat | None  # from the next coarser level

    def transposed(self) -> "Level":
        """Return the level of the transposed matrix. Collective."""
        return self._replace(short=sparse.transposed(self.short), long=sparse.transposed(self.long))


class Hierarchy(NamedTuple):
    """The levels, finest first, for ``entryᵀ · matrix · entry``."""

    levels: list[Level]
    entry: PETSc.Mat | None  # puts the unknowns in the order of their sites; None if they are


class _Block(NamedTuple):
    """A matrix on the nodes, as the coupling of two fields."""

    row: int
    column: int
    matrix: PETSc.Mat
    factor: complex = 1.0


def _interleaved(blocks: list[_Block], count: int) -> PETSc.Mat:
    """Return the sum of blocks as one matrix, in which a node's fields lie side by side."""
    if count == len(blocks) == 1:
        only = blocks[0]
        return only.matrix if only.factor == 1 else scaled(only.matrix, only.factor)
    parts = []
    for row, column, matrix, factor in blocks:
        rows = factor * sparse.owned_rows(matrix)
        unit = scipy.sparse.csr_array(([1.0], ([row], [column])), (count, count))
        parts.append(rows if count == 1 else scipy.sparse.kron(rows, unit, "csr"))
    owned, size = blocks[0].matrix.getSizes()[1]
    total = functools.reduce(lambda a, b: a + b, parts)
    return sparse.from_rows(total, (owned * count, size * count), sparse.comm_of(blocks[0].matrix))


def _own_block(matrix: PETSc.Mat, field: int, count: int) -> PETSc.Mat:
    """Return the real part of a field's diagonal block, turned to have a positive diagonal."""
    turn = phase(sparse.diagonal_of(matrix)[field::count], sparse.comm_of(matrix))
    if count == 1 and turn == 1 and PETSc.ScalarType is np.float64:
        return matrix
    rows, (owned, size) = sparse.owned_rows(matrix), matrix.getSizes()[1]
    rows = rows if count == 1 else rows[field::count, field::count]
    columns = owned // count, size // count
    return sparse.from_rows((rows / turn).real, columns, sparse.comm_of(matrix))


def phase(values: np.ndarray, comm: MPI.Comm) -> complex:
    """Return the number of modulus 1 that most values point to. Collective."""
    total = comm.allreduce(np.sum(values[values != 0] / np.abs(values[values != 0])))
    return total / abs(total) if total else 1.0


def _upwinding(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return the least diffusion that keeps the skew part from making couplings positive."""
    rows, mirrored = map(sparse.owned_rows, (matrix, sparse.transposed(matrix)))
    even, skew = (rows + mirrored).real, abs(rows - mirrored)
    excess = ((even + skew).maximum(0) - even.maximum(0)) / 2
    return sparse.graph_laplacian(sparse.from_rows(excess, matrix.getSizes()[1], matrix.comm))


def _place(split: Split, fields: Fields) -> tuple[int, int, complex] | None:
    """Return the two fields that a coupling joins, and its factor with the mean weights."""
    comm, labels, factor = split.nodes.comm, [], split.coupling.factor

    def rows_of(embedding: Embedding) -> np.ndarray:
        return embedding.from_host(np.random.default_rng(0).uniform(1, 2, len(split.free))) != 0

    sides = (split.left, split.coupling.test), (split.right, split.coupling.trial)
    for weights, embedding in sides:
        used = rows_of(embedding) & (weights != 0)
        if not anywhere(comm, used.any()):
            return None
        labels.append(comm.allreduce(int(fields.label[used].max(initial=0)), MPI.MAX))
        factor *= comm.allreduce(weights[used].sum()) / comm.allreduce(used.sum())
    return labels[0], labels[1], factor


def _to_vertices(fields: Fields, free: np.ndarray, nodes: Nodes) -> tuple[PETSc.Mat, np.ndarray]:
    """Return the interpolation to the free dofs, and which fields are free at each vertex."""
    rows, count = fields.interpolation(nodes.space), len(fields)
    columns = rows.indices * np.int64(count) + np.repeat(fields.label, np.diff(rows.indptr))
    sizes = nodes.sizes[0] * count, nodes.sizes[1] * count
    rows = scipy.sparse.csr_array((rows.data, columns, rows.indptr), (len(free), sizes[1]))
    hats = sparse.from_rows(rows, sizes, nodes.comm)
    reaches_free = times(with_values(hats, np.abs), free, True) != 0
    peaks_on_fixed = times(with_values(hats, lambda v: 1.0 * (v == 1)), ~free, True) != 0
    present = reaches_free & ~peaks_on_fixed
    return scaled(hats, free, present), present.reshape(-1, count)


def build_hierarchy(
    local: PETSc.Mat, splits: list[Split], free: np.ndarray, fields: Fields, nodes: Nodes
) -> Hierarchy:
    """Return the levels for a sum whose fixed rows and columns are empty. Collective."""
    count, comm = len(fields), nodes.comm
    hats, present = _to_vertices(fields, free, nodes)
    short, long = stand_ins(local, splits)
    levels, entry = [], None
    same_order = count == 1 and fields.each[0].space is nodes.space and len(free) == len(present)
    if not fields.all_p1:
        order = np.argsort(fields.site, kind="stable")
        if anywhere(comm, np.any(order != np.arange(len(order)))):
            start = local.getOwnershipRange()[0]
            entry = sparse.transposed(sparse.selection(start + order, local.getSizes()[0], comm))
        own = [matrix if entry is None else matrix.ptap(entry) for matrix in (short, long)]
        prolongator = hats if entry is None else sparse.transposed(entry).matMult(hats)
        levels.append(Level(own[0], own[1], fields.site[order], prolongator))
    elif anywhere(comm, not (same_order and np.all(np.diff(fields.site) > 0))):
        entry = hats
    if levels or entry is not None:
        short, long = short.ptap(hats), long.ptap(hats)
    if count == 1:  # a reaction of the wrong sign is mirrored, to stay definite
        reaction = times(hats, times(local, times(hats, 1.0)), True).real
        short = sparse.plus_diagonal(short, 2 * np.maximum(-reaction, 0))
    symmetric = is_hermitian(local, MatrixSum(local))
    levels += _aggregated_levels(short, long, splits, fields, present, nodes, symmetric)
    return Hierarchy(levels, entry)


def _aggregated_levels(
    short: PETSc.Mat,
    long: PETSc.Mat,
    splits: list[Split],
    fields: Fields,
    present: np.ndarray,
    nodes: Nodes,
    symmetric: bool,
) -> list[Level]:
    """Return the level of the vertices and those above, whose ``short`` is a Galerkin product."""
    count, aggregates = len(fields), nodes.aggregates(present.any(axis=1))
    places = [(_place(split, fields), split) for split in splits]
    models = [(*place, split.model(aggregates)) for place, split in places if place]
    each = [nodes.finest(mask, with_laplacian=count > 1) for mask in present.T]
    levels = []

    def sites() -> np.ndarray:
        return np.arange(short.getLocalSize()[0]) // count

    for k, members in enumerate(aggregates.members, 1):
        if not symmetric:
            diagonal = sparse.diagonal_of(short)
            diffusion = [
                _Block(f, f, _upwinding(_own_block(short, f, count)), turn)
                for f in range(count)
                for turn in [phase(diagonal[f::count], nodes.comm)]
            ]
            short = added(short, _interleaved(diffusion, count))
        guide = None
        if count == 1:  # a lone field's prolongator can follow the jumps of its coefficients
            guide = _own_block(short, 0, 1)
            guide = guide if symmetric else added(guide, sparse.transposed(guide))
        steps, each = map(
            list, zip(*(field.coarser(members, guide) for field in each), strict=True)
        )
        prolongator = _interleaved([_Block(f, f, step) for f, step in enumerate(steps)], count)
        levels.append(Level(short, long, sites(), prolongator))
        short = short.ptap(prolongator)
        owns, beyonds = [], []
        for row, column, factor, model in models:
            parts = list(model.on_level(k, each[min(row, column)].mass))
            if row != column:
                parts = [scaled(part, each[row].present, each[column].present) for part in parts]
            owns.append(_Block(row, column, parts[0], factor))
            beyonds.append(_Block(row, column, parts[1], factor))
        if models:
            short, long = added(short, _interleaved(owns, count)), _interleaved(beyonds, count)
        else:
            long = sparse.zeros(short.getSizes(), nodes.comm)
    return [*levels, Level(short, long, sites(), None)]
