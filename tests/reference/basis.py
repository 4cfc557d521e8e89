"""The Bernstein basis, in which all integrals are taken, and the way from it to a given element."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from math import factorial
from typing import NamedTuple

import numpy as np
import scipy.sparse


class Element(NamedTuple):
    """A space of piecewise polynomials on a mesh."""

    degree: int
    dofs: np.ndarray  # (cells, basis functions)
    tabulate: Callable  # from points (n, d) of the reference cell to values (n, basis functions)


def _numbered(keys):
    """Number the distinct rows of the last axis."""
    numbers = np.unique(keys.reshape(-1, keys.shape[-1]), axis=0, return_inverse=True)[1]
    return numbers.reshape(keys.shape[:-1])


class Basis:
    """Products of `degree` barycentric coordinates, scaled to add up to 1.

    Two cells have the same *joint* at a vertex if the element is continuous there. A product is
    named by the joints of its factors, so it needs no orientation. Piecewise constants are taken
    as a subspace of the discontinuous linears.
    """

    def __init__(self, cells, vertex_count, element=None):
        size = cells.shape[1]
        if element is None:
            element = Element(1, cells, lambda x: np.column_stack([1 - x.sum(axis=1), x]))
        self._cells, self.degree = cells, max(element.degree, 1)
        self.factors = np.array(list(combinations_with_replacement(range(size), self.degree)))
        powers = np.eye(size, dtype=int)[self.factors].sum(axis=1)
        self.scale = factorial(self.degree) / np.vectorize(factorial)(powers).prod(axis=1)
        self._place = np.zeros((size,) * self.degree, int)
        self._place[tuple(self.factors.T)] = np.arange(len(powers))
        self.lattice = powers / self.degree
        self._inverse = np.linalg.inv(self.values(self.lattice))

        dofs = np.asarray(element.dofs)
        peak = np.abs(element.tabulate(np.eye(size)[:, 1:].copy())).argmax(axis=1)
        self._joints = _numbered(np.stack([dofs[:, peak], cells], axis=2))
        self._dofs = _numbered(np.sort(self._joints[:, self.factors]))
        self.size = self._dofs.max() + 1
        local = self._inverse @ element.tabulate(self.lattice[:, 1:].copy())
        self._transfer = self._assemble(
            local, dofs, vertex_count if dofs is cells else dofs.max() + 1
        )

    def _assemble(self, local, dofs, count):
        """The matrix from the element's dofs to these, which all cells must agree on."""
        i, j = np.nonzero(np.abs(local) > 1e-12)
        rows, columns = self._dofs[:, i].ravel(), dofs[:, j].ravel()
        values = np.tile(local[i, j], len(dofs))
        means = values / np.bincount(self._dofs.ravel())[rows]
        transfer = scipy.sparse.csr_matrix((means, (rows, columns)), (self.size, count))
        if np.abs(np.asarray(transfer[rows, columns]).ravel() - values).max() > 1e-10:
            raise ValueError("the dofs do not make the basis functions continuous")
        return transfer

    def transferred(self, matrix):
        """A matrix in this basis, in that of the element."""
        return self._transfer.T @ (self._transfer.T @ matrix.T).T

    def to_element(self, matrix):
        """The symmetric part of a matrix in this basis, in that of the element."""
        matrix = self.transferred(matrix)
        return (matrix + matrix.T) / 2

    def values(self, barycentric):
        """All functions of a cell, along a last axis that replaces the coordinates."""
        if self.degree == 1:
            return barycentric
        values = self.scale * barycentric[..., self.factors[:, 0]]
        for factor in self.factors.T[1:]:
            values *= barycentric[..., factor]
        return values

    def _places(self, cell, vertices):
        return (vertices[:, :, None] == self._cells[cell, None]).argmax(axis=2)

    def dofs(self, cell, vertices):
        """The functions of cells whose vertices are listed in another order."""
        factors = np.sort(self._places(cell, vertices)[:, self.factors])
        return self._dofs[cell[:, None], self._place[tuple(np.moveaxis(factors, 2, 0))]]

    def joined(self, first, second, common):
        """Whether the element is continuous at all the common vertices of each pair of cells."""
        a, b = (self._joints[c[:, None], self._places(c, common)] for c in (first, second))
        return (a == b).all(axis=1)

    def along(self, z, t):
        """Matrices (nodes, functions, functions) from values at p to those at (1 - t) z + t p."""
        x = (1 - t)[:, None, None] * z[:, None] + t[:, None, None] * self.lattice
        return self._inverse @ self.values(x)

    def quotient(self, z, t):
        """As `along`, for (value at (1 - t) z + t p, less that at z) / t, with no cancellation."""
        x = (1 - t)[:, None, None] * z[:, None] + t[:, None, None] * self.lattice
        step, start = self.lattice - z[:, None], np.broadcast_to(z[:, None], x.shape)
        total = 0.0
        for k in range(self.degree):  # the product rule for differences
            parts = [x] * k + [step] + [start] * (self.degree - 1 - k)
            total += np.prod([p[..., f] for p, f in zip(parts, self.factors.T, strict=True)], 0)
        return self._inverse @ (self.scale * total)
