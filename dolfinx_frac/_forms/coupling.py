"""An operator between two components, and the product of several with a vector."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._forms.embedding import Embedding
from dolfinx_frac._operator.operator import Operator

type Product = Callable[[Operator, PETSc.Vec, PETSc.Vec, complex], None]


class Coupling(NamedTuple):
    """The matrix ``factor · E_testᵀ A E_trial``, where A is symmetric and real."""

    factor: complex  # a float if it is real
    operator: Operator
    test: Embedding
    trial: Embedding

    def transposed(self) -> "Coupling":
        """Return the transpose, with no conjugation."""
        return self._replace(test=self.trial, trial=self.test)

    def pulled_back(self, part: PETSc.Mat) -> PETSc.Mat:
        """Return E_testᵀ part E_trial, a new matrix, for an AIJ matrix on the host. Collective."""
        right = part.copy() if self.trial.matrix is None else part.matMult(self.trial.matrix)
        if self.test.matrix is None:
            return right
        left = self.test.matrix.transpose(PETSc.Mat())
        result = left.matMult(right)
        left.destroy()
        right.destroy()
        return result

    def diagonal(self) -> np.ndarray:
        """Return the owned entries of the diagonal, for two components of one space. Collective.

        The cells of one basis function all touch, so K adds nothing.
        """
        plain = self.test.matrix is None and self.trial.matrix is None
        total = np.zeros(1)
        for part in (self.operator.singular, self.operator.mass):
            matrix = part if plain else self.pulled_back(part)
            entries = matrix.getDiagonal()
            total = total + self.factor * entries.array_r
            entries.destroy()
            if not plain:
                matrix.destroy()
        return total


def merged(couplings: Iterable[Coupling]) -> list[Coupling]:
    """Add up the couplings that differ only in their factor."""
    sums: dict[tuple, Coupling] = {}
    for coupling in couplings:
        key = coupling.operator, coupling.test.key, coupling.trial.key
        factor = coupling.factor + (sums[key].factor if key in sums else 0.0)
        sums[key] = coupling._replace(factor=factor)
    return list(sums.values())


def add_products(
    couplings: list[Coupling], x: PETSc.Vec, y: PETSc.Vec, product: Product = Operator.add_product
) -> None:
    """Add the couplings times x to y, with one product for each operator and test component."""
    groups: dict[tuple, list[Coupling]] = {}
    for coupling in couplings:
        groups.setdefault((coupling.operator, coupling.test.key), []).append(coupling)
    for group in groups.values():
        factor, operator, test, trial = group[0]
        if len(group) == 1 and test.matrix is None and trial.matrix is None:
            product(operator, x, y, factor)
            continue
        source, target = operator.mass.createVecs()
        source.array[:] = sum(c.factor * c.trial.to_host(x.array_r) for c in group)
        target.set(0.0)
        product(operator, source, target, 1.0)
        y.array[:] += test.from_host(target.array_r)
        source.destroy()
        target.destroy()
