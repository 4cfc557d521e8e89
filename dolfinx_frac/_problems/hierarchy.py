"""A hierarchy of sparse matrices that imitates a shell matrix, scale by scale.

On a level of width H, the interactions of shorter range than H act like a sparse operator
``short``, and those of longer range act on the level's oscillations like a mass matrix ``long``.
The finest level takes both from B, M and the local terms. A coarser one takes the Galerkin
product of ``short``, and adds the interactions of its own range from a model of the kernel.
The prolongators are those of smoothed aggregation, on GAMG's aggregates of the mesh.
"""

import functools
import math
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._cells.space import Space
from dolfinx_frac._forms.shell import Shell
from dolfinx_frac._operator.profile import Profile
from dolfinx_frac._operator.sparse import symmetric_matrix
from dolfinx_frac._problems.options import prefixed_options
from dolfinx_frac._problems.sparse_algebra import (
    add_diagonal,
    added,
    graph_laplacian,
    scaled,
    times,
    with_values,
)

_RANGE = 1.3  # a level covers interactions up to this many widths of its aggregates
_SPREAD = 0.3  # mean square distance per axis in a coarse mass matrix, in widths squared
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


class Level(NamedTuple):
    """One level, on the free dofs or their aggregates."""

    short: PETSc.Mat
    long: PETSc.Mat
    prolongator: PETSc.Mat | None  # from the next coarser level


def _mesh_matrices(space: Space) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Return the P1 mass matrix, and a Laplacian in which short edges are strong."""
    dim, corners = space.dim, space.corners()
    a, b = np.triu_indices(dim + 1, 1)
    dofs = space.global_dofs[space.cell_dofs].astype(PETSc.IntType)
    edges = dofs[:, a].ravel(), dofs[:, b].ravel()
    products = np.repeat(space.cell_volumes() / ((dim + 1) * (dim + 2)), len(a))
    mass = symmetric_matrix(space, [(*edges, products)], space.dof_volumes(), 1.0)
    edge = corners[:, a] - corners[:, b]
    strength = products / np.einsum("nec,nec->ne", edge, edge).ravel()
    return mass, symmetric_matrix(space, [(*edges, -strength)], np.zeros(space.owned), 1.0)


def _aggregates(laplacian: PETSc.Mat) -> list[PETSc.Mat]:
    """Return matrices of ones that take each level's aggregates to their members, finest first."""
    if laplacian.getSize()[0] <= 100:
        return []
    gamg = PETSc.PC().create(laplacian.comm)
    with prefixed_options(None, _AGGREGATION) as prefix:
        gamg.setOptionsPrefix(prefix)
        gamg.setOperators(add_diagonal(laplacian, 1e-6 * laplacian.getDiagonal().array))
        gamg.setFromOptions()
        gamg.setUp()
    members = [gamg.getMGInterpolation(k) for k in range(gamg.getMGLevels() - 1, 0, -1)]
    members = [with_values(m, lambda v: 1.0 * (v != 0)) for m in members if m.getSize()[1]]
    if len(members) >= _GAMG_DEPTH:
        members += _aggregates(gamg.getMGSmoother(0).getOperators()[1].copy())
    return members


def _rows(space: Space, free: np.ndarray) -> PETSc.IS:
    dofs = space.global_dofs[: space.owned][free]
    return PETSc.IS().createGeneral(dofs.astype(PETSc.IntType), space.comm)


def finest_level(shell: Shell, free: np.ndarray, factor: float) -> Level:
    """Split the true operator. The part of M that K does not cancel on constants is short."""
    rows = _rows(shell.couplings[0].test.host, free)
    short, long = [], []
    for scale, operator, _, _ in shell.couplings:
        mass = operator.mass.createSubMatrix(rows, rows)
        cancelled = np.zeros(len(free))
        operator.smooth.add_product(free.astype(float), cancelled, -1.0)
        share = np.clip(cancelled[free] / np.maximum(times(mass, 1.0), 1e-300), 0.0, 1.0)
        kept = scaled(mass, np.sqrt(1 - share), np.sqrt(1 - share))
        short.append(added(operator.singular.createSubMatrix(rows, rows), kept))
        short[-1].scale(abs(scale * factor))
        long.append(scaled(mass, abs(scale * factor) * np.sqrt(share), np.sqrt(share)))
    if shell.local is not None:
        short.append(shell.local.createSubMatrix(rows, rows))
        short[-1].scale(factor)
    return Level(functools.reduce(added, short), functools.reduce(added, long), None)


def _upwinded(matrix: PETSc.Mat) -> PETSc.Mat:
    """Add the least diffusion that keeps the skew part from making couplings positive."""
    transposed = matrix.transpose(PETSc.Mat())
    even, odd = added(matrix, transposed), added(matrix, transposed, -1.0)
    skew = np.abs(odd.getValuesCSR()[2])
    excess = with_values(even, lambda s: (np.maximum(s + skew, 0) - np.maximum(s, 0)) / 2)
    return added(matrix, graph_laplacian(excess))


def _smoothed(short: PETSc.Mat, members: PETSc.Mat) -> PETSc.Mat:
    """Apply one step of Jacobi, damped by the rows' absolute sums, to the aggregates."""
    damping = 1.5 / np.maximum(times(with_values(short, np.abs), 1.0), 1e-300)
    return added(scaled(short.matMult(members), -damping, 1.0), members)


class _KernelModel:
    """One term's strength on each level: sqrt(κ) r^-s at the level's range r, and s."""

    def __init__(
        self,
        scale: float,
        profile: Profile,
        free: np.ndarray,
        volumes: list,
        members: list,
        dim: int,
    ) -> None:
        self._profile, self._dim = profile, dim
        self._sphere = abs(scale) * 4 * math.pi ** (dim / 2) / math.gamma(dim / 2)
        self._ranges = [_RANGE * volume ** (1 / dim) for volume in volumes]
        order = profile.order[free]
        root = np.exp(profile.log_root[free]) * self._ranges[0] ** -order
        self.own_range = []  # density that matches the second moment of each coarse level's range
        gained, dilution = [], []
        for k, member in enumerate(members):
            weight, inner, outer = volumes[k], self._ranges[k], self._ranges[k + 1]
            root = root * (np.maximum(times(member, outer), inner) / inner) ** -order
            mean = times(member, weight * root, True) / volumes[k + 1]
            order = times(member, weight * root * order, True) / (mean * volumes[k + 1])
            dilution.append(root / np.maximum(times(member, mean), 1e-300))
            root, inner = mean, times(member, weight * inner, True) / volumes[k + 1]
            gained.append(self._density(root, order, outer, inner, outer, 0))
            second = self._density(root, order, outer, inner, outer, 2)
            self.own_range.append(second * _RANGE**2 / (_SPREAD * dim))
        last = self._ranges[-1]
        self.beyond = [self._density(root, order, last, last, 2 * last, 0)]  # by level
        for member, density, share in zip(members[::-1], gained[::-1], dilution[::-1], strict=True):
            self.beyond.insert(0, times(member, density + self.beyond[0]) * share)

    def _density(
        self, root: Any, order: Any, at: Any, inner: Any, outer: Any, moment: int
    ) -> np.ndarray:
        """Return twice the integral of γ (r / at)^moment between two radii."""
        outer = np.minimum(outer, self._profile.horizon)
        width = np.log(np.maximum(outer / inner, 1.0))
        r = outer * np.exp(-width * np.array([[1 / 6], [1 / 2], [5 / 6]]))
        values = (r / at) ** (moment - 2 * order) * np.exp(-self._profile.tempering * r)
        return self._sphere * root**2 * width * values.mean(axis=0)


def build_hierarchy(shell: Shell, free: np.ndarray, factor: float, symmetric: bool) -> list[Level]:
    """Return the levels for ``factor`` times the shell on the free owned dofs, finest first."""
    space = shell.couplings[0].test.host
    rows = _rows(space, free)
    mass, laplacian = _mesh_matrices(space)
    volumes = [times(mass, 1.0)[free]]
    mass, members = (
        mass.createSubMatrix(rows, rows),
        _aggregates(laplacian.createSubMatrix(rows, rows)),
    )
    for member in members:
        volumes.append(times(member, volumes[-1], True))
    models = [
        _KernelModel(abs(scale * factor), operator.profile, free, volumes, members, space.dim)
        for scale, operator, _, _ in shell.couplings
    ]
    (short, long, _), levels = finest_level(shell, free, factor), []
    if shell.local is not None:  # a reaction of the wrong sign is mirrored, to stay definite
        add_diagonal(short, 2 * np.maximum(-factor * times(shell.local, 1.0)[free], 0))
    for k, member in enumerate(members):
        short = short if symmetric else _upwinded(short)
        even = short if symmetric else added(short, short.transpose(PETSc.Mat()))
        prolongator = _smoothed(even, member)
        levels.append(Level(short, long, prolongator))
        short, mass = short.ptap(prolongator), mass.ptap(prolongator)
        own = np.sqrt(sum(model.own_range[k] for model in models))
        short = added(short, graph_laplacian(scaled(mass, own, own)))
        beyond = np.sqrt(sum(model.beyond[k + 1] for model in models))
        long = scaled(mass, beyond, beyond)
    return [*levels, Level(short, long, None)]
