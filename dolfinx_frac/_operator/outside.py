"""The load of data g off the mesh: 2 ∫ v(x) ∫ g(y) γ(x, y) dy dx, with y in the exterior.

Tiles join the cells as passive simplices, and only pairs of a cell and a tile are integrated, by
the rules and passes of the operator. Where s(x) + s(y) >= 1, the rows of dofs on the boundary would
be infinite, and have no meaning.
"""

import warnings

import numpy as np

from dolfinx_frac._cells.model import PRODUCTS, Model
from dolfinx_frac._cells.outside import Outside
from dolfinx_frac._cells.simplices import (
    AMPLITUDE_ROW,
    ORDER_ROW,
    Simplices,
    join,
    measure_and_diameter,
    padded,
)
from dolfinx_frac._h2.partition import Separation, partition_blocks
from dolfinx_frac._h2.product import work_vectors
from dolfinx_frac._h2.tree import ACTIVE, FACET, PASSIVE
from dolfinx_frac._operator.audit import audited_far_field
from dolfinx_frac._operator.far import Points
from dolfinx_frac._operator.layout import Layout, read_demands, rules_for, with_halo
from dolfinx_frac._operator.near import NearField
from dolfinx_frac._operator.operator import Operator
from dolfinx_frac._operator.precision import choose_precision, local_stretch
from dolfinx_frac._operator.remote import settings_for, warn_if_faded
from dolfinx_frac._operator.slots import number_slots
from dolfinx_frac._operator.transport import cluster
from dolfinx_frac._pairs.stiffness import Stiffness
from dolfinx_frac._quadrature.simplex import simplex_rule
from dolfinx_frac._quadrature.variation import variation_limits
from dolfinx_frac._runtime.collective import AccuracyWarning, anywhere, extent, warn
from dolfinx_frac._runtime.workers import Workers
from dolfinx_frac._tiles.sampling import FAR_DEGREE

_MISMATCH = 30  # in tolerances: between the two loads of the constant 1
# By dimension: of cells, small tiles and large ones. The box of a leaf of large tiles would reach
# the mesh, and be near to much of it.
_LEAF_SIZES = [(16, 1, 1), (16, 4, 1), (32, 4, 1)]
_SLACK = (1, 1, 3)  # on tol; an error acts only on the data's change across a row
_LARGE = 2.0  # in sizes of the nearest facet


def outside_load(
    workers: Workers, model: Model, outside: Outside, operator: Operator, row_sums: np.ndarray
) -> np.ndarray:
    """Return the load (owned dofs, columns of the data), given the operator times 1. Collective.

    Near the boundary it nearly cancels the operator's entries. So each row takes the data near it
    from ``row_sums``, and only their difference from the tiles.
    """
    space, loads = model.space, np.zeros((model.space.owned, outside.fit.values.shape[1]))
    with warnings.catch_warnings():  # what they would guess at is measured below
        warnings.simplefilter("ignore", AccuracyWarning)
        for k, gamma in enumerate(model.gamma.terms):
            loads += _integrate(workers, model.with_gamma(gamma), outside, with_tail=k == 0)
    warn_if_faded(model, outside)
    missed = row_sums - loads[:, -1]
    incomplete = space.marked(space.cell_dofs[operator.passive].ravel()) | operator.must_vanish
    if model.boundary and anywhere(space.comm, operator.must_vanish.any()):
        # Other rows on the boundary are then close to their pole, and are fixed as well.
        cells, local = model.boundary[:2]
        incomplete |= space.marked(space.cell_dofs[cells][space.element.on_facets()[local[:, -1]]])
    rows = ~incomplete[: space.owned]
    error, size = (extent(space.comm, np.abs(values[rows]))[1] for values in (missed, row_sums))
    if error > max(_MISMATCH * model.settings.tol * size, 0.0):
        message = (
            f"The exterior data are integrated only to about {error / size:.1g}: the boundary is "
            "too intricate to be tiled. Widen its narrow gaps, or refine the mesh along them."
        )
        warn(space.comm, message)
    x = model.chart.scaled(space.function_space.tabulate_dof_coordinates()[: space.owned])
    return (loads + missed[:, None] * outside.nearby(space.comm, x))[:, :-1]


def _integrate(workers: Workers, model: Model, outside: Outside, with_tail: bool) -> np.ndarray:
    """Return the load of each column of the fit."""
    space, values = model.space, outside.fit.values
    count = len(outside.parts.cell)
    with workers.stage("exterior tiles"):
        layout = _lay_out(model, outside)
        values = layout.transport.forth(np.pad(values, ((count, 0), (0, 0), (0, 0))))
    with workers.stage("exterior data, near"):
        points = simplex_rule(space.dim, 2 * outside.element.degree)[0]
        to_element = np.linalg.lstsq(outside.element.values(points), space.element.values(points))[
            0
        ]
        moments = _near_moments(workers, layout, outside, values) @ to_element.round(13)
    with workers.stage("exterior data, far"):
        moments += _far_moments(workers, layout, outside, values, with_tail)
    moments = 2 * model.scale * layout.transport.back(moments)[:count]
    moments = outside.parts.to_cells(moments, space.element)
    return np.column_stack([space.assembled(column) for column in moments.transpose(1, 0, 2)])


def _as_simplices(model: Model, outside: Outside, like: Simplices) -> Simplices:
    """Return the tiles, with the exterior's constants."""
    assert model.boundary is not None
    tiles, dim = outside.tiles, model.space.dim
    rows = Simplices(*(np.zeros((len(tiles.names), *c.shape[1:]), c.dtype) for c in like))
    rows.corners[:, :, :dim], rows.vertices[:], rows.joints[:] = padded(tiles.corners), -1, -1
    rows.vertices[:, : dim + 1], rows.terms[:] = tiles.names, 1
    rows.measure[:], rows.diameter[:] = measure_and_diameter(rows.corners, dim)
    large = rows.diameter > _LARGE * outside.fit.spacing
    rows.kind[:] = np.where(large, FACET, PASSIVE)  # only to give them a tree of their own
    rows.polynomials[:, [ORDER_ROW, AMPLITUDE_ROW], 0] = model.boundary[2:4]
    grade = np.searchsorted(variation_limits(model.settings.quadrature_tol), outside.fit.variation)
    rows.grade[:] = np.minimum(grade, FAR_DEGREE[dim - 1] - outside.element.degree)
    return rows


def _lay_out(model: Model, outside: Outside) -> Layout:
    """Arrange cells and tiles. A slot is a basis function of the fit on a simplex of a near block.

    In far blocks the cells come first. In near ones they come second, and so fill the lanes.
    """
    comm, dim, gamma = model.space.comm, model.space.dim, model.gamma
    settings, slack = settings_for(model, outside), _SLACK[dim - 1]
    settings = settings._replace(
        quadrature_tol=min(slack * settings.quadrature_tol, 1e-2),
        compression_tol=min(slack * settings.compression_tol, 1e-2),
        spared_degrees=0,
    )
    model = model._replace(settings=settings, pairing=PRODUCTS, averaging=False)
    cells = model._replace(boundary=None).simplices(np.zeros(model.space.cell_count, bool))
    cells = outside.parts.simplices(cells)
    both = join(cells, _as_simplices(model, outside, cells))
    clustered = cluster(comm, both, dim, _LEAF_SIZES[dim - 1])
    own, tree = clustered.simplices, clustered.tree
    own.kind[:], tile = np.minimum(own.kind, PASSIVE), tree.kind != ACTIVE
    stretch = extent(comm, cells.diameter**dim / cells.measure)[1], local_stretch(model.space)
    precision = choose_precision(model, own, tree, clustered.leaves, *stretch)
    # An element's rules serve the square of its basis, and here either side has only one factor.
    degree = max(model.space.element.degree, outside.element.degree - 1)
    demands = read_demands(model, degree, own, *stretch, False)
    rules = rules_for(model, demands)

    # In the far field tiles take a higher degree than cells, and so may come closer.
    ratio = rules.criteria.ratio[0, dim]
    cell_ratio = ratio[rules.criteria.far_degree]
    size = tree.size * np.where(tile, min(ratio[FAR_DEGREE[dim - 1]] / cell_ratio, 1.0), 1.0)
    rule = Separation(settings.admissibility, cell_ratio, gamma.reach, gamma.edge, False)
    as_facets = tree._replace(size=size, kind=np.where(tile, FACET, ACTIVE))
    partition = partition_blocks(comm, as_facets, rule)  # so no block is between cells
    clusters = partition.clusters._replace(kind=np.minimum(partition.clusters.kind, PASSIVE))
    near = partition.near[np.argsort(partition.near[:, 1], kind="stable"), ::-1]
    partition = partition._replace(clusters=clusters, near=near)

    layout, size = with_halo(model, clustered, partition, demands, precision), outside.element.size
    dofs = np.arange(len(layout.simplices.kind) * size).reshape(-1, size)
    return layout._replace(slots=number_slots(dofs, np.unique(near), layout.first, clusters.length))


def _near_moments(
    workers: Workers, layout: Layout, outside: Outside, values: np.ndarray
) -> np.ndarray:
    """Return the near blocks' integrals against the fit's basis, shaped like ``values``."""
    near, moments = NearField(workers, layout, Stiffness(outside.element.basis)), 0 * values
    blocks, _, touching = near.separated()
    rows, functions = np.divmod(layout.slots.dofs, outside.element.size)
    x, y = (work_vectors(len(rows), values.shape[1]) for _ in range(2))
    x[: len(rows), : values.shape[1]] = values[rows, :, functions]
    blocks.add_product(x, y)
    moments[rows, :, functions] = y[: len(rows), : values.shape[1]]

    def applied(pairs: np.ndarray, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return pairs[:, 1], values[pairs[:, 0]] @ cross

    for cells, sums in near.touching(touching, applied)[0]:
        np.add.at(moments, cells, sums)
    return moments


def _far_moments(
    workers: Workers, layout: Layout, outside: Outside, values: np.ndarray, with_tail: bool
) -> np.ndarray:
    """Return the integrals of the far blocks and the tail, against the space's basis."""
    assert layout.model.boundary is not None
    simplices, space, boundary = layout.simplices, layout.model.space, layout.model.boundary
    degree = FAR_DEGREE[space.dim - 1] - layout.rules.criteria.separated_excess
    grade = np.where(simplices.kind == PASSIVE, degree, simplices.grade)
    far = audited_far_field(workers, layout._replace(simplices=simplices._replace(grade=grade)))
    moments = np.zeros((*values.shape[:2], space.element.size))

    def density(points: Points) -> np.ndarray:
        return values[points.rows].transpose(1, 0, 2) @ outside.element.values(points.barycentric).T

    def add(points: Points, potential: np.ndarray) -> None:
        tail = outside.tail.at(points.order + boundary.order, points.x[:, :, : space.dim])
        tail *= with_tail * 2.0**boundary.amplitude
        moments[points.rows] = ((potential + tail) * points.weight @ points.basis).transpose(
            1, 0, 2
        )

    charges = far.gathered(False, values.shape[1], density)
    far.evaluate(far.sweep_once(charges, far.between_cells), add)
    return moments
