"""Data off the mesh, as polynomials on tiles that are shared out between the ranks."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np

from dolfinx_frac._cells.model import Model
from dolfinx_frac._cells.parts import Parts, cut_at_jumps
from dolfinx_frac._cells.simplices import ORDER_ROW, measure_and_diameter, outward_normals
from dolfinx_frac._elements.element import Element
from dolfinx_frac._elements.families import read_element
from dolfinx_frac._quadrature.simplex import monomials, simplex_rule
from dolfinx_frac._runtime.collective import extent, reduced, together, warn
from dolfinx_frac._tiles.filling import Tiling, tile_exterior
from dolfinx_frac._tiles.fitting import Fit, choose_tiles
from dolfinx_frac._tiles.influence import Influence, RadialLaw
from dolfinx_frac._tiles.patches import Patches
from dolfinx_frac._tiles.resolving import Resolver, Totals, combined, totals
from dolfinx_frac._tiles.sampling import Sampler
from dolfinx_frac._tiles.tail import TOO_FAST, Shells, Tail
from dolfinx_frac._tiles.tiles import Surface, Tiles, rows_of

type Values = Callable[[np.ndarray], np.ndarray]  # the user's points (3, n) to (n, columns), real

_TIGHT = 5e-5  # below this tol, and in 1D, the fit is cubic; else quadratic, or the element's
_OUTGROWN = 0.1  # the share of the data's effect that comes from where the kernel has faded
_GROWTH = 100.0  # the data there over those nearer, if it is their growth that makes them count
_FARTHEST = 1e4  # in radii of the mesh; single precision holds the kernel that far

_ALL_ZERO = (
    "The exterior data are zero at every sample, so their load is taken to be zero. A window "
    "narrower than {:.1g} of its distance from the mesh may have been missed: widen it, or mesh "
    "it. If the data are meant to be zero, give the number 0, which also saves the search."
)


class Outside(NamedTuple):
    """This rank's tiles. The data have the constant 1 as a last column."""

    tiles: Tiles
    element: Element
    fit: Fit
    tail: Tail
    sampler: Sampler
    parts: Parts  # of the cells, which the tiles match

    def changed(self) -> bool:
        """Tell whether the data have other values than when they were read."""
        return self.sampler.changed()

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


def read_outside(model: Model, values: Values, found: Callable[[], bool]) -> Outside:
    """Tile the exterior of a model, and fit the data. Collective.

    ``found`` tells whether this rank's samples so far have met data, in any component.
    """
    space, tol = model.space, model.settings.tol
    comm, dim, chart = space.comm, space.dim, model.chart
    law = _law(model)

    def data(points: np.ndarray) -> np.ndarray:
        padded = np.zeros((3, points.shape[1]))
        padded[:dim] = points
        return values(chart.physical(padded)).T

    parts = cut_at_jumps(model, data)
    surface, owners = _surface(model, parts)
    farthest = min(1 / tol, _FARTHEST)
    with together(comm):
        shares = _shared_out(surface, owners, farthest, comm.size) if comm.rank == 0 else None
    tiles, centre, radius = comm.scatter(shares)
    influence = Influence(surface, law, radius, 4 * farthest * radius, space.element.continuous)
    tiles = rows_of(
        tiles, influence.reaches(*influence.nearest(tiles.corners), tiles.longest_edge()[1])
    )

    degree = max(2 + (dim == 1 or tol < _TIGHT), space.element.degree)
    family = basix.ElementFamily.P
    element = read_element(basix.ufl.element(family, space.mesh.basix_cell(), degree))
    with together(comm):
        patches = Patches(tiles, Sampler(data), element, influence)
    resolver = Resolver(comm, patches, tol, found)
    shells = Shells(comm, patches, rows_of(tiles, tiles.outermost), centre, tol)
    shells.extend()
    resolver.resolve()
    while shells.extend():
        resolver.resolve()
    tiles, fit = choose_tiles(comm, patches, resolver, tol)

    _check_growth(comm, fit, totals(comm, patches))
    tail = shells.summed()
    leaves, errors = resolver.errors()
    corners = np.concatenate([tiles.corners, patches.shape.corners[leaves]])
    _warn_of_error(model, corners, np.append(fit.error, errors), tol * tail.error)
    if resolver.missed:
        warn(comm, _ALL_ZERO.format(resolver.missed))
    return Outside(tiles, element, fit, tail, patches.sampler, parts)


def _law(model: Model) -> RadialLaw:
    """Return the kernel between the cells and the exterior. Collective."""
    assert model.boundary is not None
    dim, orders = model.space.dim, model.polynomials[:, ORDER_ROW]
    probes = np.concatenate([np.eye(dim + 1, 4), simplex_rule(dim, 4)[0]])
    low, high = extent(model.space.comm, orders @ monomials(dim, orders.shape[1], probes))
    return RadialLaw(dim, model.gamma, (low + model.boundary.order, high + model.boundary.order))


def _surface(model: Model, parts: Parts) -> tuple[Surface, np.ndarray]:
    """Return the whole boundary, and the rank of each facet. Collective."""
    comm, dim = model.space.comm, model.space.dim
    rows, local, corners = parts.facets(model)
    own = corners, parts.names[rows[:, None], local[:, :dim]], np.full(len(rows), comm.rank)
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


def _check_growth(comm: MPI.Comm, fit: Fit, whole: Totals) -> None:
    """Refuse data that grow so fast that they count where the kernel has faded. Collective."""
    share = float(reduced(comm, fit.faint.sum())) / (whole.size or 1.0)
    height = extent(comm, np.abs(fit.values[fit.faint == 0, :-1]))[1]
    if share > _OUTGROWN and 0 < _GROWTH * height < whole.height:
        raise ValueError(TOO_FAST.format(", or nearly so"))


def _warn_of_error(model: Model, corners: np.ndarray, errors: np.ndarray, of_tail: float) -> None:
    """Name the worst of some simplices, if the estimates exceed the tolerance. Collective."""
    comm, tol = model.space.comm, model.settings.tol
    error = combined(comm, errors, model.space.dim)
    message = None
    if error + of_tail > tol and len(errors):
        worst = corners[errors.argmax()].mean(axis=0)
        place = model.chart.physical(np.pad(worst, (0, 3 - len(worst)))[:, None]).ravel()
        where = f"near {np.array2string(place[: model.space.mesh.geometry.dim], precision=4)}"
        message = (
            f"The exterior data are too rough to be integrated to tol = {tol:g}: the error is "
            f"about {error + of_tail:.1g}, most of it {'far out' if of_tail > error else where}. "
            "Next to the mesh, refine it there, and let jumps meet it between facets. Farther out, "
            "smooth the data, let oscillations and growth fade, or raise tol."
        )
    warn(comm, message, errors.max(initial=0))
