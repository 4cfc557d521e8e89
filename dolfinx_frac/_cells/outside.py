"""Data off the mesh, as polynomials on tiles that are shared out between the ranks."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np

from dolfinx_frac._cells.model import Model
from dolfinx_frac._cells.simplices import ORDER_ROW, measure_and_diameter, outward_normals
from dolfinx_frac._elements.element import Element
from dolfinx_frac._elements.families import read_element
from dolfinx_frac._quadrature.simplex import monomials, simplex_rule
from dolfinx_frac._runtime.collective import extent, reduced, together, warn
from dolfinx_frac._tiles.filling import Tiling, tile_exterior
from dolfinx_frac._tiles.influence import Influence, RadialLaw
from dolfinx_frac._tiles.sampling import Fit, Sampler, adapt
from dolfinx_frac._tiles.tail import TOO_FAST, Tail, sum_tail
from dolfinx_frac._tiles.tiles import Surface, Tiles, rows_of

type Values = Callable[[np.ndarray], np.ndarray]  # the user's points (3, n) to (n, columns), real

_TIGHT = 5e-5  # below this tol, and in 1D, the fit is cubic; else quadratic, or the element's
_OUTGROWN = 0.1  # the share of the data's effect that comes from where the kernel has faded
_FARTHEST = 1e4  # in radii of the mesh; single precision holds the kernel that far


class Outside(NamedTuple):
    """This rank's tiles. The data have the constant 1 as a last column."""

    tiles: Tiles
    element: Element
    fit: Fit
    tail: Tail
    sampler: Sampler

    def changed(self) -> bool:
        """Tell whether the data now have other values on these tiles."""
        rounding = 1e-12 * np.abs(self.fit.values).max(axis=2, keepdims=True)
        return bool(np.any(np.abs(self.sampler.values(self.tiles) - self.fit.values) > rounding))

    def nearby(self, comm: MPI.Comm, points: np.ndarray) -> np.ndarray:
        """Return the data (n, columns) on the nearest tile that touches the mesh. Collective."""
        from scipy.spatial import KDTree

        touching = self.tiles.names.max(axis=1) >= 0
        own = self.tiles.corners[touching].mean(axis=1), self.fit.values[touching].mean(axis=2)
        centres, values = map(np.concatenate, zip(*comm.allgather(own), strict=True))
        return values[KDTree(centres).query(points[:, : centres.shape[1]], eps=0.5)[1]]


def facing_outward(model: Model) -> Model:
    """Return a symmetric model with the same γ(x, y) for x on the mesh and y off it. Collective.

    For a one-sided kernel the cells take both shares of the order and of the amplitude.
    """
    assert model.boundary is not None
    if not model.one_sided:
        return model
    middle = sum(extent(model.space.comm, model.polynomials[:, ORDER_ROW, 0])) / 2
    polynomials, boundary = 2 * model.polynomials, model.boundary
    polynomials[:, ORDER_ROW, 0] -= middle
    boundary = boundary._replace(order=middle, amplitude=0.0)
    return model._replace(polynomials=polynomials, boundary=boundary, one_sided=False)


def read_outside(model: Model, values: Values) -> Outside:
    """Tile the exterior of a model, and fit the data. Collective."""
    space, tol = model.space, model.settings.tol
    comm, dim, law = space.comm, space.dim, _law(model)

    def data(points: np.ndarray) -> np.ndarray:
        given = values(model.chart.physical(np.pad(points.T, ((0, 3 - dim), (0, 0)))))
        return np.column_stack([given, np.ones(len(points))])

    surface, owners = _surface(model)
    farthest = min(1 / tol, _FARTHEST)
    with together(comm):
        parts = _shared_out(surface, owners, farthest, comm.size) if comm.rank == 0 else None
    tiles, centre, radius = comm.scatter(parts)
    influence = Influence(surface, law, radius, 4 * farthest * radius)
    distance, spacing = influence.nearest(tiles.corners)
    gap = (0.9 * distance - spacing).max(axis=1) - tiles.longest_edge()[1]
    tiles = rows_of(tiles, gap < influence.reach)

    degree, family = (
        max(2 + (dim == 1 or tol < _TIGHT), space.element.degree),
        basix.ElementFamily.P,
    )
    element = read_element(basix.ufl.element(family, space.mesh.basix_cell(), degree))
    sampler = Sampler(data, element, influence, 1 / (1 - 2 ** -max(law.sigma[0], 0.01)))
    tiles, fit, error = adapt(comm, tiles, sampler, tol)
    size, faint, weight = reduced(comm, [fit.size.sum(), fit.faint.sum(), fit.weight.sum()])
    if _OUTGROWN * size < faint:
        raise ValueError(TOO_FAST.format(", or nearly so"))
    goal = tol / radius**dim * np.append(np.full(fit.values.shape[1] - 1, size), weight)
    tail = sum_tail(comm, rows_of(tiles, tiles.outermost), centre, data, law, goal)
    _warn_of_error(model, tiles, fit, error, tol * tail.error + faint / (size or 1.0))
    return Outside(tiles, element, fit, tail, sampler)


def _law(model: Model) -> RadialLaw:
    """Return the kernel between the cells and the exterior. Collective."""
    assert model.boundary is not None
    dim, orders = model.space.dim, model.polynomials[:, ORDER_ROW]
    probes = np.concatenate([np.eye(dim + 1, 4), simplex_rule(dim, 4)[0]])
    low, high = extent(model.space.comm, orders @ monomials(dim, orders.shape[1], probes))
    return RadialLaw(dim, model.gamma, (low + model.boundary.order, high + model.boundary.order))


def _surface(model: Model) -> tuple[Surface, np.ndarray]:
    """Return the whole boundary, and the rank of each facet. Collective."""
    assert model.boundary is not None
    comm, dim, (cells, local) = model.space.comm, model.space.dim, model.boundary[:2]
    corners = model.chart.scaled(model.space.corners(cells))[np.arange(len(cells))[:, None], local]
    own = corners, model.vertices[cells[:, None], local[:, :dim]], np.full(len(cells), comm.rank)
    corners, names, owners = map(np.concatenate, zip(*comm.allgather(own), strict=True))
    x, normal = corners[:, :dim, :dim].reshape(-1, dim), outward_normals(corners, dim)
    depth = ((corners[:, 0] - corners[:, dim]) * normal).sum(axis=1)
    size = depth if dim == 1 else measure_and_diameter(corners, dim - 1)[1]
    names, first, facets = np.unique(names, return_index=True, return_inverse=True)
    facets = np.sort(facets.reshape(-1, dim), axis=1)
    return Surface(x[first], names, facets, normal[:, :dim], size, depth), owners


def _shared_out(surface: Surface, owners: np.ndarray, farthest: float, ranks: int) -> list[Tiling]:
    """Tile the exterior, and give each tile to the rank of a facet near it."""
    from scipy.spatial import KDTree

    tiling, (samples, facet) = tile_exterior(surface, farthest), surface.samples()
    owner = owners[facet[KDTree(samples).query(tiling.tiles.corners.mean(axis=1), eps=0.1)[1]]]
    return [tiling._replace(tiles=rows_of(tiling.tiles, owner == rank)) for rank in range(ranks)]


def _warn_of_error(model: Model, tiles: Tiles, fit: Fit, error: float, of_tail: float) -> None:
    """Name the worst place, if the estimates exceed the tolerance. Collective."""
    tol, message = model.settings.tol, None
    if error + of_tail > tol and len(fit.error):
        worst = tiles.corners[fit.error.argmax()].mean(axis=0)
        place = model.chart.physical(np.pad(worst, (0, 3 - len(worst)))[:, None]).ravel()
        where = f"near {np.array2string(place[: model.space.mesh.geometry.dim], precision=4)}"
        message = (
            f"The exterior data are too rough to be integrated to tol = {tol:g}: the error is "
            f"about {error + of_tail:.1g}, most of it {'far out' if of_tail > error else where}. "
            "Next to the mesh, refine it there. Farther out, smooth the data, let oscillations "
            "and growth fade, or raise tol."
        )
    warn(model.space.comm, message, fit.error.max(initial=0))
