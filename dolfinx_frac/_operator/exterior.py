"""The exterior in the far field: the flux (y - x)·n γ through distant boundary facets.

With x and y measured from the mesh's centre, it combines the potentials of four charges: y·n, and
the three components of n. `_pairs.flux` does the same for facets that are near.

For a power, the facets take part in the mesh's own assembly. Any other γ has a kernel of its own on
them, `_kernels.flux`, and they get an assembly of their own.
"""

import numpy as np

from dolfinx_frac._cells.model import FLUX, Model
from dolfinx_frac._cells.simplices import ORDER_ROW
from dolfinx_frac._kernels.flux import LEAST_ORDER
from dolfinx_frac._operator.far import FarField, Points
from dolfinx_frac._operator.layout import Layout


def flux_models(model: Model) -> list[Model]:
    """Return the models whose M are the exterior's share, if that needs any of its own."""
    if model.flux is None or model.boundary is None:
        return []
    # A one-sided γ has twice the order and the amplitude at x, and the facets have none.
    polynomials = model.polynomials * (1 + model.one_sided)
    orders = polynomials[:, ORDER_ROW, 0]
    orders[:] = np.maximum(orders, LEAST_ORDER)
    boundary = model.boundary._replace(order=max(model.boundary.order, LEAST_ORDER))
    kernels, grade = model.flux
    model = model._replace(polynomials=polynomials, boundary=boundary, grade=grade, softness=1.0)
    return [model.with_gamma(k)._replace(pairing=FLUX, one_sided=False, flux=None) for k in kernels]


def _from_centre(layout: Layout, points: Points) -> np.ndarray:
    return (points.x[:, :, :3] - layout.model.box.mean(axis=0)).transpose(2, 0, 1)


def boundary_charges(layout: Layout, far: FarField) -> np.ndarray:
    """Return the leaf coefficients of the four charges. Collective."""

    def density(points: Points) -> np.ndarray:
        normal = layout.simplices.normal[points.rows].T[:, :, None]
        height = (_from_centre(layout, points) * normal).sum(axis=0)
        return np.stack([height, *np.broadcast_to(normal, (3, *height.shape))])

    return far.gathered(True, 4, density)


def outward_flux(layout: Layout, points: Points, potentials: np.ndarray) -> np.ndarray:
    """Return the potential of (y - x)·n at these points, from those of the four charges."""
    return potentials[0] - (_from_centre(layout, points) * potentials[1:]).sum(axis=0)
