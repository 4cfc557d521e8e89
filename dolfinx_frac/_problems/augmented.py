"""An approximate inverse that needs no smoother: the factors of a larger, sparse system.

With the stand-ins of `ranges` and the prolongators P of `aggregation`, a nonlocal term's energy at
u = w₀ is, within a factor that hardly depends on the mesh, the least value over w₁, w₂, ... of

    Σ_k  w_kᵀ short_k w_k + (w_k - P_k w_{k+1})ᵀ long_k (w_k - P_k w_{k+1}).

So we add the w_k of each term to the unknowns, and keep the local terms as they are. That serves
saddle points, any element and dominant advection, at the cost of a sparse factorisation.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._forms import sparse_algebra as sparse
from dolfinx_frac._forms.embedding import Embedding
from dolfinx_frac._forms.factors import factorise, pinned
from dolfinx_frac._forms.sparse_algebra import added, scaled, times, with_values
from dolfinx_frac._problems.ranges import Split, stand_ins

type Blocks = dict[tuple[int, int], PETSc.Mat]


def _chain(split: Split, first: int) -> Blocks:
    """Return the blocks of one term's w_k, which are numbered from ``first``; u has number 0."""
    present = times(with_values(split.hats, np.abs), 1.0, True) != 0
    aggregates, level = split.nodes.aggregates(present), split.nodes.finest(present)
    model, long, factor = split.model(aggregates), split.long(), split.coupling.factor
    blocks: Blocks = {}

    def pulled(embedding: Embedding, weights: np.ndarray, link: PETSc.Mat) -> PETSc.Mat:
        if embedding.matrix is not None:
            link = sparse.transposed(embedding.matrix).matMult(link)
        return scaled(link, weights)

    for k, members in enumerate(aggregates.members, 1):
        prolongator, level = level.coarser(members)
        prolongator = split.hats.matMult(prolongator) if k == 1 else prolongator
        link, here = scaled(long.matMult(prolongator), -factor), first + k - 1
        if k == 1:
            blocks[0, here] = pulled(split.coupling.test, split.left, link)
            blocks[here, 0] = sparse.transposed(pulled(split.coupling.trial, split.right, link))
        else:
            blocks[here - 1, here], blocks[here, here - 1] = link, sparse.transposed(link)
        inherited = long.ptap(prolongator)
        own, long = model.on_level(k, level.mass)
        whole = added(added(inherited, own), long)
        diagonal = sparse.diagonal_of(whole)  # zero beyond a horizon
        whole = sparse.plus_diagonal(whole, 1e-8 * diagonal + (diagonal == 0))
        blocks[here, here] = scaled(whole, factor)
    return blocks


class Augmented:
    """The factors of that system. All methods are collective."""

    def __init__(
        self, local: PETSc.Mat, splits: list[Split], free: np.ndarray, modes: list[np.ndarray]
    ) -> None:
        """Factorise a sum whose fixed rows and columns are empty; ``modes`` are null vectors."""
        short, long = stand_ins(local, splits)
        own = sparse.plus_diagonal(added(short, long), 1.0 * ~free)
        # The coarsest ``long`` already holds a null vector of the nonlocal terms in place.
        comm, loose = sparse.comm_of(local), []
        for mode in modes:
            if not comm.allreduce(np.abs(times(long, mode)).sum()):
                loose.append(mode * free)
        blocks = {(0, 0): pinned(own, loose, times(with_values(own, np.abs), 1.0).real)}
        for split in splits:
            if split.coupling.factor:
                blocks |= _chain(split, 1 + max(row for row, _ in blocks))
        matrix = sparse.stacked(blocks)
        self._factors, (self._x, self._b) = factorise(matrix), matrix.createVecs()

    def solve(self, b: np.ndarray, transposed: bool) -> np.ndarray:
        """Return the approximate inverse, or its transpose, times a vector's owned entries."""
        self._b.set(0.0)
        self._b.array[: len(b)] = b
        self._factors.solve(self._b, self._x, transposed)
        return self._x.array_r[: len(b)]

    def __str__(self) -> str:
        return f"factors of a sparse system with {self._b.getSize()} unknowns"
