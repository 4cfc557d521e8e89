"""How two cells touch, and the pieces into which the Duffy map splits such a pair.

Two cells that share the face F are swept by

    x = z + t (p - z),   y = z + t (q - z),      z in F,  0 < t < 1,  p in P,  q in Q.

Give each vertex of F to P or to Q, which also keep the other vertices of the first and the second
cell. Each way to do so that leaves neither empty is a piece P × Q, and together they tile the pair.
P and Q are disjoint, so the singularity is in t alone. Cells that don't touch are one piece.

This one map replaces the paper's three for triangles, and t plays the part of their ξ. A shared
edge in 2D gives four pieces: a point and a triangle, the reverse, and two of two edges.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._cells.simplices import Simplices
from dolfinx_frac._h2.tree import FACET
from dolfinx_frac._pairs.pieces import PRODUCT, Pieces
from dolfinx_frac._quadrature.duffy import CONTINUOUS, DISCONTINUOUS, EXTERIOR
from dolfinx_frac._runtime.jit import compiled, inlined, unsigned
from dolfinx_frac._simd.lanes import Array

MOST_PIECES = 2**4  # of one pair, before any is bisected


class Pairs(NamedTuple):
    """Pairs of simplices. The first is a cell, and the second a cell or a boundary facet."""

    rows: Array  # (n, 2) of Simplices
    shared: Array  # (n,) how many vertices they share
    face: Array  # (n, 2, 4) by side: the local numbers of those vertices
    contact: Array  # (n,) CONTINUOUS, DISCONTINUOUS or EXTERIOR


def find_contacts(simplices: Simplices, rows: Array) -> Pairs:
    """Find out how these pairs (n, 2) touch."""
    n = len(rows)
    shared, contact = np.empty((2, n), np.int8)
    pairs = Pairs(np.ascontiguousarray(rows), shared, np.empty((n, 2, 4), np.int8), contact)
    _find_contacts(simplices.vertices, simplices.joints, simplices.kind, pairs)
    return pairs


@compiled
def _find_contacts(vertices: Array, joints: Array, kind: Array, pairs: Pairs) -> None:
    for k in range(len(pairs.rows)):
        a, b, shared, joined = unsigned(pairs.rows[k, 0]), unsigned(pairs.rows[k, 1]), 0, True
        for i in range(4):
            for j in range(4):
                if vertices[a, i] == vertices[b, j] and vertices[a, i] >= 0:
                    pairs.face[k, 0, shared], pairs.face[k, 1, shared] = i, j
                    joined &= joints[a, i] == joints[b, j] and joints[a, i] >= 0
                    shared += 1
        pairs.shared[k] = shared
        pairs.contact[k] = EXTERIOR if kind[b] == FACET else CONTINUOUS if joined else DISCONTINUOUS


@inlined
def split_pair(pairs: Pairs, k: int, shared: int, dim: int, pieces: Pieces, n: int) -> int:
    """Write the pieces of pair k to the list from n on; return where they end.

    ``shared`` is the pair's own number, or 0 to take it whole.
    """
    # A cell against itself has its pieces in mirror pairs, and needs one of each.
    for to_first in range(0, 1 << shared, 2 if pairs.rows[k, 0] == pairs.rows[k, 1] else 1):
        empty = False
        for side in range(2):
            given_away = count = 0  # a bit for each vertex of the cell; and how many stay
            for i in range(shared):
                if (to_first >> i & 1) == side:
                    given_away |= 1 << pairs.face[k, side, i]
            for c in range(4):
                for v in range(4):
                    pieces.vertices[n, side, c, v] = 0.0
            for v in range(dim if side and pairs.contact[k] == EXTERIOR else dim + 1):
                if not given_away >> v & 1:
                    pieces.vertices[n, side, count, v] = 1.0
                    count += 1
            pieces.recipe[n].dim[side], pieces.fraction[n, side] = count - 1, 1.0
            empty |= count == 0
        pieces.pair[n], pieces.recipe[n].method = k, PRODUCT
        n += not empty
    return n
