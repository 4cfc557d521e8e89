"""Assembles bilinear forms into PETSc matrices."""

import functools
from collections.abc import Callable, Iterable
from typing import Unpack

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_frac._forms.assembler import Kind, MatrixAssembler
from dolfinx_frac._forms.blocks import Bilinear, BlockForm, bilinear_blocks, same_space
from dolfinx_frac._forms.constraints import as_conditions, constrained_axis
from dolfinx_frac._forms.explicit import add_entries, nest_blocks
from dolfinx_frac._forms.scalars import present_value
from dolfinx_frac._forms.shell import shell_of
from dolfinx_frac._forms.split import CompilerOptions, compiler_for
from dolfinx_frac._runtime.collective import anywhere
from dolfinx_frac._runtime.interrupts import interrupts_held


def _add_to_matrix(
    A: PETSc.Mat,
    a: Bilinear,
    bcs: Iterable[fem.DirichletBC] | None = (),
    diag: complex = 1.0,
    constants: None = None,
    coeffs: None = None,
    **options: Unpack[CompilerOptions],
) -> PETSc.Mat:
    """Add a form to a matrix, as DOLFINx does: the diagonal of fixed rows is set, not added to."""
    blocks = bilinear_blocks(a, compiler_for(options, constants, coeffs))
    conditions, diag = as_conditions(bcs), present_value(diag, "diag")
    nested = A.getType() == "nest"
    if nested and A.getNestSize() != (len(blocks.rows), len(blocks.columns)):
        raise ValueError("A is a nest, and a must be a block form of the same shape.")
    targets = {(i, j): block for i, j, block in nest_blocks(A)} if nested else {(0, 0): A}
    kinds = {at: None if B.getType() == "python" else B.getType() for at, B in targets.items()}
    table = [
        [kinds.get((i, j)) for j in range(len(blocks.columns))] for i in range(len(blocks.rows))
    ]
    assembler = MatrixAssembler(blocks, conditions, 0.0, table if nested else kinds[0, 0])
    new = assembler.matrix
    sources = {(i, j): block for i, j, block in nest_blocks(new)} if nested else {(0, 0): new}
    missing = [(i, j) for i, j in sources.keys() - targets.keys() if blocks.forms[i][j]]
    if missing or anywhere(A.comm.tompi4py(), A.getSizes() != new.getSizes()):
        raise ValueError("A does not fit the form. Take it from assemble_matrix of a similar form.")
    assembler.assemble()
    for at in sorted(sources.keys() & targets.keys()):
        _add(targets[at], sources[at])
    _set_fixed_diagonal(A, blocks, conditions, diag)
    A.assemble()
    return A


def _add(target: PETSc.Mat, source: PETSc.Mat) -> None:
    """Add a matrix of the target's kind to it, and change nothing but its values. Collective."""
    target.assemble()
    shell = shell_of(target)
    if shell is not None:
        shell.axpy(target, 1.0, source)
    elif "aij" in target.getType():
        add_entries(target, source)
    else:
        target.axpy(1.0, source)


def _set_fixed_diagonal(
    A: PETSc.Mat, blocks: BlockForm, bcs: list[fem.DirichletBC], diag: complex
) -> None:
    if len(blocks.rows) != len(blocks.columns) or not bcs:
        return
    if not all(map(same_space, blocks.rows, blocks.columns)):
        return
    masks = [~constrained_axis(space, bcs).free for space in blocks.rows]
    parts = [(B, masks[i]) for i, j, B in nest_blocks(A) if i == j] if A.getType() == "nest" else []
    for matrix, fixed in parts or [(A, np.concatenate(masks))]:
        change = matrix.getDiagonal()
        change.array[:] = fixed * (diag - change.array_r)
        matrix.setDiagonal(change, PETSc.InsertMode.ADD_VALUES)
        change.destroy()


def _or_in_place[**P](assemble: Callable[P, PETSc.Mat]) -> Callable[..., PETSc.Mat]:
    """Send the calls whose first argument is a matrix to `_add_to_matrix`."""

    @functools.wraps(assemble)
    def dispatch(*args: P.args, **kwargs: P.kwargs) -> PETSc.Mat:
        in_place = args and isinstance(args[0], PETSc.Mat)
        chosen: Callable[..., PETSc.Mat] = _add_to_matrix if in_place else assemble
        return chosen(*args, **kwargs)

    return dispatch


@interrupts_held()
@_or_in_place
def assemble_matrix(
    a: Bilinear,
    bcs: Iterable[fem.DirichletBC] | None = (),
    diag: complex = 1.0,
    constants: None = None,
    coeffs: None = None,
    *,
    kind: Kind = None,
    **options: Unpack[CompilerOptions],
) -> PETSc.Mat:
    """Assemble a bilinear form; ``assemble_matrix(A, a, ...)`` adds it to A instead. Collective.

    Args:
        a: The form, or a list of lists of forms, with None for zero blocks.
        bcs: Their rows and columns are zero, but for ``diag`` on the diagonal.
        diag: See ``bcs``.
        constants, coeffs: DOLFINx's packed data, which are refused.
        kind: By default a form with nonlocal terms gives a shell of linear memory, another form
            gives AIJ, and several fields give a nest of those. "aij" and "dense" give one matrix
            with explicit entries; the former is sparse if the kernels have horizons. A table of
            kinds gives a nest.
        options: ``form_compiler_options``, ``jit_options`` and ``entity_maps``, for local terms.

    Returns:
        An assembled matrix on the function spaces' own numbering and layout. It keeps its values
        when the form's inputs change later.

    Raises:
        MemoryError: If explicit entries would not fit.
    """
    blocks = bilinear_blocks(a, compiler_for(options, constants, coeffs))
    assembler = MatrixAssembler(blocks, as_conditions(bcs), present_value(diag, "diag"), kind)
    assembler.assemble()
    return assembler.matrix
