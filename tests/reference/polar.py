"""Moments of a truncated kernel on pairs of cells, by polar quadrature in z = y - x.

For two cells, the integral over the x in the first with x + z in the second is a piecewise
polynomial in z. In 2D its pieces meet where a vertex of one cell lies on an edge of the other: on
18 segments. Rays and angles are broken there and at the horizon. For each pair this gives the
moments of the monomials in x1, x2, z1 and z2, of which (u(x) - u(y))^2 is a combination.
"""

from typing import NamedTuple

import numba
import numpy as np

from .profile import stencil
from .rules import gauss

jit = numba.njit(cache=True, error_model="numpy")
inline = numba.njit(cache=True, error_model="numpy", inline="always")

_ANGLE_RULES = np.array(
    [np.pad(gauss(max(n, 1)), ((0, 0), (0, 18 - max(n, 1)))) for n in range(19)]
)
_OCTAVES, _PER_OCTAVE = (-44, 3), 8192
DISTANCES = 2.0 ** (np.arange(_OCTAVES[0] * _PER_OCTAVE, _OCTAVES[1] * _PER_OCTAVE) / _PER_OCTAVE)


class Tables(NamedTuple):
    """Rules for the moments up to a degree, and scratch arrays."""

    edge: np.ndarray  # (2, n) a Gauss rule of that degree
    nodes: np.ndarray  # (2, n) one whose nodes determine the polynomials along a ray
    lagrange: np.ndarray  # (powers, nodes) their Lagrange polynomials
    fine: np.ndarray  # (2, n) a Gauss rule for those times a power of r
    weights: np.ndarray  # at the nodes, for one stretch of a ray
    polygons: np.ndarray  # (4, 24, 2) a cell as it is clipped
    overlap: np.ndarray  # by the powers of x1 and x2
    centre: np.ndarray  # the z about which the present pair's monomials are taken
    profile: np.ndarray  # a factor on the kernel at the DISTANCES; empty for 1
    origin: np.ndarray  # its `ray_moments` up to the horizon, for the powers of r from -sigma on
    limits: np.ndarray  # the least distance that counts, and the horizon

    @classmethod
    def up_to(cls, top, limits, profile=(), origin=((),)):
        edge, nodes, fine = (np.array(gauss(n)) for n in (top // 2 + 1, top + 3, top + 6))
        lagrange = np.ascontiguousarray(np.linalg.inv(np.vander(nodes[0], increasing=True)))
        shapes = top + 3, (4, 24, 2), (top + 1,) * 2, 2
        given = (np.array(values, float) for values in (profile, origin, limits))
        return cls(edge, nodes, lagrange, fine, *map(np.zeros, shapes), *given)


@jit
def _insert(values, count, value):
    """Insert into the sorted values[:count], and return the new count."""
    i = count
    while i > 0 and values[i - 1] > value:
        values[i] = values[i - 1]
        i -= 1
    values[i] = value
    return count + 1


@jit
def _profiled_weights(r0, r1, sigma, lowest, tables):
    """As `_radial_weights`, with the profile, on short stretches that are graded towards 0."""
    width, fine, weights, profile = r1 - r0, tables.fine, tables.weights, tables.profile
    moments = np.zeros(len(weights))
    if r0 == 0:
        row, w = stencil(r1 / tables.limits[1], len(tables.origin))
        power = r1**-sigma
        for k in range(max(lowest, 0), len(moments)):
            for i in range(4):
                moments[k] += power * w[i] * tables.origin[row + i, k]
    while r1 > r0 > 0:
        low = max(r0, r1 * (0.75 if r1 > 0.02 * width else 0.4))
        for i in range(fine.shape[1]):
            r = low + (r1 - low) * fine[0, i]
            place = max(np.log2(r) - _OCTAVES[0], 0.0) * _PER_OCTAVE
            at = int(place)
            value = profile[at] + (place - at) * (profile[at + 1] - profile[at])
            moment = (r1 - low) * fine[1, i] * r ** (-1 - sigma) * value
            for k in range(len(moments)):
                moments[k] += moment
                moment *= (r - r0) / width
        r1 = low
    weights[:] = 0.0
    for k in range(len(moments)):
        for j in range(len(weights)):
            weights[j] += moments[k] * tables.lagrange[k, j]


@inline
def _radial_weights(r0, r1, sigma, lowest, tables):
    """Weights for a polynomial times r^(-1 - sigma). From r0 = 0, r^lowest must divide it."""
    width, nodes, fine, weights = r1 - r0, tables.nodes, tables.fine, tables.weights
    size = len(weights)
    if len(tables.profile):
        _profiled_weights(r0, r1, sigma, lowest, tables)
        return
    if r1 < 1.15 * r0:
        for j in range(size):
            weights[j] = width * nodes[1, j] * (r0 + width * nodes[0, j]) ** (-1 - sigma)
        return
    weights[:] = 0.0
    if r0 == 0:
        for k in range(lowest, size):
            moment = r1**-sigma / (k - sigma)
            for j in range(size):
                weights[j] += moment * tables.lagrange[k, j]
        return
    while r1 > r0:
        low = max(r0, r1 / 2)
        for i in range(fine.shape[1]):
            r = low + (r1 - low) * fine[0, i]
            moment = (r1 - low) * fine[1, i] * r ** (-1 - sigma)
            for k in range(size):
                for j in range(size):
                    weights[j] += moment * tables.lagrange[k, j]
                moment *= (r - r0) / width
        r1 = low


@inline
def _add_monomials(out, x1, x2, w):
    for i in range(len(out)):
        term = w
        for j in range(len(out) - i):
            out[i, j] += term
            term *= x2
        w *= x1


@inline
def _overlap(a, b, z1, z2, edge, work, out):
    """Integrate the monomials over the common part of a and b - z; return whether there is one."""
    out[:] = 0.0
    if len(a) == 2:
        low, high = max(a[0, 0], b[0, 0] - z1), min(a[1, 0], b[1, 0] - z1)
        for q in range(edge.shape[1] if high > low else 0):
            _add_monomials(out, low + (high - low) * edge[0, q], 0.0, (high - low) * edge[1, q])
        return high > low
    count = 3
    for i in range(3):
        work[0, i, 0], work[0, i, 1] = a[i, 0], a[i, 1]
    for side in range(3):
        c1, c2 = b[side, 0] - z1, b[side, 1] - z2
        e1, e2 = b[side, 0] - b[side - 1, 0], b[side, 1] - b[side - 1, 1]
        kept = 0
        p1, p2 = work[side, count - 1, 0], work[side, count - 1, 1]
        before = e1 * (p2 - c2) - e2 * (p1 - c1)
        for i in range(count):
            q1, q2 = work[side, i, 0], work[side, i, 1]
            after = e1 * (q2 - c2) - e2 * (q1 - c1)
            if (before > 0) != (after > 0):
                t = before / (before - after)
                work[side + 1, kept, 0] = p1 + t * (q1 - p1)
                work[side + 1, kept, 1] = p2 + t * (q2 - p2)
                kept += 1
            if after > 0:
                work[side + 1, kept, 0], work[side + 1, kept, 1] = q1, q2
                kept += 1
            p1, p2, before = q1, q2, after
        count = kept
        if count == 0:
            return False
    for i in range(count):  # over the cones from the origin to the edges
        k = (i if i else count) - 1
        p1, p2, q1, q2 = work[3, k, 0], work[3, k, 1], work[3, i, 0], work[3, i, 1]
        for q in range(edge.shape[1]):
            t, w = edge[0, q], edge[1, q] * (p1 * q2 - p2 * q1)
            _add_monomials(out, p1 + t * (q1 - p1), p2 + t * (q2 - p2), w)
    for i in range(len(out)):
        for j in range(len(out) - i):
            out[i, j] /= i + j + 2
    return True


@jit
def _add_ray(moments, a, b, sigma, lowest, e1, e2, scale, radii, count, tables):
    """Add to the moments, by powers of z1, z2, x1, x2, between radii[:count] in the direction e."""
    size, top, overlap = len(tables.weights), len(tables.overlap), tables.overlap
    for stretch in range(count - 1):
        r0, r1 = radii[stretch], radii[stretch + 1]
        if r1 - r0 <= 1e-12 * r1:
            continue
        for step in range(size):
            node = (step + size // 2) % size  # the middle one tells whether the cells overlap
            r = r0 + (r1 - r0) * tables.nodes[0, node]
            found = _overlap(a, b, r * e1, r * e2, tables.edge, tables.polygons, overlap)
            if step == 0:
                if not found:
                    break
                _radial_weights(r0, r1, sigma, lowest, tables)
            w = scale * tables.weights[node]
            z1, z2 = r * e1 - tables.centre[0], r * e2 - tables.centre[1]
            for m in range(top):
                term = w
                for k in range(top - m if len(a) > 2 else 1):
                    for i in range(top - m - k):
                        for j in range(top - m - k - i):
                            moments[m, k, i, j] += term * overlap[i, j]
                    term *= z2
                w *= z1


@jit
def _break_angles(segments, limits, angles):
    """Sort in the angles at which segments end or meet a limit, and return their number."""
    horizon = limits[1]
    angles[0], angles[1], count = -np.pi, np.pi, 2
    for k in range(18):
        p1, p2, v1, v2 = segments[k, 0], segments[k, 1], segments[k, 2], segments[k, 3]
        pp, pv, vv = p1 * p1 + p2 * p2, p1 * v1 + p2 * v2, v1 * v1 + v2 * v2
        if k < 9 and 0 < pp <= (1.000001 * horizon) ** 2:
            count = _insert(angles, count, np.arctan2(p2, p1))
        for limit in limits:
            discriminant = limit * limit * vv - (p1 * v2 - p2 * v1) ** 2
            if discriminant > 0:
                for sign in (-1, 1):
                    t = (sign * np.sqrt(discriminant) - pv) / vv
                    if 0 <= t <= 1:
                        count = _insert(angles, count, np.arctan2(p2 + t * v2, p1 + t * v1))
    return count


@jit
def _add_sector(moments, a, b, sigma, lowest, segments, low, high, radii, tables):
    """Add the rays between two successive break angles."""
    inner, horizon = tables.limits
    e1, e2 = np.cos((low + high) / 2), np.sin((low + high) / 2)
    crossed, active = np.empty((18, 4)), 0
    for k in range(18):
        p1, p2, v1, v2 = segments[k, 0], segments[k, 1], segments[k, 2], segments[k, 3]
        height, det = p1 * v2 - p2 * v1, e1 * v2 - e2 * v1
        if abs(height) > 1e-11 * (v1 * v1 + v2 * v2) and 0 < height / det < horizon:
            if 0 < (p1 * e2 - p2 * e1) / det < 1:
                crossed[active, 0], crossed[active, 1], crossed[active, 2] = height, v1, v2
                crossed[active, 3] = np.arctan2(v2, v1)
                active += 1
    if active == 0 and not lowest:
        return
    while low < high:
        # A crossing radius has a pole where the ray is parallel to its segment.
        behind = ahead = 1.0
        for k in range(active):
            behind = min(behind, (low - crossed[k, 3]) % np.pi)
            ahead = min(ahead, (crossed[k, 3] - low) % np.pi)
        end = min(high, low + max(min(behind, ahead / 2), 1e-9))
        width = end - low
        rate = np.arccosh(1 + 2 * max(min(behind, ahead - width) / width, 1.0))
        n = min(int(2.8 + 10 / rate), 12) + len(tables.overlap) - 3
        for i in range(n):
            angle = low + width * _ANGLE_RULES[n, 0, i]
            e1, e2 = np.cos(angle), np.sin(angle)
            radii[0], radii[1], count = inner, horizon, 2
            for k in range(active):
                r = crossed[k, 0] / (e1 * crossed[k, 2] - e2 * crossed[k, 1])
                count = _insert(radii, count, min(max(r, inner), horizon))
            scale = width * _ANGLE_RULES[n, 1, i]
            _add_ray(moments, a, b, sigma, lowest, e1, e2, scale, radii, count, tables)
        low = end


@jit
def pair_moments(first, second, centres, sigma, lowest, tables):
    """`lowest` is the power of r with which each integrand starts, or 0 if cells are apart.

    With a profile it may also be -1, for cells that touch and an integrand that starts with 1.
    """
    size = len(tables.overlap)
    inner, horizon = tables.limits
    moments = np.zeros((len(first), size, size, size, size))
    radii, angles, segments = np.empty(20), np.empty(84), np.empty((18, 4))
    for n in range(len(first)):
        a, b, m = first[n], second[n], moments[n]
        tables.centre[0], tables.centre[1] = centres[n, 0], centres[n, 1]
        if len(a) == 2:
            for e in (-1.0, 1.0):
                radii[0], radii[1], count = inner, horizon, 2
                for k in range(4):
                    r = e * (b[k // 2, 0] - a[k % 2, 0])
                    count = _insert(radii, count, min(max(r, inner), horizon))
                _add_ray(m, a, b, sigma[n], lowest[n], e, 0.0, 1.0, radii, count, tables)
            continue
        for k in range(9):
            i, j = k // 3, k % 3
            for c in range(2):
                segments[k, c] = segments[9 + k, c] = b[j, c] - a[i, c]
                segments[k, 2 + c] = b[j - 1, c] - b[j, c]
                segments[9 + k, 2 + c] = a[i, c] - a[i - 1, c]
        for k in range(_break_angles(segments, tables.limits, angles) - 1):
            low, high = angles[k], angles[k + 1]
            if high - low > 1e-11:
                _add_sector(m, a, b, sigma[n], lowest[n], segments, low, high, radii, tables)
    return moments
