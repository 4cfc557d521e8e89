"""The user's description of the kernel and of the space beyond the mesh."""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_frac._cells.coefficients import Coefficient, Number, check_coefficient, number
from dolfinx_frac._kernels.families import families_of
from dolfinx_frac._kernels.profile import ProfileFunction
from dolfinx_frac._kernels.weight_probes import WeightFunction

HIGHEST_ORDER = 1 - 1e-7  # closer to 1, the singular integrals can't be told from divergent ones
_NO_DIFFUSION = (
    " To keep a region out of the nonlocal term, pose that term on a submesh of the other cells, "
    "from dolfinx.mesh.create_submesh. Or give the region a small kappa, constant in each cell, "
    "such as 1e-12 times the rest: it then couples to the rest by the root of that."
)
_NO_EXTERIOR = " To let nothing leave the mesh, give no Exterior."


def alone() -> bool:
    """Tell whether an error may be raised at once. Under MPI the form raises it, on all ranks."""
    return MPI.COMM_WORLD.size == 1


def check_range(name: str, values: ArrayLike, where: Callable[[int], str] = lambda _: "") -> None:
    """Raise unless these values are orders (``name`` ends in "s") or else diffusivities."""
    values = np.ravel(values)
    order = name.endswith("s")
    valid = (values >= 0) & (values < HIGHEST_ORDER) if order else (values > 0) & (values < np.inf)
    if not valid.all():
        i = int(np.argmin(valid))
        rule = "The order {} must lie in [0, 1)" if order else "{} must be positive and finite"
        rule += " and be at least 1e-7 below 1" * bool(order and HIGHEST_ORDER <= values[i] < 1)
        found = "NaN" if np.isnan(values[i]) else f"{values[i]:.12g}"
        advice = _NO_DIFFUSION if name == "kappa" and values[i] == 0 else ""
        advice = _NO_EXTERIOR if name == "Exterior.kappa" and values[i] == 0 else advice
        raise ValueError(f"{rule.format(name)}, but it is {found}{where(i)}.{advice}")


def required_number(value: object, name: str) -> float:
    """Return the present value of something that must not vary in space."""
    constant = number(value, name)
    if constant is None:
        raise TypeError(f"{name} must be a number or a fem.Constant, not {type(value).__name__}.")
    return constant


class AnyOrder(float):
    """The order of another kernel that is read as a fractional one. It may be negative."""


class Normalisation:
    """Stands for κ(x) = C(d, s(x)) / 2, which makes the form that of (-Δ)^s."""

    @staticmethod
    def check(s: float | np.ndarray) -> None:
        """Raise where κ would vanish."""
        if np.min(s, initial=1.0) <= 0:
            raise ValueError(
                "The order s of the fractional Laplacian must lie in (0, 1), but it is 0, where "
                "the normalisation vanishes. For the identity, use a mass term."
            )

    @staticmethod
    def logarithm(dim: int, s: float | np.ndarray) -> np.ndarray:
        """Return ln κ."""
        from scipy.special import gammaln

        Normalisation.check(s)
        fixed = math.log(2) + dim / 2 * math.log(math.pi)
        return s * math.log(4) + np.log(s) + gammaln(dim / 2 + s) - gammaln(1 - s) - fixed

    @staticmethod
    def slope(dim: int, s: np.ndarray) -> np.ndarray:
        """Return the derivative of ln κ with respect to s."""
        from scipy.special import digamma

        return math.log(4) + 1 / s + digamma(dim / 2 + s) + digamma(1 - s)


class FractionalKernel:
    """The kernel γ(x, y) = sqrt(κ(x) κ(y)) / |x - y|^(d + s(x) + s(y)).

    The arguments become attributes, and are read at each assembly.

    Args:
        s: The order, in [0, 1): a number, a ``fem.Constant``, a ``fem.Function`` (continuous or
            not), a UFL expression, or a callable of ``x`` with shape (3, n). It may jump between
            cells, and should be smooth inside each.
        kappa: The diffusivity, positive, in any of the same forms.
        horizon: If given, γ is zero where |x - y| exceeds it.
        tempering: λ ≥ 0; γ is multiplied by exp(-λ |x - y|).
        weight: A smooth, symmetric a(x, y) ≥ 0 that multiplies γ, as a vectorised callable of two
            arrays of shape (3, n). Its values beyond the horizon don't count.
        profile: A vectorised callable f(r, s) ≥ 0 that multiplies γ, with r = |x - y| and s the
            mean of s(x) and s(y). It may have a few kinks or jumps in r, and must be smooth in s.
            It is never called at r = 0 or beyond the horizon.
        symmetric: If False, γ(x, y) = κ(x) / |x - y|^(d + 2 s(x)), and a profile gets s(x) too.
            The form is then ∫∫ (u(x) - u(y)) (γ(x, y) v(x) - γ(y, x) v(y)) dy dx.
    """

    def __init__(
        self,
        s: Coefficient,
        kappa: Coefficient | type[Normalisation] = 1.0,
        *,
        horizon: Number | None = None,
        tempering: Number = 0.0,
        weight: WeightFunction | None = None,
        profile: ProfileFunction | None = None,
        symmetric: bool = True,
    ) -> None:
        self.s, self.kappa = s, kappa
        self.horizon, self.tempering, self.weight = horizon, tempering, weight
        self.profile, self.symmetric = profile, symmetric
        if alone():
            _check_kernel(self)


def _check_kernel(kernel: FractionalKernel) -> tuple[float, float]:
    """Check what needs no mesh; return the horizon, infinite if there is none, and λ."""
    for name in ("s",) if kernel.kappa is Normalisation else ("s", "kappa"):
        constant = check_coefficient(getattr(kernel, name), name)
        if constant is not None and not isinstance(getattr(kernel, name), AnyOrder):
            check_range(name, constant)
    horizon = math.inf if kernel.horizon is None else required_number(kernel.horizon, "horizon")
    if not horizon > 0:
        raise ValueError(f"horizon must be positive, or None for no horizon, but it is {horizon}.")
    tempering = required_number(kernel.tempering, "tempering")
    if not 0 <= tempering < math.inf:
        raise ValueError(f"tempering must be finite and not negative, but it is {tempering}.")
    if kernel.weight is not None and not callable(kernel.weight):
        raise TypeError(
            f"weight must be a callable a(x, y), not {type(kernel.weight).__name__}. "
            "A constant factor belongs in kappa."
        )
    if kernel.profile is not None and (
        not callable(kernel.profile) or hasattr(kernel.profile, "ufl_shape")
    ):
        raise TypeError(
            f"profile must be a callable f(r, s), not {type(kernel.profile).__name__}. A constant "
            "factor, or one that varies in space, belongs in kappa."
        )
    if not isinstance(kernel.symmetric, bool | np.bool_):
        raise TypeError(f"symmetric must be True or False, not {kernel.symmetric!r}.")
    return horizon, tempering


class Exterior:
    """Extends the domain to all of R^d, with u = 0 off the mesh.

    A one-sided kernel never looks at s or κ there, so for it the arguments have no effect.

    Args:
        s: The order off the mesh, a number or a ``fem.Constant``. By default the kernel's, which
            must then be constant.
        kappa: The diffusivity off the mesh, likewise.
    """

    def __init__(self, s: Number | None = None, kappa: Number | None = None) -> None:
        self.s, self.kappa = s, kappa
        for name in ("s", "kappa") if alone() else ():
            exterior_value(self, name)


def exterior_value(exterior: Exterior, name: str) -> float | None:
    """Return the present value of the attribute "s" or "kappa", if it was given."""
    if getattr(exterior, name) is None:
        return None
    value = required_number(getattr(exterior, name), f"Exterior.{name}")
    check_range(f"Exterior.{name}", value)
    return value


def check_term(kernel: FractionalKernel, exterior: Exterior | None) -> tuple[float, float]:
    """Check a kernel, an exterior and their combination; return what `_check_kernel` does."""
    if not isinstance(kernel, FractionalKernel):
        raise TypeError(
            f"kernel must be a FractionalKernel or a RadialKernel, not {type(kernel).__name__}."
        )
    horizon, tempering = _check_kernel(kernel)
    if exterior is None:
        return horizon, tempering
    if not isinstance(exterior, Exterior):
        raise TypeError(f"exterior must be an Exterior() or None, not {exterior!r}.")
    for name in ("s", "kappa"):
        exterior_value(exterior, name)
    for order in (number(kernel.s, "s"), exterior_value(exterior, "s")):
        if order is not None and kernel.kappa is Normalisation:
            Normalisation.check(order)
    if isinstance(kernel.s, AnyOrder) and exterior.s is not None:
        raise ValueError("A RadialKernel has no order, so its Exterior takes no s. Leave it out.")
    if kernel.weight is not None:
        raise NotImplementedError(
            "A kernel with weight= can't be combined with Exterior: only for a function of the "
            "distance does the integral off the mesh reduce to one over its boundary. Give such a "
            "weight as profile=, and factors a(x) a(y) as kappa. Otherwise mesh a collar around "
            "the domain, and fix u on it with volume_constraint."
        )
    return horizon, tempering


def is_plain(kernel: FractionalKernel) -> bool:
    """Tell whether γ is a power of the distance, at all distances."""
    horizon, tempering = _check_kernel(kernel)
    return horizon == math.inf and not families_of({**vars(kernel), "tempering": tempering})
