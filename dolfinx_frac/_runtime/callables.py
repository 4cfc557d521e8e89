"""What users' callables and Functions give, as real numbers."""

import numpy as np
from numpy.typing import ArrayLike


def real_values(values: ArrayLike, name: str) -> np.ndarray:
    """Return them in float64. Complex ones, as a complex build has, must have no imaginary part."""
    array = np.asarray(values)
    if array.dtype.kind == "c":
        if np.any(np.abs(array.imag) > 1e-14 * np.abs(array.real)):
            raise TypeError(
                f"{name} must be real, but it has an imaginary part of up to "
                f"{np.abs(array.imag).max():.3g}. Give its real part."
            )
        array = array.real
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must give real numbers, but it gave values of type {array.dtype}.")
    return array.astype(np.float64, copy=False)


def one_per_point(values: ArrayLike, count: int, name: str) -> np.ndarray:
    """Return what a user's callable gave for ``count`` points as float64 of shape (count,)."""
    array = real_values(values, name)
    if array.shape not in ((), (count,), (1, count)):
        raise ValueError(
            f"{name} gave shape {array.shape} for points of shape (3, {count}); "
            f"it must give one value per point, shape ({count},), or a single number."
        )
    return np.broadcast_to(array.reshape(-1), (count,))
