"""Coupling blocks: the kernel between the skeletons of two far clusters."""

from typing import Any

import numpy as np

from dolfinx_frac._h2.blocks import Blocks
from dolfinx_frac._h2.skeleton import pack_points
from dolfinx_frac._kernels.gamma import (
    KERNEL_FIELDS,
    ORDER,
    PLACE,
    POSITION,
    Factors,
    Gamma,
    modulate,
    modulated,
    radial,
    triple,
)
from dolfinx_frac._kernels.lanes import LANES, aligned, load, store
from dolfinx_frac._runtime.jit import compiled


@compiled
def _couple(
    gamma: Gamma,
    points: np.ndarray,
    blocks: Blocks,
    logarithm: bool,
    xs: np.ndarray,
    ys: np.ndarray,
    factors: Factors,
) -> None:
    at, layout = 0, blocks.layout
    for k in range(len(layout)):
        row, m, column, n = layout[k, 0], layout[k, 1], np.int64(layout[k, 2]), layout[k, 3]
        origin = points[row, 0], points[row, 1], points[row, 2]
        if k == 0 or row != layout[k - 1, 0]:
            for c in range(3):
                store(factors.origin, c, origin[c])
                for i in range(m):
                    store(xs, (i, POSITION + c), points[row + i, c] - origin[c])
                    store(xs, (i, PLACE + c), points[row + i, c] - origin[c])
                    store(xs, (i, ORDER), points[row + i, 3])
        groups = pack_points(points, column, np.int64(n), origin, 1.0, ys)
        if modulated(gamma):
            modulate(gamma, xs, np.int64(m), ys, groups, False, True, factors)
        for i in range(m):
            x, exponent = triple(xs, i, POSITION), load(xs, (i, ORDER)) + gamma.dim
            for g in range(groups):
                value, slope = radial(x, exponent, ys, g)
                if modulated(gamma):
                    value *= load(factors.values, i * groups + g)
                # What runs past the end of a row is overwritten by the next.
                store(blocks.data, at + i * n + g * LANES, value * slope if logarithm else value)
        at += m * n


def couple(
    gamma: Gamma, points: np.ndarray, layout: np.ndarray, dtype: Any, logarithm: bool
) -> Blocks:
    """Evaluate γ, or -γ ln r, between the ranges of ``points`` (n, 4) that the layout pairs."""
    blocks = Blocks.zeros(layout, dtype)
    rows, groups = int(layout[:, 1].max()), int(layout[:, 3].max()) // LANES + 1
    packs = (aligned((n, KERNEL_FIELDS), dtype) for n in (rows, groups))
    _couple(gamma, points, blocks, logarithm, *packs, Factors.allocate(gamma, rows * groups, dtype))
    return blocks
