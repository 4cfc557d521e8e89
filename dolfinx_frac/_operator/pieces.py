"""Breaks pairs of elements into pieces: pairs of simplices that a tensor rule can integrate.

Two elements that share a face F are swept by x = z + t (p - z) and y = z + t (q - z), with z in
F, p in a face P of one and q in a face Q of the other. Each way to deal the vertices of F to P
and Q gives a piece; P and Q are disjoint, so the singularity is in t alone. Elements that don't
touch are one piece. A piece is bisected until a rule of moderate degree serves each side.
"""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_frac._cells.elements import Elements
from dolfinx_frac._h2.tree import FACET
from dolfinx_frac._kernels.gamma import dot, minus
from dolfinx_frac._operator.frames import Task
from dolfinx_frac._quadrature.settings import DEGREES
from dolfinx_frac._runtime.jit import compiled, inlined, internal

# Pieces with equal keys are integrated together. A key has these digits, in base 32.
DEGREE_X, DEGREE_Y, DIM_X, DIM_Y, DEGREE_CHORD, GRADE, SHARED, ON_FACET, CUT = range(9)
_DROPPED = -1
_SMALLEST = 2.0**-20  # of a part, relative to its element; float32 holds such parts exactly
_PIECES_PER_ROUND = 4096  # in 2D, to stay in the cache; 3D has more keys, and takes four times that
_DEALS = 32  # room for the pieces that one pair starts with


class Pieces(NamedTuple):
    """One thread's list of pieces."""

    pair: np.ndarray  # (n,) the pair that each belongs to
    key: np.ndarray  # (n,) negative if there is nothing to integrate
    dims: np.ndarray  # (n, 2) of the two parts
    part: np.ndarray  # (n, 2, 4, 4) by side and vertex: barycentric coordinates in the element
    fraction: np.ndarray  # (n, 2) of the face or element that each part covers
    corners: np.ndarray  # (2, 4, 3) scratch: the current piece in space
    closest: np.ndarray  # (2, 4) scratch: its closest points

    @classmethod
    def allocate(cls, task: Task) -> "Pieces":
        """Make room for one round."""
        n = _PIECES_PER_ROUND * (4 if task.gamma.dim == 3 else 1) + task.rules.budget + _DEALS
        lists = np.empty(n, np.int64), np.empty(n, np.int64), np.empty((n, 2), np.int64)
        parts = np.empty((n, 2, 4, 4), np.float32), np.empty((n, 2))
        return cls(*lists, *parts, np.zeros((2, 4, 3)), np.zeros((2, 4)))


@inlined
def digit(key: int, place: int) -> int:
    """Return one digit of a key."""
    return (key >> 5 * place) & 31


@inlined
def shared_vertices(vertices: np.ndarray, a: int, b: int) -> tuple[int, int, int]:
    """Return how many vertices two elements share, and their places in each, in base 4."""
    count = in_a = in_b = 0
    for i in range(4):
        for j in range(4):
            if vertices[a, i] == vertices[b, j] and vertices[a, i] >= 0:
                in_a, in_b, count = in_a | i << 2 * count, in_b | j << 2 * count, count + 1
    return count, in_a, in_b


@inlined
def _deal(pieces: Pieces, n: int, side: int, size: int, shared: int, places: int, deal: int) -> int:
    """Make one side of piece n: all vertices but the shared ones whose bit in ``deal`` is 0."""
    given_away = count = 0
    for k in range(shared):
        given_away |= (~deal >> k & 1) << (places >> 2 * k & 3)
    for k in range(16):
        pieces.part[n, side, k >> 2, k & 3] = 0.0
    for vertex in range(size):
        if not given_away >> vertex & 1:
            pieces.part[n, side, count, vertex] = 1.0
            count += 1
    pieces.dims[n, side], pieces.fraction[n, side] = count - 1, 1.0
    return count


@inlined
def _point(corners: np.ndarray, side: int, c: int) -> tuple[float, float, float]:
    return corners[side, c, 0], corners[side, c, 1], corners[side, c, 2]


@inlined
def _realise(corners: np.ndarray, a: int, e: int, pieces: Pieces, n: int, side: int) -> Any:
    """Put a part of element e in space, from a vertex of a; return its longest edge."""
    length, first, second = 0.0, 0, 0
    for c in range(pieces.dims[n, side] + 1):
        for axis in range(3):
            x = 0.0
            for v in range(4):
                x += pieces.part[n, side, c, v] * (corners[e, v, axis] - corners[a, 0, axis])
            pieces.corners[side, c, axis] = x
        for other in range(c):
            edge = minus(_point(pieces.corners, side, c), _point(pieces.corners, side, other))
            if dot(edge, edge) > length:
                length, first, second = dot(edge, edge), other, c
    return np.sqrt(length), first, second


@inlined
def _shortest_link(pieces: Pieces, n: int) -> tuple[float, float, float]:
    """Return nearly the shortest vector from part y to part x, by descent along their edges."""
    corners, closest = pieces.corners, pieces.closest
    least, near_x, near_y = np.inf, 0, 0
    for i in range(pieces.dims[n, 0] + 1):
        for j in range(pieces.dims[n, 1] + 1):
            link = minus(_point(corners, 0, i), _point(corners, 1, j))
            if dot(link, link) < least:
                least, near_x, near_y = dot(link, link), i, j
    for c in range(4):
        closest[0, c], closest[1, c] = c == near_x, c == near_y
    link = minus(_point(corners, 0, near_x), _point(corners, 1, near_y))
    for _ in range(12):
        for side in range(2):
            for i in range(pieces.dims[n, side] + 1):
                for j in range(i):
                    edge = minus(_point(corners, side, i), _point(corners, side, j))
                    pull = dot(link, edge) * (2 * side - 1)
                    if closest[side, j if pull > 0.0 else i] > 0.0:
                        step = min(max(pull / dot(edge, edge), -closest[side, i]), closest[side, j])
                        closest[side, i] += step
                        closest[side, j] -= step
                        step *= 2 * side - 1
                        link = minus(link, (step * edge[0], step * edge[1], step * edge[2]))
        if dot(link, link) > 0.9 * least:
            break
        least = dot(link, link)
    return link


@internal
def _distance_range(pieces: Pieces, n: int, link: Any) -> tuple[float, float]:
    """Return a lower bound on the distance between the parts' points, and the greatest."""
    low, high = np.inf, 0.0
    for i in range(pieces.dims[n, 0] + 1):
        for j in range(pieces.dims[n, 1] + 1):
            z = minus(_point(pieces.corners, 0, i), _point(pieces.corners, 1, j))
            low, high = min(low, dot(z, link)), max(high, dot(z, z))
    return low / np.sqrt(dot(link, link)), np.sqrt(high)


@internal
def _align_chords(pieces: Pieces, n: int, side: int) -> float:
    """Renumber a part so that its edge from first to last vertex points most nearly at the other.

    Returns how far that edge reaches in this direction, squared, or 0 for a point.
    """
    axis, dim = (0.0, 0.0, 0.0), pieces.dims[n, side]
    for i in range(pieces.dims[n, 0] + 1):
        for j in range(pieces.dims[n, 1] + 1):
            axis = minus(axis, minus(_point(pieces.corners, 0, i), _point(pieces.corners, 1, j)))
    best, reach, first, last = -1.0, 0.0, 0, dim
    for j in range(dim + 1):
        for i in range(j):
            edge = minus(_point(pieces.corners, side, i), _point(pieces.corners, side, j))
            along = dot(edge, axis) ** 2
            if along / dot(edge, edge) > best:
                best, reach, first, last = along / dot(edge, edge), along + 1e-300, i, j
    part = pieces.part[n, side]
    for v in range(4):
        part[0, v], part[first, v] = part[first, v], part[0, v]
        part[dim, v], part[last, v] = part[last, v], part[dim, v]
    return reach


@internal
def _halve(pieces: Pieces, n: int, end: int, side: int, first: int, second: int) -> None:
    """Append the halves of piece n, cut through the middle of an edge of one side."""
    for half in range(end, end + 2):
        pieces.pair[half] = pieces.pair[n]
        for s in range(2):
            pieces.dims[half, s] = pieces.dims[n, s]
            pieces.fraction[half, s] = pieces.fraction[n, s] * (0.5 if s == side else 1.0)
            for k in range(16):
                pieces.part[half, s, k >> 2, k & 3] = pieces.part[n, s, k >> 2, k & 3]
        for v in range(4):
            middle = (pieces.part[n, side, first, v] + pieces.part[n, side, second, v]) / 2
            pieces.part[half, side, first if half == end else second, v] = middle


@inlined
def _degree(ratio: np.ndarray, gap: float, diameter: float) -> int:
    degree = 2
    while degree < DEGREES - 1 and gap < ratio[degree] * diameter:
        degree += 1
    return degree


@inlined
def _refine(
    task: Task, elements: Elements, a: int, b: int, shared: int, pieces: Pieces, n: int, end: int
) -> tuple[int, bool]:
    """Give keys to a pair's pieces n..end, bisecting as needed; return the end and success."""
    rules, horizon, limit, resolved = task.rules, task.gamma.horizon, n + task.rules.budget, True
    grade = np.int64(max(elements.grade[a], elements.grade[b]))
    common = shared << 5 * SHARED | np.int64(elements.kind[b] == FACET) << 5 * ON_FACET
    common |= (grade if shared else 0) << 5 * GRADE
    while n < end:
        x = _realise(elements.corners, a, a, pieces, n, np.int64(0))
        y = _realise(elements.corners, a, b, pieces, n, np.int64(1))
        link = _shortest_link(pieces, n)
        gap, size = np.sqrt(dot(link, link)), max(x[0], y[0])
        low, high = _distance_range(pieces, n, link) if horizon < np.inf else (0.0, 0.0)
        if low >= horizon and not shared:
            pieces.key[n], n = _DROPPED, n + 1
            continue
        cut, kink = np.int64(high > horizon), 0
        if cut and low < horizon:  # the integrand is not smooth, and needs many points
            share = (pieces.fraction[n, 0] * pieces.fraction[n, 1]) ** 0.7
            share *= min(size / horizon, 3.0) ** 2 * (3.0 if shared else 1.0)
            kink = int((rules.cut_scale * share) ** rules.cut_power) + 1
        degree_x = _degree(rules.ratio[min(shared, 1), pieces.dims[n, 0]], gap, x[0]) + cut
        degree_y = _degree(rules.ratio[min(shared, 1), pieces.dims[n, 1]], gap, y[0]) + cut
        side = np.int64(y[0] > x[0])
        if max(degree_x, degree_y, kink) > rules.split_degree and size > 0.0:
            if end < limit and size > _SMALLEST * elements.diameter[b if side else a]:
                _halve(pieces, n, end, side, y[1] if side else x[1], y[2] if side else x[2])
                pieces.key[n], n, end = _DROPPED, n + 1, end + 2
                continue
            resolved = False
        key = common
        if cut:  # its digit names the side whose chords are split, plus one
            reach = _align_chords(pieces, n, np.int64(0)), _align_chords(pieces, n, np.int64(1))
            chord = min(max(degree_x, degree_y, grade + 2) + task.gamma.dim, rules.split_degree)
            key |= (1 + (reach[1] > reach[0])) << 5 * CUT
            key |= rules.span[1, chord, 2] << 5 * DEGREE_CHORD
        for s in range(2):
            dim = pieces.dims[n, s]
            degree = min(max(degree_y if s else degree_x, grade + 2, kink), rules.split_degree)
            degree = rules.span[min(dim, 1) if cut else dim, degree, 2]
            key |= degree << 5 * (DEGREE_X + s) | dim << 5 * (DIM_X + s)
        pieces.key[n], n = key, n + 1
    return end, resolved


@compiled
def cut_into_pieces(
    task: Task,
    elements: Elements,
    pairs: np.ndarray,
    first: int,
    pieces: Pieces,
    failed: np.ndarray,
) -> tuple[int, np.int64]:
    """List the pieces of pairs from ``first`` on, as many as fit; return next pair and count.

    ``failed`` marks the pairs that would need more pieces than the budget allows.
    """
    n, size = np.int64(0), task.gamma.dim + 1
    while first < len(pairs) and n + task.rules.budget + _DEALS < len(pieces.key):
        a, b, end = np.int64(pairs[first, 0]), np.int64(pairs[first, 1]), n
        shared, in_a, in_b = shared_vertices(elements.vertices, a, b)
        facet = elements.kind[b] == FACET
        # An element against itself has its pieces in mirror pairs, and needs one of each.
        for deal in range(0, 1 << shared, 2 if a == b else 1):
            x = _deal(pieces, end, np.int64(0), size, shared, in_a, deal)
            y = _deal(pieces, end, np.int64(1), size - facet, shared, in_b, ~deal)
            pieces.pair[end] = first
            end += x > 0 and y > 0
        n, resolved = _refine(task, elements, a, b, shared, pieces, n, end)
        failed[first], first = not resolved, first + 1
    return first, n
