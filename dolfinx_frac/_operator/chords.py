"""Quadrature points for pieces that the horizon cuts.

A part is swept by *chords* parallel to its edge from first to last vertex, which stand on *feet* in
the facet opposite the last. Chords are clipped or split exactly where the sphere makes the
integrand jump or kink, which leaves the feet an integrand with a continuous derivative.
"""

from typing import Any

import numpy as np

from dolfinx_frac._kernels.gamma import POSITION, dot, minus, triple
from dolfinx_frac._operator.frames import CORNER, MEASURE, PART, combine, put, rule_point, within
from dolfinx_frac._quadrature.settings import Rules
from dolfinx_frac._runtime.jit import inlined, internal
from dolfinx_frac._simd.lanes import Vector, load, spread, sqrt


@inlined
def _position(frame: np.ndarray, p: tuple[Vector, ...]) -> tuple[Vector, Vector, Vector]:
    return combine(frame, CORNER, p), combine(frame, CORNER + 4, p), combine(frame, CORNER + 8, p)


@inlined
def _along(chord: Any, t: Vector) -> tuple[Vector, ...]:
    foot, edge = chord
    return (
        foot[0] + t * edge[0],
        foot[1] + t * edge[1],
        foot[2] + t * edge[2],
        foot[3] + t * edge[3],
    )


@internal
def _chord(points: np.ndarray, q: int, dim: int, frame: np.ndarray) -> Any:
    """Return foot q and the edge, both barycentric. The chord ends at t = ``points[q, 0]``."""
    edge = (
        load(frame, PART + dim) - load(frame, PART),
        load(frame, PART + 4 + dim) - load(frame, PART + 4),
        load(frame, PART + 8 + dim) - load(frame, PART + 8),
        load(frame, PART + 12 + dim) - load(frame, PART + 12),
    )
    return within(frame, PART, rule_point(points, q, frame)), edge


@inlined
def _crossings(start: Any, direction: Any, centre: Any, radius: float) -> tuple[Vector, Vector]:
    """Return where a line enters and leaves a ball; twice its closest point if it misses."""
    offset, inverse = minus(centre, start), 1.0 / dot(direction, direction)
    middle = dot(offset, direction) * inverse
    half = sqrt(max(middle * middle + (radius * radius - dot(offset, offset)) * inverse, 0.0))
    return middle - half, middle + half


@internal
def chord_ends(points: np.ndarray, q: int, dim: int, frame: np.ndarray) -> Any:
    """Return the positions of the two ends of the chord on foot q."""
    chord = _chord(points, q, dim, frame)
    top = _along(chord, spread(frame, points[q, 0]))
    return _position(frame, chord[0]), _position(frame, top)


@internal
def split_chords(
    rules: Rules, shape: Any, centres: Any, radius: float, frame: np.ndarray, pack: np.ndarray
) -> int:
    """Cover a part with chords in three stretches; return the number of points.

    ``shape`` is the part's dimension and the degrees for feet and chords. A chord breaks where it
    is ``radius`` from each centre, at the crossing nearer its middle; if the centres coincide, at
    both crossings.
    """
    dim, count = shape[0], 0
    feet, line = rules.span[dim - 1, shape[1]], rules.span[1, shape[2]]
    gap = minus(centres[0], centres[1])
    same = dot(gap, gap) < 1e-36
    for q in range(feet[0], feet[0] + feet[1]):
        chord, end = _chord(rules.points, q, dim, frame), rules.points[q, 0]
        start, direction = _position(frame, chord[0]), _position(frame, chord[1])
        a, b = _crossings(start, direction, centres[0], radius)
        c, d = _crossings(start, direction, centres[1], radius)
        first = a + (b - a) * (a + b < end) * (1.0 - same)
        second = c + (d - c) * max(c + d < end, same)
        low = spread(frame, 0.0)
        for high in (min(first, second), max(first, second), low + end):
            high = min(max(high, 0.0), end)
            weight = load(frame, MEASURE) * (high - low) * rules.weights[q]
            for j in range(line[0], line[0] + line[1]):
                p = _along(chord, low + (high - low) * rules.points[j, 0])
                put(frame, p, weight * rules.weights[j], pack, count)
                count += 1
            low = high
    return count


@internal
def clip_chord(
    rules: Rules,
    where: Any,
    xs: np.ndarray,
    n: int,
    radius: float,
    frame: np.ndarray,
    ys: np.ndarray,
) -> None:
    """For each of n points xs, put one point on the stretch of a chord within ``radius`` of it.

    ``where`` is the part's dimension, the chord's foot, and the point of the rule along it.
    """
    dim, q, j = where
    chord, end = _chord(rules.points, q, dim, frame), rules.points[q, 0]
    start, direction = _position(frame, chord[0]), _position(frame, chord[1])
    weight = load(frame, MEASURE) * (rules.weights[q] * rules.weights[j])
    for i in range(n):
        low, high = _crossings(start, direction, triple(xs, i, POSITION), radius)
        low, high = min(max(low, 0.0), end), min(max(high, 0.0), end)
        put(
            frame,
            _along(chord, low + (high - low) * rules.points[j, 0]),
            weight * (high - low),
            ys,
            i,
        )
