"""How long a range a Gauss rule serves after the sinh transformation, for thin cells."""

import functools

import numpy as np

from dolfinx_frac._quadrature.rules import DEGREES
from dolfinx_frac._quadrature.simplex import simplex_rule

_LONGEST = 6.0  # range of the graded variable; a longer one is divided


@functools.cache
def graded_lengths(dim: int, polynomial: int, tol: float) -> np.ndarray:
    """Return, by degree, the longest range of u on which a Gauss rule serves, with w = sinh u.

    The models are the Bernstein polynomials in w of some degree, times (w² + d²)^-α.
    """
    lengths = np.linspace(0.25, _LONGEST, 24)[:, None]
    k = np.arange(polynomial + 1).reshape(-1, 1, 1)

    def integrals(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        values = []
        for start in (0.0, 2.0):
            u = start + lengths * x
            t = (np.sinh(u) - np.sinh(start)) / (np.sinh(start + lengths) - np.sinh(start))
            shapes = t**k * (1 - t) ** (polynomial - k) * np.cosh(u)
            values += [shapes * np.cosh(u) ** -alpha @ weights for alpha in (dim, dim + 2)]
        return np.concatenate(values)

    x, weights = np.polynomial.legendre.leggauss(48)
    exact, longest = integrals((x + 1) / 2, weights / 2), np.zeros(DEGREES)
    for degree in range(1, DEGREES):
        points, weights = simplex_rule(1, degree)
        met = np.abs(integrals(points[:, 0], weights) / exact - 1).max(axis=0) <= tol
        longest[degree] = lengths[np.minimum.accumulate(met), 0].max(initial=0)
    return np.maximum.accumulate(longest).clip(min=1e-3)
