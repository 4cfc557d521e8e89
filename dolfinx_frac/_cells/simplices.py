"""Cells and boundary facets as plain arrays, and their geometry."""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._runtime.jit import compiled

ORDER_ROW, AMPLITUDE_ROW = 0, 1


class Simplices(NamedTuple):
    """Cells and boundary facets, one per row, padded to four vertices in three dimensions.

    Lengths are in a unit near the size of the mesh. In that unit γ is the product of two
    amplitudes and a kernel of the distance.
    """

    corners: np.ndarray  # (n, 4, 3); padding repeats the first vertex
    vertices: np.ndarray  # (n, 4) global numbers, which decide what touches; padding is -1
    joints: np.ndarray  # (n, 4) equal for two cells if functions are continuous at that vertex
    dofs: np.ndarray  # (n, dofs of a cell) global numbers; -1 for a facet
    measure: np.ndarray  # (n,) m! times the volume of the m-simplex
    diameter: np.ndarray  # (n,) for a facet, that of its cell
    normal: np.ndarray  # (n, 3) outward for a facet, zero for a cell
    polynomials: np.ndarray  # (n, 2, terms) of s and of log2 of the amplitude, in monomials
    terms: np.ndarray  # (n,) how many of those are in use
    grade: np.ndarray  # (n,) quadrature degree that the coefficients call for; 0 if constant
    pole_grade: np.ndarray  # (n,) likewise of a boundary facet, for the cell that has it
    kind: np.ndarray  # (n,) ACTIVE, PASSIVE or FACET


def join(first: Simplices, second: Simplices) -> Simplices:
    """Return the rows of both."""
    if len(second.kind) == 0:
        return first
    return Simplices(*(np.concatenate(pair) for pair in zip(first, second, strict=True)))


@compiled
def _measure(corners: np.ndarray, dim: int, out: np.ndarray) -> None:
    for e in range(len(corners)):
        x, longest = corners[e], 0.0
        for a in range(dim + 1):
            for b in range(a):
                edge = x[a, 0] - x[b, 0], x[a, 1] - x[b, 1], x[a, 2] - x[b, 2]
                longest = max(longest, edge[0] ** 2 + edge[1] ** 2 + edge[2] ** 2)
        u = x[1, 0] - x[0, 0], x[1, 1] - x[0, 1], x[1, 2] - x[0, 2]
        v = x[2, 0] - x[0, 0], x[2, 1] - x[0, 1], x[2, 2] - x[0, 2]
        w = u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]
        if dim == 3:
            volume = w[0] * (x[3, 0] - x[0, 0]) + w[1] * (x[3, 1] - x[0, 1])
            volume = abs(volume + w[2] * (x[3, 2] - x[0, 2]))
        elif dim == 2:
            volume = np.sqrt(w[0] ** 2 + w[1] ** 2 + w[2] ** 2)
        else:
            volume = np.sqrt(longest) if dim == 1 else 1.0
        out[0, e], out[1, e] = volume, np.sqrt(longest)


def measure_and_diameter(corners: np.ndarray, dim: int) -> np.ndarray:
    """Return both for simplices of a dimension, with shape (2, n)."""
    out = np.empty((2, len(corners)))
    _measure(np.ascontiguousarray(corners), dim, out)
    return out


def bounding_boxes(corners: np.ndarray) -> np.ndarray:
    """Return the lower and upper corners, with shape (n, 2, 3)."""
    a, b, c, d = np.ascontiguousarray(corners.transpose(1, 0, 2))
    low = np.minimum(np.minimum(a, b), np.minimum(c, d))
    return np.stack([low, np.maximum(np.maximum(a, b), np.maximum(c, d))], axis=1)


def padded(columns: np.ndarray) -> np.ndarray:
    """Repeat the first column of (n, k) until there are four."""
    return columns[:, [c if c < columns.shape[1] else 0 for c in range(4)]]


def outward_normals(corners: np.ndarray, dim: int) -> np.ndarray:
    """Return the unit normals (n, 3), within each cell, of its facet opposite the last vertex."""
    edges = corners[:, 1 : dim + 1] - corners[:, :1]
    q, r = np.linalg.qr(edges.transpose(0, 2, 1))
    return -q[:, :, -1] * np.sign(r[:, -1:, -1])


def facets_of(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the facets in a mask (cells, vertices) that marks each by its opposite vertex.

    Returns:
        Each facet's cell, and that cell's vertices with the opposite one last.
    """
    cells, opposite = np.nonzero(mask)
    return cells, (opposite[:, None] + np.arange(1, mask.shape[1] + 1)) % mask.shape[1]
