"""The value of a shell matrix: a sparse matrix plus nonlocal terms between diagonal scalings.

Such sums are closed under all that PETSc's solvers do to a matrix. They are never changed, so
they share their parts freely, and a change of one matrix reaches no other.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_frac._forms import sparse_algebra as sparse
from dolfinx_frac._forms.coupling import Coupling, merged
from dolfinx_frac._forms.embedding import Embedding
from dolfinx_frac._forms.sparse_algebra import Weights, diagonal_of, times
from dolfinx_frac._runtime.collective import anywhere

_ROUNDING = 1e-11  # of a row's absolute sum


class Dofs(NamedTuple):
    """What the rows or the columns of a matrix stand for."""

    spaces: tuple[fem.FunctionSpace, ...] = ()  # one after another on each rank; none if unknown
    kept: np.ndarray | None = None  # which of their owned dofs, if not all

    def subset(self, indices: np.ndarray, comm: MPI.Comm, owned: int) -> "Dofs":
        """Return those at some local indices; one that is not owned leaves them unknown."""
        if anywhere(comm, np.any((indices < 0) | (indices >= owned))):
            return Dofs()
        return Dofs(self.spaces, indices if self.kept is None else self.kept[indices])

    def same_as(self, other: "Dofs", comm: MPI.Comm) -> bool:
        """Tell whether these are known to be the same. Collective."""
        same = self.spaces == other.spaces and np.array_equal(self.kept, other.kept)  # type: ignore[arg-type]
        return bool(self.spaces) and not anywhere(comm, not same)


class Term(NamedTuple):
    """diag(left) (Σ couplings) diag(right). Zero weights are how constraints act."""

    left: np.ndarray
    couplings: list[Coupling]
    right: np.ndarray

    def transposed(self) -> "Term":
        """Return the transpose, with no conjugation."""
        return Term(self.right, [c.transposed() for c in self.couplings], self.left)

    def times(self, factor: complex) -> "Term":
        """Return a multiple."""
        couplings = [c._replace(factor=c.factor * factor) for c in self.couplings]
        return self._replace(couplings=couplings)

    def renumbered(self, rows: PETSc.Mat, columns: PETSc.Mat) -> "Term":
        """Return rowsᵀ · this · columns, for matrices that select entries. Collective."""
        couplings = [
            c._replace(test=_composed(c.test, rows), trial=_composed(c.trial, columns))
            for c in self.couplings
        ]
        return Term(times(rows, self.left, True), couplings, times(columns, self.right, True))


def _composed(embedding: Embedding, matrix: PETSc.Mat) -> Embedding:
    """Return the embedding of the vectors that a matrix takes to this embedding's space."""
    result = copy.copy(embedding)
    result.matrix = matrix if embedding.matrix is None else embedding.matrix.matMult(matrix)
    result.key = (*embedding.key, _Identity(matrix))  # type: ignore[assignment]
    return result


@dataclass(frozen=True, eq=False)
class _Identity:
    """Makes a matrix part of a key."""

    matrix: PETSc.Mat

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.matrix is other.matrix

    def __hash__(self) -> int:
        return id(self.matrix)


@dataclass(frozen=True, eq=False)
class MatrixSum:
    """``local + Σ terms``. All methods are collective, and return new sums."""

    local: PETSc.Mat
    terms: Sequence[Term] = ()
    rows: Dofs = Dofs()
    columns: Dofs = Dofs()

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that share it."""
        return sparse.comm_of(self.local)

    @property
    def couplings(self) -> list[Coupling]:
        """Those of all terms, without their weights."""
        return [coupling for term in self.terms for coupling in term.couplings]

    def times(self, factor: complex) -> Self:
        """Return a multiple."""
        terms = [term.times(factor) for term in self.terms] if factor else []
        return replace(self, local=sparse.scaled(self.local, factor), terms=terms)

    def scaled(self, left: Weights, right: Weights) -> Self:
        """Return diag(left) · this · diag(right)."""
        terms = [Term(t.left * left, t.couplings, t.right * right) for t in self.terms]
        return replace(self, local=sparse.scaled(self.local, left, right), terms=terms)

    def plus_diagonal(self, values: np.ndarray) -> Self:
        """Return this + diag(values)."""
        return replace(self, local=sparse.plus_diagonal(self.local, values))

    def plus(self, other: "MatrixSum", factor: complex = 1.0) -> Self:
        """Return this + factor · other. Equal terms merge, so repeated sums don't grow."""
        terms = list(self.terms)
        for new in (term.times(factor) for term in other.terms):
            for k, old in enumerate(terms):
                same = np.array_equal(old.left, new.left) and np.array_equal(old.right, new.right)
                if not anywhere(self.comm, not same):
                    couplings = [c for c in merged(old.couplings + new.couplings) if c.factor]
                    terms[k] = old._replace(couplings=couplings)
                    break
            else:
                terms.append(new)
        local = sparse.added(self.local, other.local, factor)
        return replace(self, local=local, terms=[term for term in terms if term.couplings])

    def transposed(self) -> "MatrixSum":
        """Return the transpose, with no conjugation."""
        terms = [term.transposed() for term in self.terms]
        return MatrixSum(sparse.transposed(self.local), terms, self.columns, self.rows)

    def conjugated(self) -> Self:
        """Return the complex conjugate."""
        terms = [
            Term(left.conj(), [c._replace(factor=c.factor.conjugate()) for c in each], right.conj())
            for left, each, right in self.terms
        ]
        return replace(self, local=sparse.with_values(self.local, np.conj), terms=terms)

    def submatrix(self, rows: PETSc.IS, columns: PETSc.IS) -> "MatrixSum":
        """Return the entries at these global indices."""
        sizes, comm = self.local.getSizes(), self.comm
        starts = self.local.getOwnershipRange()[0], self.local.getOwnershipRangeColumn()[0]
        dofs, maps = [], []
        for known, chosen, size, start in zip(
            (self.rows, self.columns), (rows, columns), sizes, starts, strict=True
        ):
            indices = chosen.getIndices()
            sparse.require_indices(indices, size[1], comm)
            dofs.append(known.subset(indices - start, comm, size[0]))
            maps.append(sparse.transposed(sparse.selection(indices, size, comm)))
        terms = [term.renumbered(*maps) for term in self.terms]
        local = sparse.sandwiched(maps[0], self.local, maps[1])
        return MatrixSum(local, terms, *dofs)

    def diagonal(self) -> np.ndarray:
        """Return the owned entries of the diagonal."""
        if self.terms and not self.rows.same_as(self.columns, self.comm):
            raise ValueError(
                "The rows and the columns of this matrix are different unknowns, so its diagonal "
                "is not stored. Assemble it with kind='aij' or kind='dense'."
            )
        total = diagonal_of(self.local)
        for left, couplings, right in self.terms:
            total += left * right * sum(coupling.diagonal() for coupling in couplings)
        return total

    @cached_property
    def _absolute(self) -> PETSc.Mat:
        return sparse.with_values(self.local, np.abs)

    def magnitude(self, x: np.ndarray) -> np.ndarray:
        """Return about |A| |x|: the size of what is summed, and rounded, in each row of A x."""
        total = times(self._absolute, np.abs(x)).real
        for left, couplings, right in self.terms:
            for factor, operator, test, trial in couplings:
                weight = np.abs(diagonal_of(operator.singular) + diagonal_of(operator.mass))
                on_host = 2 * abs(factor) * weight * np.abs(trial.to_host(np.abs(right * x)))
                total += np.abs(left * test.from_host(on_host))
        return total


def is_hermitian(matrix: PETSc.Mat, value: MatrixSum) -> bool:
    """Compare two products with one irregular vector, row by row, as fields differ in scale."""
    x = 1.5 + np.sin(np.arange(*matrix.getOwnershipRange(), dtype=float) ** 2)
    difference = np.abs(times(matrix, x) - times(matrix, x, True).conj())
    return not anywhere(value.comm, np.any(difference > _ROUNDING * value.magnitude(x)))


def joined(
    blocks: dict[tuple[int, int], MatrixSum], rows: Sequence[PETSc.IS], columns: Sequence[PETSc.IS]
) -> MatrixSum:
    """Return the blocks of a nest as one sum, in the numbering of its index sets. Collective."""
    local = sparse.stacked({place: block.local for place, block in blocks.items()}, rows, columns)
    comm, sizes = sparse.comm_of(local), local.getSizes()
    starts = local.getOwnershipRange()[0], local.getOwnershipRangeColumn()[0]
    dofs, maps = [], []
    for axis, sets in enumerate((rows, columns)):
        maps.append([sparse.selection(each.getIndices(), sizes[axis], comm) for each in sets])
        known = {}
        for place, block in blocks.items():
            each = (block.rows, block.columns)[axis]
            if each.spaces and each.kept is None:
                known[place[axis]] = each.spaces
        indices = np.concatenate([each.getIndices() for each in sets]) - starts[axis]
        in_order = not anywhere(comm, not np.array_equal(indices, np.arange(sizes[axis][0])))
        spaces = tuple(space for k in sorted(known) for space in known[k])
        dofs.append(Dofs(spaces if in_order and len(known) == len(sets) else ()))
    terms = [
        term.renumbered(maps[0][i], maps[1][j])
        for (i, j), block in blocks.items()
        for term in block.terms
    ]
    return MatrixSum(local, terms, *dofs)
