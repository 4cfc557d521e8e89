"""A space beside the one of the next degree on the same mesh, and the maps between them.

All maps work cell by cell, with matrices of the reference cell, on arrays that include the ghosts.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import basix
import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem

from dolfinx_frac._cells.cells import Cells

COARSE, FINE = 0, 1
_ROUNDING = 1e-10


def raised(element: basix.ufl._ElementBase) -> basix.ufl._ElementBase:
    """Return the element with each component's degree raised by one."""
    if element.is_mixed:
        return basix.ufl.mixed_element([raised(part) for part in element.sub_elements])
    if element.sub_elements:
        part, shape = raised(element.sub_elements[0]), element.reference_value_shape
        return basix.ufl.blocked_element(part, shape, element.is_symmetric or None)
    lagrange = element.element_family == basix.ElementFamily.P and not element.discontinuous
    if not lagrange or element.degree not in (1, 2):
        raise NotImplementedError(
            f"estimate_error can't serve the element {element}. Use continuous Lagrange elements "
            "of degree 1 or 2 for all fields."
        )
    return basix.ufl.element("Lagrange", element.cell_type, element.degree + 1)


def scalar_parts(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    """Yield the scalar subspaces, or the space itself if it is scalar."""
    count = len(space.ufl_element().sub_elements)
    if not count:
        yield space
    for k in range(count):
        yield from scalar_parts(space.sub(k))


def summed(space: fem.FunctionSpace, values: np.ndarray) -> np.ndarray:
    """Add up entries over the ranks that hold each; ghosts that are left out are 0. Collective."""
    vector = dolfinx.la.vector(
        space.dofmap.index_map, space.dofmap.index_map_bs, dtype=values.dtype.type
    )
    vector.array[: len(values)] = values
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.copy()


class Component(NamedTuple):
    """One scalar component. The matrices take the values on a cell, as a row, to others."""

    dofs: tuple[np.ndarray, np.ndarray]  # (owned cells, dofs of a cell), coarse and fine
    up: np.ndarray  # a coarse function to itself
    down: np.ndarray  # a fine function to its coarse interpolant
    load: np.ndarray  # a coarse function's integrals against the coarse basis to the fine basis
    facet_size: int  # fine dofs on a closed facet


def _component(coarse: fem.FunctionSpace, fine: fem.FunctionSpace, cells: int) -> Component:
    low, high = coarse.ufl_element().basix_element, fine.ufl_element().basix_element
    points, weights = basix.make_quadrature(low.cell_type, 2 * high.degree)
    phi, psi = (element.tabulate(0, points)[0, :, :, 0] for element in (low, high))
    return Component(
        (coarse.dofmap.list[:cells], fine.dofmap.list[:cells]),
        basix.compute_interpolation_operator(low, high).T,
        basix.compute_interpolation_operator(high, low).T,
        np.linalg.solve(weights * phi.T @ phi, weights * phi.T @ psi),
        len(high.entity_closure_dofs[-2][0]),
    )


class Degrees:
    """The two spaces of one field. All methods are collective."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        cells = Cells(space.mesh)
        self.coarse, self.fine = space, fem.functionspace(space.mesh, raised(space.ufl_element()))
        pairs = zip(scalar_parts(self.coarse), scalar_parts(self.fine), strict=True)
        self.components = [_component(*pair, cells.cell_count) for pair in pairs]
        self._volumes = cells.cell_volumes()[:, None]
        self._patches = [self._sum(level, lambda _: self._volumes) for level in (COARSE, FINE)]

    def _sum(self, level: int, on_cells: Callable[[Component], np.ndarray]) -> np.ndarray:
        """Add up each component's values on the cells at their dofs."""
        space = (self.coarse, self.fine)[level]
        dofs, parts = space.dofmap, [on_cells(part) for part in self.components]
        size = (dofs.index_map.size_local + dofs.index_map.num_ghosts) * dofs.index_map_bs
        total = np.zeros(size, np.result_type(float, *parts))
        for part, values in zip(self.components, parts, strict=True):
            at = part.dofs[level]
            np.add.at(total, at.ravel(), np.broadcast_to(values, at.shape).ravel())
        return summed(space, total)

    def shares(self, level: int, values: np.ndarray, part: Component) -> np.ndarray:
        """Split each dof's value among the cells around it, by their volumes."""
        return self._volumes * (values / self._patches[level])[part.dofs[level]]

    def surplus(self, fine: np.ndarray) -> np.ndarray:
        """Return a fine function less its coarse interpolant."""
        sums = self._sum(FINE, lambda c: self._volumes * (fine[c.dofs[FINE]] @ (c.down @ c.up)))
        return fine - sums / self._patches[FINE]

    def restricted(self, load: np.ndarray) -> np.ndarray:
        """Return a functional on the coarse basis, given it on the fine one."""
        return self._sum(COARSE, lambda part: self.shares(FINE, load, part) @ part.up.T)

    def extended(self, load: np.ndarray) -> np.ndarray:
        """Return a functional that is `restricted` to this one, with a density of low degree."""
        return self._sum(FINE, lambda part: self.shares(COARSE, load, part) @ part.load)

    def claimed(self, sizes: np.ndarray, claims: np.ndarray, part: Component) -> np.ndarray:
        """Share a size at each fine dof among the cells around it; return each cell's sum."""
        total = self._sum(FINE, lambda _: claims[:, None])
        return claims * (sizes / total)[part.dofs[FINE]].sum(axis=1)

    def spanned(self, mask: np.ndarray) -> np.ndarray:
        """Return the fine dofs at which all coarse functions outside a mask vanish."""
        reach = self._sum(FINE, lambda part: ~mask[part.dofs[COARSE]] @ np.abs(part.up))
        return reach < _ROUNDING
