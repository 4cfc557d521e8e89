"""The space beyond the mesh, as boundary facets that carry its constants.

With σ = s(x) + s_ext, the divergence theorem turns the integral of |x - y|^(-d-σ) over that space
into one of (y - x)·n |x - y|^(-d-σ) / σ over the boundary.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._cells.geometry import Geometry
from dolfinx_frac._cells.grades import pole_grade
from dolfinx_frac._cells.jumps import DIVERGENT, on_facets
from dolfinx_frac._cells.kernel import (
    Exterior,
    FractionalKernel,
    Normalisation,
    exterior_value,
    is_plain,
)
from dolfinx_frac._cells.simplices import (
    AMPLITUDE_ROW,
    ORDER_ROW,
    Simplices,
    facets_of,
    measure_and_diameter,
    outward_normals,
    padded,
)
from dolfinx_frac._cells.space import Space
from dolfinx_frac._h2.tree import FACET
from dolfinx_frac._quadrature.variation import TOP_GRADE
from dolfinx_frac._runtime.collective import agreed, extent


class Boundary(NamedTuple):
    """The owned cells' facets on the boundary, and the constants beyond them."""

    cells: np.ndarray  # of each facet
    local: np.ndarray  # (facets, dim + 1) that cell's vertices, the opposite one last
    order: float
    amplitude: float  # its log2
    grade: np.ndarray  # by facet
    divergent: np.ndarray  # mask of the local dofs whose basis functions have infinite energy
    margin: float  # the least 1 - σ on this rank's facets that have no such dof


def _uniform_value(space: Space, polynomials: np.ndarray, name: str, keyword: str) -> float:
    """Return the one value that these polynomials have on the whole mesh."""
    low, high = extent(space.comm, polynomials[:, 0])
    if max(high - low, extent(space.comm, np.abs(polynomials[:, 1:]))[1]) > 1e-11:
        raise ValueError(
            f"The kernel's {name} varies, so the exterior has no default for it. Give its value "
            f"off the mesh: {keyword}."
        )
    return high


def _constants(
    space: Space,
    polynomials: np.ndarray,
    kernel: FractionalKernel,
    exterior: Exterior,
    length: float,
) -> tuple[float, float]:
    """Return the order and log2 of the amplitude off the mesh."""
    given = {f"Exterior.{name}": exterior_value(exterior, name) for name in ("s", "kappa")}
    s, kappa = (v if v is None else agreed(space.comm, name, v) for name, v in given.items())
    orders, level = polynomials[:, ORDER_ROW], np.log2(length)
    normalised = kernel.kappa is Normalisation
    if s is None:
        s = _uniform_value(
            space, orders, "s", "exterior_s=..." if normalised else "Exterior(s=...)"
        )
    if kappa is not None:
        root = np.log2(kappa) / 2
    elif normalised:
        root = Normalisation.logarithm(space.dim, s) / np.log(4)
    else:
        roots = polynomials[:, AMPLITUDE_ROW] + level * orders
        root = _uniform_value(space, roots, "kappa", "Exterior(kappa=...)") - level * space.dim / 2
    if extent(space.comm, orders[:, 0])[0] + s < 1e-9 and is_plain(kernel):
        raise ValueError(
            "The order s is 0 both on the mesh and in the exterior, where the kernel's integral "
            "then diverges. Give Exterior a positive s."
        )
    return s, root + (space.dim / 2 - s) * level


def read_boundary(
    space: Space,
    mask: np.ndarray,
    polynomials: np.ndarray,
    kernel: FractionalKernel,
    exterior: Exterior,
    length: float,
    tol: float,
) -> Boundary:
    """Read the facets of a mask, given the owned cells' polynomials. Collective."""
    order, amplitude = _constants(space, polynomials, kernel, exterior, length)
    cells, local = facets_of(mask)
    sigma = order + on_facets(space.dim, polynomials[cells, ORDER_ROW], local)
    dofs, on_facet = space.cell_dofs[cells], space.element.on_facets()[local[:, -1]]
    highest = sigma.max(axis=1)
    divergent = space.marked(dofs[on_facet & (highest >= DIVERGENT)[:, None]])
    # The energy of a free dof has a pole at σ = 1.
    free, fixed = ((on_facet & flags).any(axis=1) for flags in (~divergent[dofs], divergent[dofs]))
    nearness = np.ptp(sigma, axis=1) / np.maximum(1 - highest, 1e-6) * free
    grade = pole_grade(nearness, tol).clip(max=TOP_GRADE).astype(np.int8)
    margin = 1 - highest[~fixed].max(initial=0)
    return Boundary(cells, local, order, amplitude, grade, divergent, margin)


def boundary_facets(boundary: Boundary, cells: Simplices, dim: int) -> Simplices:
    """Return the facets, as simplices that carry the exterior's constants."""
    n, parent, local = len(boundary.cells), boundary.cells[:, None], boundary.local
    corners = cells.corners[parent, padded(local[:, :dim])]
    vertices = np.full((n, 4), -1, cells.vertices.dtype)
    vertices[:, :dim] = cells.vertices[parent, local[:, :dim]]
    polynomials = np.zeros((n, *cells.polynomials.shape[1:]))
    polynomials[:, [ORDER_ROW, AMPLITUDE_ROW], 0] = boundary.order, boundary.amplitude
    return Simplices(
        corners,
        vertices,
        joints=vertices,
        dofs=np.full((n, cells.dofs.shape[1]), -1, cells.dofs.dtype),
        measure=measure_and_diameter(corners, dim - 1)[0],
        diameter=cells.diameter[boundary.cells],
        normal=outward_normals(cells.corners[parent, local], dim),
        polynomials=polynomials,
        terms=np.ones(n, np.int16),
        grade=np.zeros(n, np.int8),
        pole_grade=boundary.grade,
        kind=np.full(n, FACET, np.int8),
    )


def require_flat(space: Space, geometry: Geometry) -> None:
    """Raise if the mesh is a curve or a surface that bends."""
    if geometry.chart.span > space.dim:
        raise NotImplementedError(
            "Exterior has no meaning on a curved line or surface, so neither has "
            "fractional_laplacian: no line or plane holds the mesh and could continue it. Use "
            "NonlocalForm without an exterior, and volume_constraint to fix u on a part."
        )
