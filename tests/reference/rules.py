"""Quadrature rules on simplices, and in the radial variable of the singular map."""

from functools import cache
from itertools import product

import basix
import numpy as np
from scipy.special import beta


@cache
def gauss(n):
    """The n-point Gauss rule on (0, 1)."""
    t, w = np.polynomial.legendre.leggauss(n)
    return (t + 1) / 2, w / 2


@cache
def simplex_rule(dim, degree):
    """Barycentric points, and weights that sum to 1 / dim!."""
    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    if dim == 1:
        points, weights = gauss(degree // 2 + 1)
    else:
        cell = basix.CellType.triangle if dim == 2 else basix.CellType.tetrahedron
        tabulated = degree <= (30 if dim == 2 else 15)
        family = basix.QuadratureType["xiao_gimbutas" if tabulated else "gauss_jacobi"]
        points, weights = basix.make_quadrature(cell, max(int(degree), 1), family)
    points = points.reshape(len(weights), dim)
    return np.column_stack([1 - points.sum(axis=1), points]), np.array(weights)


def face_splits(shared, size_a, size_b):
    """The faces (P, Q) whose cones tile the product of two touching simplices.

    Both simplices list their `shared` common vertices first, in the same order. Each of these
    goes to P or to Q. With z in the common face, x = (1 - t) z + t p and y = (1 - t) z + t q.
    """
    for to_p in product((True, False), repeat=shared):
        p = [i for i in range(shared) if to_p[i]] + list(range(shared, size_a))
        q = [i for i in range(shared) if not to_p[i]] + list(range(shared, size_b))
        if p and q:
            yield p, q


class RadialRule:
    """A rule for the integral of t^(a - sigma(t)) (1 - t)^b f(t) over (0, 1).

    Node 0 stands for t = 0 and makes the rule exact for constant sigma and f. What is left
    behaves like t^(a - sigma + 1) log t and is taken by n Gauss points in t^(1 / grading).
    Without a grading, the rule is exact for constant sigma and a polynomial f of degree n.
    The caller multiplies the weights by exp(-sigma(t) * log_t) f(t).
    """

    def __init__(self, n, grading=None):
        u, w = gauss(n) if n else (np.empty(0), np.empty(0))
        self._interpolatory, grading = grading is None, grading or 1
        self._t, self._w = u**grading, w * grading * u ** (grading - 1)
        self.t = np.append(0.0, self._t)
        self.log_t = np.append(0.0, np.log(self._t)) * (not self._interpolatory)

    def weights(self, a, b, sigma0):
        """Weights of shape sigma0.shape + (n + 1,); zero where the integral diverges."""
        finite = a + 1 - sigma0 > 1e-9
        power = np.where(finite, a + 1 - sigma0, 1.0)
        if self._interpolatory:
            moments = beta(power[..., None] + np.arange(len(self.t)), b + 1)
            return moments @ np.linalg.inv(np.vander(self.t, increasing=True)) * finite[..., None]
        plain = self._w * self._t**a * (1 - self._t) ** b
        weights = np.empty(sigma0.shape + self.t.shape)
        weights[..., 0] = beta(power, b + 1) - self._t ** -sigma0[..., None] @ plain
        weights[..., 1:] = plain
        return weights * finite[..., None]
