"""M: the mass matrix 2 ∫ u v ρ, where ρ(x) integrates γ over all that does not touch x's cell.

On a smooth function K and M nearly cancel. So ρ comes from the very points and blocks that K has,
and the sum of the two is again a sum of squares, with a slightly different kernel.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._h2.bases import Passes
from dolfinx_frac._h2.strips import Strips
from dolfinx_frac._operator.exterior import boundary_charges, outward_flux
from dolfinx_frac._operator.far import FarField, Points
from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._operator.near import FROM_CELLS, FROM_EXTERIOR
from dolfinx_frac._operator.smooth import SmoothPart
from dolfinx_frac._operator.sparse import cell_entries, row_sums, symmetric_matrix
from dolfinx_frac._pairs.stiffness import moment_functions
from dolfinx_frac._runtime.workers import Workers


def far_moments(layout: Layout, far: FarField, passes: Passes, couplings: Strips) -> np.ndarray:
    """Return the moments of the far field's ρ: K's own passes on the constant 1. Collective."""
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

    far.evaluate(potentials, add)
    return moments


def assemble_mass(
    workers: Workers, layout: Layout, smooth: SmoothPart, moments: np.ndarray
) -> PETSc.Mat:
    """Return M, given the moments ∫ φ_a φ_b ρ. Its row sums cancel K's exactly. Collective."""
    space, scale = layout.model.space, 2 * layout.model.scale
    sums = row_sums(layout, smooth.dofs, moments[FROM_EXTERIOR])
    smooth.add_product(np.ones(space.owned), sums, -1 / scale, threads=1)
    return symmetric_matrix(space, cell_entries(workers, layout, moments.sum(axis=0)), sums, scale)
