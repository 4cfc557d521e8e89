"""What the preconditioner needs to know of a kernel: its rough size at each dof and range."""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._cells.model import Model
from dolfinx_frac._cells.simplices import AMPLITUDE_ROW, ORDER_ROW, measure_and_diameter

_DISTANCES = np.geomspace(1e-9, 4, 256)


class Strength(NamedTuple):
    """Near a dof, γ is about exp(2 log_root) outline(r) / r^(d + 2 order) up to the horizon."""

    order: np.ndarray  # at the owned dofs
    log_root: np.ndarray
    samples: np.ndarray  # (2, n) distances, and the outline there
    horizon: float

    def outline(self, r: np.ndarray) -> np.ndarray:
        """Return what tempering and a profile make of γ."""
        return np.interp(r, *self.samples)


def nodal_strength(model: Model) -> Strength:
    """Average the cells' coefficients at the dofs, by their strength at short range. Collective."""
    space, n, length = model.space, model.space.cell_count, model.chart.length
    order, amplitude = model.polynomials[:, [ORDER_ROW, AMPLITUDE_ROW], 0].T
    diameter = measure_and_diameter(space.corners(), space.dim)[1] / length
    strength = np.exp2(amplitude) * diameter**-order
    log_root = amplitude * np.log(2) - (space.dim / 2 - order) * np.log(length)

    def nodal(values: np.ndarray) -> np.ndarray:
        return space.around_dofs(values * strength)

    total = nodal(np.ones(n))
    return Strength(
        nodal(order) / total,
        nodal(log_root) / total + np.log(abs(model.scale)) / 2,
        np.array([_DISTANCES * length, model.gamma.outline(_DISTANCES)]),
        model.gamma.edge * length,
    )
