"""The cells that a load is integrated on, cut in two where the data jump along a facet.

A tile must match the facet that it stands on, and one polynomial can't follow a jump there. In 2D
the jump meets the facet in a point, which becomes a vertex of both the tiles and the cell's parts.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._cells.model import Model
from dolfinx_frac._cells.simplices import (
    Simplices,
    facets_of,
    measure_and_diameter,
    outward_normals,
    padded,
)
from dolfinx_frac._elements.element import Element
from dolfinx_frac._quadrature.simplex import TOP_DEGREE, monomials, simplex_rule
from dolfinx_frac._runtime.collective import extent, together
from dolfinx_frac._tiles.sampling import Data
from dolfinx_frac._tiles.tiles import Tiles, joined, rows_of

_PASSES = 3  # each cuts a part once
_SAMPLES = 33  # along a facet
_BISECTIONS = 25
_MARGIN = 1e-3  # of a facet: a jump that is closer to its end is left to the tiles
_OFFSET = 1e-7  # of a cell's facet: how far outside the data are read
_FAINT = 0.1  # of tol, times the data's height on the boundary: a jump that is no reason to cut


class Parts(NamedTuple):
    """Simplices that make up this rank's cells. Most are a whole cell."""

    cell: np.ndarray
    corners: np.ndarray  # (n, d + 1, d + 1) in the barycentric coordinates of the cell
    names: np.ndarray  # (n, d + 1) the global numbers of the vertices; new ones follow the mesh's
    boundary: np.ndarray  # (n, d + 1) whether the facet opposite each is on the boundary

    def facets(self, model: Model) -> tuple[np.ndarray, ...]:
        """Return each boundary facet's part; and that part's vertices, the opposite one last.

        Those are given twice: by their local numbers, and by their places (n, d + 1, 3).
        """
        rows, local = facets_of(self.boundary)
        cells = model.chart.scaled(model.space.corners(self.cell[rows]))[:, : local.shape[1]]
        return rows, local, self.corners[rows[:, None], local] @ cells

    def simplices(self, cells: Simplices) -> Simplices:
        """Return the parts' rows, given the cells'."""
        dim = self.corners.shape[1] - 1
        cut = self._cut()
        if not len(cut):
            return cells
        rows = rows_of(cells, self.cell)
        rows.corners[cut] = padded(self.corners[cut] @ rows.corners[cut, : dim + 1])
        rows.vertices[:, : dim + 1] = self.names
        rows.measure[cut], rows.diameter[cut] = measure_and_diameter(rows.corners[cut], dim)
        points = simplex_rule(dim, TOP_DEGREE[dim])[0]
        terms = rows.polynomials.shape[2]
        inverse = np.linalg.pinv(monomials(dim, terms, points))
        for row in cut:
            in_cell = monomials(dim, terms, self._in_cell(row, points))
            rows.polynomials[row] = rows.polynomials[row] @ in_cell @ inverse
        return rows

    def to_cells(self, moments: np.ndarray, element: Element) -> np.ndarray:
        """Return the cells' integrals (n, columns, basis functions), given the parts'."""
        cut = self._cut()
        if not len(cut):
            return moments
        points = simplex_rule(element.dim, 2 * element.degree)[0]
        inverse = np.linalg.pinv(element.values(points))
        moments = moments.copy()
        for row in cut:
            moments[row] = moments[row] @ inverse @ element.values(self._in_cell(row, points))
        result = np.zeros((self.cell.max() + 1, *moments.shape[1:]))
        np.add.at(result, self.cell, moments)
        return result

    def _cut(self) -> np.ndarray:
        return np.flatnonzero(np.bincount(self.cell)[self.cell] > 1)

    def _in_cell(self, row: int, points: np.ndarray) -> np.ndarray:
        count = self.corners.shape[1]
        return np.pad(points[:, :count] @ self.corners[row], ((0, 0), (0, 4 - count)))


def cut_at_jumps(model: Model, data: Data) -> Parts:
    """Return the parts of a model's cells. Collective."""
    assert model.boundary is not None
    comm, dim, count = model.space.comm, model.space.dim, model.space.cell_count
    boundary = np.zeros((count, dim + 1), bool)
    boundary[model.boundary[0], model.boundary[1][:, -1]] = True
    whole = np.broadcast_to(np.eye(dim + 1), (count, dim + 1, dim + 1))
    parts = Parts(np.arange(count), whole, model.vertices, boundary)
    for _ in range(_PASSES * (dim == 2)):
        rows, local, x = parts.facets(model)
        with together(comm):
            share, jump, height = _largest_jumps(x, data)
        found = np.flatnonzero(jump > _FAINT * model.settings.tol * extent(comm, height)[1])
        found = found[np.unique(rows[found], return_index=True)[1]]
        counts = comm.allgather(len(found))
        if not any(counts):
            break
        first = int(extent(comm, parts.names)[1]) + 1 + sum(counts[: comm.rank])
        parts = _halved(parts, rows[found], local[found, :2], share[found], first)
    return parts


def _largest_jumps(x: np.ndarray, data: Data) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bisect the steepest stretch of data along the first edge of some triangles (n, 3, 3).

    Returns:
        Where that ends, as a share of the edge; the jump there, or 0; and the data's height.
    """
    rows = np.arange(len(x))
    along = (x[:, 1] - x[:, 0])[:, :2]
    offset = _OFFSET * np.linalg.norm(x[:, 2] - x[:, 0], axis=1, keepdims=True)
    start = x[:, 0, :2] + offset * outward_normals(x, 2)[:, :2]

    def values(shares: np.ndarray) -> np.ndarray:
        points = start.T[:, :, None] + along.T[:, :, None] * shares
        found = data(points.reshape(2, -1))
        return found.reshape(len(found), *shares.shape)

    shares = np.tile(np.linspace(_MARGIN, 1 - _MARGIN, _SAMPLES), (len(x), 1))
    samples = values(shares)
    height = np.abs(samples).max(axis=(0, 2))
    sizes = []
    for _ in range(_BISECTIONS):
        steps = np.abs(np.diff(samples)).max(axis=0)
        steepest = steps.argmax(axis=1)
        sizes.append(steps[rows, steepest])
        shares = np.linspace(shares[rows, steepest], shares[rows, steepest + 1], 3, axis=1)
        samples = values(shares)
    return shares[:, 1], sizes[-1] * (sizes[-1] > sizes[-4] / 2), height


def _halved(
    parts: Parts, rows: np.ndarray, edges: np.ndarray, shares: np.ndarray, first: int
) -> Parts:
    """Split some parts at a share of an edge (n, 2), in new vertices numbered from ``first``."""
    old = rows_of(parts, rows)
    halves = Tiles(old.corners, old.names, np.zeros(len(rows), bool)).split(edges, shares)
    new = joined(old, old)._replace(corners=halves.corners, names=halves.names)
    both = np.arange(2 * len(rows))
    new.names[both, edges.T.ravel()] = first + np.tile(np.arange(len(rows)), 2)
    new.boundary[both, edges.T[::-1].ravel()] = False
    return joined(rows_of(parts, np.delete(np.arange(len(parts.cell)), rows)), new)
