"""A = B + K + M, as it is stored and applied."""

import functools
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._operator.smooth import Aside, SmoothPart
from dolfinx_frac._operator.sparse_rows import times_columns
from dolfinx_frac._operator.strength import Strength

_SPARSE_COST = 4.0  # of an entry of B or M in a product, over one of K


@dataclass(eq=False)
class Operator:
    """The matrix of a nonlocal term on all dofs, with no constraint applied.

    A row belongs to a function v and a column to a function u. Pairs of ``passive`` cells are left
    out, so the rows of those cells' dofs are incomplete, in the transpose too.
    """

    singular: PETSc.Mat  # B
    smooth: tuple[SmoothPart, ...]  # K is their sum
    mass: PETSc.Mat  # M
    passive: np.ndarray  # mask of the owned cells
    must_vanish: np.ndarray  # as in Model
    strength: Strength
    seconds: dict[str, float]  # by stage
    block_table: np.ndarray  # (blocks, 5) first cell and count of rows and columns, and rank or -1
    identity: object = field(default_factory=object)  # to compare with, without keeping it alive
    original: "Operator | None" = None  # the one that this was made the transpose of

    def __post_init__(self) -> None:
        self._transpose: Callable[[], Operator | None] = lambda: None  # weak, to leave no cycle

    @functools.cached_property
    def symmetric(self) -> bool:
        """Whether it was built as its own transpose."""
        sparse = _is_symmetric(self.singular) and _is_symmetric(self.mass)
        return sparse and all(part.symmetric for part in self.smooth)

    @property
    def transposed(self) -> "Operator":
        """The transpose: one object for as long as it is held. Collective on its first use."""
        if self.symmetric:
            return self
        result = self.original or self._transpose()
        if result is None:
            singular, smooth, mass = self._transposed_parts
            result = replace(self, singular=singular, smooth=smooth, mass=mass, original=self)
            self._transpose = weakref.ref(result)
        return result

    @functools.cached_property
    def _transposed_parts(self) -> tuple[PETSc.Mat, tuple[SmoothPart, ...], PETSc.Mat]:
        singular, mass = (
            part if _is_symmetric(part) else part.transpose(PETSc.Mat())
            for part in (self.singular, self.mass)
        )
        return singular, tuple(part.transposed() for part in self.smooth), mass

    def times(
        self, x: np.ndarray, smooth_only: bool = False, threads: int | None = None
    ) -> np.ndarray:
        """Return A x, or K x, given the owned rows of a matrix of PETSc's scalars. Collective.

        K is stored real, and takes the two parts of a complex column as two columns.
        """
        x, y = np.ascontiguousarray(x, PETSc.ScalarType), np.zeros(x.shape, PETSc.ScalarType)

        def sparse() -> None:
            y[:] += times_columns([self.singular, self.mass], x)

        aside = Aside() if smooth_only else Aside(sparse, self._sparse_cost)
        for part in self.smooth:
            part.add_product(x.view(float), y.view(float), 1.0, aside, threads)
            aside = Aside()
        return y

    def diagonal(self) -> np.ndarray:
        """Return the owned entries of the diagonal, to which K adds nothing. Collective."""
        vectors = [part.getDiagonal() for part in (self.singular, self.mass)]
        entries = vectors[0].array_r.real + vectors[1].array_r.real
        for vector in vectors:
            vector.destroy()
        return entries

    @functools.cached_property
    def _sparse_cost(self) -> float:
        parts, local = (self.singular, self.mass), PETSc.Mat.InfoType.LOCAL
        return _SPARSE_COST * sum(part.getInfo(local)["nz_used"] for part in parts)


def _is_symmetric(matrix: PETSc.Mat) -> bool:
    return all(matrix.isSymmetricKnown())


def add_operators(first: Operator, second: Operator) -> Operator:
    """Return the sum of two on one space. The first has the short range's strength. Collective."""

    def added(a: PETSc.Mat, b: PETSc.Mat) -> PETSc.Mat:
        total = a.copy()
        total.axpy(1.0, b, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        total.setOption(PETSc.Mat.Option.SYMMETRIC, _is_symmetric(a) and _is_symmetric(b))
        return total

    return Operator(
        added(first.singular, second.singular),
        first.smooth + second.smooth,
        added(first.mass, second.mass),
        first.passive | second.passive,
        first.must_vanish | second.must_vanish,
        first.strength._replace(horizon=max(first.strength.horizon, second.strength.horizon)),
        first.seconds | second.seconds,  # the times of one `Workers` add up as they run
        np.concatenate([first.block_table, second.block_table]),
    )
