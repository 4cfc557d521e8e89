"""Bisect pairs of disjoint simplices until Gauss rules of moderate degree resolve the kernel."""

import numpy as np

from .distance import distances
from .rules import simplex_rule

# By the dimension of a piece: the degree above which it is bisected, and a calibrated factor for
# how much further away than on a segment a singularity appears to be.
_MAX_DEGREE = (0, 31, 25, 15)
_ROUNDNESS = (1.0, 1.0, 1.4, 1.7)
# By the dimension of a cell: the share of it down to which a kink is followed by bisection, and the
# degree that it then gets.
_AT_A_KINK = {1: (2.0**-12, 9), 2: (1 / 16, 13), 3: (1.0, 9)}


class Pieces:
    """A growing list of sub-simplices. Piece i starts as the given face of vertices[i]."""

    def __init__(self, x, vertices, face=None):
        face = list(range(vertices.shape[1])) if face is None else face
        self.dim, self.vertices = len(face) - 1, vertices
        self.owner = np.arange(len(vertices))
        self.barycentric = np.tile(np.eye(vertices.shape[1])[face], (len(vertices), 1, 1))
        self.corners = np.ascontiguousarray(x[vertices[:, face]])
        self.fraction = np.ones(len(vertices))
        self.diameter = self._edge_lengths(self.corners).max(axis=1)
        self._child = np.full(len(vertices), -1)

    def _edge_lengths(self, corners):
        lengths = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3)
        return lengths.reshape(len(corners), (self.dim + 1) ** 2)

    def bisect(self, index):
        """Both halves of each piece, cut through its longest edge."""
        new = np.unique(index[self._child[index] < 0])
        self._child[new] = len(self.owner) + 2 * np.arange(len(new))
        ends = np.divmod(self._edge_lengths(self.corners[new]).argmax(axis=1), self.dim + 1)
        parent, rows = np.repeat(new, 2), np.arange(2 * len(new))
        moved, kept = np.column_stack(ends).ravel(), np.column_stack(ends[::-1]).ravel()
        corners, barycentric = self.corners[parent], self.barycentric[parent]
        for array in (corners, barycentric):
            array[rows, moved] = (array[rows, moved] + array[rows, kept]) / 2
        self.corners = np.concatenate([self.corners, corners])
        self.barycentric = np.concatenate([self.barycentric, barycentric])
        self.owner = np.append(self.owner, self.owner[parent])
        self.fraction = np.append(self.fraction, self.fraction[parent] / 2)
        self.diameter = np.append(self.diameter, self._edge_lengths(corners).max(axis=1))
        self._child = np.append(self._child, np.full(len(parent), -1))
        return np.append(self._child[index], self._child[index] + 1)

    def rule(self, index, degree):
        """Points (n, k, 3), their barycentric coordinates in the owner, and weights (n, k)."""
        points, weights = simplex_rule(self.dim, degree)
        return (
            points @ self.corners[index],
            points @ self.barycentric[index],
            self.fraction[index, None] * weights,
        )

    def degree(self, index, distance, accuracy, polynomial):
        """The degree for a polynomial times a kernel that is singular at this distance."""
        if self.dim == 0:
            return np.zeros(len(index), dtype=np.int16)
        rate = np.arcsinh(2 * _ROUNDNESS[self.dim] * distance / self.diameter[index])
        degree = np.minimum(np.ceil(polynomial - 1 - np.log(accuracy) / rate), 99).astype(np.int16)
        return degree | 1 if self.dim == 1 else degree


def _crossed(a, b, ia, ib, distance, kinks):
    """Whether each pair of pieces has points at the distance of one of the kinks."""
    if not len(kinks):
        return np.zeros(len(ia), bool)
    most = np.linalg.norm(a.corners[ia, :, None] - b.corners[ib, None], axis=3).max(axis=(1, 2))
    return np.any([(distance < kink) & (kink < most) for kink in kinks], axis=0)


def separated_groups(a, b, ia, ib, accuracy, problem, kinks=()):
    """Cover the pairs (ia, ib) by groups (pieces of a, degree, pieces of b, degree).

    `kinks` are distances at which the kernel is continuous, but not smooth.
    """
    polynomial = 2 * problem.basis.degree
    done = []
    smooth = max(problem.degree, problem.profile_degree) + polynomial
    smallest, at_a_kink = _AT_A_KINK[problem.d]
    while len(ia):
        size_a, size_b = a.diameter[ia], b.diameter[ib]
        size = np.maximum(size_a, size_b)
        distance = distances(a.corners, b.corners, ia, ib, 3 * size)
        if not np.all(distance > 1e-9 * size):
            raise ValueError("cells meet without sharing vertices")
        degree_a = a.degree(ia, distance, accuracy, polynomial)
        degree_b = b.degree(ib, distance, accuracy, polynomial)
        over_a, over_b = (
            degree > _MAX_DEGREE[dim] + polynomial - 2
            for degree, dim in ((degree_a, a.dim), (degree_b, b.dim))
        )
        crossed = _crossed(a, b, ia, ib, distance, kinks)
        over_a |= crossed & (a.dim > 0) & (a.fraction[ia] > smallest ** (a.dim / problem.d))
        over_b |= crossed & (b.dim > 0) & (b.fraction[ib] > smallest ** (b.dim / problem.d))
        least = np.where(crossed, max(smooth, at_a_kink + polynomial), smooth).astype(np.int16)
        cut_a = over_a & (~over_b | (size_a >= size_b))
        cut_b = over_b & ~cut_a
        key = 100 * np.maximum(degree_a, least * (a.dim > 0))
        key += np.maximum(degree_b, least * (b.dim > 0))
        keep = ~(over_a | over_b)
        done.append((ia[keep], ib[keep], key[keep]))
        ia, ib = (
            np.append(a.bisect(ia[cut_a]), np.tile(ia[cut_b], 2)),
            np.append(np.tile(ib[cut_a], 2), b.bisect(ib[cut_b])),
        )
    if not done:
        return
    ia, ib, key = (np.concatenate(column) for column in zip(*done, strict=True))
    order = np.argsort(key, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(key[order])) + 1):
        degree_a, degree_b = divmod(int(key[group[0]]), 100)
        yield ia[group], degree_a, ib[group], degree_b


def batches(count, size):
    """Slices that cover range(count)."""
    size = max(int(size), 1)
    return (slice(start, start + size) for start in range(0, count, size))


def shared_counts(first, second):
    """How many vertices each simplex of `first` shares with each simplex of `second`."""
    member = np.zeros((max(first.max(), second.max()) + 1, len(second)), dtype=np.int8)
    member[second, np.arange(len(second))[:, None]] = 1
    return sum(member[column] for column in first.T)


def shared_first(first, second):
    """Reorder each row of both vertex lists so that the common vertices lead, in one order."""

    def reorder(own, other):
        alone = ~(own[:, :, None] == other[:, None]).any(axis=2)
        return np.take_along_axis(own, np.lexsort((own, alone)), axis=1)

    return reorder(first, second), reorder(second, first)
