"""M: the mass matrix 2 ∫ u v ρ, where ρ(x) integrates γ over all that does not touch x's cell.

On a smooth function K and M nearly cancel. So ρ comes from the very points and blocks that K has,
and the sum of the two is again a sum of squares, with a slightly different kernel.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._cells.model import Model
from dolfinx_frac._h2.bases import Passes
from dolfinx_frac._h2.two_way import TwoWay
from dolfinx_frac._operator.exterior import boundary_charges, outward_flux
from dolfinx_frac._operator.far import FarField, Points
from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._operator.near import FROM_CELLS, FROM_EXTERIOR
from dolfinx_frac._operator.smooth import SmoothPart
from dolfinx_frac._operator.sparse import Entries, cell_entries, row_sums, symmetric_matrix
from dolfinx_frac._pairs.stiffness import moment_functions
from dolfinx_frac._runtime.exchange import Exchange
from dolfinx_frac._runtime.workers import Workers


def far_moments(
    layout: Layout, far: FarField, passes: Passes, couplings: TwoWay, rows: FarField | None = None
) -> np.ndarray:
    """Return the moments of the far field's ρ: K's own passes on the constant 1. Collective.

    ``rows`` is the field with the weights of the rows, if the columns have others.
    """
    element, boundary = layout.model.space.element, layout.model.boundary
    first, second = moment_functions(element.size)
    moments = np.zeros((2, len(layout.simplices.kind), len(first)))
    potentials = far.sweep_constant(passes, couplings)
    if boundary is not None:
        outside = far.sweep_from_facets(boundary_charges(layout, far))
        potentials = np.concatenate([potentials, outside])

    def add(points: Points, values: np.ndarray) -> None:
        products = points.basis[:, first] * points.basis[:, second]
        moments[FROM_CELLS, points.rows] = values[0] * points.weight @ products
        if boundary is not None:
            density = outward_flux(layout, points, values[1:]) / (points.order + boundary.order)
            moments[FROM_EXTERIOR, points.rows] = density * points.weight @ products

    (rows or far).evaluate(potentials, add)
    return moments


def mass_entries(
    workers: Workers, layout: Layout, dofs: Exchange, moments: np.ndarray
) -> tuple[list[Entries], np.ndarray]:
    """Return the entries above the diagonal of ∫ φ_a φ_b ρ, and the exterior's share of its row
    sums. The cells' moments are overwritten. Collective."""
    sums = np.zeros(layout.model.space.owned)
    if layout.model.boundary is not None:
        sums = row_sums(layout, dofs, moments[FROM_EXTERIOR])
        moments[FROM_CELLS] += moments[FROM_EXTERIOR]
    return cell_entries(workers, layout, moments[FROM_CELLS]), sums


def assemble_mass(
    model: Model, smooth: SmoothPart, entries: list[Entries], sums: np.ndarray
) -> PETSc.Mat:
    """Return M, given its `mass_entries`. Its row sums cancel K's exactly. Collective."""
    scale = 2 * model.scale
    smooth.add_product(np.ones(model.space.owned), sums, -1 / scale, threads=1)
    return symmetric_matrix(model.space, entries, sums, scale)
