"""Reference values for the tests, computed from plain arrays and without dolfinx_frac."""

from .affine import affine_energy, polynomial_energy
from .basis import Element
from .dense import dense_matrix
from .horizon import dense_horizon_matrix
from .one_sided import dense_one_sided_matrix

__all__ = [
    "Element",
    "affine_energy",
    "dense_horizon_matrix",
    "dense_matrix",
    "dense_one_sided_matrix",
    "polynomial_energy",
]
