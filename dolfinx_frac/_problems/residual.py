"""Whether a residual is small, for each field on its own scale.

A solver's own test takes one norm of all fields, often after preconditioning, so it can pass while
a field is wrong. Here each field's equations are compared with the terms that balance in them.
If a field's rows differ much in size, as with a penalty, that must also hold with equal rows.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._forms.sparse_algebra import Weights, times
from dolfinx_frac._problems.system import System

ACCEPTED = 1e-6  # the relative residual at which a solve with the default tolerances may end
SLACK = 100  # between a solver's own tolerance and the true residual
_ROUNDING = 1e-14  # of |A| |x|
_BACKWARD = 1e-3  # of the aim: the backward error that a trusted solver may leave
_NOISE = 1e-11  # a field with no more than this share in any equation with data is zero
_PROGRESS = 1e-3  # rounding excuses no residual that has not fallen this far


class Verdict(NamedTuple):
    """Norms by field."""

    residual: np.ndarray
    allowed: np.ndarray
    scale: np.ndarray
    rows: Weights = 1.0  # the factors of the equations in these norms

    @property
    def excess(self) -> np.ndarray:
        """The residual over what is allowed; infinite if it is not a number."""
        ratio = self.residual / np.maximum(self.allowed, np.finfo(float).tiny)
        return np.where(np.isfinite(ratio) & np.isfinite(self.allowed), ratio, np.inf)

    @property
    def passed(self) -> bool:
        """Whether every field is solved."""
        return bool(self.excess.max() <= 1)

    def __str__(self) -> str:
        worst = int(self.excess.argmax())
        which = f" in the equations of scalar field {worst}" * (len(self.residual) > 1)
        ratio = self.residual[worst] / (self.scale[worst] or 1.0)
        return f"a true relative residual of {ratio:.1e}{which}"


@np.errstate(invalid="ignore", over="ignore")
def judge(
    system: System,
    x: np.ndarray,
    residual: np.ndarray,
    b: np.ndarray,
    start: np.ndarray,
    aim: float,
    trusted: bool = False,
) -> Verdict:
    """Compare the residual of A x = b with ``aim`` times each field's terms. Collective.

    ``start`` is the residual that the solve began with. A ``trusted`` solver has measured the error
    itself. A large condition number leaves it a larger residual, which may pass if the backward
    error is small.
    """
    weightings: list[Weights] = [1.0]
    if system.equilibration is not None:
        weightings.append(system.equilibration)
    verdicts = [_verdict(system, rows, x, residual, b, start, aim, trusted) for rows in weightings]
    return max(verdicts, key=lambda verdict: verdict.excess.max())


def _verdict(
    system: System,
    rows: Weights,
    x: np.ndarray,
    residual: np.ndarray,
    b: np.ndarray,
    start: np.ndarray,
    aim: float,
    trusted: bool,
) -> Verdict:
    fields = system.fields

    def norms(values: np.ndarray) -> np.ndarray:
        return fields.norms(rows * values, system.comm)

    left, data, first = map(norms, (residual, b, start))
    if np.all(left <= aim * data) and np.all(left <= max(aim, _PROGRESS) * first):
        return Verdict(left, aim * data, data, rows)
    parts = [x * (fields.label == k) for k in range(len(fields))]
    sizes = np.array([norms(system.value.magnitude(part)) for part in parts])
    scale, total = data, sizes.sum(axis=0)
    if len(parts) > 1:
        scale = data + sum(norms(times(system.matrix, part)) for part in parts)
        # In a constraint such as div u = 0 no terms balance: there is only the residual.
        constraint = (data <= _ROUNDING * total + left) & (scale <= 10 * left)
        scale = np.where(constraint, np.maximum(scale, 1e-2 * total), scale)
    allowed = aim * scale + _ROUNDING * total
    if trusted:
        allowed = np.maximum(allowed, aim * np.minimum(_BACKWARD * total, SLACK * scale))
    # A singular matrix gives a huge x, and with it a huge allowance.
    weight = np.where(total + first > 0, total + first, 1.0)
    allowed = np.minimum(allowed, max(aim, _PROGRESS) * weight * (first / weight).max())
    allowed = np.where(_driven(first > 0, sizes), allowed, allowed + 100 * left)
    return Verdict(left, allowed, data, rows)


def _driven(with_data: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Tell which fields' equations hold more than noise; ``sizes`` is by unknown, then equation."""
    driven, matters = with_data, sizes > _NOISE * sizes.sum(axis=0)
    for _ in range(len(sizes)):
        nonzero = matters[:, driven].any(axis=1)
        driven = driven | (sizes[nonzero] > 0).any(axis=0)
    return driven
