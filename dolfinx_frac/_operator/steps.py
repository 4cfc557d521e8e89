"""The steps of an assembly that depend on whether γ is symmetric, and those for one that is."""

from collections.abc import Callable
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._cells.space import Space
from dolfinx_frac._h2.two_way import TwoWay
from dolfinx_frac._operator.audit import audited_far_field
from dolfinx_frac._operator.far import FarField
from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._operator.near import NearField
from dolfinx_frac._operator.singular import singular_entries
from dolfinx_frac._operator.sparse import Entries, symmetric_matrix
from dolfinx_frac._pairs.stiffness import Stiffness
from dolfinx_frac._runtime.workers import Workers


class FarFields(NamedTuple):
    """The far field of both directions."""

    columns: FarField  # with the weights of the columns
    rows: FarField  # the same object, unless the rows have other weights
    couplings: list[TwoWay]  # between the kept modes, and between all


class Steps(NamedTuple):
    """What an `Assembly` is given. All of it is collective."""

    far: Callable[[Workers, Layout, bool], FarFields]  # told whether its error will be measured
    near: Callable[[Workers, Layout], NearField]
    singular: Callable[[Workers, Layout, NearField, np.ndarray], tuple[list[Entries], np.ndarray]]
    matrix: Callable[[Space, list[Entries], np.ndarray, float], PETSc.Mat]  # for those entries
    flux: float = 1.0  # a factor on the exterior's density


def _far_fields(workers: Workers, layout: Layout, measured: bool) -> FarFields:
    far = audited_far_field(workers, layout, measured=measured)
    sign = -1 if layout.model.gamma.skew else 1
    couplings = far.bases.couplings(far.between_cells)
    return FarFields(far, far, [TwoWay.mirrored(strips, sign) for strips in couplings])


def _near_field(workers: Workers, layout: Layout) -> NearField:
    return NearField(workers, layout, Stiffness(layout.model.space.element.basis))


SYMMETRIC = Steps(_far_fields, _near_field, singular_entries, symmetric_matrix)
