"""The table of elements that an operator can be built on. Their bases come from Basix."""

import functools

import basix
import basix.ufl
import numpy as np

from dolfinx_frac._elements.element import Basis, Element
from dolfinx_frac._elements.linear import LinearBasis
from dolfinx_frac._elements.polynomial import fit_basis
from dolfinx_frac._simd.lanes import Array

# By Basix's family and its flag "discontinuous": the degrees, and whether functions are continuous.
FAMILIES: dict[tuple[basix.ElementFamily, bool], tuple[range, bool]] = {
    (basix.ElementFamily.P, False): (range(1, 4), True),
    (basix.ElementFamily.P, True): (range(0, 4), False),
}


def read_element(element: basix.ufl._ElementBase) -> Element:
    """Return a scalar element of the table, or raise."""
    key = element.element_family, element.discontinuous
    degrees, continuous = FAMILIES.get(key, (range(0), False))
    plain = element.reference_value_shape == () and not element.is_quadrature
    if not (plain and element.degree in degrees and element.map_type == basix.MapType.identity):
        raise NotImplementedError(
            f"Nonlocal forms don't support the element {element}. Use Lagrange elements of degree "
            "1 to 3 or discontinuous ones of degree 0 to 3, alone or in a vector or mixed element."
        )
    return _tabulated(element, continuous)


@functools.cache
def _tabulated(element: basix.ufl._ElementBase, continuous: bool) -> Element:
    dim, degree = len(basix.topology(element.cell_type)) - 1, element.embedded_superdegree

    def values(points: Array) -> Array:
        reference = np.ascontiguousarray(points[:, 1 : 1 + dim])
        return np.asarray(element.tabulate(0, reference)[0]).reshape(len(points), element.dim)

    at_vertices = values(np.eye(dim + 1, 4))
    if not np.allclose(at_vertices.sum(axis=1), 1.0):
        raise NotImplementedError(f"The basis functions of {element} don't add up to 1.")
    linear = degree == 1 and np.allclose(at_vertices, np.eye(dim + 1), atol=1e-12)
    basis: Basis = LinearBasis(dim + 1) if linear else fit_basis(dim, degree, values)
    return Element(dim, degree, continuous, basis, values)
