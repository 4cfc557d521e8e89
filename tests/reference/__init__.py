"""Reference values for the tests, computed from plain arrays and without dolfinx_frac."""

from .affine import affine_energy
from .dense import dense_matrix
from .horizon import dense_horizon_matrix

__all__ = ["affine_energy", "dense_horizon_matrix", "dense_matrix"]
