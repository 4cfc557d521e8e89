"""Reads the user's weight, and makes it callable from compiled code."""

import ctypes
import functools

import numpy as np

from dolfinx_frac._kernels.formula import Formula, compile_formula
from dolfinx_frac._kernels.kernel import Domain, Gamma
from dolfinx_frac._kernels.tracing import Untraceable, trace
from dolfinx_frac._kernels.weight_probes import (
    ROUNDING,
    Probes,
    Weight,
    WeightFunction,
    probe_weight,
)
from dolfinx_frac._kernels.weighted import SPARE, Weighted
from dolfinx_frac._runtime.collective import together
from dolfinx_frac._simd.lanes import Array

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
_AGREEMENT = 1e-8  # of a formula with its function, relative to the value
_AGREEMENT_NEAR_ZERO = 1e-13  # relative to the typical value


def weigh(gamma: Gamma, function: WeightFunction, domain: Domain) -> Gamma:
    """Multiply a kernel by a(x, y). Collective."""
    probes = probe_weight(Weight(function, domain, gamma.horizon))
    weight = Weight(function, domain, probes.horizon)
    first, *inner = (weighted(term, weight, probes, function) for term in gamma.terms)
    return first._replace(inner=tuple(inner))


def weighted(gamma: Gamma, weight: Weight, probes: Probes, function: WeightFunction) -> Gamma:
    """Multiply one term by a weight that was made of the user's function. Collective."""
    domain = weight.domain
    with together(domain.comm):
        formula = _verified_formula(weight, probes)
    code = _Code(weight, probes.typical, formula)
    kernel = Weighted(
        gamma.kernel,
        formula.address if formula else 0,
        formula.constants.ctypes.data if formula else 0,
        code.callback,
        _frame(domain),
        probes.typical,
        least=-np.inf if domain.signed else -ROUNDING * probes.typical,
        reach=weight.reach,
        signed=float(domain.signed),
    )
    # Each look at a bound method gives a new object.
    identity = id(getattr(function, "__self__", None)), id(getattr(function, "__func__", function))
    constants = formula.constants.tobytes() if formula else b""
    return gamma._replace(
        kernel=kernel,
        horizon=min(gamma.horizon, probes.horizon),
        extends=False,
        profile=None,
        weight=lambda x, y: weight.on_mesh(x, y, probes.typical) / probes.typical,
        variation=gamma.variation + probes.variation,
        scale=gamma.scale * probes.typical,
        fingerprint=gamma.fingerprint + repr(identity).encode() + probes.digest + constants,
        own_check=code.check,
    )


def _frame(domain: Domain) -> Array:
    """Return `Weighted.frame`."""
    far = 2.0**200  # at which the offset is lost in rounding
    matrix, offset = domain.physical(far * np.eye(3)) / far, domain.physical(np.zeros((3, 1)))
    return np.ascontiguousarray(np.vstack([matrix, offset.T, domain.box]), np.float64)


def _verified_formula(weight: Weight, probes: Probes) -> Formula | None:
    """Return the compiled weight, if it can be traced and then gives the function's values."""
    try:
        formula = compile_formula(trace(weight.function))
    except Untraceable:
        return None
    x, y = probes.pairs
    close = _AGREEMENT, _AGREEMENT_NEAR_ZERO * probes.typical
    if x.size and np.allclose(formula(x, y), weight.at(x.copy(), y.copy()), *close, equal_nan=True):
        return formula
    return None


class _Code:
    """Owns what `Weighted` points to. No exception can pass through compiled code; see `check`."""

    def __init__(self, weight: Weight, typical: float, formula: Formula | None) -> None:
        errors: list[BaseException] = []

        def answer(address: int, count: int, check: int) -> None:
            try:
                answers, points = _views(address, count)
                if errors:
                    answers[:] = 0.0
                    return
                copy = points.copy()  # the function may change or keep its arguments
                answers[:] = weight.at(copy[:3], copy[3:])
                if check:
                    answers[:] = weight.checked(answers, points[:3], points[3:], typical)
            except BaseException as error:
                errors.append(error)

        self._errors, self._function, self._formula = errors, _CALLBACK(answer), formula
        self.callback = ctypes.cast(self._function, ctypes.c_void_p).value or 0

    def check(self) -> None:
        """Raise the first exception that an evaluation met."""
        if self._errors:
            raise self._errors[0]


@functools.lru_cache(maxsize=256)  # making them takes longer than a simple weight does
def _views(address: int, count: int) -> tuple[Array, Array]:
    """Return the answers, and the rows of x and y, of the spare array that is at this address."""
    memory = (ctypes.c_double * (SPARE.points * count)).from_address(address)
    rows = np.frombuffer(memory).reshape(SPARE.points, count)
    return rows[SPARE.answer], rows[SPARE.x :]
