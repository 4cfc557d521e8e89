"""From one tolerance to all numerical parameters. The constants here are calibrated."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

TOP_FIT_DEGREE = 8
LEAST_SINGLE_TOL = 5e-5  # that float32 can meet
_FAR_ROUNDING = 5e-7  # of bases and couplings in four bytes, over the levels of a tree
# Cells in a leaf cluster, by the element's degree and continuity, and then by dimension.
_LEAF_SIZE = {(0, False): (16, 32, 96), (1, True): (16, 48, 256), (2, True): (16, 16, 64)}
_SMALLEST_LEAF = (16, 16, 32)  # for all other elements
# By dimension, in tolerances: the errors of skeleton, modes and couplings.
_ERROR_SHARES = [(0.05, 0.05, 0.05), (0.4, 0.45, 0.36), (0.55, 0.7, 0.52)]


class Settings(NamedTuple):
    """What ``tol`` decides. An expert may override each of the others."""

    tol: float
    quadrature_tol: float
    compression_tol: float
    leaf_size: int  # cells in a leaf cluster
    admissibility: float  # gap between far clusters, over the larger diameter
    single_precision: bool  # whether float32 may be used where the mesh allows
    spared_degrees: int = 0  # for error estimates; see `roughened`
    # Whether the assembly tests and tightens these. It leaves alone what was overridden.
    check_quadrature: bool = True
    check_compression: bool = True
    check_precision: bool = True
    check_admissibility: bool = True


_PUBLIC = Settings._fields[1:6]
_CHECKS = {
    "quadrature_tol": "check_quadrature",
    "compression_tol": "check_compression",
    "single_precision": "check_precision",
    "admissibility": "check_admissibility",
}


def choose_settings(
    dim: int,
    tol: object,
    overrides: Mapping[str, float] | None = None,
    degree: int = 1,
    continuous: bool = True,
) -> Settings:
    """Return the settings for a tolerance and an element, having checked the user's."""
    if isinstance(tol, bool) or not isinstance(tol, numbers.Real):
        raise TypeError(f"tol must be a number from 1e-6 to 1e-2, not {type(tol).__name__}.")
    tol = float(tol)
    if not 0.999999e-6 <= tol <= 1.000001e-2:
        raise ValueError(f"tol must lie between 1e-6 and 1e-2, but it is {tol:g}.")
    leaf_size = _LEAF_SIZE.get((degree, continuous), _SMALLEST_LEAF)[dim - 1]
    settings = Settings(
        tol, tol, tol, leaf_size, (0.9, 0.36, 0.3)[dim - 1], tol >= LEAST_SINGLE_TOL
    )
    overrides = dict(overrides or {})
    changes: dict[str, Any] = {check: False for name, check in _CHECKS.items() if name in overrides}
    for name, value in overrides.items():
        if name not in Settings._fields[1:]:
            raise ValueError(f"Unknown override {name!r}; choose from {_PUBLIC}.")
        changes[name] = type(getattr(settings, name))(value)
        if not isinstance(changes[name], bool) and not 0 < changes[name] < math.inf:
            raise ValueError(f"The override {name} must be positive, but it is {value!r}.")
    return settings._replace(**changes)


def for_soft_waves(settings: Settings, softness: float) -> Settings:
    """Return the settings for a kernel whose errors count this many times more for some wave.

    The rounding of the far field is relative to a block's largest entry. Where that would show,
    clusters are kept about as narrow as the kernel's peak, whose width is like softness^(-1/2).
    """
    tol = settings.compression_tol / softness
    if softness > 1 and settings.check_precision and tol < LEAST_SINGLE_TOL / 4:
        settings = settings._replace(single_precision=False)
    if softness > 1 and settings.check_admissibility and tol < _FAR_ROUNDING:
        settings = settings._replace(admissibility=2 * math.sqrt(softness))
    return settings


def typical_rank(dim: int, settings: Settings) -> float:
    """Estimate the size of a skeleton."""
    digits = max(-math.log10(settings.compression_tol), 1.0)
    return (1.3 * digits, 1.2 * digits**2, 2.0 * digits**2.6)[dim - 1]


def compression_goal(
    dim: int, settings: Settings, orders: tuple[float, float]
) -> tuple[float, float, float, int]:
    """Return the errors allowed in skeletons, modes and couplings, and a first proxy count."""
    a, b, c = np.array(_ERROR_SHARES[dim - 1]) * settings.compression_tol
    proxies = max(4.5 * typical_rank(dim, settings), 48) * (1 + (orders[1] - orders[0]) / 2)
    return a, b, c, min(8 * math.ceil(proxies / 8), 1024)


def compression_leniency(lowest_order: float, octaves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return first guesses at factors on the errors of skeletons, and of modes and couplings.

    The error of dropping a mode is seen only by functions that are rough inside the cluster, and
    the higher the order, the more energy those have in the near field. A neck or a gap breaks that
    rule, which the check of the far field then shows. It is surest to show it for small clusters,
    and they hold most of the entries. So the factors fall to 1 as clusters grow.

    Args:
        lowest_order: The least s.
        octaves: By cluster, log2 of its width over that of a leaf.
    """
    share = np.floor(2 * (3 - octaves)).clip(0, 4) / 4
    gain = 40.0 ** (max(lowest_order, 0.0) * share)
    return gain**0.2, gain


def allowed_misfit(tol: float, degree: int, averaging: bool) -> np.ndarray:
    """Return the error in ln γ that a fit of each degree may leave, for an element.

    A misfit has no mean in its cell, so `Model.averaging` functions hardly see it.
    Higher degrees can put their energy where it is largest, and jumps put it on the facets.
    """
    if averaging:
        return tol / 2 * np.minimum(np.arange(1, TOP_FIT_DEGREE + 2), 3)
    return np.full(TOP_FIT_DEGREE + 1, tol / (16 if degree == 2 else 28))


def safety_factor(contrast: float, aspect: float, gap: bool) -> int:
    """Return how much more than usual the pairs that don't touch can matter.

    Next to a much stronger cell they hold most of a weak cell's energy, across a narrow ``gap``
    all of a step's, and on thin cells their errors all have one sign.
    """
    return round(max(min(contrast, 6.0), 5.0 * gap) * (2 if aspect > 8 else 1))
