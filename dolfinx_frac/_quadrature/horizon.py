"""What pieces need that a horizon cuts. The constants here are calibrated."""

import numpy as np

from dolfinx_frac._quadrature.rules import CutRules

# By dimension: the constant and the inverse order of the error, and the best accuracy.
_CHORDS = [(0.0, 1.0, 0.0), (0.3, 0.4, 0.0), (0.06, 0.25, 1e-4)]
_WINDOW = [(0.0, 1.0, 0.0), (20.0, 0.25, 0.0), (100.0, 1 / 6, 1e-5)]
_BLUR = (0.0, 6.0, 3.0)  # a rule on a tetrahedron has many more points than its degree shows
_WIDEST = 0.55
TIGHT_TOL = 5e-5
_LARGEST_IF_TIGHT = (0.0, 0.0, 1.15)  # in 2D, chords converge faster
_MOMENTS = _FLATNESS = 3


def cut_rules(
    dim: int, degree: int, tol: float, window: bool, tight: bool, sigma: float
) -> CutRules:
    """Return the rules for an element's degree, given whether a window may serve.

    If the tolerance counts as ``tight``, fewer cells take one.
    The less singular γ is, the more of the energy lies at the horizon; ``sigma`` is the least
    excess of its singularity over the dimension.
    """
    (chord, chord_power, floor), (constant, power, best) = _CHORDS[dim - 1], _WINDOW[dim - 1]
    share, chord_tol = max(1 - sigma / 2, 1) ** 2, max(tol, floor)
    return CutRules(
        largest=(_LARGEST_IF_TIGHT[dim - 1] if tight else 1.3) * window,
        chord_scale=share * chord / chord_tol * max(1e-4 / chord_tol, 1.0) ** 0.25,
        chord_power=chord_power,
        window_scale=share * constant / max(tol, best / 3),
        window_power=power,
        excess=max(2 * degree - 1, 1),
        blur=_BLUR[dim - 1],
        widest=_WIDEST,
    )


def best_accuracy(dim: int, rules: CutRules, size: float) -> float:
    """Return what cut pairs reach at best, given the largest cell's diameter over the horizon."""
    return (_WINDOW if size <= rules.largest else _CHORDS)[dim - 1][2]


def smooth_step() -> tuple[float, ...]:
    """Return the odd coefficients, highest first, of a step from -1/2 to 1/2 on (-1, 1).

    Its derivative is a power of 1 - t², times the polynomial that makes its first moments vanish.
    """
    t, w = np.polynomial.legendre.leggauss(2 * _MOMENTS + _FLATNESS + 1)
    powers = t[:, None] ** (2 * np.arange(_MOMENTS + 1))
    in_squares = np.linalg.inv(powers.T * (w * (1 - t * t) ** _FLATNESS) @ powers)[0]
    for _ in range(_FLATNESS):
        in_squares = np.convolve(in_squares, [1.0, -1.0])
    return tuple((in_squares / (2 * np.arange(len(in_squares)) + 1))[::-1].tolist())
