"""The space beyond the mesh, as boundary facets that carry its constants.

With σ = s(x) + s_ext, the divergence theorem turns the integral of |x - y|^(-d-σ) over that space
into one of (y - x)·n |x - y|^(-d-σ) / σ over the boundary.
"""

import numpy as np

from dolfinx_frac._cells.elements import (
    AMPLITUDE_ROW,
    ORDER_ROW,
    Elements,
    measure_and_diameter,
    padded,
)
from dolfinx_frac._cells.grades import pole_grade
from dolfinx_frac._cells.kernel import Exterior, FractionalKernel, Normalisation, exterior_value
from dolfinx_frac._cells.space import Space, outward_normals
from dolfinx_frac._h2.tree import FACET
from dolfinx_frac._quadrature.settings import TOP_GRADE
from dolfinx_frac._quadrature.simplex import monomials, simplex_rule
from dolfinx_frac._runtime.collective import agreed, extent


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
    space: Space, cells: Elements, kernel: FractionalKernel, exterior: Exterior, length: float
) -> tuple[float, float]:
    """Return the order and log2 of the amplitude off the mesh."""
    given = {f"Exterior.{name}": exterior_value(exterior, name) for name in ("s", "kappa")}
    s, kappa = (v if v is None else agreed(space.comm, name, v) for name, v in given.items())
    orders, level = cells.polynomials[:, ORDER_ROW], np.log2(length)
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
        roots = cells.polynomials[:, AMPLITUDE_ROW] + level * orders
        root = _uniform_value(space, roots, "kappa", "Exterior(kappa=...)") - level * space.dim / 2
    if extent(space.comm, orders[:, 0])[0] + s < 1e-9:
        raise ValueError(
            "The order s is 0 both on the mesh and in the exterior, where the kernel's integral "
            "then diverges. Give Exterior a positive s."
        )
    return s, root + (space.dim / 2 - s) * level


def read_exterior(
    space: Space,
    cells: Elements,
    boundary: tuple[np.ndarray, np.ndarray],
    kernel: FractionalKernel,
    exterior: Exterior,
    length: float,
    tol: float,
) -> tuple[Elements, np.ndarray, float, float]:
    """Read the boundary. Collective.

    Returns:
        The facets; a mask of the local dofs with infinite energy; s_ext; and the least 1 - σ on
        this rank's facets that have no such dof.
    """
    dim, terms = space.dim, cells.polynomials.shape[2]
    order, amplitude = _constants(space, cells, kernel, exterior, length)
    parent, local = boundary
    n, on_facet = len(parent), (parent[:, None], local[:, :dim])
    corners = cells.corners[parent[:, None], padded(local[:, :dim])]
    vertices = np.full((n, 4), -1)
    vertices[:, :dim] = cells.vertices[on_facet]
    polynomials = np.zeros((n, 2, terms))
    polynomials[:, :, 0] = order, amplitude
    probes = np.concatenate([np.eye(dim, 4), simplex_rule(dim - 1, 4)[0]])[:, :dim]
    points = probes @ np.eye(4)[local[:, :dim]]
    basis = monomials(dim, terms, points.reshape(-1, 4)).reshape(terms, n, len(probes))
    sigma = order + np.einsum("nt,tnp->pn", cells.polynomials[parent, ORDER_ROW], basis)
    dofs, highest = space.cell_dofs[on_facet], sigma.max(axis=0)
    rigid = space.marked(dofs[highest >= 1 - 1e-6].ravel())
    # The energy of a free dof has a pole at σ = 1.
    nearness = np.ptp(sigma, axis=0) / np.maximum(1 - highest, 1e-6) * ~rigid[dofs].all(axis=1)
    grade = pole_grade(nearness, tol).clip(max=TOP_GRADE).astype(np.int8)
    facets = Elements(
        corners,
        vertices,
        measure_and_diameter(corners, dim - 1)[0],
        cells.diameter[parent],
        outward_normals(cells.corners[parent[:, None], local], dim),
        polynomials,
        terms=np.ones(n, np.int16),
        grade=grade,
        kind=np.full(n, FACET, np.int8),
        values=np.zeros((n, 0, 4)),
    )
    return facets, rigid, order, 1 - highest[~rigid[dofs].any(axis=1)].max(initial=0)
