"""The derivative of A(u, p) with respect to each cell's polynomials for s and the amplitude.

With g(x) = ∫ (u(x) - u(y)) (p(x) - p(y)) γ dy, a change δ of the amplitude's logarithm changes
A(u, p) by 2 ∫ δ g, and a change of s does the same with -γ ln r in place of γ. The near field
sums g pair by pair. In the far field it combines the potentials of 1, u, p and u p.
"""

import numpy as np

from dolfinx_frac._cells.elements import AMPLITUDE_ROW, ORDER_ROW
from dolfinx_frac._cells.model import Model
from dolfinx_frac._operator.far import FarField, Points
from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._operator.near import NearField
from dolfinx_frac._quadrature.simplex import monomials
from dolfinx_frac._runtime.workers import Workers


def polynomial_gradient(workers: Workers, model: Model, terms: int) -> np.ndarray:
    """Return the derivatives (owned cells, 2, terms) for s and for ln amplitude. Collective."""
    with workers.stage("gradient"):
        layout = Layout(model, terms)
        moments = np.zeros((2, len(layout.elements.kind), 2 * terms))
        near = NearField(workers, layout)
        near.separated(moments)
        near.touching(moments, lambda *_: None)
        total = moments.sum(axis=0).reshape(-1, terms, 2).transpose(0, 2, 1).copy()
        _add_far_field(FarField(workers, layout), layout, total)
        return 2 * model.scale * layout.to_model_order(total)[: model.space.cell_count]


def _add_far_field(far: FarField, layout: Layout, moments: np.ndarray) -> None:
    outside = layout.model.exterior_order

    def operands(points: Points) -> np.ndarray:
        return layout.elements.values[points.rows].transpose(1, 0, 2) @ points.barycentric.T

    def densities(points: Points) -> np.ndarray:
        u, p = operands(points)
        return np.stack([np.ones_like(u), u, p, u * p])

    sources = [(far.gathered(False, 4, densities), far.between_cells)]
    if outside is not None:
        sources.append((far.boundary_charges(), far.to_exterior))
    potentials = [
        far.sweep(charges, far.bases.couplings(pairs, derived))
        for charges, pairs in sources
        for derived in (False, True)
    ]

    def add(points: Points, values: np.ndarray) -> None:
        (u, p), values = operands(points), values.reshape(-1, 4, *points.weight.shape)
        plain, slope = (u * p * v[0] - p * v[1] - u * v[2] + v[3] for v in values[:2])
        if outside is not None:
            sigma = points.x[:, :, 3] + outside
            density, change = (far.outward_flux(points, v) / sigma for v in values[2:])
            plain, slope = plain + u * p * density, slope + u * p * (change - density / sigma)
        table = monomials(layout.task.gamma.dim, moments.shape[2], points.barycentric).T
        moments[points.rows, AMPLITUDE_ROW] += plain * points.weight @ table
        moments[points.rows, ORDER_ROW] += slope * points.weight @ table

    far.evaluate(np.concatenate(potentials), add)
