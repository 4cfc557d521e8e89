"""A finite element, for NumPy and for the compiled loops."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from dolfinx_frac._quadrature.simplex import simplex_rule
from dolfinx_frac._simd.geometry import Barycentric
from dolfinx_frac._simd.lanes import Array, Vector


class Ray(NamedTuple):
    """The point x = z + t (p - z) of a cell, in barycentric coordinates."""

    z: Barycentric
    p: Barycentric
    t: Vector
    stretch: Vector  # see Basis.tabulate


class Basis(Protocol):
    """The basis functions φ of a cell, which must add up to 1. It is implemented as a `part`."""

    @property
    def size(self) -> int:
        """Their number."""

    @property
    def spare_rows(self) -> int:
        """How many vectors of workspace `tabulate` needs."""

    def width(self) -> int:
        """Return ``size``, padded with zero functions to a multiple of four."""

    def tabulate(self, ray: Ray, points: Array, i: int, field: int, spare: Array) -> None:
        """Write φ(z) + stretch (φ(x) - φ(z)) / t to ``width`` rows of point i, also for t = 0.

        With stretch = t that is φ(x). With stretch = 1, its difference between two cells that share
        z is (φ(x) - φ(y)) / t, which no cancellation has spoilt.
        """


class Element(NamedTuple):
    """A scalar element on the reference simplex."""

    dim: int
    degree: int
    continuous: bool
    basis: Basis
    values: Callable[[Array], Array]  # barycentric points (n, 4) to the basis there, (n, size)

    @property
    def size(self) -> int:
        """The number of dofs in a cell."""
        return self.basis.size

    def means(self) -> Array:
        """Return each basis function's mean over the cell."""
        points, weights = simplex_rule(self.dim, self.degree)
        return weights @ self.values(points) / weights.sum()

    def on_facets(self) -> Array:
        """Return a mask (vertices, size) of the functions that aren't 0 opposite each vertex."""
        points = simplex_rule(self.dim - 1, 2 * self.degree + 1)[0][:, :3]
        values = [self.values(np.insert(points, k, 0.0, axis=1)) for k in range(self.dim + 1)]
        return np.abs(values).max(axis=1) > 1e-10
