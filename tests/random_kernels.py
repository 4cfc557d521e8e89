"""Random profiles and weights as users write them, with what the references must know."""

from typing import NamedTuple

import numpy as np
from kernels.profiles import matern
from random_meshes import log_uniform, pick
from reference.profile import Profile
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist
from scipy.special import erf, j0


class Lengths(NamedTuple):
    """What a kernel's own lengths are drawn against, so that the mesh resolves them."""

    dim: int
    size: float  # the longest side of the mesh's box
    cell: float  # the median diameter
    widest: float  # the largest diameter
    thinnest: float  # about the least height
    gap: float  # the distance that links all bodies, or 0 if there is one
    origin: np.ndarray
    least_width: float  # of a smooth feature, in diameters

    @classmethod
    def of(cls, x, cells, least_width):
        dim = cells.shape[1] - 1
        corners = x[cells]
        diameters = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
        edges = corners[:, 1:] - corners[:, :1]
        jacobians = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2)))
        apart = cdist(x, x)
        apart[cells[:, :1], cells[:, 1:]] = 1e-6 * diameters.min()
        used = np.unique(cells)
        gap = minimum_spanning_tree(apart[np.ix_(used, used)] / diameters.min() * 1e3).max() / 1e3
        return cls(
            dim=dim,
            size=np.ptp(x[used], axis=0).max(),
            cell=np.median(diameters),
            widest=diameters.max(),
            thinnest=(jacobians / diameters ** (dim - 1)).min(),
            gap=gap * diameters.min() if gap > 1e-5 else 0.0,
            origin=np.pad(x[used].min(axis=0), (0, 3 - x.shape[1])),
            least_width=least_width,
        )

    def width(self, rng):
        """A length over which a kernel decays, but not so fast that the bodies lose touch."""
        least = max(self.least_width * self.widest, 0.6 * self.gap)
        return log_uniform(rng, least, max(self.size, 2 * least))

    def radius(self, rng):
        """A distance for a kink or a horizon: from far below a cell to many, or just so many."""
        cells = log_uniform(rng, 0.1, (100, 6, 3)[self.dim - 1])
        radius = cells * self.cell
        if rng.random() < 0.15:
            radius = np.ceil(cells) * self.cell / np.sqrt(self.dim)
        return max(min(radius, 0.9 * self.size), (self.gap + self.widest) * (self.gap > 0))

    def small(self, rng):
        """What a user adds to r so as not to divide by zero."""
        return log_uniform(rng, 1e-9 * self.size, self.cell)

    def direction(self, rng, phase):
        """A vector (3, 1) along which the phase changes by about so much across the mesh."""
        vector = rng.normal(size=(3, 1))
        return vector * phase / self.size / np.linalg.norm(vector)


class Radial(NamedTuple):
    """The arguments of a `RadialKernel`, and the same for the references."""

    text: str
    function: object  # of r, or a number
    singularity: float = 0.0
    horizon: float | None = None
    kinks: tuple = ()
    scale: float = np.inf
    power: float | None = None  # that it follows over many scales, if not the singularity

    def profile(self):
        def function(r, s):
            return self.function(r) if callable(self.function) else self.function + 0 * r

        return Profile(function, self.kinks, self.horizon or np.inf, self.scale)


# Each of these takes (rng, lengths, the range of powers of 1 / r that the form allows).


def _singularity(rng, powers):
    """None, a negative one, or any that is allowed."""
    return round(pick(rng, [0.0, rng.uniform(-1.5, 0), *rng.uniform(0, powers[1], 2)]), 2)


def _power(rng, powers):
    return round(rng.uniform(*powers), 2)


def constant(rng, lengths, powers):
    value = pick(rng, [1.0, log_uniform(rng, 1e-3, 1e3)])
    return Radial("constant", value, horizon=lengths.radius(rng))


def peridynamic(rng, lengths, powers):
    singularity = 1.0 if powers[1] > 1 else 0.5
    return Radial("peridynamic", 1.0, singularity, lengths.radius(rng))


def conical(rng, lengths, powers):
    radius, singularity = lengths.radius(rng), _singularity(rng, powers)
    if rng.integers(2):
        return Radial("conical", lambda r: 1 - r / radius, singularity, radius)
    text = f"conical to {radius / lengths.cell:.2g} h"
    return Radial(text, lambda r: np.maximum(1 - r / radius, 0), singularity, kinks=(radius,))


def stepped(rng, lengths, powers):
    outer, ratio = lengths.radius(rng), log_uniform(rng, 0.1, 10)
    inner = outer * rng.uniform(0.2, 0.8)
    text = f"stepped by {ratio:.2g} at {inner / lengths.cell:.2g} h"
    singularity = _singularity(rng, powers)
    return Radial(text, lambda r: np.where(r < inner, ratio, 1.0), singularity, outer, (inner,))


def gaussian(rng, lengths, powers):
    width = lengths.width(rng)
    text = f"Gaussian of {width / lengths.cell:.2g} h"
    return Radial(
        text, lambda r: np.exp(-((r / width) ** 2)), _singularity(rng, powers), scale=width
    )


def exponential(rng, lengths, powers):
    width = lengths.width(rng)
    text = f"exponential of {width / lengths.cell:.2g} h"
    return Radial(text, lambda r: np.exp(-r / width), _singularity(rng, powers), scale=width)


def power(rng, lengths, powers):
    """A plain power, which the user may leave in the profile."""
    p = _power(rng, powers)
    if rng.integers(2):
        return Radial("power", 1.0, p)
    return Radial("power in the profile", lambda r: r**-p, power=p)


def regularised(rng, lengths, powers):
    p, eps = _power(rng, powers), lengths.small(rng)
    about = f"with eps = {eps / lengths.cell:.1e} h"
    if rng.integers(2):
        return Radial(f"(r + eps)^-{p} {about}", lambda r: (r + eps) ** -p, power=p)
    text = f"(r^2 + eps^2)^-{p / 2} {about}"
    return Radial(text, lambda r: (r * r + eps * eps) ** (-p / 2), power=p)


def _capped(p, radius, lengths):
    text, cap = f"r^-{p} capped at {radius / lengths.cell:.1e} h", radius**-p
    return Radial(text, lambda r: np.minimum(r**-p, cap), kinks=(radius,), power=p)


def capped(rng, lengths, powers):
    """At a distance so short that only cells that touch feel it."""
    highest = 0.05 * lengths.thinnest
    radius = log_uniform(rng, min(1e-9 * lengths.size, highest / 10), highest)
    return _capped(_power(rng, powers), radius, lengths)


def capped_wide(rng, lengths, powers):
    radius = log_uniform(rng, 0.01, 2) * lengths.cell
    return _capped(_power(rng, powers), min(radius, lengths.size), lengths)


def logarithmic(rng, lengths, powers):
    """With a logarithm, a power needs some room below its limit."""
    p = _power(rng, (min(powers[0], powers[1] - 0.3), powers[1] - 0.2))
    unit = lengths.size * log_uniform(rng, 0.1, 3)
    if powers[0] > lengths.dim or rng.integers(2):  # an exterior needs it positive far away too
        return Radial("log(1 + L / r)", lambda r: np.log1p(unit / r), p)
    return Radial("-log(r / L)", lambda r: -np.log(r / (2 * lengths.size)), p)


def ring(rng, lengths, powers):
    centre = lengths.size * rng.uniform(0.1, 0.4)
    width = max(centre / log_uniform(rng, 2, 20), lengths.least_width * lengths.widest)
    text = f"ring at {centre / lengths.cell:.2g} h of width {width / lengths.cell:.2g} h"
    return Radial(text, lambda r: np.exp(-(((r - centre) / width) ** 2)), scale=width)


def oscillating(rng, lengths, powers):
    """It changes sign, which only an integral form allows."""
    width = max(lengths.width(rng) / 2, lengths.least_width * lengths.widest)
    name, function = pick(
        rng, [("cos", np.cos), ("J0", j0), ("hat", lambda q: (q * q - 1) * np.exp(-q * q / 2))]
    )
    text = f"{name} of {width / lengths.cell:.2g} h"
    return Radial(text, lambda r: function(r / width), _singularity(rng, powers), scale=width)


def order_profile(rng, lengths, name):
    """Text, and the `Profile` of a function f(r, s) for a `FractionalKernel`."""
    width = lengths.width(rng)
    about = f"of {width / lengths.cell:.2g} h"
    if name == "matern":
        return f"Matern {about}", Profile(matern(1 / width, lengths.dim), scale=width)
    if name == "kinked":
        radius = lengths.radius(rng)
        text = f"kinked at {radius / lengths.cell:.2g} h"
        return text, Profile(lambda r, s: 0.2 + (1 + s) * np.maximum(1 - r / radius, 0), (radius,))
    if rng.integers(2):
        profile = Profile(
            lambda r, s: np.exp(2 * s - (0.3 + s / 2) * (r / width) ** 2), scale=width
        )
        return f"Gaussian in r and s {about}", profile
    profile = Profile(lambda r, s: (1 + (r / width) ** 2 / 4) ** (-0.5 - s), scale=width)
    return f"rational in r and s {about}", profile


def weight(rng, lengths, phase):
    """Text, and a smooth and symmetric weight, whose phase changes by so much across the mesh."""
    k, origin = lengths.direction(rng, phase), lengths.origin[:, None]
    depth, width = rng.uniform(0.2, 0.8), max(lengths.width(rng), lengths.size / phase)

    def along(x):
        return (k * (x - origin)).sum(axis=0)

    def ripple(x, y):
        fade = np.exp(-((x - y) ** 2).sum(axis=0) / width**2)
        return 1 + depth * np.sin(along(x) + along(y)) * fade

    def layered(x, y):
        return np.exp(-depth * (along(x) - along(y)) ** 2 / phase) * (
            2 + np.cos(along(x) + along(y))
        )

    def called_back(x, y):
        return 1 + depth * erf(along(x) * along(y) / phase)

    function = pick(rng, [ripple, layered, called_back, called_back])
    return f"{function.__name__.replace('_', ' ')} weight", function


def two_point(rng, lengths):
    """Text, a smooth k(x, y) for an integral form, and the length on which it varies."""
    width = max(lengths.width(rng), lengths.size / 12, 1.5 * lengths.widest)
    k, m = (lengths.direction(rng, lengths.size / width) for _ in range(2))
    origin = lengths.origin[:, None]

    def along(vector, x):
        return (vector * (x - origin)).sum(axis=0)

    def covariance(x, y):
        return np.exp(-((x - y) ** 2).sum(axis=0) / width**2) * np.cos(along(k, x) - along(k, y))

    def skew(x, y):
        return np.sin(along(k, x) - along(k, y))

    def shifted(x, y):
        return np.exp(-((x - y - k * width**2) ** 2).sum(axis=0) / width**2)

    def neither(x, y):
        phase = along(k, x) * along(m, y) * width / lengths.size
        return np.cos(phase + along(m, x) / 2) / (2 + np.sin(along(k, y) * width / lengths.size))

    function = pick(rng, [covariance, skew, shifted, neither])
    return f"{function.__name__} callable of {width / lengths.cell:.2g} h", function, width / 1.5
