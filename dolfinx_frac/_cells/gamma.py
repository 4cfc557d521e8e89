"""Reads γ for a mesh whose coefficients have been fitted."""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_frac._cells.fitting import Fit
from dolfinx_frac._cells.geometry import Geometry
from dolfinx_frac._cells.kernel import (
    Exterior,
    FractionalKernel,
    check_term,
    exterior_value,
    is_plain,
)
from dolfinx_frac._cells.simplices import ORDER_ROW
from dolfinx_frac._cells.space import Space
from dolfinx_frac._kernels.families import read_gamma
from dolfinx_frac._kernels.flux import flux_kernel
from dolfinx_frac._kernels.kernel import Domain, Gamma
from dolfinx_frac._kernels.softness import softness
from dolfinx_frac._quadrature.settings import LEAST_SINGLE_TOL, Settings
from dolfinx_frac._quadrature.simplex import monomials, simplex_rule
from dolfinx_frac._runtime.collective import agreed, extent, together, warn

_FREE_CANCELLATION = 1.1  # the rules have this much room to spare
_TIGHTEST = 3e-7  # the least tolerance that is met at all


class Kernels(NamedTuple):
    """γ on the mesh, and what stands for it on the boundary."""

    gamma: Gamma
    fluxes: tuple[Gamma, ...]  # one for each term of γ; none if it is a power, or has no exterior
    softness: float  # see `softness`


def read_kernels(
    space: Space,
    geometry: Geometry,
    kernel: FractionalKernel,
    exterior: Exterior | None,
    fit: Fit,
    tol: float,
    signed: bool,
    continuous: bool,
) -> Kernels:
    """Read a kernel. Collective.

    Args:
        signed: Whether it multiplies a product of functions, and so may change sign.
        continuous: Whether all functions of the space are.
    """
    comm, chart = space.comm, geometry.chart
    horizon, tempering = check_term(kernel, exterior)
    horizon, tempering = agreed(comm, "horizon", horizon), agreed(comm, "tempering", tempering)
    inside = orders = (0.0, 1.0) if is_plain(kernel) else _range_of_orders(space, fit)
    outside = exterior_value(exterior or Exterior(), "s")
    if outside is not None:
        orders = min(inside[0], outside), max(inside[1], outside)
    thickness = geometry.measure / geometry.diameter ** (space.dim - 1)
    domain = Domain(
        comm,
        space.dim,
        geometry.corners,
        geometry.diameter,
        fit.nearness[:, 0],
        geometry.box,
        chart.length,
        chart.physical,
        tol,
        orders,
        exterior=exterior is not None,
        signed=signed,
        thinnest=extent(comm, thickness)[0],
        duffy_power=0 if signed else 2 if continuous and exterior is None else 1,
    )
    gamma = read_gamma({**vars(kernel), "tempering": tempering}, horizon, domain)
    volume = comm.allreduce(geometry.measure.sum()) / math.factorial(space.dim)
    with together(comm):
        soft = softness(gamma, domain, volume)
    power = gamma.kernel.is_power() and gamma.reach == math.inf and not gamma.inner
    if exterior is None or (power and orders[1] > 0):
        return Kernels(gamma, (), soft)
    if outside is not None:
        domain = domain._replace(touching=((inside[0] + outside) / 2, (inside[1] + outside) / 2))
    return Kernels(gamma, tuple(flux_kernel(term, domain) for term in gamma.terms), soft)


def _range_of_orders(space: Space, fit: Fit) -> tuple[float, float]:
    """Return bounds on the fitted s. Collective."""
    orders = fit.polynomials[:, ORDER_ROW]
    probes = np.concatenate([np.eye(space.dim + 1, 4), simplex_rule(space.dim, 6)[0]])
    values = orders @ monomials(space.dim, orders.shape[1], probes)
    margin = np.ptp(values, axis=1) * (fit.degree > 1) / 10  # for what lies between the probes
    bounds = values.min(axis=1) - margin, values.max(axis=1) + margin
    low, high = extent(space.comm, np.concatenate(bounds))
    return (low, low) if high - low < 1e-12 else (max(low, 0.0), min(high, 1.0))


def tightened(space: Space, settings: Settings, gamma: Gamma) -> Settings:
    """Return the settings at which the sum of terms that cancel meets these. Collective."""
    factor = gamma.cancellation / _FREE_CANCELLATION
    if factor <= 1:
        return settings
    factor = 2 ** (math.ceil(4 * math.log2(factor)) / 4)  # so that rules are found again
    quadrature, compression = settings.quadrature_tol / factor, settings.compression_tol / factor
    message = (
        f"The kernel is a sum of parts that are {gamma.cancellation:.3g} times its size, because "
        f"it oscillates or has steep kinks, so tol = {settings.tol:g} may be missed. Use "
        f"{_TIGHTEST * factor:.1g} or more."
    )
    warn(space.comm, message if min(quadrature, compression) < _TIGHTEST else None)
    return settings._replace(
        quadrature_tol=max(quadrature, _TIGHTEST),
        compression_tol=max(compression, _TIGHTEST),
        single_precision=settings.single_precision and compression >= LEAST_SINGLE_TOL,
    )
