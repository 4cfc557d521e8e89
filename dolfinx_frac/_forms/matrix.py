"""Assembles bilinear forms into PETSc matrices."""

from collections.abc import Iterable
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_frac._forms.constraints import (
    as_conditions,
    constrained_dofs,
    warn_of_point_conditions,
    warn_of_thin_collar,
)
from dolfinx_frac._forms.coupling import Coupling
from dolfinx_frac._forms.embedding import Embedding
from dolfinx_frac._forms.form import NonlocalForm, as_blocks, is_blocked
from dolfinx_frac._forms.shell import Axis, Shell
from dolfinx_frac._runtime.collective import anywhere


class _LocalBlock:
    """A block with no nonlocal term: DOLFINx's own AIJ matrix."""

    def __init__(self, form: NonlocalForm, bcs: list[fem.DirichletBC], diag: float) -> None:
        self._arguments = form._compiled, bcs, diag
        self.matrix = dolfinx.fem.petsc.create_matrix(form._compiled)
        self._values: np.ndarray | None = None

    def assemble(self) -> bool:
        """Assemble in place; tell whether the entries changed."""
        self.matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self.matrix, *self._arguments)
        self.matrix.assemble()
        before, self._values = self._values, self.matrix.getValuesCSR()[2]
        same = before is not None and np.array_equal(before, self._values)
        return anywhere(self._arguments[0].mesh.comm, not same)


class _NonlocalBlock:
    """A block with nonlocal terms: a shell matrix."""

    def __init__(self, form: NonlocalForm, bcs: list[fem.DirichletBC], diag: float) -> None:
        self._form, self._space = form, form._terms[0].source.space
        self._constrained = constrained_dofs(self._space, bcs)
        self._local = None if form._local is None else _LocalBlock(form, [], 1.0)
        axis = Axis(form._spaces[0], np.flatnonzero(self._constrained[: self._space.owned]))
        self._shell = Shell(axis, axis, diag)
        self._embedding = Embedding(form._spaces[0], 0, self._space)
        self._shell.local = self._local.matrix if self._local else None
        self.matrix = self._shell.matrix()

    def assemble(self) -> bool:
        """Bring the shell up to date; tell whether it changed."""
        shell, fixed = self._shell, self._constrained
        before = [(c.factor, c.operator.identity) for c in shell.couplings]
        shell.release()
        shell.couplings = [
            Coupling(t.scale(), t.source.operator(fixed, ~fixed), self._embedding, self._embedding)
            for t in self._form._terms
        ]
        shell.assembled = True
        after = [(c.factor, c.operator.identity) for c in shell.couplings]
        if [pair[1] for pair in before] != [pair[1] for pair in after]:
            self._check_conditions()
        changed = bool(self._local and self._local.assemble()) or before != after
        if changed:
            self.matrix.assemble()  # tells PETSc that preconditioners are out of date
        return changed

    def _check_conditions(self) -> None:
        operators = [coupling.operator for coupling in self._shell.couplings]
        for horizon in {operator.profile.horizon for operator in operators} - {np.inf}:
            warn_of_thin_collar(self._space, self._constrained, horizon)
        if not any(t.source.exterior for t in self._form._terms) and not _diffuses(
            self._form._local
        ):
            order = np.max([operator.profile.order for operator in operators], axis=0)
            warn_of_point_conditions(self._space, self._constrained, order)


def _diffuses(local: ufl.Form | None) -> bool:
    """Tell whether the local terms differentiate both arguments, and so give functions a trace."""
    if local is None:
        return False
    expanded = ufl.algorithms.expand_derivatives(local)
    gradients = ufl.algorithms.analysis.extract_type(expanded, ufl.classes.Grad)
    return len({a.number() for g in gradients for a in ufl.algorithms.extract_arguments(g)}) == 2


class MatrixAssembler:
    """The matrix of a form or a block form, which can be assembled again in place."""

    def __init__(self, a: Any, bcs: list[fem.DirichletBC], diag: float = 1.0) -> None:
        self.forms = as_blocks(a)
        self._blocks = [
            [f and (_NonlocalBlock if f._terms else _LocalBlock)(f, bcs, diag) for f in row]
            for row in self.forms
        ]
        matrices: Any = [[block and block.matrix for block in row] for row in self._blocks]
        self.matrix = matrices[0][0]
        if is_blocked(a):
            self.matrix = PETSc.Mat().createNest(matrices, comm=self.matrix.comm)

    def assemble(self) -> bool:
        """Read the form's inputs again; tell whether the matrix changed. Collective."""
        changed = any([block.assemble() for row in self._blocks for block in row if block])
        if changed:
            self.matrix.assemble()
        return changed


def assemble_matrix(
    a: Any, bcs: Iterable[fem.DirichletBC] | None = (), diag: float = 1.0
) -> PETSc.Mat:
    """Assemble a bilinear form. Collective.

    Args:
        a: The form, or a square list of lists of forms, with None for zero blocks.
        bcs: Their rows and columns are zero, but for ``diag`` on the diagonal.
        diag: See ``bcs``.

    Returns:
        An assembled matrix on the function space's own numbering and layout: a shell with
        product, transpose product and diagonal, or a nest for a block form. It keeps its values
        when the form's inputs change later.
    """
    if isinstance(a, PETSc.Mat):
        raise TypeError("assemble_matrix returns a new matrix: call A = assemble_matrix(a, bcs).")
    assembler = MatrixAssembler(a, as_conditions(bcs), float(diag))
    assembler.assemble()
    return assembler.matrix
