"""Looking inside an operator: its parts and their cost, its blocks, its dense matrix."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_frac._forms import explicit_callbacks
from dolfinx_frac._forms.assembler import couplings_of, requests_of
from dolfinx_frac._forms.constraints import as_conditions, constrained_axis
from dolfinx_frac._forms.coupling import Coupling
from dolfinx_frac._forms.embedding import global_dofs
from dolfinx_frac._forms.integral import NonlocalIntegral
from dolfinx_frac._forms.numbering import cell_pattern
from dolfinx_frac._forms.reuse import find_operators
from dolfinx_frac._forms.shell import Axis, Shell, shell_of
from dolfinx_frac._forms.shell_products import COLUMNS_AT_ONCE
from dolfinx_frac._forms.shell_view import part_bytes
from dolfinx_frac._forms.split import Compiler, split_form
from dolfinx_frac._operator.operator import Operator
from dolfinx_frac._operator.sparse_rows import stored_rows
from dolfinx_frac._operator.stages import MASS, SINGULAR
from dolfinx_frac._runtime.interrupts import interrupts_held
from dolfinx_frac._runtime.memory import require_memory

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DENSE_LIMIT = 10_000


@dataclass(frozen=True)
class Parts:
    """The matrices whose sum is a nonlocal term's, and what they cost.

    Attributes:
        B: Pairs of cells that touch, and on layers of thin cells the close ones; AIJ. It holds the
            1 on the diagonal of constrained rows.
        K: -2 ∫∫ u(x) v(y) γ over the other pairs; an H² matrix in a shell.
        M: 2 ∫ u v ρ, with the density ρ of those pairs and of the exterior; AIJ.
        seconds: Wall time of "B", "K" and "M" when they were built, on the slowest rank. The
            time of K includes reading the coefficients, clustering and the assembly's checks.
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


def _single_term(
    a: ufl.Form, bcs: Iterable[fem.DirichletBC] | None
) -> tuple[Axis, list[Coupling], Operator]:
    form = split_form(a, 2, Compiler(), "a")
    count = sum(isinstance(i, NonlocalIntegral) for i in a.integrals()) if form.terms else 0
    if count != 1:
        raise ValueError(
            f"a must have exactly one nonlocal term, but it has {count}. "
            "Pass each NonlocalForm on its own."
        )
    if form.spaces[0] != form.spaces[1] or len({t.u.embedding.host for t in form.terms}) > 1:
        raise ValueError(
            "a must have its trial and test function in one space, and components of one element."
        )
    axis = constrained_axis(form.spaces[0], as_conditions(bcs))
    operators = find_operators(requests_of(form, axis, axis))
    return axis, couplings_of(form, operators), operators[0]


@interrupts_held()
def assemble_parts(a: ufl.Form, bcs: Iterable[fem.DirichletBC] | None = ()) -> Parts:
    """Assemble the one nonlocal term of a bilinear form as B, K and M. Collective.

    The parts carry the term's scale, and add up to ``assemble_matrix`` of the term. Local terms
    are left out.
    """
    axis, couplings, operator = _single_term(a, bcs)
    shell, comm = Shell.between(axis, axis), axis.space.mesh.comm
    shell.reset(axis, axis, 0.0, None, couplings)
    shell.smooth_only = True
    singular = _sparse_part(operator.singular, couplings, axis, 1.0)
    mass = _sparse_part(operator.mass, couplings, axis, 0.0)
    times = operator.seconds
    seconds = {"B": times[SINGULAR], "K": sum(times.values()), "M": times.get(MASS, 0.0)}
    seconds["K"] -= seconds["B"] + seconds["M"]
    seconds = {name: max(comm.allgather(time)) for name, time in seconds.items()}
    return Parts(singular, shell.matrix(), mass, seconds, part_bytes(operator, comm))


def _sparse_part(part: PETSc.Mat, couplings: list[Coupling], axis: Axis, diag: float) -> PETSc.Mat:
    total = cell_pattern(axis.space, axis.space)
    for coupling in couplings:
        matrix = coupling.pulled_back(part)
        total.axpy(coupling.factor, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    total.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    total.zeroRowsColumns(global_dofs(axis.space)[axis.constrained].astype(PETSc.IntType), diag)
    explicit_callbacks.install(total)
    return total


@interrupts_held()
def plot_blocks(
    a: ufl.Form, bcs: Iterable[fem.DirichletBC] | None = (), ax: "Axes | None" = None
) -> "Axes | None":
    """Draw the block structure of a form's H² matrix with Matplotlib. Collective.

    Rows and columns are cells in the order of the cluster tree. Near blocks are red, far blocks
    are coloured by their rank, and pairs that need no work are white.

    Returns:
        The axes on rank 0, which are ``ax`` if given; None on other ranks.
    """
    _, couplings, operator = _single_term(a, bcs)
    space = couplings[0].test.host
    gathered = space.comm.gather(operator.block_table)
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


@interrupts_held()
def to_dense(A: PETSc.Mat) -> np.ndarray:
    """Return any PETSc matrix of at most 10,000 rows as a NumPy array, on every rank. Collective.

    Rows and columns are in PETSc's global numbering. A shell is multiplied by the identity.
    """
    if not isinstance(A, PETSc.Mat):
        raise TypeError(
            f"Expected a PETSc.Mat, as assemble_matrix returns, not {type(A).__name__}."
        )
    (rows, columns), comm = A.getSize(), A.comm.tompi4py()
    nbytes = np.dtype(PETSc.ScalarType).itemsize * rows * columns
    what = f"A dense {rows:,} x {columns:,} matrix"
    advice = "Use a coarser mesh, or work with products: KSP for systems, SLEPc for eigenvalues."
    if max(rows, columns) > DENSE_LIMIT:
        raise MemoryError(
            f"{what} needs {nbytes / 1e9:.3g} GB on each rank; to_dense takes at most "
            f"{DENSE_LIMIT:,} rows. {advice}"
        )
    require_memory(comm, 2 * nbytes, what, advice)
    dense, mine = np.empty((rows, columns), PETSc.ScalarType), _owned_rows(A)
    comm.Allgatherv(mine, [dense, comm.allgather(mine.size)])
    return dense


def _owned_rows(A: PETSc.Mat) -> np.ndarray:
    if A.getType() in ("seqaij", "mpiaij"):
        return stored_rows(A).astype(PETSc.ScalarType).toarray()
    if A.getType() in ("seqdense", "mpidense"):
        return np.ascontiguousarray(A.getDenseArray(readonly=True))
    y, x = (PETSc.Vec().createMPI(size, comm=A.comm) for size in A.getSizes())
    first, last = x.getOwnershipRange()
    mine = np.empty((y.getLocalSize(), x.getSize()), PETSc.ScalarType)
    if (shell := shell_of(A)) is not None:
        for j in range(0, x.getSize(), COLUMNS_AT_ONCE):
            columns = np.arange(x.getSize())[j : j + COLUMNS_AT_ONCE]
            mine[:, columns] = shell.times(1.0 * (np.arange(first, last)[:, None] == columns))
        return mine
    for j in range(x.getSize()):
        x.array[:] = np.arange(first, last) == j
        A.mult(x, y)
        mine[:, j] = y.array_r
    return mine
