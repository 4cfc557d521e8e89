"""Which rule a pair of cells needs for a tolerance. The constants here are calibrated."""

import functools
from typing import NamedTuple

import numpy as np

from dolfinx_frac._kernels.rays import POWER_RAYS, Rays
from dolfinx_frac._quadrature.horizon import cut_rules, smooth_step
from dolfinx_frac._quadrature.maps import duffy_rules
from dolfinx_frac._quadrature.rules import (
    DEGREES,
    MENDED_DEGREE,
    Criteria,
    Rules,
    SlabRules,
    simplex_rules,
)
from dolfinx_frac._quadrature.simplex import exact_degree
from dolfinx_frac._quadrature.sinh import graded_lengths

# The constant in a rule's error, by dimension of the mesh, shared vertices, and dimension of the
# simplex. Pairs that touch hold most of the energy as s tends to 1.
_ERROR = np.zeros((3, 5, 4))
_ERROR[0, :3, 1] = 0.5, 1.0, 1.0
_ERROR[1, :4, 1:3] = (0.2, 0.035), (6.0, 0.15), (6.0, 0.15), (6.0, 0.15)
_ERROR[2, :, 1:] = (0, 0.1, 0.05), *[(10, 0.4, 0.1)] * 3, (30, 1.2, 0.3)
# By dimension and shared vertices: factors on those where the energy is even. A cell has many
# partners that share a vertex or nothing, each with little of it, and their errors partly cancel.
_EVEN = np.array([[1.0] * 5, [1.0] * 5, [0.25, 0.15, 0.2, 0.6, 1.0]])
_LINE_ERROR = np.array([1.5, 8.0])  # likewise across thin cells, separated or touching
_JOIN_ERROR = np.array([0, 10, 0.4, 0.1])  # likewise between flat tetrahedra, by dimension
# By the element's degree and continuity: the degrees that go to the product of basis functions, and
# factors on the constants for separated and touching pairs. P1 sets the standard.
_ELEMENTS = {
    (0, False): (1, 3.0, 6.0),
    (1, True): (2, 1.0, 1.0),
    (1, False): (2, 4.5, 3.0),
    (2, True): (4, 1.5, 1.0),
    (3, True): (6, 1.5, 1.0),
}
# By dimension, in cell diameters: the closest that far blocks come, and near ones' usual farthest.
_FAR_RATIO = [(4.0, 4.0), (1.6, 5.0), (1.6, 3.0)]
_THIN_DEGREE = (0, 14, 10)  # for P1: above this, thin cells take a graded rule
_SPLIT_DEGREE = (21, 21, 13)  # for P1
_HIGHEST_SPLIT_DEGREE = (31, 25, 15)
# Touching pieces of flat cells, closer than this ratio, err by more than the model says: by a
# factor for each dimension, and most at the low degrees that a tol above this one gives.
_FLAT_RATIO, _FLAT_FACTOR, _FLAT_TOL = 0.25, (1.0, 5.0, 1.0), 3e-3
_FADED_TOL = 1e-2  # what the cut at the end of a fading kernel is integrated to
_LARGEST_QUOTIENT = 1e-5  # the step of a one-sided kernel's quotient, and about its error
_MENDED = 1.35  # the distance that the mended rule needs, over that of the next degree
_ORDER_GAIN = 0.6  # see `leeway`
_PAIR_COST = 60  # of integrating one pair on its own, in evaluations of the kernel on all lanes


class Demands(NamedTuple):
    """What the rules must serve."""

    dim: int
    degree: int  # of the element
    continuous: bool
    tol: float
    grade: int  # the highest of any cell
    contacts: tuple[int, ...]  # the ways in which simplices touch
    safety: int  # see `safety_factor`
    even: bool  # whether the energy is spread evenly over a cell and its partners
    thin: bool  # whether any cell is
    horizon: bool
    window: bool  # whether γ is smooth across the horizon, and the cells suit a window
    tight: bool  # see `cut_rules`
    gradient: bool
    declining: bool  # whether γ `declines`, has no horizon, and multiplies differences
    power: bool  # whether it is a plain power, and symmetric
    rays: Rays = POWER_RAYS
    radial: bool = True  # whether γ is a function of the distance and the orders alone
    edge: bool = True  # whether γ has one at the horizon, and has not faded there
    skew_share: float | None = None  # as in Model, for a one-sided kernel


def _least_ratios(reduction: np.ndarray, spent: int) -> np.ndarray:
    """Return, along a new axis of degrees, the ratio at which errors fall by these factors.

    A simplex whose distance from the singularity is ``ratio`` diameters has a Bernstein ellipse
    of parameter ρ = 2 ratio + sqrt(4 ratio² + 1). A rule of degree q leaves an error proportional
    to ρ^-(q + 1 - spent), as so many degrees go to the product of basis functions.
    """
    rho = np.maximum(reduction[..., None], 3.0) ** (1 / np.arange(1, DEGREES + 1 - spent))
    return np.concatenate([np.full((*reduction.shape, spent), np.inf), (rho - 1 / rho) / 4], -1)


@functools.lru_cache(maxsize=32)
def build_rules(demands: Demands) -> Rules:
    """Tabulate the rules."""
    dim, tol, basis = demands.dim, demands.tol, 2 * demands.degree
    spent, separated, touching = _ELEMENTS.get((demands.degree, demands.continuous), (basis, 2, 3))
    error = _ERROR[dim - 1] * np.array([demands.safety * separated, *[touching] * 4])[:, None]
    if dim == 2 and tol < 5e-5:  # beside a shared vertex, stretched triangles converge more slowly
        error[1, 2] *= 10
    if demands.edge:  # a ray that ends at the horizon gives a higher power of the distance
        error[1:] *= max(demands.degree, 1)
    linear = demands.even and demands.degree == 1
    if demands.even:  # the low degrees of a loose tol have nothing to spare
        first = 0 if linear else 1
        error[first:] *= (_EVEN[dim - 1, first:, None] * max(tol / 1e-3, 1.0)).clip(max=1.0)
    ratio = _least_ratios(error / tol, spent)
    flatness = max(_FLAT_FACTOR[dim - 1], tol / _FLAT_TOL, 3.0 * (demands.safety > 4))
    flat = _least_ratios(error[1:] * flatness / tol, spent).clip(max=_FLAT_RATIO)
    ratio[1:] = np.maximum(ratio[1:], flat)
    far, least = (
        exact_degree(dim, int(np.argmax(ratio[0, dim] <= r))) for r in _FAR_RATIO[dim - 1]
    )
    split = min(_SPLIT_DEGREE[dim - 1] + max(basis - 2, 0), _HIGHEST_SPLIT_DEGREE[dim - 1])
    duffy, index, radial_error = duffy_rules(
        dim,
        demands.degree,
        demands.contacts,
        demands.grade,
        tol * (demands.skew_share or 1.0),
        demands.horizon,
        demands.gradient,
        demands.even,
        demands.rays,
        min(tol / 10, _LARGEST_QUOTIENT) * (demands.skew_share is not None),
        demands.radial,
    )
    simplex, plain = simplex_rules(dim), linear and demands.declining and dim == 3
    mended = plain and demands.power and far == MENDED_DEGREE + 1 and not demands.gradient
    criteria = Criteria(
        dim,
        simplex.span,
        ratio,
        index,
        basis_degree=basis,
        separated_excess=basis - (demands.degree == 1 and demands.continuous) - linear,
        far_degree=far,
        least_degree=MENDED_DEGREE if mended else least,
        block_degree=min(far + 5, 11 + max(basis, 2), split),
        split_degree=split,
        top_degree=np.array([_top_degree(simplex.span, m, dim, split) for m in range(4)]),
        budget=(256, 16384 if demands.horizon else 2048, 32768)[dim - 1],
        pair_cost=_PAIR_COST,
        mended_ratio=_MENDED * ratio[0, dim, far] if mended else np.inf,
        order_gain=_ORDER_GAIN * plain,
    )
    slabs = None
    if demands.thin:
        lines = _least_ratios(_LINE_ERROR * touching / tol, spent)
        joins = _least_ratios(_JOIN_ERROR * touching / tol, spent)
        goal = (0.4 if demands.continuous else 0.03) * tol
        longest, of_joins = (graded_lengths(dim, basis + k * dim - 1, goal) for k in (1, 2))
        slabs = SlabRules(
            _THIN_DEGREE[dim - 1] + max(basis - 2, 0), lines, longest, of_joins, joins
        )
    cut_tol = tol if demands.edge else _FADED_TOL
    # A window's errors in neighbouring cells cancel only for a function that spans them.
    tight = (demands.tight or not demands.continuous) and demands.edge
    cut = cut_rules(dim, demands.degree, cut_tol, demands.window, tight, demands.rays.sigma[0])
    return Rules(simplex, duffy, criteria, cut, smooth_step(), slabs, radial_error)


def _top_degree(span: np.ndarray, side: int, dim: int, split: int) -> int:
    """Return the highest degree whose rule on a side has at most half the points of a cell's."""
    cheap = span["count"][side, : DEGREES - 1] <= span["count"][dim, split] // 2
    return max(split, int(cheap.sum()) - 1) if side < dim else split
