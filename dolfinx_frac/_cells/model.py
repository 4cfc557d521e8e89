"""Reads a space and a kernel into the arrays that everything below works on."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_frac._cells.exterior import Boundary, boundary_facets, read_boundary, require_flat
from dolfinx_frac._cells.fitting import fit_coefficients
from dolfinx_frac._cells.gamma import read_kernels, tightened
from dolfinx_frac._cells.gaps import Gaps
from dolfinx_frac._cells.geometry import Chart, Geometry, read_geometry
from dolfinx_frac._cells.grades import choose_grades, towards_poles, towards_zero
from dolfinx_frac._cells.jumps import Jumps, read_jumps
from dolfinx_frac._cells.kernel import Exterior, FractionalKernel, check_term, exterior_value
from dolfinx_frac._cells.one_sided import is_one_sided, one_sided_boundary, skew_share
from dolfinx_frac._cells.simplices import (
    AMPLITUDE_ROW,
    ORDER_ROW,
    Simplices,
    join,
    measure_and_diameter,
)
from dolfinx_frac._cells.space import Space
from dolfinx_frac._cells.topology import surveyed
from dolfinx_frac._h2.tree import ACTIVE, PASSIVE
from dolfinx_frac._kernels.kernel import Gamma
from dolfinx_frac._quadrature.settings import Settings, allowed_misfit, for_soft_waves
from dolfinx_frac._quadrature.simplex import term_count
from dolfinx_frac._quadrature.variation import TOP_GRADE
from dolfinx_frac._runtime.collective import extent, together, warn
from dolfinx_frac._runtime.workers import Workers

# What is integrated against γ: (u(x) - u(y)) (v(x) - v(y)); u(y) v(x); or, of the first, only the
# flux through the boundary.
DIFFERENCES, PRODUCTS, FLUX = range(3)


class Flux(NamedTuple):
    """What stands for the exterior of a kernel that is not a power."""

    kernels: tuple[Gamma, ...]
    grade: np.ndarray  # by owned cell


class Model(NamedTuple):
    """One nonlocal term as it is at this moment, on this rank."""

    space: Space
    settings: Settings
    gamma: Gamma
    chart: Chart
    box: np.ndarray  # (2, 3) around the whole mesh
    vertices: np.ndarray  # (owned cells, dim + 1) global numbers, with duplicates merged
    polynomials: np.ndarray  # of the owned cells, as in Simplices
    degree: np.ndarray  # of those polynomials
    grade: np.ndarray
    boundary: Boundary | None  # None if there is no exterior
    jumps: Jumps | None  # None if all functions of the space are continuous
    scale: float  # factor between the integrals of the simplices and the true ones
    contrast: float  # between the kernel's strengths in neighbouring cells
    gaps: Gaps
    averaging: bool  # whether the energy is even across each cell: P1, on one body with no gap
    fingerprint: int  # equal on all ranks; changes with anything that changes the operator
    pairing: int = DIFFERENCES
    one_sided: bool = False  # whether γ takes s and κ at x alone, and those vary
    skew_share: float = 1.0  # of tol, for what treats its two directions apart
    softness: float = 1.0  # how much more than usual an error in γ may count for some wave
    tightening: float = 1.0  # by which a check has divided the quadrature_tol
    flux: Flux | None = None  # if given, the boundary is integrated with this in place of γ

    def terms(self) -> list["Model"]:
        """Return a model for each term of γ, with the boundary unless that has a flux."""
        boundary = None if self.flux else self.boundary
        return [self.with_gamma(term)._replace(boundary=boundary) for term in self.gamma.terms]

    def with_gamma(self, gamma: Gamma) -> "Model":
        """Return the model with another kernel."""
        return self._replace(gamma=gamma, scale=self.scale * (gamma.scale / self.gamma.scale))

    @property
    def boundary_only(self) -> bool:
        """Whether only the pairs of a cell and a boundary facet count."""
        return self.pairing == FLUX

    @property
    def must_vanish(self) -> np.ndarray:
        """A mask of the local dofs whose basis functions the exterior gives infinite energy."""
        if self.boundary is None:
            return np.zeros(len(self.space.global_dofs), bool)
        return self.boundary.divergent

    def margin(self) -> float:
        """Return how close the order comes to a value at which an energy diverges. Collective."""
        margins = [part.margin for part in (self.boundary, self.jumps) if part is not None]
        return extent(self.space.comm, np.append(1 - self.polynomials[:, ORDER_ROW, 0], margins))[0]

    def simplices(self, passive: np.ndarray) -> Simplices:
        """Return the owned cells, of which a mask are passive, and then their boundary facets."""
        space, dim, n = self.space, self.space.dim, self.space.cell_count
        corners = self.chart.scaled(space.corners())
        measure, diameter = measure_and_diameter(corners, dim)
        vertices, joints = np.full((2, n, 4), -1, PETSc.IntType)
        vertices[:, : dim + 1] = self.vertices
        first_cell = space.mesh.topology.index_map(dim).local_range[0]
        own = first_cell + np.arange(n)[:, None]
        joints[:, : dim + 1] = space.cell_vertices() if space.element.continuous else own
        if self.pairing == PRODUCTS:
            joints[:] = -1
        cells = Simplices(
            corners,
            vertices,
            joints,
            space.global_dofs.astype(PETSc.IntType)[space.cell_dofs],
            measure,
            diameter,
            normal=np.zeros((n, 3)),
            polynomials=self.polynomials,
            terms=np.array([term_count(dim, m) for m in range(TOP_GRADE)], np.int16)[self.degree],
            grade=self.grade,
            pole_grade=np.zeros(n, np.int8),
            kind=np.where(passive, PASSIVE, ACTIVE).astype(np.int8),
        )
        if self.boundary is None:
            return cells
        return join(cells, boundary_facets(self.boundary, cells, dim))


def read_model(
    workers: Workers,
    space: Space,
    kernel: FractionalKernel,
    exterior: Exterior | None,
    settings: Settings,
    pairing: int = DIFFERENCES,
) -> Model:
    """Read and check the mesh and the coefficients. Collective."""
    comm, tol = space.comm, settings.quadrature_tol
    geometry = read_geometry(space)
    length, (survey, gaps) = geometry.chart.length, surveyed(space, geometry)
    with together(comm):
        check_term(kernel, exterior)
    one_sided = is_one_sided(kernel)
    skew = skew_share(space, geometry, kernel) if one_sided else 1.0
    if exterior is not None and not kernel.symmetric:  # no value off the mesh counts
        exterior = Exterior()
    torn = survey.seams if space.element.continuous else ~survey.boundary

    # The order at which a cell's energy diverges, or about that.
    poles = np.where(torn.any(axis=1), 0.5, np.inf)
    if exterior is not None:
        require_flat(space, geometry)
        outer = survey.boundary.any(axis=1)
        outside_order = 0.5 if one_sided else exterior_value(exterior, "s") or 0.0
        poles[outer] = poles[outer].clip(max=1 - outside_order)
    continuous = space.element.continuous and not survey.duplicates
    averaging = continuous and pairing != PRODUCTS and space.element.degree == 1 and gaps.solid
    allowed = allowed_misfit(tol * skew, space.element.degree, averaging and not one_sided)
    thickness = geometry.measure / geometry.diameter ** (space.dim - 1)
    size = np.minimum(geometry.diameter, 2**space.dim * thickness)
    fit = fit_coefficients(workers, space, kernel, length, size, poles, tol, allowed)
    signed = pairing == PRODUCTS
    kernels = read_kernels(space, geometry, kernel, exterior, fit, tol, signed, continuous)
    gamma, fluxes = kernels.gamma, kernels.fluxes
    settings = for_soft_waves(tightened(space, settings, gamma), kernels.softness)
    polynomials = fit.polynomials
    nearness, orders = fit.nearness, polynomials[:, ORDER_ROW, 0]
    if not averaging:
        nearness = towards_poles(nearness, orders, poles)
    if exterior is not None and not fluxes:
        outside_order = exterior_value(exterior, "s") or 0.0
        nearness = np.maximum(nearness, towards_zero(fit.nearness, orders, outside_order))

    def grade_of(kernels: Sequence[Gamma]) -> np.ndarray:
        variation = fit.variation + np.outer(np.max([k.variation for k in kernels], axis=0), [1, 0])
        share = skew * settings.quadrature_tol / tol
        return np.maximum(
            fit.degree, choose_grades(space, variation, nearness, tol, averaging, share)
        )

    grade, flux = grade_of(gamma.terms), Flux(fluxes, grade_of(fluxes)) if fluxes else None

    jumps = boundary = None
    if not continuous and pairing != PRODUCTS:
        jumps = read_jumps(space, survey.vertices, torn, polynomials[:, ORDER_ROW], tol, one_sided)
        grade = np.maximum(grade, jumps.grade)
        _report_jumps(space, jumps, survey.duplicates)
    if exterior is not None and one_sided:
        boundary = one_sided_boundary(space, survey.boundary, polynomials, kernel, length, tol)
    elif exterior is not None:
        boundary = read_boundary(space, survey.boundary, polynomials, kernel, exterior, length, tol)

    # The strongest amplitude becomes 1, so that float32 has room on both sides.
    outside = [boundary.amplitude] if boundary and not one_sided else []
    top = extent(comm, np.append(polynomials[:, AMPLITUDE_ROW, 0], outside))[1]
    polynomials[:, AMPLITUDE_ROW, 0] -= top
    boundary = boundary and boundary._replace(
        amplitude=0.0 if one_sided else boundary.amplitude - top
    )
    scale, contrast = 4.0**top * gamma.scale, _local_contrast(space, geometry, polynomials)

    constants = (boundary.order, boundary.amplitude) if boundary else None
    summary = (
        comm.rank,
        settings,
        space.function_space.ufl_element(),
        gamma.horizon,
        scale,
        constants,
        one_sided,
        pairing,
    )
    prints = [each.fingerprint for each in (*gamma.terms, *fluxes)]
    digest = hashlib.sha1(repr(summary).encode() + b"".join(prints))
    coordinates = space.mesh.geometry.x[:, : space.mesh.geometry.dim]
    for array in (coordinates, space.cell_dofs, space.global_dofs, polynomials):
        digest.update(np.ascontiguousarray(array).data)
    return Model(
        space,
        settings,
        gamma,
        geometry.chart,
        geometry.box,
        survey.vertices,
        polynomials,
        fit.degree,
        grade,
        boundary,
        jumps,
        scale,
        contrast,
        gaps,
        averaging,
        fingerprint=comm.allreduce(int.from_bytes(digest.digest()), MPI.BXOR),
        one_sided=one_sided,
        skew_share=skew,
        pairing=pairing,
        flux=flux,
        softness=kernels.softness,
    )


def _report_jumps(space: Space, jumps: Jumps, duplicates: str | None) -> None:
    """Refuse a discontinuous element with infinite energy, and warn of a crack."""
    if jumps.where and not space.element.continuous:
        raise ValueError(
            "A discontinuous element has infinite energy where s(x) + s(y) >= 1, and "
            f"{jumps.where}. Use a continuous Lagrange element, or an order below 1/2."
        )
    warn(space.comm, duplicates)


def _local_contrast(space: Space, geometry: Geometry, polynomials: np.ndarray) -> float:
    """Estimate the largest factor between the strengths sqrt(κ) h^-s of neighbouring cells."""
    values = polynomials[:, [ORDER_ROW, AMPLITUDE_ROW], 0].T
    if all(np.ptp(extent(space.comm, v)) == 0 for v in values):
        return 1.0
    count = space.around_vertices(np.ones(space.cell_count))
    s, a = (v[:, None] - space.around_vertices(v) / count for v in values)
    s *= np.log2(geometry.diameter)[:, None]
    s -= a
    return 4 ** min(np.abs(extent(space.comm, s)).max(), 10)
