"""The kernel's coefficients on a mesh, and the quadrature that their variation calls for."""

import numpy as np

from .basis import Basis
from .rules import RadialRule, simplex_rule


def pad(x):
    """Points of shape (n, d) as points of shape (n, 3)."""
    padded = np.zeros((len(x), 3))
    padded[:, : x.shape[1]] = x
    return padded


def evaluate(function, *points):
    """Call a coefficient on arrays of shape (3, ...), and give the result the shape (...)."""
    points = np.broadcast_arrays(*points)
    flat = [p.reshape(3, -1) for p in points]
    values = np.broadcast_to(np.asarray(function(*flat), dtype=float), flat[0].shape[1:])
    return values.reshape(points[0].shape[1:])


def symmetric_weight(weight, x, y):
    """The symmetric part of the weight, which is all that the form sees."""
    return (evaluate(weight, x, y) + evaluate(weight, y, x)) / 2


class Problem:
    """A mesh with its element and coefficients."""

    def __init__(self, x, cells, element, s, kappa, tempering, weight, accuracy):
        x, self.cells = np.asarray(x, dtype=float), np.array(cells, dtype=np.int64)
        self.x, self.d = pad(x), self.cells.shape[1] - 1
        if not 1 <= self.d <= x.shape[1]:
            raise ValueError("x must have shape (n, g) and cells shape (m, d + 1), with d <= g")
        self.basis = Basis(self.cells, len(x), element)
        self.s, self.kappa = (
            c if callable(c) else np.broadcast_to(np.asarray(c, dtype=float), len(cells))
            for c in (s, kappa)
        )
        self.tempering, self.weight, self.accuracy = float(tempering), weight, accuracy
        corners = x[self.cells]
        edges = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
        self.jacobian = np.abs(np.linalg.det(np.linalg.qr(edges, mode="r")))
        self.diameter = np.linalg.norm(corners[:, None] - corners[:, :, None], axis=3).max((1, 2))
        # Samples keep a few hundred roundings away from the facets, where s and kappa may jump.
        height = self.jacobian / self.diameter ** (self.d - 1)
        self._inset = 2e-13 * np.abs(corners).max(axis=(1, 2)) / height
        self.varies = callable(s) or callable(kappa) or weight is not None or tempering != 0
        self.degree = self._resolving_degree() if self.varies else 0
        self.profile_degree = 0  # what a function of the distance needs in p and in q

    def points(self, cell, vertices, barycentric):
        """Points (3, n, k) of n cells, from coordinates (n, k, d + 1) in the given vertices."""
        corners = self.x[vertices]
        corners += self._inset[cell, None, None] * (corners.mean(axis=1, keepdims=True) - corners)
        points = np.empty((3, len(cell), barycentric.shape[-2]))
        np.matmul(corners.swapaxes(1, 2), barycentric.swapaxes(-1, -2), out=points.swapaxes(0, 1))
        return points

    def sample(self, coefficient, cell, points):
        """A coefficient at points of shape (3, len(cell), ...)."""
        if callable(coefficient):
            return evaluate(coefficient, points)
        values = coefficient[cell].reshape((-1,) + (1,) * (points.ndim - 2))
        return np.broadcast_to(values, points.shape[1:])

    def radial_rule(self, power, polynomial):
        """The rule in t for t^(power - sigma) times a polynomial of some degree."""
        if not self.varies:
            return RadialRule(polynomial)
        digits = -np.log10(self.accuracy)
        grading = 1 if power >= 4 else 2 if power >= 2 else 3
        n = {1: 0.5, 2: 0.6, 3: 1.0}[grading] * digits + grading * (
            self.degree / 4 + polynomial / 2
        )
        return RadialRule(int(np.ceil(n)) + 3 - self.d, grading)

    def _resolving_degree(self):
        """The lowest degree that integrates the kernel's smooth factors in every cell."""
        cell = np.arange(len(self.cells))
        centre = self.x[self.cells].mean(axis=1).T[:, :, None]
        log_h = np.abs(np.log(self.diameter))[:, None]

        def means(degree):
            barycentric, w = simplex_rule(self.d, degree)
            points = self.points(cell, self.cells, barycentric)
            s = self.sample(self.s, cell, points)
            f = self.sample(self.kappa, cell, points) * np.exp(2 * log_h * s) / (1 - s)
            f = f * np.exp(-self.tempering * (points - centre)[0])
            if self.weight is None:
                return np.array([f @ w])
            others = (points, centre, centre[:, ::-1])
            return np.array([f * symmetric_weight(self.weight, points, y) @ w for y in others])

        target = self.accuracy * (0.05, 0.25, 1.0)[self.d - 1]
        if self.basis.degree > 1:  # such functions see more of the error than its mean
            target /= 30 if self.d < 3 else 4
        values = [means(1), means(2), means(3)]
        for degree in range(1, 48 if self.d < 3 else 28):
            values.append(means(degree + 3))
            error = np.abs(np.array(values[-4:-1]) - values[-1])
            if np.all(error <= target * np.abs(values[-1]).max(axis=0)):
                return degree
        raise ValueError("the coefficients are not smooth inside each cell, or not resolved")
