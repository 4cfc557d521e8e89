"""Quadrature points on a simplex that a sphere cuts.

The simplex is swept by *chords* parallel to its edge from first to last vertex, which stand on
*feet* in the facet opposite the last. Chords are clipped or split exactly where the sphere makes
the integrand jump or kink, which leaves the feet an integrand with a continuous derivative.
"""

from typing import NamedTuple

from dolfinx_frac._kernels.kernel import KERNEL_POINT
from dolfinx_frac._pairs.points import SIMPLEX, in_cell, in_space, lay_rule, set_point
from dolfinx_frac._quadrature.rules import SimplexRules
from dolfinx_frac._runtime.jit import inlined, internal
from dolfinx_frac._simd.geometry import Barycentric, Triple, dot, load_triple, minus, spread_four
from dolfinx_frac._simd.lanes import Array, Vector, load, spread, sqrt


class Chord(NamedTuple):
    """The points foot + t edge of a piece, for t from 0 to ``end``."""

    foot: Barycentric
    edge: Barycentric
    start: Triple  # the foot, in space
    direction: Triple  # the edge, in space
    end: float
    weight: Vector  # the foot's, times the piece's measure


@internal
def chord_on_foot(rules: SimplexRules, q: int, dim: int, simplex: Array) -> Chord:
    """Return the chord on point q of the rules, for pieces of this dimension."""
    first, last = SIMPLEX.piece, SIMPLEX.piece + dim
    edge = (
        load(simplex, last) - load(simplex, first),
        load(simplex, last + 4) - load(simplex, first + 4),
        load(simplex, last + 8) - load(simplex, first + 8),
        load(simplex, last + 12) - load(simplex, first + 12),
    )
    foot = in_cell(simplex, SIMPLEX.piece, spread_four(simplex, rules.points, q))
    start, direction = in_space(simplex, foot), in_space(simplex, edge)
    weight = load(simplex, SIMPLEX.measure) * rules.weights[q]
    return Chord(foot, edge, start, direction, rules.points[q, 0], weight)


@inlined
def along(chord: Chord, t: Vector) -> Barycentric:
    """Return a point of the chord."""
    foot, edge = chord.foot, chord.edge
    first, second = foot[0] + t * edge[0], foot[1] + t * edge[1]
    return first, second, foot[2] + t * edge[2], foot[3] + t * edge[3]


@inlined
def _crossings(chord: Chord, centre: Triple, radius: float) -> tuple[Vector, Vector]:
    """Return where the chord's line enters and leaves a ball; if it misses, its closest t twice."""
    offset, inverse = minus(centre, chord.start), 1.0 / dot(chord.direction, chord.direction)
    middle = dot(offset, chord.direction) * inverse
    half = sqrt(max(middle * middle + (radius * radius - dot(offset, offset)) * inverse, 0.0))
    return middle - half, middle + half


@internal
def split_chords(
    rules: SimplexRules,
    dim: int,
    foot_degree: int,
    chord_degree: int,
    centres: tuple[Triple, Triple],
    radius: float,
    simplex: Array,
    points: Array,
) -> int:
    """Cover a piece with chords in three stretches; return the number of points.

    A chord breaks where it is ``radius`` from each centre, at the crossing nearer its middle; if
    the centres coincide, at both crossings.
    """
    if dim == 0:
        return lay_rule(rules, dim, foot_degree, simplex, points)
    feet, line, count = rules.span[dim - 1, foot_degree], rules.span[1, chord_degree], 0
    gap = minus(centres[0], centres[1])
    same = dot(gap, gap) < 1e-36
    for q in range(feet.first, feet.first + feet.count):
        chord = chord_on_foot(rules, q, dim, simplex)
        enter, leave = _crossings(chord, centres[0], radius)
        first = enter + (leave - enter) * (enter + leave < chord.end) * (1.0 - same)
        enter, leave = _crossings(chord, centres[1], radius)
        second = enter + (leave - enter) * max(enter + leave < chord.end, same)
        low = spread(simplex, 0.0)
        for high in (min(first, second), max(first, second), low + chord.end):
            high = min(max(high, 0.0), chord.end)
            for j in range(line.first, line.first + line.count):
                p = along(chord, low + (high - low) * rules.points[j, 0])
                set_point(simplex, p, chord.weight * (high - low) * rules.weights[j], points, count)
                count += 1
            low = high
    return count


@internal
def clip_chord(
    chord: Chord,
    t: float,
    weight: float,
    xs: Array,
    n: int,
    radius: float,
    simplex: Array,
    ys: Array,
) -> None:
    """For each of n points xs, put one of the ys on the stretch of the chord within ``radius``.

    ``t`` and ``weight`` are a point of a rule on (0, 1), which is mapped to that stretch.
    """
    for i in range(n):
        low, high = _crossings(chord, load_triple(xs, i, KERNEL_POINT.position), radius)
        low, high = min(max(low, 0.0), chord.end), min(max(high, 0.0), chord.end)
        p = along(chord, low + (high - low) * t)
        set_point(simplex, p, chord.weight * (high - low) * weight, ys, i)
