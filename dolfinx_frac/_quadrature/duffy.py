"""Rules for z and t in the Duffy map of two touching cells.

The integrand in t is t^(power - 1 - σ) (1 - t)^k times a polynomial from the basis functions, times
what varying coefficients add. σ differs from pair to pair, and may leave the integral only just
finite. So one fixed *Gauss* rule takes the whole integrand, and *anchors* add what that rule misses
of the integrand with the coefficients of t = 0, whose integral is known in closed form. Constant
coefficients need the anchors alone, and for P1 that is one node. A steep profile takes a graded
rule, which leaves the anchors only the stretch below its start; see `radial.py`.

The anchors alone, with the coefficients of a middle t, also *estimate* the integral to about 1 %.
The estimate takes the full rules on P and Q, and what it misses takes far lower ones.
"""

from typing import NamedTuple

import numpy as np

# The contact between two simplices: the basis functions agree on the shared face; they need not;
# or the second simplex is a boundary facet.
CONTINUOUS, DISCONTINUOUS, EXTERIOR = range(3)

DUFFY_MAP = np.dtype(
    [
        ("shared", np.int64),  # vertices, k + 1; if 0, the map is the identity
        ("continuous", bool),
        ("facet", bool),
        ("summed", bool),  # whether only γ differs between the nodes
        ("power", np.int64),  # d - k, and 2 more if continuous
        ("degree", np.int64),  # of the polynomial in t
        ("face_degree", np.int64),  # of the rule for z
        ("first", np.int64),  # row of DuffyRules.gauss
        ("gauss_nodes", np.int64),
        ("anchors", np.int64),
        ("anchor_t", np.float64),  # where they take the coefficients
        ("start", np.float64),  # if not 0, the Gauss rule is graded and starts at this t
        ("estimate", np.int64),  # the row of the map's estimate, or 0
        ("share", np.float64),  # of the degrees above ``floor`` that its correction keeps
        ("floor", np.int64),
    ],
    align=True,
)
GAUSS = np.dtype([("t", np.float64), ("weight", np.float64)])


class DuffyRules(NamedTuple):
    """The tables, as compiled code reads them."""

    maps: np.ndarray  # of DUFFY_MAP
    gauss: np.ndarray  # the nodes of all Gauss rules
    anchors: np.ndarray  # (degrees, anchors) their values of t; the first is 0
    lagrange: np.ndarray  # (degrees, anchors, powers of t) their interpolating polynomials


def anchor_tables(top: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Chebyshev-Radau points on [0, 1) and their Lagrange polynomials, by degree."""
    points, lagrange = np.zeros((top + 1, top + 1)), np.zeros((top + 1, top + 1, top + 1))
    for n in range(1, top + 2):
        t = points[n - 1, :n] = np.sin(np.pi * np.arange(n) / (2 * n - 1)) ** 2
        lagrange[n - 1, :n, :n] = np.linalg.inv(np.vander(t, increasing=True)).T
    lagrange[:, :, 0] = np.eye(1, top + 1)  # exactly: a divergent integral must reach t = 0 alone
    return points, lagrange
