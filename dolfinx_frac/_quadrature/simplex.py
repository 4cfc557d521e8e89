"""Quadrature rules and monomials on simplices of dimension 0 to 3.

Points are barycentric and padded to four coordinates. The m-simplex has measure 1/m!.
"""

import functools
import itertools
import math

import basix
import numpy as np

TOP_DEGREE = (0, 31, 30, 21)  # by dimension
_TOP_SYMMETRIC = (0, 0, 30, 15)  # of the Xiao-Gimbutas rules; above are collapsed Gauss rules
_CELLS = (None, basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)
# Rules that cost nearly as much as the next.
_SKIPPED = {2: (3, 7)}


def exact_degree(dim: int, degree: int) -> int:
    """Return the degree of the rule that serves a request for this one."""
    degree = min(max(degree, 1), TOP_DEGREE[dim])
    return (
        degree | 1 if degree > _TOP_SYMMETRIC[dim] else degree + (degree in _SKIPPED.get(dim, ()))
    )


def _barycentric(points: np.ndarray) -> np.ndarray:
    result = np.zeros((len(points), 4))
    result[:, 0], result[:, 1 : 1 + points.shape[1]] = 1 - points.sum(axis=1), points
    return result


@functools.cache
def simplex_rule(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the points (n, 4) and positive weights of a Gauss or Xiao-Gimbutas rule."""
    if dim == 0:
        return np.eye(1, 4), np.ones(1)
    if degree > _TOP_SYMMETRIC[dim]:
        family = basix.QuadratureType.gauss_jacobi
    else:
        family, degree = basix.QuadratureType.xiao_gimbutas, exact_degree(dim, degree)
    points, weights = basix.make_quadrature(_CELLS[dim], degree, family)
    return _barycentric(np.asarray(points)), np.array(weights)


def term_count(dim: int, degree: int) -> int:
    """Return the number of monomials up to this degree."""
    return math.comb(dim + degree, dim)


@functools.cache
def monomial_steps(dim: int, degree: int) -> np.ndarray:
    """Return rows (k, a): each monomial is monomial k times λ_a - 1/(dim + 1).

    The first is 1, and those of lower degree come first.
    """
    words = [
        word
        for length in range(degree + 1)
        for word in itertools.combinations_with_replacement(range(1, dim + 1), length)
    ]
    index = {word: k for k, word in enumerate(words)}
    return np.array([(index[word[:-1]], word[-1]) if word else (0, 0) for word in words])


def monomials(dim: int, terms: int, points: np.ndarray) -> np.ndarray:
    """Return the first ``terms`` monomials at barycentric points, with shape (terms, points)."""
    degree = next(m for m in itertools.count() if term_count(dim, m) >= terms)
    values = np.ones((terms, len(points)))
    for row, (k, a) in enumerate(monomial_steps(dim, degree)[1:terms], start=1):
        values[row] = values[k] * (points[:, a] - 1 / (dim + 1))
    return values
