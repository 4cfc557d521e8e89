"""The user's radial kernel, and the fractional kernel with a profile that it is read as."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_frac._cells.coefficients import Coefficient, Number, number
from dolfinx_frac._cells.kernel import AnyOrder, FractionalKernel, alone, required_number
from dolfinx_frac._kernels.profile import ProfileFunction, evaluate_profile, leading_power

_LEAST_SINGULARITY = -1.0  # a faster growth would leave the range of float32, and goes to the table
_MARGIN = 2e-7  # closer to its limit, a singular integral can't be told from a divergent one


class RadialKernel:
    """The kernel γ(x, y) = sqrt(κ(x) κ(y)) profile(r) / r^singularity, with r = |x - y|.

    The arguments become attributes, and are read at each assembly.

    Args:
        profile: A number, or a vectorised callable of r that is positive or zero; in an
            `IntegralForm` it may change sign. It may have a few kinks or jumps. It is never called
            at r = 0 or beyond the horizon.
        singularity: Less than d + 2, or in an `IntegralForm` less than d. Below d + 1 functions
            may jump, so discontinuous elements serve.
        kappa: As in `FractionalKernel`.
        horizon: If given, γ is zero where r exceeds it.
    """

    def __init__(
        self,
        profile: Number | Callable[[np.ndarray], ArrayLike],
        *,
        singularity: Number = 0.0,
        kappa: Coefficient = 1.0,
        horizon: Number | None = None,
    ) -> None:
        self.profile, self.singularity = profile, singularity
        self.kappa, self.horizon = kappa, horizon
        if alone():
            as_fractional(self, 3, math.inf)


def as_fractional(kernel: RadialKernel, dim: int, excess: float) -> FractionalKernel:
    """Return the same γ with an order of any sign, given how far the singularity may exceed d."""
    given, function = required_number(kernel.singularity, "singularity"), _function(kernel.profile)
    if not math.isfinite(given):
        raise ValueError(f"singularity must be finite, but it is {given}.")
    hidden = leading_power(lambda r, s: np.abs(function(r, s)), 0.0)  # it may be complex
    if not given + hidden < dim + excess - _MARGIN and (excess < math.inf or hidden == math.inf):
        inside = f", and the profile itself grows like r^-{hidden:.3g}" * (hidden > 0)
        limit = "d" if excess == 0 else "d + 2"
        raise ValueError(
            f"The kernel is too singular for its integral to exist: the singularity is {given:g}"
            f"{inside}. It must be less than {limit} in all, on a mesh of dimension d."
        )
    singularity = max(given + hidden, _LEAST_SINGULARITY)

    def profile(r: np.ndarray, s: np.ndarray) -> ArrayLike:
        if singularity == given:
            return function(r, s)
        return evaluate_profile(function, r, s) * r ** (singularity - given)

    order = AnyOrder((singularity - dim) / 2)
    return FractionalKernel(order, kernel.kappa, horizon=kernel.horizon, profile=profile)


def _function(profile: Number | Callable[[np.ndarray], ArrayLike]) -> ProfileFunction:
    constant = number(profile, "profile")
    if constant is not None:
        return lambda r, s: np.full(r.shape, constant)
    if not callable(profile) or hasattr(profile, "ufl_shape"):
        raise TypeError(
            f"profile must be a number or a callable of r, not {type(profile).__name__}. What "
            "varies in space belongs in kappa."
        )
    return lambda r, s: profile(r)
