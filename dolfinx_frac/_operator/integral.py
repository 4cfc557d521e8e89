"""The matrix of ∫∫ k(x, y) u(y) v(x): the cross terms of B and K alone.

The kernel is symmetric or skew, so each unordered pair of cells is integrated once.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._h2.two_way import TwoWay
from dolfinx_frac._operator.assembly import Assembly
from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._operator.near import FROM_CELLS, NearField
from dolfinx_frac._operator.smooth import SmoothPart
from dolfinx_frac._operator.sparse import (
    Entries,
    general_matrix,
    merged,
    row_sums,
    symmetric_matrix,
)
from dolfinx_frac._operator.stages import NEAR, SINGULAR
from dolfinx_frac._operator.steps import FarFields
from dolfinx_frac._operator.strength import Strength
from dolfinx_frac._runtime.exchange import Exchange


class IntegralAssembly(Assembly):
    """B and K of an integral form. M is zero."""

    def _scale(self) -> float:
        return -self._model.scale / 2

    def _nodal_strength(self) -> Strength:
        strength = super()._nodal_strength()
        return strength._replace(log_root=np.full(len(strength.order), -700.0))  # no diffusion

    def _integrate_far_density(self, layout: Layout, fields: FarFields) -> None:
        pass

    def _integrate_near_field(self) -> tuple[TwoWay, PETSc.Mat]:
        with self._workers.stage(NEAR):
            near = self._steps.near(self._workers, self.layout)
            blocks, _, touching = near.separated()
        with self._workers.stage(SINGULAR):
            singular = _touching_matrix(self.layout, near, touching, self._dofs)
            near.warn_of_unresolved()
        return TwoWay.mirrored(blocks.forward, -1 if self._model.gamma.skew else 1), singular

    def _mass(self, smooth: SmoothPart) -> PETSc.Mat:
        space = self._model.space
        return symmetric_matrix(space, [], np.zeros(space.owned), 1.0)


def _touching_matrix(
    layout: Layout, near: NearField, pairs: np.ndarray, dofs: Exchange
) -> PETSc.Mat:
    model, space, rows = layout.model, layout.model.space, layout.simplices.dofs

    def cross_entries(cells: np.ndarray, cross: np.ndarray) -> Entries:
        first, second = rows[cells[:, 0], :, None], rows[cells[:, 1], None, :]
        return merged(first, second, cross, mirror=not model.gamma.skew)

    entries, moments = near.touching(pairs, cross_entries)
    if not model.gamma.skew:  # the basis functions add up to 1, so the moments give the row sums
        sums = row_sums(layout, dofs, moments[FROM_CELLS])
        return symmetric_matrix(space, entries, sums, model.scale)
    matrix = general_matrix(space, entries, np.zeros(space.owned), model.scale)
    mirror = matrix.transpose(PETSc.Mat())
    matrix.axpy(-1.0, mirror, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    mirror.destroy()
    return matrix
