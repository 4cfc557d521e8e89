"""The derivative of A(u, p) with respect to each cell's polynomials for s and the amplitude.

With g(x) = ∫ (u(x) - u(y)) (p(x) - p(y)) γ dy, a change δ of the amplitude's logarithm changes
A(u, p) by 2 ∫ δ g, and a change of s does the same with -γ ln r in place of γ. The near field
sums g pair by pair. In the far field it combines the potentials of 1, u, p and u p.
"""

import numpy as np

from dolfinx_frac._cells.model import Model
from dolfinx_frac._cells.simplices import AMPLITUDE_ROW, ORDER_ROW
from dolfinx_frac._h2.skeleton import Compression
from dolfinx_frac._operator.audit import audited_far_field
from dolfinx_frac._operator.exterior import boundary_charges, outward_flux
from dolfinx_frac._operator.far import FarField, Points, View
from dolfinx_frac._operator.layout import Layout, lay_out
from dolfinx_frac._operator.near import NearField
from dolfinx_frac._pairs.sensitivity import Sensitivity
from dolfinx_frac._quadrature.simplex import monomial_steps, monomials
from dolfinx_frac._quadrature.variation import TOP_GRADE
from dolfinx_frac._runtime.workers import Workers

_ORDER_MARGIN = 0.25  # the kernel's slope in s needs proxies that span more orders


def polynomial_gradient(
    workers: Workers, model: Model, operands: np.ndarray, degree: int, excess: int
) -> np.ndarray:
    """Return the derivatives (owned cells, 2, terms) for s and for ln amplitude. Collective.

    Args:
        operands: (2, local dofs) u and p.
        degree: That of the monomials to differentiate by.
        excess: How much the direction of change adds to the degree of the integrand.
    """
    space, n = model.space, model.space.cell_count
    model = model._replace(
        settings=model.settings._replace(single_precision=False),
        grade=np.minimum(model.grade + excess, TOP_GRADE).astype(np.int8),
    )
    with workers.stage("gradient"):
        layout = lay_out(model, np.zeros(n, bool), gradient=True)
        facets = len(model.boundary.cells) if model.boundary else 0
        values = np.zeros((n + facets, 2, space.element.size))
        values[:n] = np.where(model.must_vanish, 0.0, operands)[:, space.cell_dofs].transpose(
            1, 0, 2
        )
        values, steps = layout.transport.forth(values), monomial_steps(space.dim, degree)
        near = NearField(
            workers, layout, Sensitivity(space.element.basis, values, space.dim, steps)
        )
        separated = near.separated()
        moments = separated.moments + near.touching(separated.touching, lambda *_: None)[1]
        total = moments.sum(axis=0).reshape(-1, 2, len(steps))
        near.warn_of_unresolved()
        far = audited_far_field(workers, layout, View(model.gamma.kernel, refine=_widened))
        total += _far_moments(far, layout, values, len(steps))
        return 2 * model.scale * layout.transport.back(total)[:n]


def _widened(goal: Compression) -> Compression:
    return goal._replace(
        lowest_order=goal.lowest_order - _ORDER_MARGIN,
        highest_order=goal.highest_order + _ORDER_MARGIN,
    )


def _far_moments(far: FarField, layout: Layout, dofs: np.ndarray, terms: int) -> np.ndarray:
    boundary, moments = layout.model.boundary, np.zeros((len(dofs), 2, terms))

    def operands(points: Points) -> np.ndarray:
        return dofs[points.rows].transpose(1, 0, 2) @ points.basis.T

    def densities(points: Points) -> np.ndarray:
        u, p = operands(points)
        return np.stack([np.ones_like(u), u, p, u * p])

    sources = [(far.gathered(False, 4, densities), far.between_cells)]
    if boundary is not None:
        sources.append((boundary_charges(layout, far), far.to_exterior))
    potentials = [
        far.sweep(charges, far.bases.couplings(pairs, derived)[0])
        for charges, pairs in sources
        for derived in (False, True)
    ]

    def add(points: Points, values: np.ndarray) -> None:
        (u, p), values = operands(points), values.reshape(-1, 4, *points.weight.shape)
        plain, slope = (u * p * v[0] - p * v[1] - u * v[2] + v[3] for v in values[:2])
        if boundary is not None:
            sigma = points.order + boundary.order
            density, change = (outward_flux(layout, points, v) / sigma for v in values[2:])
            plain, slope = plain + u * p * density, slope + u * p * (change - density / sigma)
        table = monomials(layout.model.space.dim, terms, points.barycentric).T
        moments[points.rows, AMPLITUDE_ROW] = plain * points.weight @ table
        moments[points.rows, ORDER_ROW] = slope * points.weight @ table

    far.evaluate(np.concatenate(potentials), add)
    return moments
