"""How much less energy than usual some wave has, for a kernel that peaks at a distance.

Along a line, the wave e^(ikx) has the energy ∫ γ(r) (1 - cos kr) dr. If γ peaks at r₀, that nearly
vanishes at k = 2π / r₀, and so an error in γ counts for far more there. Partners in all
directions of a plane or of space fill that dip.
"""

import numpy as np

from dolfinx_frac._kernels.kernel import Domain, Gamma

_SAMPLES, _PADDING, _WAVES = 4096, 8, 48
_MOST = 1e3


def softness(gamma: Gamma, domain: Domain, volume: float) -> float:
    """Return the largest ratio of a wave's usual energy to its own, on a mesh of this volume."""
    if gamma.profile is None or gamma.declines or domain.signed:
        return 1.0
    end = min(gamma.reach, domain.widest)
    r = (np.arange(_SAMPLES) + 0.5) * end / _SAMPLES
    order = np.array([sum(domain.orders) / 2])
    density = np.zeros(_SAMPLES)
    for term in gamma.terms:
        assert term.profile is not None
        inside = r < term.reach
        density[inside] += term.scale * term.profile(r[inside], order)[:, 0]
    density = np.abs(density) * r ** (-1 - 2 * order)
    if not density.any():
        return 1.0
    distance = density @ r**3 / (density @ r**2)
    if domain.dim > 1 and volume > domain.widest * distance ** (domain.dim - 1):
        return 1.0  # the mesh is wider than that

    size = _PADDING * _SAMPLES
    k = 2 * np.pi / (_PADDING * end) * np.arange(1, size // 8)
    cosines = (np.fft.rfft(density, size)[1 : size // 8] * np.exp(-1j * k * r[0])).real
    coarse = np.geomspace(k[0], k[-1], _WAVES)
    usual = 1 / (1 + 2 / np.outer(coarse, r) ** 2) @ density
    usual = np.exp(np.interp(np.log(k), np.log(coarse), np.log(usual)))
    ratio = usual / np.maximum(density.sum() - cosines, usual / _MOST)
    return 2.0 ** max(round(np.log2(ratio.max())), 0)
