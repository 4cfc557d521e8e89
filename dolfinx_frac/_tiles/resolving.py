"""Bisects the patches until their samples give the moments of the data.

Three things ask for that. A leaf's residual bounds what its rule can miss. A neighbour that has
found a jump tells of the corner or cap that may lie between the leaf's own samples. And a search on
a lattice finds windows that no rule has hit.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_frac._runtime.collective import anywhere, reduced, together
from dolfinx_frac._tiles.patches import TILED, Patches

SAFETY = 3.0  # on the root of the errors' sum of squares
_SHARE = 0.4  # of tol, for the moments
_RULE_ERROR = (0.2, 0.1, 0.1)  # by dimension: that of a mean across a jump, over the residual
_DENSE_GAIN = 6.0  # the plain rule's error over the dense one's
_SPARE_PATCHES = 300_000  # for all ranks, beyond four for each root
_ROUNDS = 300
_NEGLIGIBLE = 1e-4  # of tol: the error of a leaf whose roughness is nothing to its neighbours
_GRADING = 4.0  # the diameter of a smooth leaf, over that of a rough one beside it
_SMALLEST = 1e-14  # a patch's diameter over its coordinates
_SMALLEST_ON_MESH = 1e-8  # the same, where the samples must stay clear of the boundary


class _Sieve(NamedTuple):
    """The narrowest window that a search finds, as a share of its distance from the mesh."""

    share: float
    least: float  # in radii of the mesh: nearer windows count as this far
    greatest: float  # likewise; beyond that, each shell gets half the samples of the last

    def width(self, distance: np.ndarray, radius: float, dim: int) -> np.ndarray:
        """Return that window's diameter."""
        thinning = np.maximum(distance / (self.greatest * radius), 1.0) ** (1 / dim)
        return self.share * np.maximum(distance, self.least * radius) * thinning


# By dimension. The first serves all data; the second those that so small a window could change.
_FIRST_SIEVE = (_Sieve(1e-3, 1e-3, 1e6), _Sieve(1e-2, 2.0, 16.0), _Sieve(0.15, 2.0, 8.0))
_FINEST_SIEVE = (_Sieve(1e-3, 1e-3, 1e30), _Sieve(1e-2, 0.1, 1e6), _Sieve(1e-2, 0.5, 8.0))
_COVERING = (0.5, 0.58, 0.62)  # by dimension: the farthest that a point is from a lattice, in steps
_STEPS = (
    (4, 2048),
    (5, 128),
    (3, 32),
)  # by dimension: what the moments' stencil is worth; the most
_LEVELS = (0, 4, 5)  # by dimension: of sieves in between, each with four times the samples
_SEARCH = 25e6  # samples in one of those, for all ranks
_LAST_SEARCH = 120e6  # the same, while all samples are zero


class Totals(NamedTuple):
    """Of all ranks' leaves."""

    size: float
    weight: float
    height: float  # the data's largest absolute value


def totals(comm: MPI.Comm, patches: Patches) -> Totals:
    """Return them. Collective."""
    leaves = patches.leaves()
    size, weight = reduced(
        comm, [patches.content.size[leaves].sum(), patches.content.weight[leaves].sum()]
    )
    return Totals(size, weight, comm.allreduce(patches.sampler.height, MPI.MAX))


def combined(comm: MPI.Comm, errors: np.ndarray, dim: int) -> float:
    """Return the whole error of many parts. In 1D they are too few to average out. Collective."""
    if dim == 1:
        return float(reduced(comm, errors.sum()))
    return math.sqrt(reduced(comm, errors @ errors))


def largest(comm: MPI.Comm, errors: np.ndarray) -> np.ndarray:
    """Tell which errors make up most of the sum of squares. Collective."""
    squares, cubes = reduced(comm, [errors @ errors, errors**2 @ errors])
    return errors > cubes / (squares or 1.0) / 4


class Resolver:
    """Works on the patches of all ranks. Every method is collective.

    Attributes:
        missed: The least share of its distance that a window needs to be found for sure, if the
            search has run out of samples before it saw anything but zero; else 0.
    """

    def __init__(
        self, comm: MPI.Comm, patches: Patches, tol: float, found: Callable[[], bool]
    ) -> None:
        """Until ``found`` is true on some rank, the search goes on for longer."""
        self._found = found
        self._comm = comm
        self._patches = patches
        self._tol = tol
        self._roots = comm.allreduce(len(patches.leaves()))
        self.missed = 0.0

    def resolve(self) -> None:
        """Search with ever finer sieves, and refine on what each one finds."""
        patches, dim = self._patches, self._patches.dim
        self.missed = 0.0
        self._settle(math.inf, 0.0)
        for level in range(_LEVELS[dim - 1], -1, -1):
            coarseness = 4 ** (level / dim)
            size, _, height = totals(self._comm, patches)
            # The influence of a window that is as high as the data, and just matters.
            matters = _SHARE * self._tol * size / height if height else 0.0
            steps = self._steps(patches.leaves(), coarseness, matters)
            samples = float(reduced(self._comm, (steps**dim).sum() / math.factorial(dim)))
            found = anywhere(self._comm, self._found())
            if samples > (_SEARCH if found else _LAST_SEARCH):
                if not found:
                    self.missed = _FINEST_SIEVE[dim - 1].share * 4 ** ((level + 1) / dim)
                return
            self._settle(coarseness, matters, recorded=samples <= _SEARCH)

    def errors(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the leaves, and the errors of their rules relative to the whole load."""
        patches, dim = self._patches, self._patches.dim
        shape, content, leaves = patches.shape, patches.content, patches.leaves()
        errors = _RULE_ERROR[dim - 1] * content.residual[leaves] * content.peak[leaves]
        errors[content.dense[leaves]] /= _DENSE_GAIN
        is_rough = patches.rough(leaves)
        errors[is_rough] *= patches.exposure(leaves[is_rough])
        if dim > 1:  # until they are cut at random, patches along a jump may all err alike
            errors[is_rough & (shape.depth[leaves] < dim)] *= math.sqrt(self._roots) / SAFETY

        # In the tail the rule takes the kernel too.
        in_tail = shape.block[leaves] != TILED
        tail = leaves[in_tail]
        lost = patches.influence.lost_by_rule(shape.distance[tail], shape.diameter[tail])
        errors[in_tail] += lost * content.size[tail]
        size, worst = reduced(self._comm, [content.size[leaves].sum(), errors.sum()])
        return leaves, SAFETY * errors / (max(size, 1e-3 * worst) or 1.0)

    def refine(self) -> None:
        """Split the leaves with the largest errors, until their share of tol is met."""
        patches, comm = self._patches, self._comm
        for _ in range(_ROUNDS):
            leaves, errors = self.errors()
            errors *= self._divisible(leaves)
            if combined(comm, errors, patches.dim) <= _SHARE * self._tol:
                return
            if self._split(leaves[largest(comm, errors)]) is None:
                return

    def _settle(self, coarseness: float, matters: float, recorded: bool = True) -> None:
        """Refine and search by turns, until neither has anything to add."""
        for _ in range(_ROUNDS):
            self.refine()
            graded = self._grade()
            if not self._search(coarseness, matters, recorded) and not graded:
                return

    def _divisible(self, leaves: np.ndarray) -> np.ndarray:
        shape = self._patches.shape
        smallest = np.where(shape.names[leaves].max(axis=1) < 0, _SMALLEST, _SMALLEST_ON_MESH)
        return shape.diameter[leaves] > smallest * (
            1 + np.abs(shape.corners[leaves, 0]).max(axis=1)
        )

    def _split(self, leaves: np.ndarray) -> np.ndarray | None:
        """Return the children, or None if no rank has any or the budget is out."""
        patches = self._patches
        count, more = reduced(self._comm, [len(patches.shape.cut), 2 * len(leaves)])
        if not more or count + more > 4 * self._roots + _SPARE_PATCHES:
            return None
        with together(self._comm):
            return patches.split(leaves)

    def _grade(self) -> bool:
        """Split the smooth leaves beside much smaller rough ones; tell if a part is rough."""
        from scipy.spatial import KDTree

        patches = self._patches
        if patches.dim == 1:  # an interval's probes see all that enters it
            return False
        leaves, errors = self.errors()
        rough = leaves[patches.rough(leaves) & (errors > _NEGLIGIBLE * self._tol)]
        own = patches.shape.corners[rough].mean(axis=1), patches.shape.diameter[rough]
        centres, diameters = map(np.concatenate, zip(*self._comm.allgather(own), strict=True))
        if not len(centres):
            return False
        tree = KDTree(centres, balanced_tree=False)
        news = False
        candidates: np.ndarray | None = leaves
        while candidates is not None:
            smooth = candidates[~patches.rough(candidates) & self._divisible(candidates)]
            diameter = patches.shape.diameter[smooth]
            distance, nearest = tree.query(patches.shape.corners[smooth].mean(axis=1), eps=0.2)
            beside = distance < 0.65 * diameter + 0.5 * diameters[nearest]
            candidates = self._split(smooth[beside & (diameter > _GRADING * diameters[nearest])])
            if candidates is not None:
                news |= anywhere(self._comm, patches.rough(candidates).any())
        return news

    def _steps(self, leaves: np.ndarray, coarseness: float, matters: float) -> np.ndarray:
        """Return how many steps a leaf's lattice needs along an edge, or 0 if it has had them."""
        patches, dim = self._patches, self._patches.dim
        shape, radius = patches.shape, patches.influence.radius
        distance = shape.distance[leaves].min(axis=1)
        density = patches.content.peak[leaves] / shape.volume[leaves]
        width = np.maximum(
            coarseness * _FINEST_SIEVE[dim - 1].width(distance, radius, dim),
            (matters / (density + 1e-300)) ** (1 / dim),
        )
        width = np.minimum(width, _FIRST_SIEVE[dim - 1].width(distance, radius, dim))
        step = width / 2 / _COVERING[dim - 1]
        steps = shape.diameter[leaves] / step
        return steps * (
            (steps > _STEPS[dim - 1][0]) & (shape.searched[leaves] > step) & (density > 0)
        )

    def _search(self, coarseness: float, matters: float, recorded: bool) -> bool:
        """Sample the leaves on their lattices; tell whether any rank had one."""
        patches = self._patches
        most = _STEPS[patches.dim - 1][1]
        while True:
            leaves = patches.leaves()
            steps = self._steps(leaves, coarseness, matters)
            if self._split(leaves[steps > most]) is None:
                break
        leaves = leaves[steps > 0]
        lattices = np.unique(np.ceil(most * 2 ** (-np.arange(60) / 6)).astype(int))
        choice = np.searchsorted(lattices, np.minimum(steps[steps > 0], most))
        patches.sampler.recording = recorded
        with together(self._comm):
            for k in np.unique(choice):
                patches.search(leaves[choice == k], int(lattices[k]))
        patches.sampler.recording = True
        return anywhere(self._comm, np.any((steps > 0) & (steps <= most)))
