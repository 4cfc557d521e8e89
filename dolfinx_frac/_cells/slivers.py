"""The slivers between a mesh's facets and a curved boundary through its vertices.

The boundary counts as curved along an edge if it turns a little, and the same way, at both ends. So
corners add nothing, and neither do the straight sides of a polygon once they have a vertex inside.
"""

import itertools
import math

import numpy as np

from dolfinx_frac._cells.cells import Cells
from dolfinx_frac._cells.simplices import measure_and_diameter, outward_normals, padded

_CORNER = math.cos(math.radians(28))  # between the normals of a vertex and of a facet around it


def sliver_shares(cells: Cells) -> np.ndarray:
    """Return the volume of each facet's sliver over that of its cell. Collective.

    The shape is (owned cells, vertices), with a facet at its opposite vertex.
    """
    dim, shares = cells.dim, np.zeros((cells.cell_count, cells.dim + 1))
    if dim == 1:
        return shares
    owners, local = cells.boundary()
    x = cells.corners()[owners[:, None], local]
    normal = outward_normals(padded(x), dim)
    of_vertices = _vertex_normals(cells, (owners[:, None], local[:, :dim]), x, normal)
    gap = np.zeros(len(owners))
    for a, b in itertools.combinations(range(dim), 2):
        first, second = (
            np.sum(of_vertices[:, i] * (x[:, i] - x[:, j]), axis=1) / 4 for i, j in ((a, b), (b, a))
        )
        midway = np.minimum(np.abs(first), np.abs(second)) * (first * second > 0)
        gap += midway * 4 / (dim * (dim + 1))  # the mean of a parabola over the facet
    shares[owners, local[:, dim]] = dim * gap / np.sum(normal * (x[:, 0] - x[:, dim]), axis=1)
    return shares


def _vertex_normals(
    cells: Cells, at: tuple[np.ndarray, np.ndarray], x: np.ndarray, normal: np.ndarray
) -> np.ndarray:
    """Return the normals (facets, vertices, 3) at the facets' vertices; zero at a corner.

    The weights are those of N. Max (1999), which are exact on a sphere.
    """

    def around(values: np.ndarray) -> np.ndarray:
        of_cells = np.zeros((cells.cell_count, cells.dim + 1))
        np.add.at(of_cells, at, values)
        return cells.around_vertices(of_cells)[at]

    dim, x = cells.dim, x[:, : cells.dim]
    squares = np.sum((x[:, :, None] - x[:, None]) ** 2, axis=3) + np.eye(dim)
    weights = measure_and_diameter(padded(x), dim - 1)[0][:, None] / squares.prod(axis=2)
    sums = np.stack([around(weights * normal[:, [axis]]) for axis in range(3)], axis=2)
    sums /= np.maximum(np.linalg.norm(sums, axis=2, keepdims=True), np.finfo(float).tiny)
    return sums * (around(np.sum(sums * normal[:, None], axis=2) < _CORNER) == 0)[:, :, None]
