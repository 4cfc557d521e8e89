"""The user's weight a(x, y), checked and made callable from compiled code."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_frac._runtime.callables import one_per_point

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_double), ctypes.c_int64, ctypes.c_int64)


def checked_weight(weight: Callable[..., Any], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return a(x, y) for points of shape (3, n) on the mesh, where it must be positive."""
    values = one_per_point(weight(x, y), x.shape[1], "weight")
    if len(values) and not (values.min() > 0 and values.max() < np.inf):
        i = np.argmin((values > 0) & (values < np.inf))
        raise ValueError(
            f"weight must be positive and finite, but it is {values[i]:g} at x = {x[:, i]}, "
            f"y = {y[:, i]}. To cut the kernel off, use horizon= instead."
        )
    return values


def symmetric_weight(weight: Callable[..., Any], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return a(x, y) as `checked_weight` does, having compared it with a(y, x)."""
    forth, back = checked_weight(weight, x, y), checked_weight(weight, y, x)
    mismatch = np.abs(forth - back) / forth
    if mismatch.max(initial=0) > 1e-7:
        i = np.argmax(mismatch)
        raise ValueError(
            f"weight must be symmetric, but a(x, y) = {forth[i]:.9g} and a(y, x) = {back[i]:.9g} "
            f"at x = {x[:, i]}, y = {y[:, i]}. Use (a(x, y) + a(y, x)) / 2."
        )
    return forth


class WeightCallback:
    """A C function that evaluates log2(a(length x, length y) / typical) for compiled code.

    An exception cannot pass through compiled code, so it is kept for `check` to raise.
    """

    def __init__(
        self, weight: Callable[..., Any], length: float, typical: float, box: np.ndarray
    ) -> None:
        errors: list[BaseException] = []

        def evaluate(pointer: Any, count: int, on_mesh: int) -> None:
            try:
                rows = np.ctypeslib.as_array(pointer, (7, count))
                rows[6] = 0.0
                if errors:
                    return
                x, y = length * rows[:3], length * rows[3:6]
                if on_mesh:
                    rows[6] = np.log2(checked_weight(weight, x, y) / typical)
                    return
                # These x only span the far field; the weight need not be defined at them.
                with np.errstate(all="ignore"):
                    values = weight(np.clip(x, box[0, :, None], box[1, :, None]), y)
                    values = np.log2(one_per_point(values, count, "weight") / typical)
                rows[6] = np.where(np.isfinite(values), values, 0.0)
            except BaseException as error:
                errors.append(error)

        self._errors, self._function = errors, _CALLBACK(evaluate)
        self.address = ctypes.cast(self._function, ctypes.c_void_p).value or 0

    def check(self) -> None:
        """Raise the first exception that an evaluation met."""
        if self._errors:
            raise self._errors[0]
