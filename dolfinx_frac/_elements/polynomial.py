"""Any polynomial basis, as combinations of the products of barycentric coordinates."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_frac._elements.element import Ray
from dolfinx_frac._runtime.jit import inlined
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.geometry import store_four
from dolfinx_frac._simd.lanes import Array, load, spread, store


@part
class PolynomialBasis(NamedTuple):
    """A `Basis`. A product that vanishes on a face does so exactly, and so do its combinations."""

    size: int
    steps: Array  # (products, 2) each product is an earlier one times a coordinate; the first is 1
    coefficients: Array  # (products of full degree, width); those come last

    @property
    def spare_rows(self) -> int:
        return 2 * len(self.steps) + 8

    @inlined
    def width(self) -> int:
        return self.coefficients.shape[1]

    @inlined
    def tabulate(self, ray: Ray, points: Array, i: int, field: int, spare: Array) -> None:
        # The rows of ``spare``: z, p - z, then each product at z, then its divided difference.
        count = len(self.steps)
        step, at_z, difference = 4, 8, 8 + count
        for c in range(4):
            store(spare, c, ray.z[c])
            store(spare, step + c, ray.p[c] - ray.z[c])
        store(spare, at_z, 1.0)
        store(spare, difference, 0.0)
        for k in range(1, count):
            earlier, c = self.steps[k, 0], self.steps[k, 1]
            z, change, factor = load(spare, c), load(spare, step + c), load(spare, at_z + earlier)
            x = z + change * ray.t
            store(spare, at_z + k, factor * z)
            store(spare, difference + k, load(spare, difference + earlier) * x + factor * change)
        full = count - len(self.coefficients)
        for column in range(0, self.width(), 4):
            first = second = third = fourth = spread(spare, 0.0)
            for k in range(len(self.coefficients)):
                row = self.coefficients[k, column:]
                product = load(spare, difference + full + k) * ray.stretch
                product += load(spare, at_z + full + k)
                first, second = first + product * row[0], second + product * row[1]
                third, fourth = third + product * row[2], fourth + product * row[3]
            store_four(points, i, field + column, (first, second, third, fourth))


def fit_basis(dim: int, degree: int, values: Callable[[Array], Array]) -> PolynomialBasis:
    """Return the basis that has these values at barycentric points."""
    by_degree = [
        list(itertools.combinations_with_replacement(range(dim + 1), m)) for m in range(degree + 1)
    ]
    words, full = list(itertools.chain(*by_degree)), by_degree[-1]
    steps = np.array([(words.index(word[:-1]), word[-1]) if word else (0, 0) for word in words])
    powers = np.array([np.bincount(np.array(word, int), minlength=4) for word in full])
    lattice = powers / degree if degree else np.eye(1, 4)
    coefficients = np.linalg.solve((lattice[:, None] ** powers).prod(axis=2), values(lattice))
    coefficients[np.abs(coefficients) < 1e-12] = 0.0
    size = coefficients.shape[1]
    return PolynomialBasis(size, steps, np.pad(coefficients, ((0, 0), (0, -size % 4))).copy("C"))
