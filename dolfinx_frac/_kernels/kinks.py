"""Splits a profile that has kinks or jumps into smooth terms, each with a horizon.

Between two kinks the profile has a smooth *branch*, which polynomials continue to both sides. The
term that ends at a kink is the branch inside it minus the branch outside. These add up to the
profile wherever the kinks are taken to be, so a poor guess can only leave a term rough.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from dolfinx_frac._kernels.kernel import Radial
from dolfinx_frac._kernels.spectrum import Spectrum
from dolfinx_frac._simd.lanes import Array

BEYOND = 2.5  # a branch is continued to this many times its end
_MOST_KINKS = 4
_ORDER = 8  # of the differences that find them
_NOISE, _CONTRAST = (
    1e-10,
    30.0,
)  # a kink's difference exceeds the first, and its neighbours' so much
_SMOOTH_FALL = 1e-6  # of such a difference, as its step gets 13 times shorter; less is no kink
_STRETCH = 0.25  # of a branch's end: the part of it that a continuation is fitted to
_DEGREE, _SMOOTH_DEGREE = 7, 4  # of a continuation: at most, and for a window to serve
_GROWTH = 20.0  # of a continuation, over the profile's scale


def _differences(values: Array) -> Array:
    return np.abs(np.diff(values, _ORDER, axis=0)).max(axis=1)


def find_kinks(profile: Radial, spectrum: Spectrum, tol: float) -> list[float]:
    """Return the distances of the kinks and jumps that matter, if they are few enough to serve."""
    r, scale = spectrum.r, spectrum.scale.min(axis=1)
    sizes = _differences(spectrum.values) / scale[_ORDER // 2 : -_ORDER // 2]
    padded = np.pad(sizes, 2 * _ORDER + 1, constant_values=np.inf)
    windows = np.lib.stride_tricks.sliding_window_view(padded, _ORDER + 1).max(axis=1)
    calm = np.minimum(windows[: len(sizes)], windows[3 * _ORDER + 2 :])
    sizes *= sizes > np.maximum(_NOISE, _CONTRAST * calm)
    kinks: list[tuple[float, float]] = []
    while sizes.any() and len(kinks) <= 2 * _MOST_KINKS:
        k = int(np.argmax(sizes))
        size = _differences(spectrum.values[k : k + _ORDER + 1])[0]
        sizes[max(k - _ORDER, 0) : k + _ORDER + 1] = 0.0
        at = _locate(profile, spectrum, r[k], r[k + _ORDER], size)
        if at is None:
            continue
        around = at * (1 + 0.02 * np.arange(0.5 - _ORDER // 2, _ORDER // 2 + 1))
        effect = _differences(profile(np.minimum(around, r[-1]), spectrum.orders))[0] / 20
        kinks.append((effect / spectrum.scale_at(np.array(at)).item(), at))
    kinks.sort(reverse=True)
    # Many alike, as in an interpolated table, are a smooth function with noise.
    least = max(tol / 30, 10 * kinks[_MOST_KINKS][0] if len(kinks) > _MOST_KINKS else 0.0)
    return sorted(at for effect, at in kinks if effect > least)


def _locate(
    profile: Radial, spectrum: Spectrum, low: float, high: float, size: float
) -> float | None:
    """Narrow a bracket down, until the kink in it is lost in rounding.

    ``size`` is the difference across it. If that falls as a smooth function's does, the bracket
    holds a narrow peak and no kink, and the result is None.
    """
    noise, last = _NOISE * spectrum.scale_at(np.array(low)).item(), spectrum.r[-1]
    at = (low + high) / 2
    while high - low > 1e-13 * high:
        margin = (high - low) / 8
        r = np.linspace(low - margin, min(high + margin, last), 129)
        sizes = _differences(profile(r, spectrum.orders))
        if sizes.max() < _SMOOTH_FALL * size:
            return None
        if size < noise:  # this was one more look, since a steep flank hides the first fall
            break
        size = sizes.max()
        low, high = r[np.argmax(sizes)], r[np.argmax(sizes) + _ORDER]
        at = (low + high) / 2 if size >= noise else at
    return at


class _Continuation(NamedTuple):
    """The polynomial that fits a profile between two distances."""

    profile: Radial
    first: float
    second: float
    degree: int

    def __call__(self, r: Array, s: Array) -> Array:
        nodes, half = chebyshev.chebpts1(self.degree + 1), (self.second - self.first) / 2
        values = self.profile(self.first + half * (nodes + 1), s)
        modes = np.linalg.solve(chebyshev.chebvander(nodes, self.degree), values)
        modes *= np.abs(modes) > 1e-13 * np.abs(modes).max(axis=0)  # rounding would grow
        return chebyshev.chebvander((r - self.first) / half - 1, self.degree) @ modes


def _continued(
    profile: Radial, spectrum: Spectrum, at: float, stretch: float, towards: float
) -> tuple[_Continuation, bool]:
    """Continue a branch from a stretch at its end; tell whether the joint is smooth."""
    r, inside = np.linspace(at, towards, 9), np.sign(at - towards)
    own = at + inside * stretch * np.linspace(1e-3, 0.9, 17)
    values = profile(own, spectrum.orders)
    scale = spectrum.scale_at(at * np.array([0.5, 0.75, 1.0])).max()
    for degree in range(_DEGREE, 0, -1):
        fit = _Continuation(profile, at + inside * stretch, at, degree)
        if np.abs(fit(r, spectrum.orders)).max() <= _GROWTH * scale:
            break
    exact = np.abs(fit(own, spectrum.orders) - values).max() <= 1e-9 * scale
    return fit, bool(exact or degree >= _SMOOTH_DEGREE)


class Term(NamedTuple):
    """A smooth function that counts up to a distance."""

    profile: Radial  # up to BEYOND times that
    end: float
    extends: bool  # whether it goes on smoothly there


def _branch(profile: Radial, spectrum: Spectrum, start: float, end: float) -> Term:
    """Return the profile between two distances, continued on both sides."""
    stretches = (min(_STRETCH * at, end - start) for at in (start, end))
    below = above = None
    stretch, extends = next(stretches), True
    if start > 0:
        below = _continued(profile, spectrum, start, stretch, 0.0)[0]
    if end < math.inf:
        above, extends = _continued(profile, spectrum, end, next(stretches), 1.6 * end)

    def branch(r: Array, s: Array) -> Array:
        values, low, high = (
            np.empty((len(r), len(s))),
            r <= start * (1 + 1e-12),
            r >= end * (1 - 1e-12),
        )
        for part, where in ((below, low), (above, high), (profile, ~low & ~high)):
            if part is not None and where.any():
                values[where] = part(np.minimum(r[where], BEYOND * end), s)
        return values

    return Term(branch, end, extends)


def smooth_terms(profile: Radial, spectrum: Spectrum, ends: Sequence[float]) -> list[Term]:
    """Return a term for each end, given the kinks and then the distance at which all ends."""
    branches = [_branch(profile, spectrum, *pair) for pair in zip([0, *ends], ends, strict=False)]

    def difference(inner: Term, outer: Term) -> Term:
        return inner._replace(profile=lambda r, s: inner.profile(r, s) - outer.profile(r, s))

    return [*map(difference, branches, branches[1:]), branches[-1]]
