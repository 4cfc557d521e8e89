"""Tiles, and the ways to make new ones: from prisms, and by splitting an edge."""

import itertools
import math
from typing import NamedTuple

import numpy as np


class Surface(NamedTuple):
    """The whole boundary of a mesh. Its space has the dimension d of the cells."""

    x: np.ndarray  # (vertices, d)
    names: np.ndarray  # (vertices,) their global numbers in the mesh
    facets: np.ndarray  # (n, d) rows of x, in rising order
    normal: np.ndarray  # (n, d) outward
    size: np.ndarray  # (n,) the diameter; of a point, that of its cell
    depth: np.ndarray  # (n,) the height of its cell above it

    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the vertices and the facets' centres, and a facet that has each."""
        facet = np.zeros(len(self.x), np.intp)
        facet[self.facets] = np.arange(len(self.facets))[:, None]
        centres = self.x[self.facets].mean(axis=1)
        return np.concatenate([self.x, centres]), np.append(facet, np.arange(len(centres)))


class Tiles(NamedTuple):
    """Simplices off the mesh. They match its cells, but need not match each other."""

    corners: np.ndarray  # (n, d + 1, d)
    names: np.ndarray  # (n, d + 1) the mesh's number of each vertex, or -1
    outermost: np.ndarray  # (n,) whether it is in the last shell, which the tail repeats

    def volume(self) -> np.ndarray:
        """Return the volumes."""
        return np.abs(signed_volume(self.corners))

    def longest_edge(self) -> tuple[np.ndarray, np.ndarray]:
        """Return its two local vertices (n, 2), and its length."""
        edges = np.array(list(itertools.combinations(range(self.corners.shape[1]), 2)))
        lengths = np.linalg.norm(np.diff(self.corners[:, edges], axis=2)[:, :, 0], axis=2)
        return edges[lengths.argmax(axis=1)], lengths.max(axis=1)

    def split(self, edge: np.ndarray, share: np.ndarray | float = 0.5) -> "Tiles":
        """Cut each at a point of an edge (n, 2); return the first parts, then the second."""
        rows = np.arange(len(edge))
        start, end = (self.corners[rows, vertex] for vertex in edge.T)
        point = start + np.reshape(share, (-1, 1)) * (end - start)
        parts, moved = joined(self, self), (np.arange(2 * len(rows)), edge.T.ravel())
        parts.corners[moved], parts.names[moved] = np.tile(point, (2, 1)), -1
        return parts


def rows_of[T: tuple](table: T, rows: np.ndarray | slice) -> T:
    """Return some rows of a named tuple of arrays."""
    return type(table)(*(column[rows] for column in table))


def joined[T: tuple](*tables: T) -> T:
    """Return the rows of several named tuples of arrays."""
    return type(tables[0])(*map(np.concatenate, zip(*tables, strict=True)))


def signed_volume(corners: np.ndarray) -> np.ndarray:
    """Return that of simplices (..., d + 1, d)."""
    edges = corners[..., 1:, :] - corners[..., :1, :]
    return np.linalg.det(edges) / math.factorial(corners.shape[-1])


def prisms(bottom: np.ndarray, top: np.ndarray) -> np.ndarray:
    """Cut prisms into d simplices each, given what is at their ends' vertices (n, d, ...).

    Neighbours match if they list their common vertices in the same order.
    """
    steps = range(bottom.shape[1])
    return np.concatenate([np.concatenate([bottom[:, : k + 1], top[:, k:]], 1) for k in steps])
