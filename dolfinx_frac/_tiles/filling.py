"""Tiles the space off a mesh of any shape, with simplices that grow with their distance.

Beyond the `layer` comes a Delaunay mesh of its outer vertices and of graded points, up to a sphere.
That mesh need not contain the layer's facets: its simplices are cut where one crosses them, and the
parts inside are dropped. Shells of doubling radius follow.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from dolfinx_frac._survey.boxes import around, meeting
from dolfinx_frac._tiles.layer import extrude
from dolfinx_frac._tiles.tiles import Surface, Tiles, joined, prisms, rows_of

_GRADING = (1.5, 1.5, 1.1)  # by dimension: the least distance of a point, over its spacing
_SPHERE = 3.0  # its radius over the mesh's
_SPHERE_POINTS = (2, 5, 4)  # by dimension: along an edge of the cube that is blown up to it
_ROUNDING = 1e-9  # of a tile's size


class Tiling(NamedTuple):
    """The tiles, and the ball that holds the mesh."""

    tiles: Tiles
    centre: np.ndarray
    radius: float


def tile_exterior(surface: Surface, extent: float) -> Tiling:
    """Tile the space off the mesh, up to ``extent`` times its radius or more."""
    from scipy.spatial import ConvexHull, Delaunay

    layer, x, names = extrude(surface)
    dim, centre = x.shape[1], (x.min(axis=0) + x.max(axis=0)) / 2
    radius = float(np.linalg.norm(x - centre, axis=1).max())
    outer = surface._replace(x=x - centre)
    sphere = _SPHERE * radius * _sphere(dim)
    points = np.concatenate([outer.x, sphere, _graded_points(outer, _SPHERE * radius)])
    if dim == 1:
        cells = np.lib.stride_tricks.sliding_window_view(np.argsort(points[:, 0]), 2)
        hull = np.array([[0], [1]])
    else:
        cells, hull = Delaunay(points).simplices, np.sort(ConvexHull(sphere).simplices, axis=1)
    names = np.pad(names, (0, len(points) - len(x)), constant_values=-1)
    facets = outer.x[surface.facets]
    tiles = Tiles(points[cells], names[cells], np.zeros(len(cells), bool))
    tiles = _cut(rows_of(tiles, _is_solid(tiles)), facets)
    tiles = rows_of(tiles, _is_solid(tiles) & ~_inside(tiles, facets))

    shell, count = prisms(sphere[hull], 2 * sphere[hull]), math.ceil(math.log2(extent / _SPHERE))
    for k in range(count):
        unnamed, last = np.full(shell.shape[:2], -1), np.full(len(shell), k == count - 1)
        tiles = joined(tiles, Tiles(2.0**k * shell, unnamed, last))
    return Tiling(joined(layer, tiles._replace(corners=tiles.corners + centre)), centre, radius)


def _sphere(dim: int) -> np.ndarray:
    """Return points on the unit sphere, with their opposites, so that odd data cancel far out."""
    line = np.tan(np.linspace(-np.pi / 4, np.pi / 4, _SPHERE_POINTS[dim - 1]))
    cube = np.array(list(itertools.product(line, repeat=dim)))
    cube = cube[np.abs(cube).max(axis=1) > 0.99]
    return cube / np.linalg.norm(cube, axis=1, keepdims=True)


def _graded_points(surface: Surface, radius: float) -> np.ndarray:
    """Return the centres of an octree's boxes, in a ball about 0 and clear of the surface."""
    from scipy.spatial import KDTree

    samples, facet = surface.samples()
    tree, dim, rng = KDTree(samples), samples.shape[1], np.random.default_rng(0)
    children = np.array(list(itertools.product((-0.5, 0.5), repeat=dim)))
    centres, width, found = np.zeros((1, dim)), 2 * radius, []
    while len(centres):
        width /= 2
        centres = (centres[:, None] + width * children).reshape(-1, dim)
        distance, nearest = tree.query(centres, eps=0.1)
        size = surface.size[facet[nearest]]
        divided = width > np.maximum(1.4 * size, distance / _GRADING[dim - 1])
        clear = (distance > 0.7 * size) & (np.linalg.norm(centres, axis=1) < 0.8 * radius)
        kept = centres[clear & ~divided]
        found.append(kept + width * rng.uniform(-0.05, 0.05, kept.shape))  # no five on a sphere
        centres = centres[divided]
    return np.concatenate(found)


def _is_solid(tiles: Tiles) -> np.ndarray:
    """Tell which tiles have a volume."""
    return tiles.volume() > 0.01 * _ROUNDING * tiles.longest_edge()[1] ** tiles.corners.shape[2]


def _boxes(corners: np.ndarray) -> np.ndarray:
    return around(corners.transpose(1, 2, 0))


def _coordinates(simplices: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the barycentric coordinates (n, d + 1, m) of m points for each simplex."""
    edges, offsets = (a - simplices[:, :1] for a in (simplices[:, 1:], points))
    last = np.linalg.solve(edges.transpose(0, 2, 1), offsets.transpose(0, 2, 1))
    return np.concatenate([1 - last.sum(axis=1, keepdims=True), last], axis=1)


def _cut(tiles: Tiles, facets: np.ndarray) -> Tiles:
    """Split the tiles along the facets (n, d, d), until none crosses one."""
    if facets.shape[1] == 1:
        return tiles
    # With a point above it, a facet gives coordinates: of a point's foot, and then its height.
    edges = facets[:, 1:] - facets[:, :1]
    normal = np.linalg.svd(edges)[2][:, -1:] * np.linalg.norm(edges[:, :1], axis=2, keepdims=True)
    tents = np.concatenate([facets, facets[:, :1] + normal], axis=1)

    def crossing(tile: np.ndarray, facet: np.ndarray) -> tuple[np.ndarray, ...]:
        """Keep the pairs that no face's plane separates, with the heights of the tile's corners."""
        at = _coordinates(tents[facet], tiles.corners[tile])
        height, at[:, 0] = at[:, -1], at[:, 0] + at[:, -1]
        keep = (at.max(axis=2) > _ROUNDING).all(axis=1) & (height.min(axis=1) < -_ROUNDING)
        tile, facet, height = tile[keep], facet[keep], height[keep]
        keep = (_coordinates(tiles.corners[tile], facets[facet]).max(axis=2) > _ROUNDING).all(1)
        return tile[keep], facet[keep], height[keep]

    found = [crossing(*pairs) for pairs in meeting(_boxes(tiles.corners), _boxes(facets))]
    (tile, facet, height), done = map(np.concatenate, zip(*found, strict=True)), []
    while len(tile):
        order = np.lexsort([facet, tile])
        crossed, first, parent = np.unique(tile[order], return_index=True, return_inverse=True)
        done.append(rows_of(tiles, np.delete(np.arange(len(tiles.corners)), crossed)))
        height = height[order[first]]
        low, high = height.min(axis=1), height.max(axis=1)
        edge = np.column_stack([height.argmin(axis=1), height.argmax(axis=1)])
        tiles = rows_of(tiles, crossed).split(edge, low / (low - high))
        tile, facet = np.append(parent, parent + len(crossed)), np.tile(facet[order], 2)
        solid = _is_solid(tiles)[tile]
        tile, facet, height = crossing(tile[solid], facet[solid])
    return joined(tiles, *done)


def _inside(tiles: Tiles, facets: np.ndarray) -> np.ndarray:
    """Tell which tiles the facets enclose: a ray along the first axis meets an odd number."""
    dim = facets.shape[2]
    weights = np.sqrt([2, 3, 5, 7])[: dim + 1]  # of a point that lines up with no edge
    points, crossings = weights @ tiles.corners / weights.sum(), np.zeros(len(tiles.corners), int)
    rays = _boxes(points[:, None])
    rays[1, 0] = facets[:, :, 0].max() + np.abs(points[:, 0])
    for tile, facet in meeting(rays, _boxes(facets)):
        x = facets[facet] - points[tile, None]
        # The shadows, on the other axes, of the simplices between the point and each ridge.
        shares = [(-1) ** k * np.linalg.det(np.delete(x[:, :, 1:], k, axis=1)) for k in range(dim)]
        shares = np.sign(np.sum(shares, axis=0)) * np.array(shares)
        hit = (shares > 0).all(axis=0) & ((shares.T * x[:, :, 0]).sum(axis=1) > 0)
        np.add.at(crossings, tile[hit], 1)
    return crossings % 2 == 1
