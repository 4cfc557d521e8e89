"""The innermost loops: the kernel between two packs, and its moments on each element."""

import numpy as np

from dolfinx_frac._kernels.gamma import (
    ORDER,
    POSITION,
    Gamma,
    dot,
    evaluate,
    minus,
    triple,
)
from dolfinx_frac._operator.frames import (
    LEFT,
    LOG_SUM,
    NORMAL,
    RIGHT,
    SHIFT,
    SUM,
    WEIGHT,
    Scratch,
    Task,
    next_monomial,
)
from dolfinx_frac._runtime.jit import inlined, internal
from dolfinx_frac._simd.lanes import Vector, add_to, load, spread, store
from dolfinx_frac._simd.power import exp2


@inlined
def _flux(xs: np.ndarray, i: int, ys: np.ndarray, facets: np.ndarray) -> tuple[Vector, Vector]:
    """Return (y - x)·n / σ and 1 / σ. The first turns γ on the boundary into γ beyond it."""
    normal = load(facets, NORMAL), load(facets, NORMAL + 1), load(facets, NORMAL + 2)
    inverse = 1.0 / (load(xs, (i, ORDER)) + load(ys, (0, ORDER)))
    return dot(minus(triple(ys, 0, POSITION), triple(xs, i, POSITION)), normal) * inverse, inverse


@internal
def interact(
    gamma: Gamma,
    xs: np.ndarray,
    n: int,
    ys: np.ndarray,
    m: int,
    paired: bool,
    facet: bool,
    frame: np.ndarray,
    scratch: Scratch,
) -> None:
    """Sum over the pairs of points, or if ``paired`` over the pairs (i, i).

    Sets SUM of the xs, adds to SUM of the ys, and adds to ``scratch.cross``. In a gradient the
    kernel is multiplied by (u(x) - u(y)) (p(x) - p(y)). ``frame`` is that of the ys, which lie on
    boundary facets if ``facet``.
    """
    dim, logarithm, slopes = gamma.dim, scratch.kernel.logarithm, scratch.kernel.slope
    evaluate(gamma, xs, n, ys, m, paired, True, scratch.kernel)
    for i in range(n):
        first, last, pair = (i, i + 1, 0) if paired else (0, m, i * m)
        weight = load(xs, (i, WEIGHT))
        a = b = c = d = spread(xs, 0.0)
        if len(slopes):
            u, p, shift = load(xs, (i, RIGHT)), load(xs, (i, RIGHT + 1)), load(xs, (i, SHIFT))
            for j in range(first, last):
                value = exp2(load(logarithm, pair + j))
                value *= (u - load(ys, (j, RIGHT))) * (p - load(ys, (j, RIGHT + 1)))
                slope = (load(slopes, pair + j) + shift) * value
                a, b = a + value * load(ys, (j, WEIGHT)), b + slope * load(ys, (j, WEIGHT))
                add_to(ys, (j, SUM), value * weight)
                add_to(ys, (j, LOG_SUM), slope * weight)
        else:
            for j in range(first, last):
                value = exp2(load(logarithm, pair + j))
                a, b = a + value * load(ys, (j, RIGHT)), b + value * load(ys, (j, RIGHT + 1))
                c, d = c + value * load(ys, (j, RIGHT + 2)), d + value * load(ys, (j, RIGHT + 3))
                add_to(ys, (j, SUM), value * weight)
            for k in range(dim + 1):
                basis = load(xs, (i, RIGHT + k))
                add_to(scratch.cross, 4 * k, basis * a)
                add_to(scratch.cross, 4 * k + 1, basis * b)
                add_to(scratch.cross, 4 * k + 2, basis * c)
                add_to(scratch.cross, 4 * k + 3, basis * d)
            a = (a + b) + (c + d)
        if facet:
            flux, inverse = _flux(xs, i, ys, frame)
            a, b = a * flux, (b - a * inverse) * flux
        store(xs, (i, SUM), a)
        store(xs, (i, LOG_SUM), b)


@internal
def contract(task: Task, pack: np.ndarray, n: int, moments: np.ndarray, scratch: Scratch) -> None:
    """Add the integrals of SUM over each lane's element to ``moments`` (task.moments, LANES).

    A matrix tests with products of basis functions. A gradient tests LOG_SUM and SUM with each
    monomial, in turn.
    """
    dim = task.gamma.dim
    for i in range(n):
        value = load(pack, (i, SUM))
        if task.gradient_terms:
            weight = load(pack, (i, WEIGHT))
            value, slope = value * weight, load(pack, (i, LOG_SUM)) * weight
            monomial = spread(pack, 1.0)
            for k in range(task.gradient_terms):
                if k:
                    monomial = next_monomial(task.rules.steps, k, dim, pack, i, scratch.monomials)
                add_to(moments, 2 * k, slope * monomial)
                add_to(moments, 2 * k + 1, value * monomial)
        else:
            for b in range(4):
                if b <= dim:
                    right = value * load(pack, (i, RIGHT + b))
                    for a in range(b + 1):
                        add_to(moments, b * (b + 1) // 2 + a, right * load(pack, (i, LEFT + a)))
