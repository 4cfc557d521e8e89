"""The kernel between a cell and a boundary facet that stands for a radial γ on all the exterior.

By the divergence theorem, γ off the mesh integrates to the flux of (y - x) Φ through the boundary,
where Φ(r) = r^-d ∫ γ(ρ) ρ^(d-1) dρ from r on. `_pairs/flux.py` takes Φ = r^-(d + σ) / σ, which is
right for a power, and the profile G that is built here makes up the rest. An integrable γ has
Φ ~ r^-d, so its σ is raised to just above 0.
"""

import math

import numpy as np

from dolfinx_frac._kernels.kernel import Domain, Gamma, Radial
from dolfinx_frac._kernels.kinks import Term
from dolfinx_frac._kernels.power import Power
from dolfinx_frac._kernels.profile import tabulated, warn_of_roughness
from dolfinx_frac._kernels.spectrum import Spectrum
from dolfinx_frac._runtime.collective import extent, together
from dolfinx_frac._simd.lanes import Array

LEAST_ORDER = 1e-8
_STEP = math.log(2) / 32  # of the quadrature in ln ρ
_GAUSS = np.polynomial.legendre.leggauss(3)
_BLOCK, _BLOCKS = 4.0, 40  # the tail is summed over so many factors of this in ρ


def flux_kernel(gamma: Gamma, domain: Domain) -> Gamma:
    """Return the kernel for a radial one, with no `Gamma.inner`. Collective.

    It is meant for the domain's orders, each raised to LEAST_ORDER.
    """
    sizes = extent(domain.comm, domain.diameter)
    end = min(gamma.reach, domain.widest)
    orders = np.maximum(domain.orders, LEAST_ORDER)
    with together(domain.comm):
        term = Term(_flux_profile(gamma, end, min(domain.orders[1], 0.0)), end, gamma.extends)
        raised = domain._replace(orders=(float(orders[0]), float(orders[1])))
        spectrum = Spectrum.of(term.profile, end, sizes[0], raised)
        base = Gamma(Power(domain.dim), gamma.horizon, np.zeros(len(domain.diameter)), gamma.scale)
        base = base._replace(fade=gamma.fade, cancellation=gamma.cancellation)
        result, error = tabulated(base, term, spectrum, sizes, raised)
    warn_of_roughness(error, domain)
    return result


def _flux_profile(gamma: Gamma, end: float, negative: float) -> Radial:
    """Return G, given the distance up to which it counts, and γ's order if that is negative."""
    tails: dict[bytes, Array] = {}

    def profile(r: Array, s: Array) -> Array:
        true = np.full(len(s), negative) if negative else s
        if true.tobytes() not in tails:
            tails[true.tobytes()] = _tail(gamma, end, true)
        logs = np.log(r / end)
        grid = np.arange(math.floor(min(logs.min(), 0) / _STEP), max(logs.max(), 0) / _STEP + 1)
        cuts, at = np.unique(np.append(logs, grid * _STEP), return_inverse=True)
        parts, middle = _integrals(gamma, cuts + math.log(end), true), np.searchsorted(cuts, 0.0)
        within, beyond = np.cumsum(parts[:middle][::-1], axis=0), np.cumsum(parts[middle:], axis=0)
        sums = np.vstack([within[::-1], np.zeros(len(s)), -beyond]) + tails[true.tobytes()]
        return 2 * s * r[:, None] ** (2 * s) * sums[at[: len(r)]]

    return profile


def _integrals(gamma: Gamma, cuts: Array, s: Array) -> Array:
    """Integrate γ ρ^d between successive values of ln ρ."""
    assert gamma.profile is not None
    half = np.diff(cuts)[:, None] / 2
    rho = np.exp(cuts[:-1, None] + half * (_GAUSS[0] + 1)).ravel()
    values = (gamma.profile(rho, s) * rho[:, None] ** (-2 * s)).reshape(len(half), -1, len(s))
    return half * (_GAUSS[1] @ values)


def _tail(gamma: Gamma, start: float, s: Array) -> Array:
    """Integrate γ ρ^(d-1) from a distance to its reach; what is left at last is a power of ρ."""
    total, part, before = np.zeros((3, len(s)))
    for _ in range(_BLOCKS):
        end = min(_BLOCK * start, gamma.reach)
        if end <= start:
            return total
        cuts = np.linspace(math.log(start), math.log(end), round(math.log(_BLOCK) / _STEP))
        before, part, start = part, _integrals(gamma, cuts, s).sum(axis=0), end
        total = total + part
        if start > 1e4 and np.all(np.abs(part) <= 1e-14 * np.abs(total)):
            return total
    ratio = part / np.where(before == 0, 1.0, before)
    if gamma.reach == math.inf and ratio.max() > 1 - 1e-7:
        raise ValueError(
            "The kernel decays too slowly for an Exterior: its integral over all of space "
            "diverges. It must fall faster than r^-d, or have a horizon."
        )
    left = math.log(gamma.reach / start, _BLOCK)
    return total + part * np.where(
        ratio == 1, left, ratio * (1 - ratio**left) / (1 - ratio + 1e-300)
    )
