"""Reference values for the tests, computed from plain arrays and without dolfinx_frac."""

from .dense import dense_matrix

__all__ = ["dense_matrix"]
