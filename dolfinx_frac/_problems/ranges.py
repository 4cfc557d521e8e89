"""Sparse stand-ins for a nonlocal term, range by range.

On a level of width H, the interactions of shorter range than H act like a sparse operator
``short``, and those of longer range act on the level's oscillations like a mass matrix ``long``.
The finest level takes both from B and M. A coarser one adds the interactions of its own range to
``short``, and takes its ``long``, from a model of the kernel.
"""

import functools
import math
from collections.abc import Callable, Sequence

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._forms import sparse_algebra as sparse
from dolfinx_frac._forms.coupling import Coupling
from dolfinx_frac._forms.matrix_sum import Dofs, MatrixSum
from dolfinx_frac._forms.sparse_algebra import added, scaled, times
from dolfinx_frac._problems.aggregation import Aggregates, Nodes
from dolfinx_frac._problems.fields import Fields

_RANGE = 1.3  # a level covers interactions up to this many widths of its aggregates
_SPREAD = 0.3  # mean square distance per axis in a coarse mass matrix, in widths squared


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    positive = denominator.real > 0
    return positive * numerator.real / np.where(positive, denominator.real, 1.0)


class Split:
    """One coupling between its weights, with its operator split on the finest level.

    Attributes:
        hats: The interpolation from the vertices to those of the host's dofs that are free.
    """

    def __init__(
        self, left: np.ndarray, coupling: Coupling, right: np.ndarray, nodes: Nodes
    ) -> None:
        """Collective."""
        self.left, self.coupling, self.right, self.nodes = left, coupling, right, nodes
        operator, host = coupling.operator, coupling.test.host
        free = (coupling.test.reach(left != 0) | coupling.trial.reach(right != 0))[: host.owned]
        rows = Fields(Dofs((host.function_space,))).interpolation(nodes.space)
        self._all_hats = sparse.from_rows(rows, nodes.sizes, nodes.comm)
        self.free, self.hats = free, scaled(self._all_hats, free)
        cancelled = np.zeros(len(free))
        for part in operator.smooth:
            part.add_product(free.astype(float), cancelled, -1.0)
        # Compare against hat functions: those of a higher degree may have no positive integral.
        whole = times(self.hats, times(operator.mass, free), True)
        share = np.clip(_ratio(times(self.hats, cancelled, True), whole), 0.0, 1.0)
        self._share = np.clip(times(self.hats, share).real, 0.0, 1.0)

    def short(self) -> PETSc.Mat:
        """Return B, and the part of M that K does not cancel on constants. Collective."""
        operator, kept = self.coupling.operator, self.free * np.sqrt(1 - self._share)
        return added(operator.singular, scaled(operator.mass, kept, kept))

    def long(self) -> PETSc.Mat:
        """Return the rest of M. Collective."""
        root = np.sqrt(self._share)
        return scaled(self.coupling.operator.mass, root, root)

    def pulled_back(self, part: PETSc.Mat) -> PETSc.Mat:
        """Return what a matrix on the host is in the rows and columns of the whole sum."""
        factor = self.coupling.factor
        return scaled(self.coupling.pulled_back(part), factor * self.left, self.right)

    def model(self, aggregates: Aggregates) -> "KernelModel":
        """Return the kernel's strength on each level. Collective."""
        strength, count = self.coupling.operator.strength, times(self._all_hats, 1.0, True)
        order, log_root = (
            _ratio(times(self._all_hats, values, True), count)
            for values in (strength.order, strength.log_root)
        )
        limits = strength.outline, strength.horizon
        return KernelModel(order, np.exp(log_root), *limits, aggregates, self.nodes.dim)


def splits_of(value: MatrixSum, meshes: Sequence[Nodes]) -> list[Split]:
    """Split each coupling of a sum, given the vertices of all their meshes. Collective."""
    splits = []
    for left, couplings, right in value.terms:
        for coupling in couplings:
            nodes = next(each for each in meshes if each.are_of(coupling.test.host.mesh))
            splits.append(Split(left, coupling, right, nodes))
    return splits


def stand_ins(local: PETSc.Mat, splits: Sequence[Split]) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Return ``short``, with the local terms, and ``long``, for a whole sum. Collective."""
    short = functools.reduce(added, (s.pulled_back(s.short()) for s in splits), local)
    longs = [s.pulled_back(s.long()) for s in splits]
    longs = longs or [sparse.zeros(local.getSizes(), sparse.comm_of(local))]
    return short, functools.reduce(added, longs)


class KernelModel:
    """One kernel's strength on each level: sqrt(κ) r^-s at the level's range r, and s."""

    def __init__(
        self,
        order: np.ndarray,
        root: np.ndarray,
        outline: Callable[[np.ndarray], np.ndarray],
        horizon: float,
        aggregates: Aggregates,
        dim: int,
    ) -> None:
        """Average s and sqrt(κ), given at the vertices, over each level's aggregates."""
        members, volumes = aggregates
        self._outline, self._horizon = outline, horizon
        self._sphere = 4 * math.pi ** (dim / 2) / math.gamma(dim / 2)
        ranges = [_RANGE * volume ** (1 / dim) for volume in volumes]
        root = root * ranges[0] ** -order
        self._own_range = []  # density that matches the second moment of each coarse level's range
        gained, dilution = [], []
        for k, member in enumerate(members):
            weight, inner, outer = volumes[k], ranges[k], ranges[k + 1]
            root = root * (np.maximum(times(member, outer).real, inner) / inner) ** -order
            mean = _ratio(times(member, weight * root, True), volumes[k + 1])
            order = _ratio(times(member, weight * root * order, True), mean * volumes[k + 1])
            dilution.append(_ratio(root, times(member, mean)))
            root, inner = mean, _ratio(times(member, weight * inner, True), volumes[k + 1])
            gained.append(self._density(root, order, outer, inner, outer, 0))
            second = self._density(root, order, outer, inner, outer, 2)
            self._own_range.append(second * _RANGE**2 / (_SPREAD * dim))
        last = ranges[-1]
        self._beyond = [self._density(root, order, last, last, 2 * last, 0)]  # by level
        for member, density, share in zip(members[::-1], gained[::-1], dilution[::-1], strict=True):
            self._beyond.insert(0, times(member, density + self._beyond[0]).real * share)

    def _density(
        self,
        root: np.ndarray,
        order: np.ndarray,
        at: np.ndarray,
        inner: np.ndarray,
        outer: np.ndarray,
        moment: int,
    ) -> np.ndarray:
        """Return twice the integral of γ (r / at)^moment between two radii."""
        outer = np.minimum(outer, self._horizon)
        width = np.log(np.maximum(outer / inner, 1.0))
        r = outer * np.exp(-width * np.array([[1 / 6], [1 / 2], [5 / 6]]))
        values = (r / at) ** (moment - 2 * order) * self._outline(r)
        return self._sphere * root**2 * width * values.mean(axis=0)

    def on_level(self, level: int, mass: PETSc.Mat) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Return what a level of aggregates adds to ``short``, and its ``long``. Collective."""
        own, beyond = np.sqrt(self._own_range[level - 1]), np.sqrt(self._beyond[level])
        return sparse.graph_laplacian(scaled(mass, own, own)), scaled(mass, beyond, beyond)
