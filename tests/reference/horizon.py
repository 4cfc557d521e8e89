"""The dense matrix of a truncated kernel, by polar quadrature in z = y - x.

For two cells, the integral over the x in the first with x + z in the second is a piecewise
polynomial in z of degree at most 4. In 2D its pieces meet where a vertex of one cell lies on an
edge of the other: on 18 segments. Rays and angles are broken there and at the horizon. For each
pair this gives the second moments of (1, x1, x2, z1, z2), in which u(x) - u(y) is linear.
"""

import numba
import numpy as np

from .coefficients import pad
from .distance import distances
from .pieces import shared_counts
from .rules import gauss

jit = numba.njit(cache=True, error_model="numpy")

_NODES, _WEIGHTS = gauss(5)
_FINE_NODES, _FINE_WEIGHTS = gauss(8)
_LAGRANGE = np.ascontiguousarray(np.linalg.inv(np.vander(_NODES, increasing=True)))
_ANGLE_RULES = np.array(
    [np.pad(gauss(max(n, 1)), ((0, 0), (0, 12 - max(n, 1)))) for n in range(13)]
)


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
def _radial_weights(r0, r1, sigma, weights):
    """Weights at _NODES for a quartic times r^(-1 - sigma). From r0 = 0, r^2 must divide it."""
    width = r1 - r0
    if r1 < 1.15 * r0:
        for j in range(5):
            weights[j] = width * _WEIGHTS[j] * (r0 + width * _NODES[j]) ** (-1 - sigma)
        return
    weights[:] = 0.0
    if r0 == 0:
        for k in range(2, 5):
            moment = r1**-sigma / (k - sigma)
            for j in range(5):
                weights[j] += moment * _LAGRANGE[k, j]
        return
    while r1 > r0:
        low = max(r0, r1 / 2)
        for i in range(8):
            r = low + (r1 - low) * _FINE_NODES[i]
            moment = (r1 - low) * _FINE_WEIGHTS[i] * r ** (-1 - sigma)
            for k in range(5):
                for j in range(5):
                    weights[j] += moment * _LAGRANGE[k, j]
                moment *= (r - r0) / width
        r1 = low


@jit
def _overlap(a, b, z1, z2, work):
    """The integrals of 1, x1, x2, x1^2, x1 x2, x2^2 over the common part of a and b - z."""
    if len(a) == 2:
        low, high = max(a[0, 0], b[0, 0] - z1), min(a[1, 0], b[1, 0] - z1)
        size = max(high - low, 0.0)
        square = size * (low * low + low * high + high * high) / 3
        return size, size * (low + high) / 2, 0.0, square, 0.0, 0.0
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
            return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    m0 = m1 = m2 = m11 = m12 = m22 = 0.0
    o1, o2 = work[3, 0, 0], work[3, 0, 1]
    for i in range(2, count):
        p1, p2, q1, q2 = work[3, i - 1, 0], work[3, i - 1, 1], work[3, i, 0], work[3, i, 1]
        det = (p1 - o1) * (q2 - o2) - (p2 - o2) * (q1 - o1)
        s1, s2 = o1 + p1 + q1, o2 + p2 + q2
        m0, m1, m2 = m0 + det, m1 + det * s1, m2 + det * s2
        m11 += det * (s1 * s1 + o1 * o1 + p1 * p1 + q1 * q1)
        m12 += det * (s1 * s2 + o1 * o2 + p1 * p2 + q1 * q2)
        m22 += det * (s2 * s2 + o2 * o2 + p2 * p2 + q2 * q2)
    return m0 / 2, m1 / 6, m2 / 6, m11 / 24, m12 / 24, m22 / 24


@jit
def _add_ray(moments, a, b, sigma, e1, e2, scale, radii, count, work, weights):
    """Add to the upper triangle of `moments` between radii[:count] in the direction e."""
    for i in range(count - 1):
        r0, r1 = radii[i], radii[i + 1]
        if r1 - r0 <= 1e-12 * r1:
            continue
        for step in range(5):
            j = (step + 2) % 5  # the middle node first: it tells whether the cells overlap
            r = r0 + (r1 - r0) * _NODES[j]
            z1, z2 = r * e1, r * e2
            m = _overlap(a, b, z1, z2, work)
            if step == 0:
                if m[0] == 0:
                    break
                _radial_weights(r0, r1, sigma, weights)
            w = scale * weights[j]
            for k in range(3):
                moments[0, k] += w * m[k]
                moments[k, 3] += w * m[k] * z1
                moments[k, 4] += w * m[k] * z2
            moments[1, 1] += w * m[3]
            moments[1, 2] += w * m[4]
            moments[2, 2] += w * m[5]
            moments[3, 3] += w * m[0] * z1 * z1
            moments[3, 4] += w * m[0] * z1 * z2
            moments[4, 4] += w * m[0] * z2 * z2


@jit
def _break_angles(segments, horizon, angles):
    """Sort in the angles at which segments end or meet the horizon, and return their number."""
    angles[0], angles[1], count = -np.pi, np.pi, 2
    for k in range(18):
        p1, p2, v1, v2 = segments[k, 0], segments[k, 1], segments[k, 2], segments[k, 3]
        pp, pv, vv = p1 * p1 + p2 * p2, p1 * v1 + p2 * v2, v1 * v1 + v2 * v2
        if k < 9 and 0 < pp <= (1.000001 * horizon) ** 2:
            count = _insert(angles, count, np.arctan2(p2, p1))
        discriminant = horizon * horizon * vv - (p1 * v2 - p2 * v1) ** 2
        if discriminant > 0:
            for sign in (-1, 1):
                t = (sign * np.sqrt(discriminant) - pv) / vv
                if 0 <= t <= 1:
                    count = _insert(angles, count, np.arctan2(p2 + t * v2, p1 + t * v1))
    return count


@jit
def _add_sector(moments, a, b, sigma, horizon, touch, segments, low, high, radii, work, weights):
    """Add the rays between two successive break angles."""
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
    if active == 0 and not touch:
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
        n = min(int(2.8 + 10 / rate), 12)
        for i in range(n):
            angle = low + width * _ANGLE_RULES[n, 0, i]
            e1, e2 = np.cos(angle), np.sin(angle)
            radii[0], radii[1], count = 0.0, horizon, 2
            for k in range(active):
                r = crossed[k, 0] / (e1 * crossed[k, 2] - e2 * crossed[k, 1])
                count = _insert(radii, count, min(max(r, 0.0), horizon))
            scale = width * _ANGLE_RULES[n, 1, i]
            _add_ray(moments, a, b, sigma, e1, e2, scale, radii, count, work, weights)
        low = end


@jit
def _moments(first, second, sigma, touch, horizon):
    moments = np.zeros((len(first), 5, 5))
    work, weights = np.empty((4, 24, 2)), np.empty(5)
    radii, angles, segments = np.empty(20), np.empty(48), np.empty((18, 4))
    for n in range(len(first)):
        a, b, m = first[n], second[n], moments[n]
        if len(a) == 2:
            for e in (-1.0, 1.0):
                radii[0], radii[1], count = 0.0, horizon, 2
                for k in range(4):
                    r = e * (b[k // 2, 0] - a[k % 2, 0])
                    count = _insert(radii, count, min(max(r, 0.0), horizon))
                _add_ray(m, a, b, sigma[n], e, 0.0, 1.0, radii, count, work, weights)
            continue
        for k in range(9):
            i, j = k // 3, k % 3
            for c in range(2):
                segments[k, c] = segments[9 + k, c] = b[j, c] - a[i, c]
                segments[k, 2 + c] = b[j - 1, c] - b[j, c]
                segments[9 + k, 2 + c] = a[i, c] - a[i - 1, c]
        for k in range(_break_angles(segments, horizon, angles) - 1):
            low, high = angles[k], angles[k + 1]
            if high - low > 1e-11:
                _add_sector(
                    m, a, b, sigma[n], horizon, touch[n], segments, low, high, radii, work, weights
                )
    return moments


def dense_horizon_matrix(x, cells, s, kappa, horizon):
    """As dense_matrix in 1D or 2D, with the kernel zero for |x - y| > horizon.

    s and kappa are numbers, or have one value for each cell.
    """
    x, cells = np.asarray(x, dtype=float), np.array(cells, dtype=np.int64)
    d = x.shape[1]
    if d > 2 or cells.shape[1] != d + 1 or not horizon > 0:
        raise ValueError("expected intervals or triangles, and a positive horizon")
    horizon = float(min(horizon, 2 * np.linalg.norm(np.ptp(x, axis=0))))
    s, kappa = (np.broadcast_to(np.asarray(c, dtype=float), len(cells)) for c in (s, kappa))
    flipped = np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]]) < 0
    cells[flipped] = cells[flipped, ::-1]
    corners = pad(x)[cells]

    touch = shared_counts(cells, cells) > 0
    ca, cb = (np.ascontiguousarray(i) for i in np.nonzero(np.triu(~touch)))
    near = np.triu(touch)
    near[ca, cb] = distances(corners, corners, ca, cb, np.full(len(ca), horizon)) < horizon
    ca, cb = np.nonzero(near)
    a, b = (np.ascontiguousarray((corners[c] - corners[ca, :1])[:, :, :2]) for c in (ca, cb))
    moments = _moments(a, b, s[ca] + s[cb], touch[ca, cb], horizon)
    moments += np.triu(moments, 1).swapaxes(1, 2)

    # The coefficients of (1, x, z) in phi(x) on the first cell and in -phi(x + z) on the second.
    ones = np.ones((len(ca), d + 1, 1))
    phi_a, phi_b = (np.linalg.inv(np.concatenate([ones, c[..., :d]], axis=2)) for c in (a, b))
    terms = np.zeros((len(ca), 5, 2 * d + 2))
    terms[:, : d + 1] = np.concatenate([phi_a, -phi_b], axis=2)
    terms[:, 3 : 3 + d, d + 1 :] = -phi_b[:, 1:]
    # Merge common vertices now, so that the large terms in 1 and x cancel before they are squared.
    pair, i, j = np.nonzero(cells[ca][:, :, None] == cells[cb][:, None])
    terms[pair, :, i] += terms[pair, :, d + 1 + j]
    terms[pair, :, d + 1 + j] = 0
    factor = np.sqrt(kappa[ca] * kappa[cb]) * np.where(ca == cb, 1, 2)
    local = factor[:, None, None] * terms.swapaxes(1, 2) @ moments @ terms
    dofs = np.concatenate([cells[ca], cells[cb]], axis=1)
    matrix = np.zeros((len(x), len(x)))
    np.add.at(matrix, (dofs[:, :, None], dofs[:, None]), local)
    return (matrix + matrix.T) / 2
