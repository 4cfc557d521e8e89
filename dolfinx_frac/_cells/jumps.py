"""Facets across which functions can jump: those of a discontinuous element, and cracks.

A jump has finite energy only if σ = s(x) + s(y) < 1 across the facet. For a one-sided kernel, σ
is the larger of 2 s(x) and 2 s(y).
"""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._cells.grades import pole_grade
from dolfinx_frac._cells.simplices import facets_of
from dolfinx_frac._cells.space import Space
from dolfinx_frac._quadrature.simplex import monomials, simplex_rule
from dolfinx_frac._quadrature.variation import TOP_GRADE
from dolfinx_frac._runtime.collective import extent, first_of
from dolfinx_frac._runtime.exchange import Route

DIVERGENT = 1 - 1e-6  # from this σ on, an energy counts as infinite


def facet_probes(dim: int, local: np.ndarray) -> np.ndarray:
    """Return barycentric points (facets, probes, 4) on facets with these local vertices."""
    probes = np.concatenate([np.eye(dim, 4), simplex_rule(dim - 1, 4)[0]])[:, :dim]
    return probes @ np.eye(4)[local[:, :dim]]


def on_facets(dim: int, polynomials: np.ndarray, local: np.ndarray) -> np.ndarray:
    """Evaluate a polynomial (facets, terms) of each facet's cell at its probes."""
    kinds, kind = np.unique(local[:, :dim] @ 4 ** np.arange(dim), return_inverse=True)
    probes = facet_probes(dim, kinds[:, None] // 4 ** np.arange(dim) % 4)
    values = np.empty((len(local), probes.shape[1]))
    for k, points in enumerate(probes):
        values[kind == k] = polynomials[kind == k] @ monomials(dim, polynomials.shape[1], points)
    return values


class Interfaces:
    """Facets between cells, seen from each owned cell, with their vertices in a common order."""

    def __init__(self, space: Space, vertices: np.ndarray, mask: np.ndarray) -> None:
        """Match the facets of a mask, as `facets_of` takes it, by global vertices. Collective."""
        self.cells, local = facets_of(mask)
        names = vertices[self.cells[:, None], local[:, :-1]]
        self.local = np.take_along_axis(local, np.argsort(names, axis=1), axis=1)
        names = np.sort(names, axis=1)
        self._route = Route(space.comm, names[:, 0] % space.comm.size)
        names = self._route.send(names)
        self._order = np.lexsort(names.T)
        names = names[self._order]
        self._starts = np.flatnonzero(np.diff(names, axis=0, prepend=-1).any(axis=1))

    def opposite(self, values: np.ndarray) -> np.ndarray:
        """Return the largest values (facets, probes) of the other cells at each. Collective."""
        values = self._route.send(values)[self._order]
        counts = np.diff(self._starts, append=len(values))
        first, count = np.repeat(self._starts, counts), np.repeat(counts, counts)
        place, result = np.arange(len(values)) - first, np.full(values.shape, -np.inf)
        for step in range(1, counts.max(initial=0)):  # more than two cells meet in a junction
            other = np.where(
                (step < count)[:, None], values[first + (place + step) % count], -np.inf
            )
            result[self._order] = np.maximum(result[self._order], other)
        return self._route.reply(result)


class Jumps(NamedTuple):
    """What the jumps mean for the assembly."""

    grade: np.ndarray  # by owned cell: the degree that the pole at σ = 1 calls for
    margin: float  # the least 1 - σ on this rank, or 0
    divergent: np.ndarray  # mask of the facets, as it was given, on which σ >= 1
    where: str | None  # on all ranks: σ and the place of one of those


def read_jumps(
    space: Space,
    vertices: np.ndarray,
    mask: np.ndarray,
    orders: np.ndarray,
    tol: float,
    one_sided: bool = False,
) -> Jumps:
    """Look at σ on the facets of a mask, given the cells' polynomials for s. Collective."""
    cells, local = facets_of(mask)
    low, high = extent(space.comm, orders[cells, 0])
    if orders.shape[1] == 1 and low >= high:
        sigma = 2 * orders[cells]
    else:
        interfaces = Interfaces(space, vertices, mask)
        sigma = on_facets(space.dim, orders[cells], interfaces.local)
        opposite = interfaces.opposite(sigma)
        sigma = 2 * np.maximum(sigma, opposite) if one_sided else sigma + opposite
    highest = sigma.max(axis=1)
    finite = highest < DIVERGENT
    nearness = np.ptp(sigma, axis=1) / np.maximum(1 - highest, 1e-6) * finite
    grade, divergent = np.zeros(len(mask), np.int8), np.zeros_like(mask)
    np.maximum.at(grade, cells, pole_grade(nearness, tol).clip(max=TOP_GRADE).astype(np.int8))
    divergent[cells, local[:, -1]], where = ~finite, None
    if not finite.all():
        worst = np.argmax(highest)
        name = "its one-sided counterpart 2 s(x)" if one_sided else "s(x) + s(y)"
        where = f"{name} is {highest[worst]:.6g} across a facet of {space.describe(cells[worst])}"
    return Jumps(
        grade, max(1 - highest.max(initial=0), 0.0), divergent, first_of(space.comm, where)
    )


def jumps_across(space: Space, vertices: np.ndarray, mask: np.ndarray, dofs: np.ndarray) -> bool:
    """Tell whether a function, given at the local dofs, jumps across these facets. Collective."""
    interfaces = Interfaces(space, vertices, mask)
    probes = facet_probes(space.dim, interfaces.local)
    # Basix can't tabulate at no points, and a rank may have no such facet.
    basis = space.element.values(np.append(probes, np.eye(1, 4)).reshape(-1, 4))[:-1]
    basis = basis.reshape(*probes.shape[:2], space.element.size)
    values = np.einsum("fpa,fa->fp", basis, dofs[space.cell_dofs[interfaces.cells]])
    jump = extent(space.comm, np.abs(values - interfaces.opposite(values)))[1]
    return jump > 1e-7 * extent(space.comm, np.abs(dofs))[1]
