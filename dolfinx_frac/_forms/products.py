"""Operators applied to known values, for linear and scalar forms and for lifting."""

from typing import NamedTuple

import numpy as np

from dolfinx_frac._cells.space import Space
from dolfinx_frac._forms.constraints import NEGLIGIBLE
from dolfinx_frac._forms.embedding import Embedding
from dolfinx_frac._forms.exterior_data import Extension
from dolfinx_frac._forms.reuse import Request, find_operators
from dolfinx_frac._operator.operator import Operator
from dolfinx_frac._runtime.collective import extent


class Product(NamedTuple):
    """A term's operator times known values, to be tested with one component of one field."""

    request: Request
    values: np.ndarray  # at the host's owned dofs, with the term's scale
    test: Embedding
    field: int
    continued: bool  # whether they go on off the mesh, and so need not vanish on the boundary
    extension: Extension | None  # how, unless that is left to a later lifting


def nonzero_dofs(host: Space, *functions: np.ndarray) -> np.ndarray:
    """Return a mask of the local dofs where any of these owned values is not zero. Collective."""
    mask = np.zeros(len(host.global_dofs), bool)
    for size in map(np.abs, functions):
        mask[: host.owned] |= size > NEGLIGIBLE * extent(host.comm, size)[1]
    return mask


def times(operator: Operator, values: np.ndarray) -> np.ndarray:
    """Return the operator times values at the owned dofs. Collective."""
    return operator.times(_admissible(operator, values)[:, None])[:, 0]


def _admissible(operator: Operator, values: np.ndarray) -> np.ndarray:
    """Drop what rounding has left at the dofs of infinite energy."""
    return np.where(operator.must_vanish[: len(values)], 0.0, values)


def add_to_fields(products: list[Product], arrays: list[np.ndarray]) -> list[Operator]:
    """Add them to the fields' arrays, each operator acting once for a test component.

    Returns:
        The operator of each product.
    """
    operators = find_operators([product.request for product in products])
    groups: dict[tuple, list[Product]] = {}
    for product, operator in zip(products, operators, strict=True):
        groups.setdefault((operator, product.field, product.test.component), []).append(product)
    for (operator, field, _), group in groups.items():
        values = [p.values if p.continued else _admissible(operator, p.values) for p in group]
        result = operator.times(np.sum(values, axis=0)[:, None])[:, 0]
        for product in group:
            if product.extension:
                result -= product.extension.load(product.request, operator)
        result = group[0].test.from_host(result)
        arrays[field][: len(result)] += result
    return operators
