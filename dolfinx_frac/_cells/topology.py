"""How the owned cells hang together."""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._cells.cells import Cells
from dolfinx_frac._cells.geometry import Geometry


class Survey(NamedTuple):
    """Masks have a column for each vertex, and mark the facet opposite it."""

    vertices: np.ndarray  # (n, dim + 1) global numbers
    boundary: np.ndarray  # mask of the facets on the boundary
    seams: np.ndarray  # mask of the inner facets across which the mesh is not joined
    duplicates: str | None  # a warning of those


def surveyed(cells: Cells, geometry: Geometry) -> Survey:
    """Read the mesh's own topology. Collective."""
    vertices, (parents, local) = cells.cell_vertices(), cells.boundary()
    boundary = np.zeros(vertices.shape, bool)
    boundary[parents, local[:, -1]] = True
    return Survey(vertices, boundary, np.zeros_like(boundary), None)
