"""An operator between two components, and the product of several with some vectors."""

from collections.abc import Iterable
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._forms.embedding import Embedding
from dolfinx_frac._forms.sparse_algebra import comm_of, diagonal_of, transposed
from dolfinx_frac._operator.operator import Operator
from dolfinx_frac._runtime.garbage import collect_garbage


class Coupling(NamedTuple):
    """The matrix ``factor · E_testᵀ A E_trial``, where A is real."""

    factor: complex  # a float if it is real
    operator: Operator
    test: Embedding
    trial: Embedding

    def transposed(self) -> "Coupling":
        """Return the transpose, with no conjugation. Collective."""
        return Coupling(self.factor, self.operator.transposed, self.trial, self.test)

    def pulled_back(self, part: PETSc.Mat) -> PETSc.Mat:
        """Return E_testᵀ part E_trial, which may be that AIJ matrix itself. Collective."""
        right = part if self.trial.matrix is None else part.matMult(self.trial.matrix)
        return right if self.test.matrix is None else transposed(self.test.matrix).matMult(right)

    def diagonal(self) -> np.ndarray:
        """Return the owned entries of the diagonal, for two components of one space. Collective.

        The cells of one basis function all touch, so K adds nothing.
        """
        parts = self.operator.singular, self.operator.mass
        entries = _sum([diagonal_of(self.pulled_back(part)) for part in parts])
        collect_garbage(comm_of(parts[0]))
        return self.factor * entries


def merged(couplings: Iterable[Coupling]) -> list[Coupling]:
    """Add up the couplings that differ only in their factor."""
    sums: dict[tuple, Coupling] = {}
    for coupling in couplings:
        key = coupling.operator, coupling.test.key, coupling.trial.key
        factor = coupling.factor + (sums[key].factor if key in sums else 0.0)
        sums[key] = coupling._replace(factor=factor)
    return list(sums.values())


def couplings_times(couplings: list[Coupling], x: np.ndarray, smooth_only: bool) -> np.ndarray:
    """Return the couplings, or their parts K, times the columns of x. Collective.

    Each operator is applied once, to the columns for all its test components.
    """
    groups: dict[Operator, dict[tuple, list[Coupling]]] = {}
    for coupling in couplings:
        groups.setdefault(coupling.operator, {}).setdefault(coupling.test.key, []).append(coupling)
    results = []
    for operator, by_test in groups.items():
        sources = [_sum([c.factor * c.trial.to_host(x) for c in g]) for g in by_test.values()]
        images = operator.times(np.hstack(sources) if sources[1:] else sources[0], smooth_only)
        parts = zip(by_test.values(), np.hsplit(images, len(sources)), strict=True)
        results += [group[0].test.from_host(image) for group, image in parts]
    return _sum(results)


def _sum(arrays: list[np.ndarray]) -> np.ndarray:
    return sum(arrays[1:], arrays[0])
