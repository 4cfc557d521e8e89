"""Distances between disjoint simplices of any dimension in R^3."""

import numba
import numpy as np

jit = numba.njit(cache=True, error_model="numpy")


@jit
def _minus(a, i, b, j):
    return a[i, 0] - b[j, 0], a[i, 1] - b[j, 1], a[i, 2] - b[j, 2]


@jit
def _dot(u, v):
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@jit
def _to_triangle(r, u, v):
    """Squared distance from r to the triangle (0, u, v), if its foot lies inside."""
    uu, uv, vv, ru, rv = _dot(u, u), _dot(u, v), _dot(v, v), _dot(r, u), _dot(r, v)
    det = uu * vv - uv * uv
    a, b = (ru * vv - rv * uv) / det, (rv * uu - ru * uv) / det
    if a < 0 or b < 0 or a + b > 1:
        return np.inf
    gap = (r[0] - a * u[0] - b * v[0], r[1] - a * u[1] - b * v[1], r[2] - a * u[2] - b * v[2])
    return _dot(gap, gap)


@jit
def _between_segments(r, u, v):
    """Squared distance between the segments (0, u) and (r, r + v); either may be a point."""
    uu, uv, vv, ru, rv = _dot(u, u), _dot(u, v), _dot(v, v), _dot(r, u), _dot(r, v)
    det = uu * vv - uv * uv
    a = min(max((ru * vv - rv * uv) / det, 0.0), 1.0) if det > 1e-12 * uu * vv else 0.0
    b = min(max((a * uv - rv) / vv, 0.0), 1.0) if vv > 0 else 0.0
    a = min(max((ru + b * uv) / uu, 0.0), 1.0) if uu > 0 else 0.0
    gap = (r[0] + b * v[0] - a * u[0], r[1] + b * v[1] - a * u[1], r[2] + b * v[2] - a * u[2])
    return _dot(gap, gap)


@jit
def _vertices_to_triangles(a, b):
    best = np.inf
    for i in range(len(a)):
        for j in range(i):
            for k in range(j):
                u, v = _minus(a, j, a, i), _minus(a, k, a, i)
                for m in range(len(b)):
                    best = min(best, _to_triangle(_minus(b, m, a, i), u, v))
    return best


@jit
def _exact(a, b):
    best = min(_vertices_to_triangles(a, b), _vertices_to_triangles(b, a))
    for i in range(len(a)):
        for j in range(max(i, 1)):
            u = _minus(a, j, a, i)
            for k in range(len(b)):
                for m in range(max(k, 1)):
                    best = min(best, _between_segments(_minus(b, k, a, i), u, _minus(b, m, b, k)))
    return np.sqrt(best)


@jit
def distances(corners_a, corners_b, ia, ib, enough):
    """Distances of the pairs (ia, ib); a close lower bound where that exceeds `enough`."""
    result = np.empty(len(ia))
    for n in range(len(ia)):
        a, b = corners_a[ia[n]], corners_b[ib[n]]
        axis = _minus(b, 0, a, 0)
        reach_a, reach_b = -np.inf, np.inf
        for i in range(len(a)):
            reach_a = max(reach_a, _dot(_minus(a, i, a, 0), axis))
        for i in range(len(b)):
            reach_b = min(reach_b, _dot(_minus(b, i, a, 0), axis))
        gap = (reach_b - reach_a) / np.sqrt(_dot(axis, axis))
        result[n] = gap if gap > enough[n] else _exact(a, b)
    return result
