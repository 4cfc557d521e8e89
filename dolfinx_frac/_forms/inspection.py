"""Looking inside an operator: its parts and their cost, its blocks, its dense matrix."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_frac._forms.constraints import as_conditions, constrained_dofs
from dolfinx_frac._forms.coupling import Coupling
from dolfinx_frac._forms.embedding import Embedding
from dolfinx_frac._forms.form import Term, as_form
from dolfinx_frac._forms.shell import Axis, Shell, part_bytes
from dolfinx_frac._operator.operator import MASS, SINGULAR, Operator
from dolfinx_frac._runtime.memory import require_memory

DENSE_LIMIT = 10_000


@dataclass(frozen=True)
class Parts:
    """The matrices whose sum is a nonlocal term's, and what they cost.

    Attributes:
        B: Pairs of cells that touch; AIJ. It holds the 1 on the diagonal of constrained rows.
        K: -2 ∫∫ u(x) v(y) γ over the other pairs; an H² matrix in a shell.
        M: 2 ∫ u v ρ, with the density ρ of those pairs and of the exterior; AIJ.
        seconds: Wall time of "B", "K" and "M" when they were built, on the slowest rank. The
            time of K includes reading the coefficients and clustering.
        nbytes: Memory of "B", "K" and "M", summed over the ranks.
    """

    B: PETSc.Mat
    K: PETSc.Mat
    M: PETSc.Mat
    seconds: dict[str, float]
    nbytes: dict[str, int]

    def __str__(self) -> str:
        rows = [(name, self.seconds[name], self.nbytes[name]) for name in "BKM"]
        rows.append(("total", sum(self.seconds.values()), sum(self.nbytes.values())))
        lines = [f"{name:>5} {time:8.2f} s {size / 1e6:10.1f} MB" for name, time, size in rows]
        return "\n".join([f"{'part':>5} {'time':>10} {'memory':>13}", *lines])


def _single_term(a: Any, bcs: Any) -> tuple[Term, np.ndarray, Operator]:
    form = as_form(a, 2, "a")
    if len(form._terms) != 1:
        raise ValueError(
            f"a must have exactly one nonlocal term, but it has {len(form._terms)}. "
            "Pass each NonlocalForm on its own."
        )
    term = form._terms[0]
    constrained = constrained_dofs(term.source.space, as_conditions(bcs))
    return term, constrained, term.source.operator(constrained, ~constrained)


def assemble_parts(a: Any, bcs: Iterable[fem.DirichletBC] | None = ()) -> Parts:
    """Assemble the one nonlocal term of a bilinear form as B, K and M. Collective.

    The parts carry the term's scale, and add up to ``assemble_matrix`` of the term. Local terms
    are left out.
    """
    term, constrained, operator = _single_term(a, bcs)
    space, scale = term.source.space, term.scale()
    axis = Axis(space.function_space, np.flatnonzero(constrained[: space.owned]))
    shell, embedding = Shell(axis, axis, 0.0), Embedding(space.function_space, 0, space)
    shell.couplings, shell.smooth_only = [Coupling(scale, operator, embedding, embedding)], True
    singular, mass = operator.singular.copy(), operator.mass.copy()
    rows = space.global_dofs[axis.constrained].astype(PETSc.IntType)
    for matrix, diag in ((singular, 1.0), (mass, 0.0)):
        matrix.scale(scale)
        matrix.zeroRowsColumns(rows, diag)
    times = operator.seconds
    seconds = {"B": times[SINGULAR], "K": sum(times.values()), "M": times[MASS]}
    seconds["K"] -= seconds["B"] + seconds["M"]
    seconds = {name: max(space.comm.allgather(time)) for name, time in seconds.items()}
    return Parts(singular, shell.matrix(), mass, seconds, part_bytes(operator, space.comm))


def plot_blocks(a: Any, bcs: Iterable[fem.DirichletBC] | None = (), ax: Any = None) -> Any:
    """Draw the block structure of a form's H² matrix with Matplotlib. Collective.

    Rows and columns are cells in the order of the cluster tree. Near blocks are red, far blocks
    are coloured by their rank, and pairs that need no work are white.

    Returns:
        The axes on rank 0, which are ``ax`` if given; None on other ranks.
    """
    term, _, operator = _single_term(a, bcs)
    space = term.source.space
    gathered = space.comm.gather(operator.picture)
    if gathered is None:
        return None
    import matplotlib.pyplot as plt
    from matplotlib.collections import PolyCollection

    blocks = np.concatenate(gathered).astype(np.int64)
    row, height, column, width, rank = np.concatenate([blocks, blocks[:, [2, 3, 0, 1, 4]]]).T
    x = column[:, None] + width[:, None] * [0, 1, 1, 0]
    boxes = np.stack([x, row[:, None] + height[:, None] * [0, 0, 1, 1]], axis=2)
    ax = ax or plt.subplots()[1]
    far = PolyCollection(
        boxes[rank >= 0], array=rank[rank >= 0], cmap="YlGnBu", edgecolor="k", lw=0.1
    )
    ax.add_collection(far)
    ax.add_collection(PolyCollection(boxes[rank < 0], facecolor="crimson", lw=0))
    cells = space.mesh.topology.index_map(space.dim).size_global
    ax.set(xlim=(0, cells), ylim=(cells, 0), aspect="equal", xlabel="cells in tree order")
    ax.figure.colorbar(far, ax=ax, label="rank of far block")
    return ax


def to_dense(A: PETSc.Mat) -> np.ndarray:
    """Return any PETSc matrix of at most 10,000 rows as a NumPy array, on every rank. Collective.

    Rows and columns are in PETSc's global numbering. It takes one product per column.
    """
    if not isinstance(A, PETSc.Mat):
        raise TypeError(
            f"Expected a PETSc.Mat, as assemble_matrix returns, not {type(A).__name__}."
        )
    (rows, columns), comm = A.getSize(), A.comm.tompi4py()
    what = f"A dense {rows:,} x {columns:,} matrix"
    advice = "Use a coarser mesh, or work with products: KSP for systems, SLEPc for eigenvalues."
    if max(rows, columns) > DENSE_LIMIT:
        raise MemoryError(
            f"{what} needs {8e-9 * rows * columns:.3g} GB on each rank; to_dense takes at most "
            f"{DENSE_LIMIT:,} rows. {advice}"
        )
    require_memory(comm, 16 * rows * columns, what, advice)
    y, x = (PETSc.Vec().createMPI(size, comm=comm) for size in A.getSizes())
    first, last = x.getOwnershipRange()
    mine = np.empty((y.getLocalSize(), columns))
    for j in range(columns):
        x.array[:] = np.arange(first, last) == j
        A.mult(x, y)
        mine[:, j] = y.array_r
    dense = np.empty((rows, columns))
    comm.Allgatherv(mine, [dense, comm.allgather(mine.size)])
    return dense
