"""One layer of tiles on the boundary, which match the cells so that the Duffy map serves them.

Each vertex moves outward by most of a facet's size, or less where the boundary faces itself. Where
no direction leads out of all its facets, as when two parts meet in a point, it stays.
On thin cells the layer is itself cut into sheets of doubling thickness, thin like them.
"""

import itertools

import numpy as np

from dolfinx_frac._survey.boxes import around, meeting
from dolfinx_frac._tiles.tiles import Surface, Tiles, joined, prisms, rows_of, signed_volume

_THICKNESS = 0.7  # in facet sizes
_GAP_SHARE = 0.35  # of a gap, for the layer on either side
_FACING = -0.1  # the cosine between two normals
_LEAST_COSINE = 1e-3  # between a vertex's direction and its facets' normals
_SQUEEZE = 0.3  # the share of its volume that a tile must keep in a concave place
_FIRST_SHEET = 4.0  # its greatest thickness, over that of the cells
_ROUNDS = 60


def extrude(surface: Surface) -> tuple[Tiles, np.ndarray, np.ndarray]:
    """Return the layer; and of its outer side, the vertices and their names."""
    x, facets = surface.x, surface.facets
    direction = _directions(surface)
    step = direction * _thickness(surface)[:, None]
    bottom, normal = x[facets], surface.normal[:, None]
    for _ in range(_ROUNDS):
        # Straight prisms with the same heights at the vertices can't fold over.
        straight = bottom + normal * (step[facets] * normal).sum(axis=2, keepdims=True)
        volume, ideal = (signed_volume(prisms(bottom, t)) for t in ((x + step)[facets], straight))
        solid = direction.any(axis=1)[facets].T.ravel()
        squeezed = solid & (volume * ideal < _SQUEEZE * ideal**2)
        if not squeezed.any():
            break
        step[np.unique(facets[squeezed.reshape(-1, len(facets)).any(axis=0)])] *= 0.7
    names = np.where(direction.any(axis=1), -1, surface.names)
    return _sheets(surface, step, names), x + step, names


def _sheets(surface: Surface, step: np.ndarray, outer_names: np.ndarray) -> Tiles:
    """Return the tiles that the vertices sweep as they take these steps."""
    facets, first = surface.facets, np.full(len(step), np.inf)
    np.minimum.at(first, facets, _FIRST_SHEET * surface.depth[:, None])
    length = np.linalg.norm(step, axis=1)
    count = np.ceil(np.log2(np.maximum(length / first, 1.0))) + (length > 0)
    x, names, sheets = surface.x, surface.names, []
    for k in range(1, int(count.max()) + 1):
        top = surface.x + step * 2.0 ** np.minimum(k - count, 0)[:, None]
        corners, named = prisms(x[facets], top[facets]), prisms(names[facets], outer_names[facets])
        solid = (k <= count)[facets].T.ravel()
        sheets.append(rows_of(Tiles(corners, named, np.zeros(len(named), bool)), solid))
        x, names = top, outer_names
    return joined(*sheets)


def _directions(surface: Surface) -> np.ndarray:
    """Return for each vertex the unit vector farthest from its facets' planes, or zero.

    It points to where the normals' convex hull is closest to 0, which Gilbert's algorithm finds.
    """
    dim, order = surface.x.shape[1], np.argsort(surface.facets.ravel(), kind="stable")
    vertex, normal = surface.facets.ravel()[order], surface.normal[order // dim]
    starts = np.flatnonzero(np.diff(vertex, prepend=-1))
    point = np.add.reduceat(normal, starts) / np.bincount(vertex)[:, None]
    for _ in range(_ROUNDS):
        heights = (point[vertex] * normal).sum(axis=1)
        lowest, worst = np.minimum.reduceat(heights, starts), np.empty_like(point)
        found = heights == lowest[vertex]
        worst[vertex[found]] = normal[found]
        change = worst - point
        share = -(point * change).sum(axis=1) / ((change**2).sum(axis=1) + 1e-12)
        point += share.clip(0, 1)[:, None] * change
    point /= np.linalg.norm(point, axis=1, keepdims=True) + 1e-300
    lowest = np.minimum.reduceat((point[vertex] * normal).sum(axis=1), starts)
    return point * (lowest > _LEAST_COSINE)[:, None]


def _thickness(surface: Surface) -> np.ndarray:
    """Return how far each vertex may move without meeting another part of the layer."""
    x, facets, normal, size = (
        surface.x[surface.facets],
        surface.facets,
        surface.normal,
        surface.size,
    )
    dim, centre, allowed = x.shape[2], x.mean(axis=1), _THICKNESS * size
    radius = np.linalg.norm(x - centre[:, None], axis=2).max(axis=1)
    probes = np.array([p for p in itertools.product(range(4), repeat=dim) if sum(p) == 3]) / 3
    boxes = around(x.transpose(1, 2, 0), allowed)
    for a, b in meeting(boxes, boxes):
        facing = (normal[a] * normal[b]).sum(axis=1) < _FACING
        a, b = a[facing], b[facing]
        offset = probes @ x[a] - centre[b, None]
        height = (offset * normal[b, None]).sum(axis=2)
        gap = np.maximum(height, np.linalg.norm(offset, axis=2) - radius[b, None])
        # Of two facets that touch, only the vertices that they don't share count.
        shared = (facets[a, :, None] == facets[b, None]).any(axis=2)
        counts = (shared @ probes.T == 0) & (height > 1e-9 * size[b, None])
        gap = np.where(counts, gap, np.inf).min(axis=1)
        np.minimum.at(allowed, np.append(a, b), np.tile(_GAP_SHARE * gap, 2))
    thickness = np.full(len(surface.x), np.inf)
    np.minimum.at(thickness, facets, allowed[:, None])
    return thickness
