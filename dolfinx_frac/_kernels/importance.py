"""How much the relative error of γ matters at each distance, for NumPy."""

import numpy as np

from dolfinx_frac._kernels.kernel import Kernel
from dolfinx_frac._simd.lanes import Array

_SAMPLES = 256
_LEAST = 1e-10


def importances(kernel: Kernel, distances: Array) -> Array:
    """Return `Kernel.importance`, by which the compression discounts errors. It is never 0."""
    if kernel.is_power() or not distances.size:
        return np.ones(distances.shape)
    logs = np.log(np.maximum(distances, 1e-12))
    grid = np.linspace(logs.min(), logs.max(), _SAMPLES)
    values = np.maximum([kernel.importance(r) for r in np.exp(grid).tolist()], _LEAST)
    return np.exp(np.interp(logs, grid, np.log(values)))
