"""Radial kernels: dense matrices, and an affine function's energy on the unit box with no mesh.

A kernel is r^-singularity times *branches*: a list of (end, smooth function of r), of which each
holds from the end of the one before to its own.
"""

import numpy as np

from .affine import GRADIENT, _box_rule, _directions
from .coefficients import pad
from .horizon import dense_horizon_matrix
from .rules import gauss


def dense_radial_matrix(x, cells, singularity, kappa, *, branches, **options):
    """As dense_horizon_matrix."""
    s, matrix, start = (singularity - x.shape[1]) / 2, 0.0, 0.0
    for end, branch in branches:
        options["profile"] = lambda r, _, branch=branch: branch(r) + 0 * r
        matrix += dense_horizon_matrix(x, cells, s, kappa, end, **options)
        if start:
            matrix -= dense_horizon_matrix(x, cells, s, kappa, start, **options)
        start = end
    return matrix


def _radial_rule(singularity, branches, low, high):
    """Distances between two, and their weights times the kernel."""
    (t, w), cuts = gauss(12), np.append(2.0 ** np.arange(-120, -12), 2.0 ** np.arange(-12, 80, 0.1))
    r, weights, start = [np.zeros(0)], [np.zeros(0)], 0.0
    for end, branch in branches:
        ends = np.unique(np.clip(cuts, max(start, low), min(end, high)))
        points = (ends[:-1, None] + np.diff(ends)[:, None] * t).ravel()
        r.append(points)
        weights.append(np.outer(np.diff(ends), w).ravel() * branch(points) * points**-singularity)
        start = end
    return np.concatenate(r), np.concatenate(weights)


def box_energy(d, singularity, branches, *, exterior=False, plain=False):
    """A(u, u) on (0, 1)^d, for u = (1, 0.5, -0.3)[:d] . x. Any kink must be within 1.

    With `plain` it is the integral of u(x) u(y) gamma.
    """
    unit, unit_weights = _box_rule(d, 2)
    unit, total = pad(unit), 0.0
    whole = unit_weights @ (unit @ GRADIENT) ** 2
    for direction, w in _directions(d, 12):
        length = np.linalg.norm(direction)
        r, weights = _radial_rule(singularity + 1 - d, branches, 0.0, length)
        z = r[:, None, None] * direction / length
        # x runs over the box of points with both x and x + z inside.
        u, step = (np.maximum(-z, 0) + (1 - np.abs(z)) * unit) @ GRADIENT, z @ GRADIENT
        volume = (1 - np.abs(z[:, 0])).prod(axis=1)
        value = volume * ((u * (u + step) if plain else step**2 + 0 * u) @ unit_weights)
        if exterior:
            lost = 2 * whole - volume * ((u**2 + (u + step) ** 2) @ unit_weights)
            small = r < 1e-5  # where that difference is lost in rounding, it is linear
            value += np.where(small, r * (lost / r)[np.argmin(small)], lost)
            beyond = _radial_rule(singularity + 1 - d, branches, length, np.inf)[1]
            total += 2 * w / length**d * 2 * whole * beyond.sum()
        total += 2 * w / length**d * (weights @ value)
    return total
