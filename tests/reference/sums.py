"""Compiled sums of the kernel over pairs of quadrature points."""

from math import factorial

import numba
import numpy as np
from numba.extending import intrinsic

_OPTIONS = {"cache": True, "error_model": "numpy", "fastmath": {"contract"}}
_LANES = 128
_LN2 = float(np.log(2.0))
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_ROUNDER = 1.5 * 2.0**52
_ATANH = tuple(2.0 / n for n in range(15, 0, -2))
_EXP = tuple(1.0 / factorial(n) for n in range(10, -1, -1))


@intrinsic
def _reinterpret(typing_context, value):
    """The bits of a float64 as an int64, or the reverse."""
    target = numba.int64 if value == numba.float64 else numba.float64

    def generate(context, builder, signature, arguments):
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return target(value), generate


# libm's log and exp stop loops from vectorising. These two are good to 1e-12.
@numba.njit(**_OPTIONS)
def _log(x):
    bits = _reinterpret(x)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = _reinterpret(bits - (exponent << 52))
    u = (mantissa - 1) / (mantissa + 1)
    v, c = u * u, _ATANH
    high = ((c[0] * v + c[1]) * v + c[2]) * v + c[3]
    series = (((high * v + c[4]) * v + c[5]) * v + c[6]) * v + c[7]
    return np.int32(exponent) * _LN2 + u * series


@numba.njit(**_OPTIONS)
def _exp(x):
    x = x if x > -700.0 else -700.0
    shifted = x * (1 / _LN2) + _ROUNDER
    v, c = x - (shifted - _ROUNDER) * _LN2, _EXP
    high = ((((c[0] * v + c[1]) * v + c[2]) * v + c[3]) * v + c[4]) * v + c[5]
    series = ((((high * v + c[6]) * v + c[7]) * v + c[8]) * v + c[9]) * v + c[10]
    return _reinterpret(_reinterpret(series) + (_reinterpret(shifted) << 52))


@numba.njit(**_OPTIONS)
def _gather(values, index):
    """values[index], with the first axis moved to the end."""
    result = np.empty((values.shape[1], values.shape[2], len(index)))
    for i in range(values.shape[1]):
        for j in range(values.shape[2]):
            for n in range(len(index)):
                result[i, j, n] = values[index[n], i, j]
    return result


@numba.njit(**_OPTIONS)
def _add_squares(matrix, dofs, index, phi, sums):
    total = np.empty(len(index))
    for u in range(phi.shape[1]):
        for v in range(u + 1):
            total[:] = 0.0
            for i in range(len(phi)):
                for n in range(len(index)):
                    total[n] += sums[i, n] * phi[i, u, n] * phi[i, v, n]
            for n in range(len(index)):
                matrix[dofs[index[n], u], dofs[index[n], v]] += total[n] * (1 if u == v else 2)


@numba.njit(**_OPTIONS)
def add_pairs(matrix, d, side_a, index_a, side_b, index_b, t, log_t, tempering, weight, squares):
    """Add sums of w w' kernel (phi_i(p) - phi_i(q)) (phi_j(p) - phi_j(q)) to the matrix.

    A side is (dofs, points, phi, s, w), with one row for each piece. s and w have a value for
    each layer (a node in t and z) and point. `weight` is empty or (layer, p, q, pair).
    Only the symmetric part of what is added has a meaning. The innermost loops run over pairs.
    Without `squares`, only the products of a value at p and one at q are added.
    """
    size = side_a[0].shape[1]
    for start in range(0, len(index_a), _LANES):
        ia, ib = index_a[start : start + _LANES], index_b[start : start + _LANES]
        lanes = len(ia)
        p, phi_p = _gather(side_a[1], ia), _gather(side_a[2], ia)
        s_p, w_p = _gather(side_a[3], ia), _gather(side_a[4], ia)
        q, phi_q = _gather(side_b[1], ib), _gather(side_b[2], ib)
        s_q, w_q = _gather(side_b[3], ib), _gather(side_b[4], ib)
        rows, columns = np.zeros((len(p), lanes)), np.zeros((len(q), lanes))
        block, partial = np.zeros((size * size, lanes)), np.zeros((size, lanes))
        r2, log_r, g, term = np.empty(lanes), np.empty(lanes), np.empty(lanes), np.empty(lanes)
        for i in range(len(p)):
            for j in range(len(q)):
                for n in range(lanes):
                    dx, dy = p[i, 0, n] - q[j, 0, n], p[i, 1, n] - q[j, 1, n]
                    dz = p[i, 2, n] - q[j, 2, n]
                    r2[n] = dx * dx + dy * dy + dz * dz
                for n in range(lanes):
                    log_r[n] = 0.5 * _log(r2[n])
                    g[n] = 0.0
                for k in range(len(t)):
                    shift, decay = log_t[k], tempering * t[k]
                    for n in range(lanes):
                        term[n] = -d * log_r[n] - (s_p[k, i, n] + s_q[k, j, n]) * (log_r[n] + shift)
                    if decay != 0:
                        for n in range(lanes):
                            term[n] -= decay * np.sqrt(r2[n])
                    if weight.size:
                        for n in range(lanes):
                            factor = w_p[k, i, n] * w_q[k, j, n] * weight[k, i, j, start + n]
                            g[n] += factor * _exp(term[n])
                    else:
                        for n in range(lanes):
                            g[n] += w_p[k, i, n] * w_q[k, j, n] * _exp(term[n])
                for n in range(lanes):
                    columns[j, n] += g[n]
                    rows[i, n] += g[n]
                for v in range(size):
                    for n in range(lanes):
                        partial[v, n] += g[n] * phi_q[j, v, n]
            for v in range(size):
                for u in range(size):
                    for n in range(lanes):
                        block[u * size + v, n] += phi_p[i, u, n] * partial[v, n]
                for n in range(lanes):
                    partial[v, n] = 0.0
        dofs_a, dofs_b = side_a[0], side_b[0]
        if squares:
            _add_squares(matrix, dofs_a, ia, phi_p, rows)
            _add_squares(matrix, dofs_b, ib, phi_q, columns)
        for n in range(lanes):
            for u in range(size):
                for v in range(size):
                    matrix[dofs_a[ia[n], u], dofs_b[ib[n], v]] -= 2 * block[u * size + v, n]


@numba.njit(**_OPTIONS)
def fluxes(p, power, index_a, q, w, normal, index_b):
    """Sums over q of w (q - p).n / |q - p|^power, for power of shape (piece, point, layer)."""
    result = np.zeros(power.shape)
    for n in range(len(index_a)):
        a, b = index_a[n], index_b[n]
        for i in range(p.shape[1]):
            for j in range(q.shape[1]):
                r2, height = 0.0, 0.0
                for c in range(3):
                    r2 += (q[b, j, c] - p[a, i, c]) ** 2
                    height += (q[b, j, c] - p[a, i, c]) * normal[b, c]
                log_r, factor = 0.5 * _log(r2), w[b, j] * height
                for k in range(power.shape[2]):
                    result[a, i, k] += factor * _exp(-power[a, i, k] * log_r)
    return result
