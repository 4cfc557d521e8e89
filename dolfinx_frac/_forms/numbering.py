"""A matrix's block sizes and local-to-global maps, through which DOLFINx adds local terms to it."""

import math
from typing import NamedTuple, Self

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_frac._forms.embedding import global_nodes, sizes
from dolfinx_frac._forms.sparse_algebra import Sizes

_CELLS_AT_ONCE = 4096


class Numbering(NamedTuple):
    """How the rows and the columns are indexed, other than by their global numbers.

    Attributes:
        block_sizes: Of the rows and of the columns.
        maps: From a rank's owned and ghost entries to global ones; None if there are no ghosts to
            speak of, as for a submatrix.
    """

    block_sizes: tuple[int, int] = (1, 1)
    maps: tuple[PETSc.LGMap, PETSc.LGMap] | None = None

    @classmethod
    def of_spaces(cls, rows: fem.FunctionSpace, columns: fem.FunctionSpace) -> Self:
        """Return that of DOLFINx's matrix for these test and trial spaces."""
        block_sizes = rows.dofmap.index_map_bs, columns.dofmap.index_map_bs
        return cls(block_sizes, (_local_to_global(rows), _local_to_global(columns)))

    @classmethod
    def of_matrix(cls, matrix: PETSc.Mat) -> Self:
        """Return a matrix's. That of a nest is the one of DOLFINx's monolithic matrices."""
        block_sizes = (1, 1) if matrix.getType() == "nest" else matrix.getBlockSizes()
        maps = matrix.getLGMap()
        return cls(block_sizes, maps if all(maps) else None)

    def transposed(self) -> "Numbering":
        """Return that of the transpose."""
        return Numbering(self.block_sizes[::-1], self.maps and self.maps[::-1])

    def give_to(self, matrix: PETSc.Mat) -> None:
        """Number a matrix in this way."""
        if matrix.getBlockSizes() != self.block_sizes:
            matrix.setBlockSizes(*self.block_sizes)
        if self.maps:
            matrix.setLGMap(*self.maps)

    def create(self, shape: tuple[Sizes, Sizes], comm: PETSc.Comm, kind: str) -> PETSc.Mat:
        """Return a matrix with this numbering, which is yet to be set up. Collective."""
        matrix = PETSc.Mat().create(comm)
        matrix.setSizes(shape, self.block_sizes)
        matrix.setType(kind)
        self.give_to(matrix)
        return matrix


def cell_pattern(rows: fem.FunctionSpace, columns: fem.FunctionSpace) -> PETSc.Mat:
    """Return an AIJ matrix that stores a zero wherever two dofs share a cell. Collective."""
    numbering = Numbering.of_spaces(rows, columns)
    matrix = numbering.create((sizes(rows), sizes(columns)), rows.mesh.comm, "aij")
    matrix.setUp()  # with no preallocation, PETSc collects the entries in a hash table
    nodes = [space.dofmap.list.astype(PETSc.IntType) for space in (rows, columns)]
    per_cell = nodes[0].shape[1] * nodes[1].shape[1] * math.prod(numbering.block_sizes)
    for first in range(0, len(nodes[0]), _CELLS_AT_ONCE):
        chunk = [each[first : first + _CELLS_AT_ONCE] for each in nodes]
        zeros = np.zeros((len(chunk[0]), per_cell), PETSc.ScalarType)
        matrix.setValuesBlockedLocalRCV(*chunk, zeros, PETSc.InsertMode.ADD_VALUES)
    matrix.assemble()
    return matrix


def _local_to_global(space: fem.FunctionSpace) -> PETSc.LGMap:
    nodes = global_nodes(space).astype(PETSc.IntType)
    return PETSc.LGMap().create(nodes, space.dofmap.index_map_bs, PETSc.COMM_SELF)
