"""What reading a model does otherwise for a one-sided kernel."""

import math

import numpy as np

from dolfinx_frac._cells.coefficients import number
from dolfinx_frac._cells.exterior import Boundary, read_boundary
from dolfinx_frac._cells.fitting import ROUNDS, coefficient_samples, stencil
from dolfinx_frac._cells.geometry import Geometry
from dolfinx_frac._cells.kernel import (
    Exterior,
    FractionalKernel,
    Normalisation,
    check_term,
    is_plain,
)
from dolfinx_frac._cells.simplices import ORDER_ROW
from dolfinx_frac._cells.space import Space
from dolfinx_frac._runtime.collective import extent, together

_SAMPLED_CELLS = 2000  # on each rank, for a look at the highest order
_SLACK = 4.0  # how much of the error of a coefficient's fit or rule a constant v does not see
_BEYOND_P1 = 0.125  # other elements can put their energy where such an error is largest


def is_one_sided(kernel: FractionalKernel) -> bool:
    """Tell whether γ(x, y) and γ(y, x) can differ."""
    if kernel.symmetric:
        return False
    uniform = kernel.kappa is Normalisation or number(kernel.kappa, "kappa") is not None
    return not uniform or number(kernel.s, "s") is None


def skew_share(space: Space, geometry: Geometry, kernel: FractionalKernel) -> float:
    """Return the share of tol that an error may have if the two directions don't have it alike.

    Such an error acts on v itself, and not on its differences. A smooth v has less energy than a
    rough one of its size, and the root of that ratio is about h^s. Collective.
    """
    comm, n, length = space.comm, space.cell_count, geometry.chart.length
    sample = coefficient_samples(space, kernel, stencil(space.dim, min(ROUNDS)).points)
    with together(comm):
        cells = np.arange(0, n, n // _SAMPLED_CELLS + 1)
        orders = sample(cells)[0] if n else np.zeros(0)
    horizon, tempering = check_term(kernel, None)
    extension = np.linalg.norm(np.ptp(geometry.box, axis=0))
    reach = min(extension, horizon / length, 3 / max(tempering * length, 1e-300))
    size = comm.allreduce(geometry.measure @ geometry.diameter) / comm.allreduce(
        geometry.measure.sum()
    )
    ratio = min(size / reach, 1.0) ** extent(comm, orders)[1] * max(reach, size) / extension
    linear = space.element.continuous and space.element.degree == 1
    return min(2.0 ** round(math.log2(_SLACK * ratio)), 1.0) * (1.0 if linear else _BEYOND_P1)


def one_sided_boundary(
    space: Space,
    mask: np.ndarray,
    polynomials: np.ndarray,
    kernel: FractionalKernel,
    length: float,
    tol: float,
) -> Boundary:
    """Do as `read_boundary`, with σ = 2 s(x): the facets have no order. Collective."""
    if extent(space.comm, polynomials[:, ORDER_ROW, 0])[0] < 1e-9 and is_plain(kernel):
        raise ValueError(
            "The order s is 0 on a part of the mesh, where the integral of a one-sided kernel over "
            "the exterior then diverges. Use a positive s, or no Exterior."
        )
    return read_boundary(space, mask, 2 * polynomials, kernel, Exterior(0.0, 1.0), length, tol)
