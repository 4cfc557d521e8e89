"""Mends what the rule of degree 3 misses for P1, so that it serves pairs that are twice as close.

In a cell with centre c, its error is nearly all in the term (∇u · (x - c))² ρ(x) of the energy,
where ρ integrates γ over the partners; and it has one sign, as ρ is convex on average. That error
is linear in the Hessian of ρ at c, for which one point in each partner suffices. Mending it adds a
multiple of a stiffness matrix to the cell's moments, so constants keep their zero energy.
"""

import functools

import numpy as np

from dolfinx_frac._cells.simplices import AMPLITUDE_ROW, ORDER_ROW, Simplices
from dolfinx_frac._h2.tree import FACET
from dolfinx_frac._pairs.selection import Selection
from dolfinx_frac._pairs.stiffness import moment_functions
from dolfinx_frac._quadrature.rules import MENDED_DEGREE
from dolfinx_frac._quadrature.simplex import simplex_rule
from dolfinx_frac._runtime.jit import compiled, inlined, internal
from dolfinx_frac._simd.geometry import dot, load_triple, minus
from dolfinx_frac._simd.lanes import (
    LANES,
    Array,
    Vector,
    add_to,
    aligned,
    from_bits,
    load,
    store,
    total,
)
from dolfinx_frac._simd.power import exp2, log2

# The fields of a cell, after its centre. A symmetric matrix has the entries of its lower triangle.
_ORDER, _CHARGE, _EDGES, _HESSIAN, _FIELDS = 3, 4, 5, 14, 20


@functools.cache
def _defects() -> Array:
    """Return the error in each moment's mean, for each entry of a Hessian along the edges."""
    (a, b), (k, m), defects = moment_functions(4), moment_functions(3), np.zeros((10, 6))
    for degree, sign in ((MENDED_DEGREE + 1, 1), (MENDED_DEGREE, -1)):
        points, weights = simplex_rule(3, degree)
        x = points - 1 / 4
        terms = x[:, k + 1] * x[:, m + 1] / (1 + (k == m))
        defects += sign * (weights * (x[:, a] * x[:, b]).T) @ terms / weights.sum()
    return defects


@internal
def _load_leaf(source: Simplices, start: int, count: int, origin: Array, cells: Array) -> None:
    for k in range((count + LANES - 1) // LANES * LANES):
        row, group, lane = start + min(k, count - 1), cells[k // LANES], k % LANES
        for axis in range(3):
            x = source.corners[row, :, axis]
            group[axis, lane] = (x[0] + x[1] + x[2] + x[3]) / 4 - origin[axis]
            for edge in range(3):
                group[_EDGES + 3 * edge + axis, lane] = x[edge + 1] - x[0]
        group[_ORDER, lane] = source.polynomials[row, ORDER_ROW, 0]
        group[_CHARGE, lane] = source.polynomials[row, AMPLITUDE_ROW, 0]
        if lane == LANES - 1:
            store(group, _CHARGE, exp2(load(group, _CHARGE)))
            for field in range(_HESSIAN, _FIELDS):
                store(group, field, 0.0)
    for k in range(count):
        cells[k // LANES, _CHARGE, k % LANES] *= source.measure[start + k] / 6


@inlined
def _add_hessians(own: Array, columns: Array, g: int, taken: Vector, sums: Array) -> None:
    """Add that of γ times both charges, for one cell and a group, to both."""
    z = minus(load_triple(columns, g, 0), (own[0], own[1], own[2]))
    square, power = dot(z, z) + (1.0 - taken), load(columns, (g, _ORDER)) + (own[_ORDER] + 3)
    gamma = exp2(log2(square) * power * -0.5) * load(columns, (g, _CHARGE)) * own[_CHARGE]
    across = gamma * taken * power / square
    along = across * (power + 2.0) / square
    for i in range(3):
        for j in range(i + 1):
            entry = along * z[i] * z[j] - across if i == j else along * z[i] * z[j]
            add_to(columns, (g, _HESSIAN + i * (i + 1) // 2 + j), entry)
            add_to(sums, i * (i + 1) // 2 + j, entry)


@internal
def _add_moments(cells: Array, defects: Array, sums: Array, out: Array) -> None:
    for g in range((len(out) + LANES - 1) // LANES):
        x, (yx, yy) = load(cells, (g, _HESSIAN)), load_triple(cells, g, _HESSIAN + 1)[:2]
        z = load_triple(cells, g, _HESSIAN + 3)
        for i in range(3):
            edge = load_triple(cells, g, _EDGES + 3 * i)
            image = dot((x, yx, z[0]), edge), dot((yx, yy, z[1]), edge), dot(z, edge)
            for j in range(i + 1):
                entry = dot(image, load_triple(cells, g, _EDGES + 3 * j))
                store(sums, i * (i + 1) // 2 + j, entry)
        for moment in range(len(defects)):
            store(sums, 6, 0.0)
            for k in range(6):
                add_to(sums, 6, load(sums, k) * defects[moment, k])
            for lane in range(min(LANES, len(out) - g * LANES)):
                out[g * LANES + lane, moment] += sums[6, lane]


@compiled
def _mend(
    source: Simplices,
    blocks: Array,
    selection: Selection,
    defects: Array,
    cells: Array,
    sums: Array,
    moments: Array,
) -> None:
    done = recorded = 0
    for block in blocks:
        rows, groups = block.count[0], (block.count[1] + LANES - 1) // LANES
        if source.kind[block.first[1]] != FACET:
            origin = source.corners[block.first[0], 0]
            for side in range(2):
                _load_leaf(source, block.first[side], block.count[side], origin, cells[side])
            for row in range(rows):
                own = cells[0, row // LANES, :, row % LANES]
                for k in range(6):
                    store(sums, k, 0.0)
                for g in range(groups):
                    if selection.degree[done + g * rows + row] == MENDED_DEGREE:
                        taken = from_bits(sums, selection.lanes[done + g * rows + row])
                        _add_hessians(own, cells[1], g, taken, sums)
                for k in range(6):
                    own[_HESSIAN + k] = total(load(sums, k))
            for side in range(2):
                out = moments[recorded + side * rows :][: block.count[side]]
                _add_moments(cells[side], defects, sums, out)
        done, recorded = done + groups * rows, recorded + rows + block.count[1]


def mend_moments(simplices: Simplices, blocks: Array, selection: Selection, moments: Array) -> None:
    """Add what the rule has missed to the moments that `integrate_blocks` found for tetrahedra."""
    cells = aligned((2, blocks["count"].max() // LANES + 1, _FIELDS), moments.dtype)
    _mend(simplices, blocks, selection, _defects(), cells, aligned((7,), moments.dtype), moments)
