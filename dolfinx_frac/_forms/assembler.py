"""The matrix of a form or a block form, which can be assembled again in place."""

import itertools
from collections.abc import Sequence

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem

from dolfinx_frac._forms import explicit_callbacks
from dolfinx_frac._forms.blocks import BlockForm, is_blocked, same_space
from dolfinx_frac._forms.constraints import constrained_axis
from dolfinx_frac._forms.coupling import Coupling, merged
from dolfinx_frac._forms.explicit import empty_matrix, explicit_matrix
from dolfinx_frac._forms.numbering import Numbering
from dolfinx_frac._forms.posedness import warn_of_conditions, warn_of_fading_data
from dolfinx_frac._forms.reuse import Request, find_operators
from dolfinx_frac._forms.shell import Axis, Shell
from dolfinx_frac._forms.split import SplitForm
from dolfinx_frac._forms.viewers import install_view
from dolfinx_frac._operator.operator import Operator
from dolfinx_frac._runtime.collective import anywhere

type Kind = str | Sequence[Sequence[str | None]] | None

_IMPLICIT = (None, "mpi", "nest", "python", "shell")
_EXPLICIT = {prefix + kind: kind for kind in ("aij", "dense") for prefix in ("", "seq", "mpi")}


def requests_of(form: SplitForm, rows: Axis, columns: Axis) -> list[Request]:
    """Return what each term of a bilinear form needs of its operator. Collective."""
    requests = []
    for term in form.terms:
        test, trial = (operand.embedding for operand in term.by_number())
        needed = test.reach(rows.free)
        nonzero = needed | trial.reach(columns.free)
        requests.append(Request(term.source, test.host, needed, nonzero, None, term.transposed))
    return requests


def couplings_of(form: SplitForm, operators: list[Operator]) -> list[Coupling]:
    """Return the nonlocal terms of a bilinear form, given an operator for each. Collective."""
    return merged(
        Coupling(term.scale(), operator, *(operand.embedding for operand in term.by_number()))
        for term, operator in zip(form.terms, operators, strict=True)
    )


def _zero_matrix(rows: Axis, columns: Axis) -> PETSc.Mat:
    """Return an AIJ matrix that stores only its diagonal, if it has one. Collective."""
    numbering = Numbering.of_spaces(rows.space, columns.space)
    matrix = numbering.create((rows.sizes, columns.sizes), rows.space.mesh.comm, "aij")
    matrix.setPreallocationNNZ((1, 0) if same_space(rows.space, columns.space) else (0, 0))
    if same_space(rows.space, columns.space):
        starts = np.arange(rows.sizes[0] + 1, dtype=PETSc.IntType)
        own = matrix.getOwnershipRange()[0] + starts[:-1]
        matrix.setValuesCSR(starts, own, np.zeros(len(own)))
    matrix.assemble()
    return matrix


class _LocalBlock:
    """A block with no nonlocal term: DOLFINx's own AIJ matrix, or a diagonal one for no form."""

    def __init__(self, form: SplitForm | None, rows: Axis, columns: Axis) -> None:
        self._compiled, self._comm = form and form.compiled, rows.space.mesh.comm
        if self._compiled is not None:
            self.matrix = dolfinx.fem.petsc.create_matrix(self._compiled)
        else:
            self.matrix = _zero_matrix(rows, columns)
        # A form over part of the mesh has no room for the diagonal of the other rows.
        self.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self.matrix.setAttr("spaces", (rows.space, columns.space))
        self._values: np.ndarray | None = None

    def assemble(self, rows: Axis, bcs: list[fem.DirichletBC], diag: complex) -> bool:
        """Assemble in place; tell whether the entries changed. Collective."""
        self.matrix.zeroEntries()
        if self._compiled is not None:
            dolfinx.fem.petsc.assemble_matrix(self.matrix, self._compiled, bcs, diag)
        elif same_space(*self.matrix.getAttr("spaces")):
            entries = self.matrix.createVecLeft()
            entries.array[:] = diag * ~rows.free
            self.matrix.setDiagonal(entries)
            entries.destroy()
        self.matrix.assemble()
        before, self._values = self._values, self.matrix.getValuesCSR()[2]
        return anywhere(self._comm, before is None or not np.array_equal(before, self._values))


class _NonlocalBlock:
    """A block with nonlocal terms: a shell matrix."""

    def __init__(self, form: SplitForm, rows: Axis, columns: Axis) -> None:
        self.form, self.shell = form, Shell.between(rows, columns)
        self.shell.release()
        self.matrix = self.shell.matrix()
        self._local = None if form.compiled is None else _LocalBlock(form, rows, columns)
        self._operators: list[object] = []  # their identities
        self._factors: list[complex] = []
        self._fading = False  # whether that warning was given

    def assemble(
        self,
        axes: tuple[Axis, Axis],
        operators: list[Operator],
        bcs: list[fem.DirichletBC],
        diag: complex,
        moved: bool,
    ) -> bool:
        """Bring the shell up to date; tell whether it changed. Collective.

        ``moved`` says that other dofs are fixed than the last time.
        """
        couplings, before = couplings_of(self.form, operators), (self._operators, self._factors)
        identities = [operator.identity for operator in operators]
        if moved or identities != self._operators:
            warn_of_conditions(self.form, operators, axes[1])
        self._fading = self._fading or warn_of_fading_data(self.form, operators, bcs)
        changed = bool(self._local and self._local.assemble(axes[0], [], diag))
        self.shell.reset(*axes, diag, self._local and self._local.matrix, couplings)
        self._operators, self._factors = identities, [coupling.factor for coupling in couplings]
        changed = changed or moved or before != (self._operators, self._factors)
        if changed:
            self.matrix.assemble()  # tells PETSc that preconditioners are out of date
        return changed


class MatrixAssembler:
    """Assembles a block form, again and again, into one PETSc matrix.

    Attributes:
        bcs: The conditions. New ones take effect at the next assembly.
        matrix: It has no values before the first assembly.
    """

    def __init__(
        self, blocks: BlockForm, bcs: list[fem.DirichletBC], diag: complex = 1.0, kind: Kind = None
    ) -> None:
        """Create the matrix. Collective."""
        blocks.require_spaces()
        self.blocks, self.bcs, self._diag = blocks, bcs, diag
        self._axes = rows, columns = self._constrained()
        self._blocks: dict[tuple[int, int], _LocalBlock | _NonlocalBlock] = {}
        for i, j in itertools.product(range(len(rows)), range(len(columns))):
            form = blocks.forms[i][j]
            if form is not None and form.terms:
                self._blocks[i, j] = _NonlocalBlock(form, rows[i], columns[j])
            elif form is not None or i == j or _is_empty(blocks, i, j):
                self._blocks[i, j] = _LocalBlock(form, rows[i], columns[j])
        self._explicit: list[tuple[PETSc.Mat, PETSc.Mat]] = []  # matrices, and their entries
        self._states: list[int] = []  # of those entries, as the last assembly left them
        self._current = False  # whether the last assembly succeeded
        table = _table_of_kinds(kind, blocks)
        parts = {at: self._of_kind(b.matrix, table[at[0]][at[1]]) for at, b in self._blocks.items()}
        self.matrix = next(iter(parts.values()))
        if blocks.nested:
            nest = [[parts.get((i, j)) for j in range(len(columns))] for i in range(len(rows))]
            self.matrix = PETSc.Mat().createNest(nest, comm=self.matrix.comm)
            install_view(self.matrix)
            self.matrix = self._of_kind(self.matrix, kind if isinstance(kind, str) else None)

    def _constrained(self) -> tuple[list[Axis], list[Axis]]:
        spaces = {id(space): space for space in self.blocks.rows + self.blocks.columns}
        axes = {key: constrained_axis(space, self.bcs) for key, space in spaces.items()}
        return [axes[id(V)] for V in self.blocks.rows], [axes[id(V)] for V in self.blocks.columns]

    def _of_kind(self, matrix: PETSc.Mat, kind: str | None) -> PETSc.Mat:
        """Return the matrix, or one that is to get its entries."""
        if kind in _IMPLICIT or (_EXPLICIT[kind] == "aij" and "aij" in matrix.getType()):
            return matrix
        self._explicit.append((matrix, empty_matrix(matrix, _EXPLICIT[kind])))
        return self._explicit[-1][1]

    def assemble(self) -> bool:
        """Read the form's inputs again; tell whether the matrix changed. Collective."""
        comm, before = self.blocks.rows[0].mesh.comm, [*self._axes[0], *self._axes[1]]
        self._axes = rows, columns = self._constrained()
        pairs = zip(before, rows + columns, strict=True)
        moved = anywhere(
            comm, any(not np.array_equal(a.constrained, b.constrained) for a, b in pairs)
        )
        shells = {at: b for at, b in self._blocks.items() if isinstance(b, _NonlocalBlock)}
        requests = []
        for (i, j), shell in shells.items():
            shell.shell.release()
            requests += requests_of(shell.form, rows[i], columns[j])
        moved, self._current = moved or not self._current, False
        operators, changed = iter(find_operators(requests)), moved
        for (i, j), block in self._blocks.items():
            if isinstance(block, _LocalBlock):
                changed |= block.assemble(rows[i], self.bcs, self._diag)
            else:
                own = [next(operators) for _ in block.form.terms]
                changed |= block.assemble((rows[i], columns[j]), own, self.bcs, self._diag, moved)
        changed |= anywhere(comm, self._states != self._entry_states())  # by someone else
        if changed:
            for matrix, entries in self._explicit:
                explicit_matrix(matrix, None, out=entries, roomy=True)
                explicit_callbacks.install(entries)
            self.matrix.assemble()
        self._current, self._states = True, self._entry_states()
        return changed

    def _entry_states(self) -> list[int]:
        return [entries.stateGet() for _, entries in self._explicit]


def _is_empty(blocks: BlockForm, i: int, j: int) -> bool:
    """Tell whether a nest would lack a matrix from which to learn this row's or column's size."""
    return not any(blocks.forms[i]) or not any(row[j] for row in blocks.forms)


def _table_of_kinds(kind: Kind, blocks: BlockForm) -> Sequence[Sequence[str | None]]:
    """Check the kind, and return that of each block."""
    height, width = len(blocks.rows), len(blocks.columns)
    table = [[kind] * width] * height if kind is None or isinstance(kind, str) else kind
    if [len(row) if is_blocked(row) else None for row in table] != [width] * height:
        raise ValueError(f"A table of kinds must have {height} rows of {width}, as the form has.")
    for name in itertools.chain(*table):
        if name not in (*_IMPLICIT, *_EXPLICIT):
            raise NotImplementedError(
                f"The matrix kind {name!r} is not supported. Use None for a shell, 'nest', 'aij' "
                "or 'dense', and convert the result if need be."
            )
    return [[None] * width] * height if blocks.nested and not is_blocked(kind) else table
