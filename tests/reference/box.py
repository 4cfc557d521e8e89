"""A form's matrix between the monomials on a cube, by quadrature in z = y - x with no mesh."""

from itertools import product

import numpy as np

from .affine import _box_rule, _directions
from .coefficients import pad
from .profile import log_rule

# By dimension: Gauss points along each axis in x if coefficients vary, along each axis of
# directions, and in each panel of log r. They give about 1e-8, 1e-7 and 1e-4.
_POINTS = {1: (32, 1, 10), 2: (13, 10, 8), 3: (5, 4, 4)}


def exponents(d, degree):
    """Those of the monomials up to a degree, starting with the constant."""
    return np.array([e for e in product(range(degree + 1), repeat=d) if sum(e) <= degree])


def monomials(powers, x):
    """Their values (monomial, ...) at x (3, ...), as polynomials in x - 1/2."""
    values = np.ones((len(powers), *x.shape[1:]))
    for row, exponent in zip(values, powers, strict=True):
        for axis in np.repeat(np.arange(len(exponent)), exponent):
            row *= x[axis] - 0.5
    return values


def _differences(powers, x, z):
    """u(x + z) - u(x) for each monomial, with no cancellation."""
    differences = np.zeros((len(powers), *x.shape[1:]))
    for row, exponent in zip(differences, powers, strict=True):
        value = 1.0
        for axis in np.repeat(np.arange(len(exponent)), exponent):
            row[:] = row * (x[axis] - 0.5 + z[axis]) + value * z[axis]
            value = value * (x[axis] - 0.5)
    return differences


def _radial_rule(profile, low, high, n):
    """Distances, and weights for f(r) dr / r. Panels widen where only a power of r is left."""
    octaves = np.cumsum([0] + [1] * 4 + [2] * 18 + [4, 6, 8] + [10] * 9)
    ends = [*2.0**-octaves, *2.0**octaves, *profile.breaks, low, high]
    if np.isfinite(profile.scale):
        ends += list(profile.scale * np.arange(1, max(2 / profile.scale, 9)))
    high = min(high, profile.horizon, 2.0 ** octaves[-1])
    ends = np.unique([end for end in ends if max(low, 2.0 ** -octaves[-1]) <= end <= high])
    r, w = log_rule(ends, n)
    return r.ravel(), w.ravel()


def _gram(left, weights, right):
    return (left * weights).reshape(len(left), -1) @ right.reshape(len(right), -1).T


def box_matrix(d, degree, gamma, profile, *, outside=None, kind="symmetric", uniform=False):
    """The matrix on (0, 1)^d, with a row for each v among the `monomials` of these `exponents`.

    Args:
        gamma: The kernel times r^d, as a function of x and y (3, ...) and of their distance r.
        profile: A `Profile` with the kernel's scale, and its breaks, which are at most 1.
        outside: The same as gamma for y off the cube, as a function of x and r.
        kind: "symmetric", "one-sided" for s up to 0.6, or "plain" for the integral of u(y) v(x).
        uniform: Whether the kernel depends on r alone.
    """
    in_x, in_direction, in_radius = _POINTS[d]
    powers = exponents(d, degree)
    unit, unit_weights = _box_rule(d, degree + 1 if uniform else in_x)
    unit = pad(unit).T[:, None]
    matrix = np.zeros((len(powers),) * 2)
    for direction, w in _directions(d, in_direction + 2 * uniform):
        length = np.linalg.norm(direction)
        angle = w / length**d
        # Below this, the difference between the two sides of a one-sided kernel is rounding.
        r, weights = _radial_rule(profile, 2.0**-36 * (kind == "one-sided"), length, in_radius)
        r = r[:, None]
        z = direction[:, None, None] / length * r
        # x runs over the box of points with both x and x + z inside.
        x = np.maximum(-z, 0) + (1 - np.abs(z)) * unit
        y = x + z
        weights = angle * weights[:, None] * (1 - np.abs(z)).prod(axis=0) * unit_weights
        forward = gamma(x, y, r)
        if kind == "plain":
            half = _gram(monomials(powers, x), weights * forward, monomials(powers, y))
            matrix += half + half.T
            continue
        step = _differences(powers, x, z)
        matrix += 2 * _gram(step, weights * forward, step)
        if kind == "one-sided":
            matrix += 2 * _gram(monomials(powers, y), weights * (gamma(y, x, r) - forward), step)
        if outside is None:
            continue
        r, weights = _radial_rule(profile, 0.0, length, in_radius)
        for sign in (1, -1):
            z = sign * direction[:, None, None] / length * r[:, None]
            for x, volume in _leaving(d, z, unit):
                values = monomials(powers, x)
                density = weights[:, None] * volume * unit_weights * outside(x, r[:, None])
                matrix += 2 * angle * _gram(values, density, values)
        r, weights = _radial_rule(profile, length, np.inf, in_radius)  # here every x leaves
        values = monomials(powers, unit)
        density = unit_weights * (weights @ outside(unit, r[:, None]))
        matrix += 4 * angle * _gram(values, density, values)
    return matrix


def _leaving(d, z, unit):
    """Points and volumes of d boxes that tile the x in the cube with x + z outside it."""
    start = np.zeros(z.shape)
    width = np.ones(z.shape)
    for axis in range(d):
        start[axis] = np.where(z[axis] > 0, 1 - z[axis], 0.0)
        width[axis] = np.abs(z[axis])
        yield start + width * unit, width.prod(axis=0)
        start[axis] = np.maximum(-z[axis], 0)
        width[axis] = 1 - np.abs(z[axis])
