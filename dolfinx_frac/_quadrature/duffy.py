"""Rules for z and t in the Duffy map of two touching cells.

The integrand in t is t^(power - 1 - σ) (1 - t)^k times a polynomial from the basis functions, times
what varying coefficients add. σ differs from pair to pair, and may leave the integral only just
finite. So one fixed *Gauss* rule takes the whole integrand, and *anchors* add what that rule misses
of the integrand with the coefficients of t = 0, whose integral is known in closed form. Constant
coefficients need the anchors alone, and for P1 that is one node.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dolfinx_frac._quadrature.radial import radial_rule
from dolfinx_frac._quadrature.variation import MOST_VARIATION, variation_limits

# The contact between two simplices: the basis functions agree on the shared face; they need not;
# or the second simplex is a boundary facet.
CONTINUOUS, DISCONTINUOUS, EXTERIOR = range(3)
_LEAST_VARIATION = 0.3  # that a gradient is tested with

DUFFY_MAP = np.dtype(
    [
        ("shared", np.int64),  # vertices, k + 1; if 0, the map is the identity
        ("continuous", bool),
        ("facet", bool),
        ("power", np.int64),
        ("degree", np.int64),  # of the polynomial in t
        ("face_degree", np.int64),  # of the rule for z
        ("first", np.int64),  # row of DuffyRules.gauss
        ("gauss_nodes", np.int64),
        ("anchors", np.int64),
    ],
    align=True,
)
_GAUSS = np.dtype([("t", np.float64), ("weight", np.float64)])


class DuffyRules(NamedTuple):
    """The tables, as compiled code reads them."""

    maps: np.ndarray  # of DUFFY_MAP
    gauss: np.ndarray  # the nodes of all Gauss rules
    anchors: np.ndarray  # (degrees, anchors) their values of t; the first is 0
    lagrange: np.ndarray  # (degrees, anchors, powers of t) their interpolating polynomials


def duffy_rules(
    dim: int, degree: int, contacts: Iterable[int], grade: int, tol: float, cut: bool, slope: bool
) -> tuple[DuffyRules, np.ndarray]:
    """Tabulate the rules for an element's degree, and cells up to a grade.

    Args:
        cut: Whether a horizon may end t before 1.
        slope: Whether the derivative with respect to the coefficients is wanted.

    Returns:
        The rules, and the row of ``maps`` by contact, shared vertices and grade.
    """
    maps = [(0, False, facet, 1, 0, 0, 0, 1, 0) for facet in (False, True)]
    gauss, limits = [(1.0, 1.0)], variation_limits(tol)
    index = np.zeros((3, dim + 2, grade + 1), np.uint8)
    index[EXTERIOR, 0] = 1
    for contact in contacts:
        # A continuous function's difference has a factor t, and so has the flux through a facet,
        # which lacks one in the Jacobian.
        continuous = contact == CONTINUOUS
        polynomial = max(2 * degree - 2 * continuous, 0)
        for k, j in np.ndindex(dim + continuous, grade + 1):
            power, first = dim - k + 2 * continuous, len(gauss)
            if j or slope:
                variation = min(max(2 * limits[j], _LEAST_VARIATION * slope), MOST_VARIATION)
                ends = (0, k) if cut else (k,)
                gauss += zip(*radial_rule(power, ends, polynomial, variation, tol / 4), strict=True)
            index[contact, k + 1, j] = len(maps)
            kind = k + 1, continuous, contact == EXTERIOR, power, polynomial, j + polynomial
            maps.append((*kind, first, len(gauss) - first, polynomial + 1))
    tables = np.array(maps, DUFFY_MAP), np.array(gauss, _GAUSS), *_anchors(2 * degree)
    return DuffyRules(*tables), index


def _anchors(top: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Chebyshev-Radau points on [0, 1) and their Lagrange polynomials, by degree."""
    points, lagrange = np.zeros((top + 1, top + 1)), np.zeros((top + 1, top + 1, top + 1))
    for n in range(1, top + 2):
        t = points[n - 1, :n] = np.sin(np.pi * np.arange(n) / (2 * n - 1)) ** 2
        lagrange[n - 1, :n, :n] = np.linalg.inv(np.vander(t, increasing=True)).T
    lagrange[:, :, 0] = np.eye(1, top + 1)  # exactly: a divergent integral must reach t = 0 alone
    return points, lagrange
