"""Fits s and the amplitude with a polynomial in each cell, of the least degree that suffices.

The amplitude is sqrt(κ) length^(d/2 - s), which takes up the change to the mesh's unit of length.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_frac._cells.coefficients import basis_table, number, sampler
from dolfinx_frac._cells.kernel import (
    HIGHEST_ORDER,
    AnyOrder,
    FractionalKernel,
    Normalisation,
    check_range,
)
from dolfinx_frac._cells.simplices import AMPLITUDE_ROW, ORDER_ROW
from dolfinx_frac._cells.space import Space
from dolfinx_frac._quadrature.settings import TOP_FIT_DEGREE
from dolfinx_frac._quadrature.simplex import monomials, simplex_rule, term_count
from dolfinx_frac._runtime.collective import anywhere, together, warn
from dolfinx_frac._runtime.workers import Workers, chunks

# The highest degree of each round, and the rule whose points it samples. A cell that one round
# does not resolve goes on to the next.
ROUNDS = {2: 5, 4: 10, TOP_FIT_DEGREE: 18}
_SAMPLES_PER_CHUNK = 120_000
_RANGE = 4.5  # of a function over a simplex, in standard deviations


class Stencil(NamedTuple):
    """Sample points strictly inside a cell, and weighted least squares on them."""

    points: np.ndarray  # (n, 4)
    analysis: np.ndarray  # (n, n) from samples to orthonormal modes, the polynomials first
    synthesis: np.ndarray  # (terms, terms) from the first modes to monomials
    tails: np.ndarray  # (n, degrees) 1 for the modes that each degree leaves out


@functools.cache
def stencil(dim: int, degree: int) -> Stencil:
    """Return the stencil of the round that ends at this degree."""
    points, weights = simplex_rule(dim, ROUNDS[degree])
    vertices = np.eye(dim + 1, 4)  # light points near them see a jump that clips a corner
    points = np.concatenate([points, 0.97 * vertices + 0.03 * vertices.mean(axis=0)])
    weights = np.append(weights / weights.sum(), np.full(dim + 1, 0.002))
    root, terms = np.sqrt(weights / weights.sum()), term_count(dim, degree)
    q, r = np.linalg.qr(root[:, None] * monomials(dim, terms, points).T, mode="complete")
    tails = np.arange(len(root))[:, None] >= [term_count(dim, m) for m in range(degree + 1)]
    return Stencil(points, root[:, None] * q, np.linalg.inv(r[:terms]).T, tails.astype(float))


class Fit(NamedTuple):
    """The coefficients of the owned cells."""

    polynomials: np.ndarray  # (n, 2, terms) as in Simplices
    degree: np.ndarray  # (n,)
    # How much the coefficients change across each cell: in all, and beyond their linear part.
    variation: np.ndarray  # (n, 2) of ln γ
    nearness: np.ndarray  # (n, 2) of s, over its distance from 1


def coefficient_samples(
    space: Space, kernel: FractionalKernel, points: np.ndarray
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """Prepare to sample s and ln κ in given cells, checking their ranges. Collective."""
    order = sampler(space, kernel.s, "s", points)
    normalised = kernel.kappa is Normalisation
    kappa = None if normalised else sampler(space, kernel.kappa, "kappa", points)

    def sample(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def where(i: int) -> str:
            return f" in {space.describe(cells[i // len(points)])}"

        s = order(cells)
        if not isinstance(kernel.s, AnyOrder):
            check_range("s", s, where)
        if kappa is None:
            return s, Normalisation.logarithm(space.dim, s)
        values = kappa(cells)
        check_range("kappa", values, where)
        return s, np.log(values)

    return sample


def _check_vertex_values(space: Space, kernel: FractionalKernel) -> None:
    """Check Functions at the vertices too, which samples inside the cells can miss."""
    for name, value in (("s", kernel.s), ("kappa", kernel.kappa)):
        if isinstance(value, fem.Function):
            table = basis_table(value, np.eye(space.dim + 1, 4), name).round(12)
            values = (
                value.x.array.real[value.function_space.dofmap.list[: space.cell_count]] @ table
            )
            check_range(name, values, lambda i: f" in {space.describe(i // (space.dim + 1))}")


def fit_coefficients(
    workers: Workers,
    space: Space,
    kernel: FractionalKernel,
    length: float,
    size: np.ndarray,
    poles: np.ndarray,
    tol: float,
    allowed: np.ndarray,
) -> Fit:
    """Fit the owned cells. Collective.

    ``size`` has their diameters, or less for thin cells, in units of ``length``.
    ``poles`` has, for cells on the boundary, the order at which the exterior's energy diverges.
    ``allowed`` has, by degree, the misfit of ln γ that a fit may leave, in the mean square.
    """
    dim, n = space.dim, space.cell_count
    fit = Fit(np.zeros((n, 2, 1)), np.zeros(n, np.int8), *np.zeros((2, n, 2)))

    def amplitude(s: np.ndarray, log_kappa: np.ndarray) -> np.ndarray:
        return log_kappa / 2 + (dim / 2 - s) * np.log(length)

    if number(kernel.s, "s") is not None and (
        kernel.kappa is Normalisation or number(kernel.kappa, "kappa") is not None
    ):
        sample = coefficient_samples(space, kernel, np.eye(1, 4))
        with together(space.comm):
            s, log_kappa = sample(np.arange(min(n, 1)))
        fit.polynomials[:, ORDER_ROW] = s
        fit.polynomials[:, AMPLITUDE_ROW] = amplitude(s, log_kappa) / np.log(2)
        return fit

    error, pending = np.zeros(n), np.arange(n)

    def fit_cells(job: tuple[Stencil, Callable, Fit, np.ndarray]) -> None:
        rule, sample, out, cells = job
        s, log_kappa = sample(cells)
        first = np.stack([s[:, 0], amplitude(s[:, 0], log_kappa[:, 0])], axis=1)
        s_modes = (s - s[:, :1]) @ rule.analysis
        far = (log_kappa - log_kappa[:, :1]) @ rule.analysis / 2 - np.log(length) * s_modes
        # The order weighs more at short range, and as it approaches 1.
        highest = np.ascontiguousarray(s.T).max(axis=0)
        sensitivity = np.abs(np.log(size[cells])) + 0.5 / (1 - highest)
        misfit = np.sqrt(s_modes**2 @ rule.tails)
        out.nearness[cells] = _RANGE * misfit[:, :2] / (1 - highest[:, None])
        near = far + sensitivity[:, None] * s_modes
        residual = np.sqrt(np.maximum(far**2 @ rule.tails, near**2 @ rule.tails))
        out.variation[cells], top = _RANGE * residual[:, :2], residual.shape[1] - 1
        residual += misfit * (4 / np.maximum(np.abs(poles[cells] - highest), 0.02))[:, None]
        degree = np.minimum((residual > allowed[: top + 1]).sum(axis=1), top)
        terms = len(rule.synthesis)
        modes = np.stack([s_modes[:, :terms], far[:, :terms]], axis=1)
        modes *= 1 - rule.tails[:terms].T[degree, None]
        polynomials = (modes.reshape(-1, terms) @ rule.synthesis).reshape(modes.shape)
        polynomials[:, :, 0] += first
        polynomials[:, AMPLITUDE_ROW] /= np.log(2)
        out.polynomials[cells], out.degree[cells] = polynomials, degree
        error[cells] = residual[:, top]

    for top in ROUNDS:
        rule = stencil(dim, top)
        sample = coefficient_samples(space, kernel, rule.points)
        wider = ((0, 0), (0, 0), (0, term_count(dim, top) - fit.polynomials.shape[2]))
        fit = fit._replace(polynomials=np.pad(fit.polynomials, wider))
        parts = chunks(np.full(len(pending), len(rule.points)), _SAMPLES_PER_CHUNK)
        workers.run(fit_cells, [(rule, sample, fit, pending[part]) for part in parts])
        pending = pending[error[pending] > allowed[top]]
        if not anywhere(space.comm, len(pending)):
            break
    with together(space.comm):
        _check_vertex_values(space, kernel)
    _settle_unresolved(space, fit, error, tol)
    terms = term_count(dim, max(space.comm.allgather(int(fit.degree.max(initial=0)))))
    return fit._replace(polynomials=np.ascontiguousarray(fit.polynomials[:, :, :terms]))


def _settle_unresolved(space: Space, fit: Fit, error: np.ndarray, tol: float) -> None:
    """Warn of cells that no polynomial fits, and use their means where a fit would overshoot."""
    dim, terms = space.dim, fit.polynomials.shape[2]
    probes = np.concatenate([np.eye(dim + 1, 4), simplex_rule(dim, 4)[0]])
    values = (fit.polynomials[:, ORDER_ROW] @ at for at in monomials(dim, terms, probes).T)
    highest = functools.reduce(np.maximum, values)
    error = np.where(highest >= HIGHEST_ORDER, np.inf, error)
    rough = np.flatnonzero(error > 0.1)
    points, weights = simplex_rule(dim, TOP_FIT_DEGREE)
    means = fit.polynomials[rough] @ (monomials(dim, terms, points) @ weights) / weights.sum()
    with together(space.comm):
        check_range(
            "s", means[:, ORDER_ROW].clip(min=0), lambda i: f" in {space.describe(rough[i])}"
        )
    fit.polynomials[rough] = 0
    fit.polynomials[rough, :, 0] = means
    fit.degree[rough] = fit.variation[rough] = fit.nearness[rough] = 0

    message, worst = None, error.max(initial=0)
    if worst > 0.3 * np.sqrt(tol):
        message = (
            f"s or kappa has a jump or is not resolved inside {space.describe(np.argmax(error))}, "
            f"or s reaches 1 there, so tol = {tol:g} may be missed. Put jumps on cell facets, or "
            "refine the mesh."
        )
    warn(space.comm, message, worst)
