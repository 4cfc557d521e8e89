"""The energy of a polynomial on the unit box, by quadrature in z = y - x with no mesh."""

from itertools import product

import numpy as np

from .coefficients import evaluate, pad, symmetric_weight
from .rules import RadialRule, gauss

GRADIENT = np.array([1.0, 0.5, -0.3])

# By dimension: Gauss points along each axis in x, along each axis of directions, and in |z|.
_POINTS = {1: (96, 1, 48), 2: (32, 14, 24), 3: (11, 7, 11)}


def _box_rule(dim, n):
    t, w = gauss(n)
    index = np.array(list(product(range(n), repeat=dim)), dtype=int).reshape(n**dim, dim)
    return t[index], w[index].prod(axis=1)


def _directions(d, n):
    """Points and weights on half the surface of (-1, 1)^d, with breaks at the coordinate planes."""
    points, weights = _box_rule(d - 1, n)
    for signs, axis in product(product((1, -1), repeat=d - 1), range(d)):
        yield from zip(pad(np.insert(points, axis, 1, axis=1) * (1, *signs)), weights, strict=True)


def _quotient(u, x, z, end):
    """(u(x + z) - u(x)) / t for z = t end, as the mean of a complex-step derivative."""
    step = 1e-30j * end[:, None, None]
    return 1e30 * sum(w * u(x + tau * z + step).imag for tau, w in zip(*gauss(2), strict=True))


def affine_energy(d, s, kappa=1.0, **options):
    """As polynomial_energy, for u = (1, 0.5, -0.3)[:d] . x."""
    return polynomial_energy(d, None, s, kappa, **options)


def polynomial_energy(d, u, s, kappa=1.0, *, tempering=0.0, weight=None, horizon=None):
    """A(u, u) on (0, 1)^d, for a polynomial of degree at most 3 that takes complex x (3, ...).

    s and kappa are numbers or callables that are smooth on the whole box. The horizon is at most 1.
    """
    if horizon is not None and not 0 < horizon <= 1:
        raise ValueError("the horizon must be in (0, 1]")
    in_x, in_direction, in_radius = _POINTS[d]
    uniform = not (callable(s) or callable(kappa) or weight)
    unit, unit_weights = _box_rule(d, 3 if uniform else in_x)
    unit = np.ascontiguousarray(pad(unit).T)[:, None]

    def at(coefficient, x):
        return evaluate(coefficient, x) if callable(coefficient) else coefficient

    radial = RadialRule(48 if uniform else in_radius, 3)
    sigma0 = 2 * at(s, unit) * np.ones((1, len(unit_weights)))
    weights = radial.weights(1, 0, sigma0[0]).T * unit_weights
    t = np.maximum(radial.t, 1e-11)[:, None]  # keeps x and y apart for the weight
    total = 0.0
    for direction, w in _directions(d, in_direction + 3 * (uniform and u is not None)):
        end = direction if horizon is None else direction * horizon / np.linalg.norm(direction)
        length, z = np.linalg.norm(end), end[:, None, None] * t
        # x runs over the box of points with both x and x + z inside.
        x = np.maximum(-z, 0) + (1 - np.abs(z)) * unit
        y = x + z
        sigma = at(s, x) + at(s, y)
        f = np.exp(-sigma * (radial.log_t[:, None] + np.log(length)) - tempering * length * t)
        f = f * np.sqrt(at(kappa, x) * at(kappa, y)) * (1 - np.abs(z)).prod(axis=0)
        if weight is not None:
            f = f * symmetric_weight(weight, x, y)
        f = f * (GRADIENT @ end if u is None else _quotient(u, x, z, end)) ** 2
        total += 2 * w / np.linalg.norm(direction) ** d * (weights * f).sum()
    return float(total)
