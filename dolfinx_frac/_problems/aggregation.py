"""Coarser and coarser sets of nodes: the mesh's vertices, then GAMG's aggregates of them."""

import itertools
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import scipy.sparse
from dolfinx import fem, mesh

from dolfinx_frac._forms import sparse_algebra as sparse
from dolfinx_frac._forms.embedding import global_dofs, sizes
from dolfinx_frac._forms.sparse_algebra import added, scaled, times, with_values
from dolfinx_frac._problems.fields import cell_corners, cell_volumes, is_p1
from dolfinx_frac._problems.options import prefixed_options
from dolfinx_frac._runtime.collective import anywhere
from dolfinx_frac._runtime.exchange import Route, locate_rows

_FEWEST = 30  # nodes that are worth aggregating
_GAMG_DEPTH = 9  # some versions of GAMG stop after this many coarsenings
_AGGREGATION = {
    "pc_type": "gamg",
    "pc_gamg_agg_nsmooths": 0,
    "pc_gamg_aggressive_coarsening": 10,
    "pc_gamg_threshold": 0.02,
    "pc_gamg_coarse_eq_limit": 20,
    "mg_levels_ksp_type": "preonly",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}


class Aggregates(NamedTuple):
    """The levels above the vertices. Vertices where nothing is free belong to no aggregate."""

    members: list[PETSc.Mat]  # ones that take each level's aggregates to their members
    volumes: list[np.ndarray]  # of the vertices, then of each level's aggregates


class FieldLevel(NamedTuple):
    """The nodes of one level at which one field is free, and its matrices there."""

    present: np.ndarray
    mass: PETSc.Mat
    laplacian: PETSc.Mat | None  # None if the caller has better guides

    def coarser(
        self, members: PETSc.Mat, guide: PETSc.Mat | None = None
    ) -> tuple[PETSc.Mat, "FieldLevel"]:
        """Return the prolongator of smoothed aggregation, and the next level. Collective.

        The smoothing is one step of Jacobi on the guide, damped by its rows' absolute sums.
        """
        guide = self.laplacian if guide is None else guide
        assert guide is not None
        members = scaled(members, self.present)
        sums = abs(sparse.owned_rows(guide)).sum(axis=1)
        damping = 1.5 * self.present / np.where(sums > 0, sums, 1.0)
        prolongator = added(scaled(guide.matMult(members), -damping), members)
        laplacian = self.laplacian and self.laplacian.ptap(prolongator)
        present = times(members, 1.0, True) != 0
        return prolongator, FieldLevel(present, self.mass.ptap(prolongator), laplacian)


class Nodes:
    """The P1 space of a mesh, with its mass matrix and a Laplacian in which short edges are strong.

    It remembers its last aggregates, which stay good while the same vertices are free.
    """

    def __init__(self, spaces: list[fem.FunctionSpace]) -> None:
        """Use one of these spaces of one mesh, if one is P1. Collective."""
        usable = (V for V in spaces if not len(V.component()) and is_p1(V))
        self.space = next(usable, None) or fem.functionspace(spaces[0].mesh, ("Lagrange", 1))
        self.mesh, self.sizes = self.space.mesh, sizes(self.space)
        self.comm, self.dim = self.mesh.comm, self.mesh.topology.dim
        self._coordinates = self.mesh.geometry.x.copy()
        self._mass, self._laplacian = self._matrices()
        self._last: tuple[np.ndarray, Aggregates] | None = None

    def are_of(self, msh: mesh.Mesh) -> bool:
        """Tell whether these are the vertices of a mesh."""
        return self.mesh._cpp_object is msh._cpp_object

    def have_moved(self) -> bool:
        """Tell whether the mesh's coordinates are no longer those that were read. Collective."""
        return anywhere(self.comm, not np.array_equal(self._coordinates, self.mesh.geometry.x))

    def _local_edges(self) -> scipy.sparse.coo_array:
        """Sum both matrices off the diagonal at once, as the two parts of a complex one."""
        dim, corners, size = self.dim, cell_corners(self.mesh), len(global_dofs(self.space))
        products = cell_volumes(corners) / ((dim + 1) * (dim + 2))
        dofs, half = self.space.dofmap.list[: len(corners)], scipy.sparse.csr_array((size, size))
        for a, b in itertools.combinations(range(dim + 1), 2):
            both = products * (1 - 1j / np.square(corners[:, a] - corners[:, b]).sum(axis=1))
            half += scipy.sparse.csr_array((both, (dofs[:, a], dofs[:, b])), half.shape)
        return (half + half.T).tocoo()

    def _owned_edges(self) -> scipy.sparse.csr_array:
        entries, numbers = self._local_edges(), global_dofs(self.space).astype(PETSc.IntType)
        owner, row = locate_rows(self.comm, self.sizes[0], numbers[entries.row])
        sent = row, numbers[entries.col], entries.data
        row, column, values = map(Route(self.comm, owner).send, sent)
        return scipy.sparse.csr_array((values, (row, column)), self.sizes)

    def _matrices(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        rows = self._owned_edges()
        mass, laplacian = (
            sparse.from_rows(part, self.sizes, self.comm) for part in (rows.real, rows.imag)
        )
        sums = rows.sum(axis=1)
        mass = sparse.plus_diagonal(mass, 2 / self.dim * sums.real)
        return mass, sparse.plus_diagonal(laplacian, -sums.imag)

    def finest(self, present: np.ndarray, with_laplacian: bool = True) -> FieldLevel:
        """Return the level of the vertices for a field that is free at these. Collective."""
        laplacian = scaled(self._laplacian, present, present) if with_laplacian else None
        return FieldLevel(present, scaled(self._mass, present, present), laplacian)

    def aggregates(self, free: np.ndarray) -> Aggregates:
        """Aggregate the owned vertices of a mask. Collective."""
        if self._last is None or anywhere(self.comm, not np.array_equal(self._last[0], free)):
            indices = global_dofs(self.space)[: len(free)][free].astype(PETSc.IntType)
            rows = PETSc.IS().createGeneral(indices, self.comm)
            members = _aggregates(self._laplacian.createSubMatrix(rows, rows))
            if members:
                chosen = sparse.selection(indices, self.sizes, self.comm)
                members[0] = sparse.transposed(chosen).matMult(members[0])
            volumes = [times(self._mass, 1.0).real]
            for member in members:
                volumes.append(times(member, volumes[-1], True).real)
            self._last = free, Aggregates(members, volumes)
        return self._last[1]


def _aggregates(laplacian: PETSc.Mat) -> list[PETSc.Mat]:
    if laplacian.getSize()[0] <= _FEWEST:
        return []
    gamg = PETSc.PC().create(laplacian.comm)
    with prefixed_options(None, _AGGREGATION) as prefix:
        gamg.setOptionsPrefix(prefix)
        gamg.setOperators(sparse.plus_diagonal(laplacian, 1e-6 * sparse.diagonal_of(laplacian)))
        gamg.setFromOptions()
        gamg.setUp()
    members = [gamg.getMGInterpolation(k) for k in range(gamg.getMGLevels() - 1, 0, -1)]
    members = [with_values(m, lambda v: 1.0 * (v != 0)) for m in members if m.getSize()[1]]
    if len(members) >= _GAMG_DEPTH:
        members += _aggregates(gamg.getMGSmoother(0).getOperators()[1].copy())
    return members
