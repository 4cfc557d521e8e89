"""A forest of simplices under bisection, each with the moments of its own samples of the data.

A patch costs some dozens of values of the data, and a tile an integral with every cell near it. So
a tile is an inner node, and takes its moments from the many leaves below it.

What a leaf may miss is judged by its *residual*: the greatest distance of a sample from the
polynomial trend of them all. That sample is its *witness*, and is handed down when it is split, so
a feature that was seen once isn't lost.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from dolfinx_frac._elements.element import Element
from dolfinx_frac._quadrature.simplex import simplex_rule
from dolfinx_frac._tiles.influence import Influence
from dolfinx_frac._tiles.sampling import (
    Sampler,
    Stencil,
    lattice_stencil,
    moment_rule,
    moment_stencil,
    products,
    trend_basis,
)
from dolfinx_frac._tiles.tiles import Tiles, joined, rows_of

TILED = -1  # the `block` of a patch that isn't in the tail
# Where an edge is cut. With the midpoint, all patches along a straight jump would err alike.
_SHARES = 0.4 + 0.2 * (np.arange(1, 17) * (math.sqrt(5) - 1) / 2 % 1)
_FLAT = 0.02  # a height over the diameter, below which a patch no longer spares the mesh's edges
_NARROW = 0.5  # the misfit over the data's size, if they fill only a small part of a patch
_ROUGH = 0.2  # the share of the element's misfit that the trend leaves too, if data aren't smooth
_ROUNDING = 1e-11  # of the data: a residual that means nothing


class Shape(NamedTuple):
    """Where patches are."""

    corners: np.ndarray  # (n, d + 1, d)
    names: np.ndarray  # (n, d + 1) as in `Tiles`
    distance: np.ndarray  # (n, d + 1) of the corners from the mesh
    spacing: np.ndarray  # (n, d + 1) the size of the facet nearest to each
    volume: np.ndarray
    diameter: np.ndarray
    block: np.ndarray  # of the tail's shells, or `TILED`
    depth: np.ndarray  # 0 for a root
    cut: np.ndarray  # the row of `Cuts` that made it from its parent
    children: np.ndarray  # (n, 2), or -1 for a leaf
    searched: np.ndarray  # the least step of a lattice that has been sampled on it

    def tiles(self) -> Tiles:
        """Return the simplices."""
        return Tiles(self.corners, self.names, np.zeros(len(self.names), bool))


class Content(NamedTuple):
    """What patches know of the data. Weights and sizes are in units of `Influence`."""

    values: np.ndarray  # (n, columns, basis functions) the L² projection
    misfit: np.ndarray  # the data's mean distance from that
    dense: np.ndarray  # whether those come from the dense rule, as they do for a rough leaf
    trend: np.ndarray  # (n, columns, terms)
    residual: np.ndarray
    witness: np.ndarray  # (n, d + 1) barycentric
    witnessed: np.ndarray  # (n, columns) the data there
    smooth_up_to: np.ndarray  # a greater residual means a jump, or a feature that isn't resolved
    weight: np.ndarray  # of the constant 1
    peak: np.ndarray  # the same, if all of the patch counted as much as its nearest part
    size: np.ndarray  # of the data's absolute value
    faint: np.ndarray  # the part of that where the kernel has all but faded


class Cuts(NamedTuple):
    """The ways to get a child, by edge, share and side. Values are rows of an element's dofs."""

    inward: np.ndarray  # from the parent's barycentric coordinates to the child's
    share: np.ndarray  # of the volume
    restriction: np.ndarray  # from the parent's values to the child's
    projection: np.ndarray  # from the child's values to its part of the parent's


def _cuts(element: Element, edges: np.ndarray) -> Cuts:
    dim = element.dim
    points, weights = simplex_rule(dim, 2 * element.degree)
    own = element.values(points)
    inverse_mass = np.linalg.inv(own.T * weights @ own)
    rows = []
    for edge, share, side in itertools.product(edges, _SHARES, range(2)):
        corners = np.eye(4)
        corners[edge[side]] = (1 - share) * corners[edge[0]] + share * corners[edge[1]]
        volume = share if side else 1 - share
        mixed = own.T * weights @ element.values(points @ corners)
        inward = np.linalg.inv(corners[: dim + 1, : dim + 1])
        rows.append((inward, volume, mixed.T @ inverse_mass, volume * mixed @ inverse_mass))
    return Cuts(*map(np.array, zip(*rows, strict=True)))


class _Rule(NamedTuple):
    """A rule for the moments, and an element's basis on it."""

    stencil: Stencil
    mean: np.ndarray  # the weights
    basis: np.ndarray  # (points, basis functions)
    to_values: np.ndarray  # likewise: the L² projection

    @classmethod
    def of(cls, element: Element, dense: bool) -> "_Rule":
        stencil, mean = moment_rule(element.dim, dense)
        basis = element.values(np.pad(stencil.points, ((0, 0), (0, 3 - element.dim))))
        weighted = basis.T * mean
        return cls(stencil, mean, basis, np.linalg.solve(weighted @ basis, weighted).T)

    def project(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the projection; and at each point, its misfit and the data's absolute value."""
        values = products(samples, self.to_values)
        misfit = np.abs(samples - products(values, self.basis.T)).max(axis=1)
        return values, misfit, np.abs(samples).max(axis=1)


class _Growing[T: tuple]:
    """A named tuple of arrays, to which rows are added in amortised linear time."""

    def __init__(self, rows: T) -> None:
        self._room = rows
        self.rows = rows

    def add(self, more: T) -> None:
        start = len(self.rows[0])
        end = start + len(more[0])
        if end > len(self._room[0]):
            self._room = type(more)(*(np.empty((2 * end, *c.shape[1:]), c.dtype) for c in more))
            for column, values in zip(self._room, self.rows, strict=True):
                column[:start] = values
        for column, values in zip(self._room, more, strict=True):
            column[start:end] = values
        self.rows = rows_of(self._room, slice(end))


class Patches:
    """This rank's forest. Nothing here communicates."""

    def __init__(
        self, tiles: Tiles, sampler: Sampler, element: Element, influence: Influence
    ) -> None:
        """Sample the roots, which become the first rows."""
        self.sampler = sampler
        self.element = element
        self.influence = influence
        self.dim = dim = element.dim
        self._edges = np.array(list(itertools.combinations(range(dim + 1), 2)))
        self._cuts = _cuts(element, self._edges)
        self._stencil = moment_stencil(dim)
        self._to_trend = np.linalg.pinv(self._stencil.trend).T
        self._plain = _Rule.of(element, False)
        self._dense = _Rule.of(element, True)
        shape = self._roots(tiles, TILED)
        self._shape = _Growing(shape)
        self._content = _Growing(self._sample(shape))
        self._densify(self.leaves())

    @property
    def shape(self) -> Shape:
        """All rows; adding patches makes the result stale."""
        return self._shape.rows

    @property
    def content(self) -> Content:
        """Likewise."""
        return self._content.rows

    def leaves(self) -> np.ndarray:
        """Return the rows without children."""
        return np.flatnonzero(self.shape.children[:, 0] < 0)

    def rough(self, rows: np.ndarray) -> np.ndarray:
        """Tell where the data have a jump, or a feature that the samples don't resolve."""
        return self.content.residual[rows] > self.content.smooth_up_to[rows]

    def exposure(self, rows: np.ndarray) -> np.ndarray:
        """Return how much more an error on rough data counts than `Influence.weight` says."""
        shape = self.shape
        distance = shape.distance[rows]
        on_facet = (shape.names[rows] >= 0).sum(axis=1) == self.dim
        height = math.factorial(self.dim) * shape.volume[rows]
        height /= shape.diameter[rows] ** (self.dim - 1)
        depth = np.where(on_facet, height, distance.max(axis=1))
        return self.influence.exposure(distance.min(axis=1), depth, shape.spacing[rows].min(axis=1))

    def plant(self, tiles: Tiles, block: int) -> None:
        """Add roots in the tail."""
        shape = self._roots(tiles, block)
        self._content.add(self._sample(shape))
        self._shape.add(shape)
        self._densify(self.leaves())

    def next_edge(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which edge is split, and whether the parts still match the mesh's cells.

        It is the longest, but an edge of the mesh is spared until the patch is flat.
        """
        shape = self.shape
        corners = shape.corners[rows]
        start, end = self._edges.T
        lengths = np.linalg.norm(corners[:, start] - corners[:, end], axis=2)
        of_mesh = shape.names[rows][:, self._edges].min(axis=2) >= 0
        height = math.factorial(self.dim) * shape.volume[rows] / shape.diameter[rows] ** self.dim
        edge = np.where(of_mesh & (height > _FLAT)[:, None], 0, lengths).argmax(axis=1)
        return edge, ~of_mesh[np.arange(len(rows)), edge]

    def split(self, rows: np.ndarray) -> np.ndarray:
        """Bisect some leaves, and return the rows of their children."""
        parents = rows_of(self.shape, rows)
        edge = self.next_edge(rows)[0]
        choice = _scrambled(parents.corners.mean(axis=1) / parents.diameter[:, None])
        tiles = parents.tiles().split(self._edges[edge], _SHARES[choice])
        first_cut = 2 * (edge * len(_SHARES) + choice)
        cut = np.append(first_cut, first_cut + 1)

        both = np.tile(rows, 2)
        shape = joined(parents, parents)
        moved = np.arange(len(both)), self._edges[edge].T.ravel()
        distance, spacing = self.influence.nearest(tiles.corners[moved][: len(rows)])
        shape.distance[moved] = np.tile(distance, 2)
        shape.spacing[moved] = np.tile(spacing, 2)
        shape.searched[self.rough(both)] = np.inf  # the witness tells of one feature only
        shape = shape._replace(
            corners=tiles.corners,
            names=tiles.names,
            volume=shape.volume * self._cuts.share[cut],
            diameter=tiles.longest_edge()[1],
            depth=shape.depth + 1,
            cut=cut,
        )
        children = len(self.shape.cut) + np.arange(len(both))
        self._content.add(self._sample(shape))
        self._shape.add(shape)
        self.shape.children[rows] = children.reshape(2, -1).T

        witness = np.einsum("nv,nvw->nw", self.content.witness[both], self._cuts.inward[cut])
        heirs = witness.min(axis=1) >= 0
        self._confront(children[heirs], witness[heirs], self.content.witnessed[both[heirs]])
        self._densify(children)
        return children

    def search(self, rows: np.ndarray, steps: int) -> None:
        """Look for a worse witness in some leaves, on a lattice with so many steps an edge."""
        stencil = lattice_stencil(self.dim, steps)
        trend = self.content.trend[rows]
        found = []
        for part, values in self.sampler.batches(self.shape.corners[rows], stencil):
            found.append(_worst(values, products(trend[part], stencil.trend.T)))
        point, witnessed = map(np.concatenate, zip(*found, strict=True))
        self._confront(rows, stencil.points[point], witnessed)
        self._densify(rows)
        self.shape.searched[rows] = self.shape.diameter[rows] / steps

    def gather(self) -> np.ndarray:
        """Give inner patches the moments of their leaves, and tell which are rough."""
        shape, content = self.shape, self.content
        rough = self.rough(np.arange(len(shape.cut)))
        inner = np.flatnonzero((shape.children[:, 0] >= 0) & (shape.block == TILED))
        for depth in np.unique(shape.depth[inner])[::-1]:
            rows = inner[shape.depth[inner] == depth]
            children = shape.children[rows]
            cut = shape.cut[children]
            parts = content.values[children]
            values = (parts @ self._cuts.projection[cut]).sum(axis=1)
            change = parts - values[:, None] @ self._cuts.restriction[cut]
            change = products(change.reshape(-1, *values.shape[1:]), self._plain.basis.T)
            change = (np.abs(change).max(axis=1) @ self._plain.mean).reshape(-1, 2)
            misfit = np.maximum(content.misfit[children], change)
            content.values[rows] = values
            content.misfit[rows] = (misfit * self._cuts.share[cut]).sum(axis=1)
            for column in (content.weight, content.size, content.faint):
                column[rows] = column[children].sum(axis=1)
            # A narrow hill is smooth to the leaves that resolve it, but not to a patch around it.
            narrow = content.misfit[rows] * content.weight[rows] > _NARROW * content.size[rows]
            rough[rows] = rough[children].any(axis=1) | narrow
        return rough

    def _roots(self, tiles: Tiles, block: int) -> Shape:
        count = len(tiles.names)
        distance, spacing = self.influence.nearest(tiles.corners)
        return Shape(
            corners=tiles.corners,
            names=tiles.names,
            distance=distance,
            spacing=spacing,
            volume=tiles.volume(),
            diameter=tiles.longest_edge()[1],
            block=np.full(count, block),
            depth=np.zeros(count, int),
            cut=np.zeros(count, int),
            children=np.full((count, 2), -1),
            searched=np.full(count, np.inf),
        )

    def _sample(self, shape: Shape) -> Content:
        batches = self.sampler.batches(shape.corners, self._stencil)
        return joined(*(self._digest(rows_of(shape, part), values) for part, values in batches))

    def _digest(self, shape: Shape, samples: np.ndarray) -> Content:
        """Return what follows from samples (n, columns, points) on the moments' stencil."""
        stencil = self._stencil
        trend = products(samples, self._to_trend)
        expected = products(trend, stencil.trend.T)
        point, witnessed = _worst(samples, expected)
        residual = np.abs(witnessed - expected[np.arange(len(point)), :, point]).max(axis=1)

        rule = self._plain
        at_rule = samples[:, :, : len(rule.mean)]
        values, misfit, height = rule.project(at_rule)
        distance = shape.distance @ rule.stencil.points.T
        counts = self.influence.reaches(shape.distance, shape.spacing, shape.diameter)
        weights = (counts * shape.volume)[:, None] * self.influence.weight(distance)
        sizes = weights * height * self.influence.within_horizon(distance)
        return Content(
            values=values,
            misfit=misfit @ rule.mean,
            dense=np.zeros(len(point), bool),
            trend=trend,
            residual=residual,
            witness=stencil.points[point],
            witnessed=witnessed,
            smooth_up_to=_ROUGH * misfit.max(axis=1) + _ROUNDING * height.max(axis=1),
            weight=weights @ rule.mean,
            peak=weights.max(axis=1),
            size=sizes @ rule.mean,
            faint=sizes * (distance > self.influence.faint) @ rule.mean,
        )

    def _densify(self, rows: np.ndarray) -> None:
        """Take the moments of the rough ones among some leaves again, with the dense rule."""
        shape, content, rule = self.shape, self.content, self._dense
        rows = rows[self.rough(rows) & ~content.dense[rows]]
        if not len(rows) or len(rule.mean) == len(self._plain.mean):
            return
        content.dense[rows] = True
        for part, samples in self.sampler.batches(shape.corners[rows], rule.stencil):
            content.values[rows[part]], misfit, height = rule.project(samples)
            content.misfit[rows[part]] = misfit @ rule.mean
            # What the plain rule has missed altogether is weighed as if it were spread evenly.
            unseen = content.size[rows[part]] == 0
            content.size[rows[part]] += unseen * content.weight[rows[part]] * (height @ rule.mean)

    def _confront(self, rows: np.ndarray, points: np.ndarray, values: np.ndarray) -> None:
        """Make one more sample the witness of each leaf, if it is farther from the trend."""
        content = self.content
        expected = np.einsum("nct,nt->nc", content.trend[rows], trend_basis(points))
        residual = np.abs(values - expected).max(axis=1)
        worse = residual > content.residual[rows]
        content.residual[rows[worse]] = residual[worse]
        content.witness[rows[worse]] = points[worse]
        content.witnessed[rows[worse]] = values[worse]


def _worst(samples: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each simplex's point that is farthest from what was expected, and the data there."""
    gaps = np.abs(samples - expected)
    point = (gaps[:, 0] if gaps.shape[1] == 1 else gaps.max(axis=1)).argmax(axis=1)
    return point, samples[np.arange(len(point)), :, point]


def _scrambled(places: np.ndarray) -> np.ndarray:
    """Return an index of `_SHARES` that looks random, and is the same on any rank."""
    phase = np.sin(places @ [12.9898, 78.233, 37.719][: places.shape[1]] + 1)
    return (1e4 * np.abs(phase)).astype(int) % len(_SHARES)
