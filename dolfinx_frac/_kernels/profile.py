"""Reads the user's profile f(r, s), and makes it a sum of tabulated kernels."""

import hashlib
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_frac._kernels.kernel import Domain, Gamma, Radial
from dolfinx_frac._kernels.kinks import BEYOND, Term, find_kinks, smooth_terms
from dolfinx_frac._kernels.resolution import rays_of, variation_across
from dolfinx_frac._kernels.spectrum import (
    LEAST_DEPTH,
    LOOKAHEAD,
    Spectrum,
    order_nodes,
    probing_distances,
)
from dolfinx_frac._kernels.table import tabulate
from dolfinx_frac._kernels.tabulated import Tabulated
from dolfinx_frac._runtime.callables import real_values
from dolfinx_frac._runtime.collective import extent, together, warn
from dolfinx_frac._simd.lanes import Array

type ProfileFunction = Callable[[Array, Array], ArrayLike]

FARTHEST = 1e4  # in diameters of the mesh: with an exterior, the table reaches this far
_TABLE_SHARE = 0.01  # of tol
# Float32 holds a profile up to this many times its typical value, and if it changes by less than
# this share of that between 0 and this share of a cell.
_SINGLE_RANGE, _SINGLE_CHANGE, _SINGLE_BLUR = 2.0**16, 1e-3, 1e-5
_ROUNDING = 1e-9  # of the largest value: a negative one that is taken for zero
# Pairs of distances at which a profile has its leading power; the second, if it overflows there.
_TINY = 2.0 ** np.array([[-200.0, -190.0], [-50.0, -45.0]])


def evaluate_profile(function: ProfileFunction, r: Array, s: Array) -> Array:
    """Call the user's function on flat arrays, and check all but its values."""
    advice = (
        "It is given arrays, and must return one number for each distance: use NumPy's or SciPy's "
        "functions, np.where in place of if, or np.vectorize."
    )
    try:
        with np.errstate(all="ignore"):
            result = function(r.copy(), s.copy())
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"profile failed with '{error}'. A RadialKernel calls profile(r), and a "
            f"FractionalKernel profile(r, s). {advice}"
        ) from error
    values = real_values(result, "profile")
    if values.shape == () and r.size > 1:  # a constant, unless it has reduced its argument
        ends = {evaluate_profile(function, r[[k]], s[[k]]).item() for k in (0, -1)}
        if ends == {values.item()}:
            return np.full(r.shape, values)
    if values.size != r.size:
        raise ValueError(f"profile gave the shape {values.shape} for {r.size} distances. {advice}")
    return values.reshape(r.shape)


def leading_power(function: ProfileFunction, s: float) -> float:
    """Return the p for which a profile behaves like r^-p near 0, or 0 for a logarithm."""
    for r in _TINY:
        first, second = np.abs(evaluate_profile(function, r, np.full(2, s)))
        if not (first > 0 and second > 0):
            return 0.0
        if first < math.inf:
            power = round(math.log(first / second) / math.log(r[1] / r[0]), 9)
            return power if abs(power) > 0.03 else 0.0
    return math.inf


def _closest(function: ProfileFunction, finest: float, domain: Domain) -> float:
    """Return the least distance at which a formula may be called: it may overflow close to 0.

    One that breaks down where every table needs it is left to raise its error there.
    """
    r = probing_distances(finest / 4)
    distance, order = np.meshgrid(r * domain.length, order_nodes(domain.orders, 3), indexing="ij")
    values = evaluate_profile(function, distance.ravel(), order.ravel()).reshape(distance.shape)
    valid = ((np.abs(values) < 1e250) & (domain.signed | (values >= 0))).all(axis=1)
    if valid.all():
        return r[-1]
    return r[max(int(np.argmin(valid)) - 3, LEAST_DEPTH - 2)]


def _checked(function: ProfileFunction, closest: float, domain: Domain) -> Radial:
    """Return the function in the scaled unit, and constant below a distance.

    It raises for values that are not allowed.
    """
    largest = 0.0

    def profile(r: Array, s: Array) -> Array:
        nonlocal largest
        r = np.maximum(r, closest)
        distance, order = (x.ravel() for x in np.meshgrid(r * domain.length, s, indexing="ij"))
        values = evaluate_profile(function, distance, order)
        finite = np.isfinite(values)
        largest = max(largest, np.abs(values[finite]).max(initial=0))
        valid = finite & (domain.signed | (values >= -_ROUNDING * largest))
        for i in np.flatnonzero(~valid)[-1:]:
            rule = "finite" if domain.signed or not finite[i] else "positive or zero"
            raise ValueError(
                f"profile must be {rule}, but it is {values[i]:g} at r = {distance[i]:g}. If it "
                "ends at some distance, give that as horizon=; it is not called beyond."
                + " Only IntegralForm takes a profile that changes sign."
                * bool(finite[i])
            )
        return values.reshape(len(r), len(s))

    return profile


def shape(gamma: Gamma, function: ProfileFunction, domain: Domain) -> Gamma:
    """Multiply a radial kernel by f(r, s). Collective."""
    comm = domain.comm
    sizes = extent(comm, domain.diameter)
    end = min(gamma.horizon, domain.widest * (FARTHEST if domain.exterior else 1.0))
    with together(comm):
        if (power := max(leading_power(function, s) for s in domain.orders)) > 0:
            raise ValueError(
                f"profile is too singular: it grows like r^-{power:.3g} near r = 0. Add half of "
                "that power to s, which must stay below 1, or use a RadialKernel."
            )
        profile = _checked(function, _closest(function, min(sizes[0], end), domain), domain)
        spectrum = Spectrum.of(profile, end, sizes[0], domain)
        if not spectrum.values.any():
            raise ValueError("profile is zero at all distances on this mesh; it must not be.")
        terms, horizon, fade = _terms(profile, spectrum, gamma.horizon, end, domain)
        r, orders = spectrum.r, spectrum.orders
        total = sum(np.abs(term.profile(r, orders)) * (r < term.end)[:, None] for term in terms)
        assert isinstance(total, np.ndarray)
        ratio = spectrum.energy_ratio(total)
        ratio = max(ratio, spectrum.norm_ratio(total, domain.dim)) if domain.signed else ratio
        ranges = [(term.end, math.inf) for term in terms[:-1]] + [(horizon, fade)]
        bases = [gamma._replace(horizon=a, fade=b, cancellation=ratio) for a, b in ranges]
        found = [
            tabulated(*pair, spectrum, sizes, domain) for pair in zip(bases, terms, strict=True)
        ]
    *inner, outer = (kernel for kernel, _ in found)
    rounded = spectrum.values[::16].clip(-1e30, 1e30).astype(np.float32)
    if len(set(comm.allgather(rounded.tobytes()))) > 1:
        raise ValueError(
            "profile must be the same on all ranks. If it uses local data, such as a cell size, "
            "reduce them with comm.allreduce."
        )
    warn_of_roughness(max(error for _, error in found) * ratio, domain)
    middle = spectrum.values[::16, len(orders) // 2] * gamma.scale / outer.scale
    return outer._replace(
        variation=outer.variation + _slope_in_order(spectrum) * domain.order_change / 2,
        inner=tuple(inner),
        outline=lambda at: gamma.outline(at) * np.interp(at, r[::16], np.abs(middle)),
    )


def warn_of_roughness(error: float, domain: Domain) -> None:
    """Warn if no table or rule fits a profile. Collective."""
    message = (
        "The profile has many kinks or an infinite slope, is noisy, or changes too much across a "
        f"cell, so tol = {domain.tol:g} may be missed: parts of about {error:.1g} of it are not "
        "resolved. Smooth it, refine the mesh, or use a larger tol."
    )
    warn(domain.comm, message if error > domain.tol else None, error)


def _terms(
    profile: Radial, spectrum: Spectrum, horizon: float, end: float, domain: Domain
) -> tuple[list[Term], float, float]:
    """Return the smooth terms, and the horizon and the fade of the last."""
    kinks, fade = find_kinks(profile, spectrum, domain.tol), spectrum.fade(domain.tol)
    kinks = [at for at in kinks if at < 1.01 * fade]
    if kinks and kinks[-1] > 0.99 * fade and fade < spectrum.r[-1]:
        return smooth_terms(profile, spectrum, kinks), kinks[-1], math.inf
    if fade > min(0.9 * end, spectrum.widest):
        last = horizon if domain.exterior else end
        return smooth_terms(profile, spectrum, [*kinks, last]), horizon, math.inf
    last = min(2 * fade, end)

    def faded(r: Array, s: Array) -> Array:
        return profile(np.minimum(r, spectrum.r[-1]), s) * (r < last)[:, None]

    return smooth_terms(faded, spectrum, [*kinks, math.inf]), horizon, fade


def tabulated(
    base: Gamma, term: Term, spectrum: Spectrum, sizes: tuple[float, float], domain: Domain
) -> tuple[Gamma, float]:
    """Multiply a kernel by a smooth term; also return the share of it that is not resolved.

    ``sizes`` are the least and the greatest diameter of any cell.
    """
    assert base.profile is not None
    counts = min(base.reach, term.end, spectrum.r[-1])
    end, tol = min(counts, spectrum.widest), domain.tol / base.cancellation
    values = term.profile(spectrum.r[spectrum.r <= counts], spectrum.orders)
    r = spectrum.r[: len(values)]
    close = values[(r <= end) & (r >= min(spectrum.finest, end) / 16)]
    typical = float(close.flat[np.argmax(np.abs(close))] or np.abs(values).max() or 1.0)
    below = base.profile

    def profile(r: Array, s: Array) -> Array:
        return term.profile(r, s) / typical

    def scale(r: Array) -> Array:
        return np.where(r <= counts, spectrum.scale_at(r) / abs(typical), np.inf)

    result = base._replace(
        scale=base.scale * typical,
        extends=term.extends,
        fingerprint=base.fingerprint + repr((typical, base.horizon, base.fade)).encode(),
    )
    if np.abs(values / typical - 1).max() < 1e-13:
        return result, 0.0
    nearest = min(spectrum.r[0], 2.0**-LEAST_DEPTH * min(spectrum.finest, end))
    table = tabulate(profile, (nearest, BEYOND * counts), domain.orders, scale, _TABLE_SHARE * tol)
    steps = 2.0 ** (np.arange(table.bins.first, table.bins.end) / 2)
    variation, roughness = variation_across(term.profile, spectrum, end, domain.diameter, tol)
    deep = spectrum.depth > LEAST_DEPTH
    lengths = min(domain.thinnest, end) / 2, min(1.5 * sizes[1], end)
    ends = nearest * 2.0 ** (-LOOKAHEAD * deep), steps[0]
    rays = rays_of(profile, scale, lengths, ends, domain.touching or domain.orders)
    start, blurred = rays.at(np.array([0.0, _SINGLE_BLUR]))
    steep = np.abs(start - blurred).max() > _SINGLE_CHANGE
    result = result._replace(
        kernel=Tabulated.of(base.kernel, table.bins, table.terms, spectrum.importance(steps)),
        variation=base.variation + variation,
        profile=lambda r, s: below(r, s) * profile(r, s),
        rays=rays,
        wide=bool(deep or steep or np.abs(table.terms).max() > _SINGLE_RANGE),
        fingerprint=result.fingerprint + hashlib.sha1(table.terms.tobytes()).digest(),
    )
    return result, max(table.error, roughness)


def _slope_in_order(spectrum: Spectrum) -> float:
    """Return how fast the profile changes with s, over its scale."""
    slopes = np.abs(np.diff(spectrum.values, axis=1)) / np.diff(spectrum.orders)
    return float((slopes / spectrum.scale.max(axis=1, keepdims=True)).max(initial=0))
