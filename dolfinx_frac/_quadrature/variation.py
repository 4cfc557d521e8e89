"""How much the kernel may change across a cell, for a rule of each degree."""

import math

import numpy as np

TOP_GRADE = 18
MOST_VARIATION = 16.0  # of ln γ across a cell, for the radial rules


def variation_limits(tol: float) -> np.ndarray:
    """Return, by grade j, the largest change of log γ over a cell that degree j resolves."""
    degrees = range(1, TOP_GRADE + 2)
    return np.array([4 * (tol / 8 * math.factorial(j)) ** (1 / j) for j in degrees])
