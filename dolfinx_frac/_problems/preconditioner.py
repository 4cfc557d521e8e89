"""The default preconditioner: it reads the matrix, and chooses an approximate inverse for it."""

import contextlib
import enum
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._forms import sparse_algebra as sparse
from dolfinx_frac._forms.factors import exact_factors, null_vectors
from dolfinx_frac._forms.matrix_sum import Dofs, MatrixSum, is_hermitian
from dolfinx_frac._forms.shell import sum_of
from dolfinx_frac._problems.aggregation import Nodes
from dolfinx_frac._problems.augmented import Augmented
from dolfinx_frac._problems.cycle import Cycle, NoSmoother
from dolfinx_frac._problems.fields import Fields
from dolfinx_frac._problems.hierarchy import build_hierarchy, phase
from dolfinx_frac._problems.ranges import splits_of, stand_ins
from dolfinx_frac._runtime.collective import anywhere
from dolfinx_frac._runtime.garbage import HeldByPetsc, collect_garbage
from dolfinx_frac._runtime.interrupts import methods_called_by_petsc
from dolfinx_frac._runtime.memory import trim_if_large
from dolfinx_frac._runtime.workers import serial_blas

_DOMINANT = 100  # a lone field's row is solved by division if its diagonal is this much of it


class Effort(enum.IntEnum):
    """Each is sturdier and dearer than the one before."""

    CYCLE = 0
    SPARSE_FACTORS = 1
    EXACT_FACTORS = 2


class _Inverse(Protocol):
    def solve(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None: ...


class _Gamg:
    """PETSc's own multigrid, for one field with no nonlocal term."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._pc = PETSc.PC().create(matrix.comm)
        self._pc.setType("gamg")
        self._pc.setOperators(matrix)
        self._pc.setUp()

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        (self._pc.applyTranspose if transposed else self._pc.apply)(b, x)

    def __str__(self) -> str:
        return "GAMG"


def _unscaling(value: MatrixSum) -> np.ndarray:
    """Return the factors that undo a scaling of the rows, as the nonlocal terms have seen it."""
    weights = np.zeros(value.local.getLocalSize()[0], PETSc.ScalarType)
    for term in value.terms:
        weights = np.where(weights == 0, term.left, weights)
    return 1 / np.where(np.abs(weights) > 1e-150, weights, 1.0)


class _Reduced:
    """An inverse on the free unknowns, with scalings undone, and a division on the fixed ones."""

    def __init__(
        self, matrix: PETSc.Mat, value: MatrixSum, meshes: list[Nodes], effort: Effort
    ) -> None:
        fields, comm = Fields(value.rows), value.comm
        # The levels suit an operator that takes constants to zero, which its transpose does not.
        self._turned = bool(value.terms) and all(c.operator.original for c in value.couplings)
        self._turned &= effort is Effort.CYCLE and not null_vectors(matrix)
        if self._turned:
            value = replace(value.transposed(), rows=value.rows)
        flipped = replace(value, terms=[term.transposed() for term in value.terms])
        self._left, self._right = _unscaling(value), _unscaling(flipped)
        value = value.scaled(self._left, self._right)
        diagonal = sparse.diagonal_of(value.local)
        others = value.magnitude(np.ones(len(diagonal))) - np.abs(diagonal)
        self._free = others > np.abs(diagonal) / (_DOMINANT if len(fields) == 1 else 1e14)
        self._division = ~self._free / np.where(diagonal == 0, 1.0, diagonal)
        self._inverse: Cycle | Augmented | None = None
        if not anywhere(comm, self._free.any()):
            return
        value = value.scaled(self._free, self._free)
        self._factor: complex = 1.0
        if len(fields) == 1:  # it is built for a positive multiple of order one
            entries = value.diagonal()[self._free]
            size = comm.allreduce(np.abs(entries).sum()) / comm.allreduce(len(entries))
            self._factor = 1 / (phase(entries, comm) * (size or 1.0))
            value = value.times(self._factor)
        one_mesh = len(meshes) == 1 and len(fields) and fields.all_reach(meshes[0].mesh)
        if effort is Effort.CYCLE and one_mesh:
            with contextlib.suppress(NoSmoother):
                self._inverse = _cycle(value, self._free, fields, meshes[0])
        if self._inverse is None:
            modes = [mode / self._right for mode in null_vectors(matrix)]
            self._inverse = Augmented(value.local, splits_of(value, meshes), self._free, modes)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        transposed ^= self._turned
        before, after = (self._right, self._left) if transposed else (self._left, self._right)
        data = before * b.array_r
        result = self._division * data
        if self._inverse is not None:
            result += self._factor * self._free * self._inverse.solve(self._free * data, transposed)
        x.setArray(after * result)

    def __str__(self) -> str:
        return str(self._inverse or "the diagonal")


def _cycle(value: MatrixSum, free: np.ndarray, fields: Fields, nodes: Nodes) -> Cycle:
    if len(fields) == 1:  # a term of the wrong sign is mirrored, to stay definite
        terms = [
            term._replace(
                couplings=[c._replace(factor=_mirrored(c.factor)) for c in term.couplings]
            )
            for term in value.terms
        ]
        value = replace(value, terms=terms)
    hierarchy = build_hierarchy(value.local, splits_of(value, [nodes]), free, fields, nodes)
    _clean_up(value.local)
    safe = len(fields) == 1 and (fields.all_p1 or is_hermitian(value.local, MatrixSum(value.local)))
    return Cycle(hierarchy, tested=not safe)


def _clean_up(matrix: PETSc.Mat) -> None:
    """Free what was dropped, and give its pages back if the matrix is large. Collective."""
    collect_garbage(sparse.comm_of(matrix))
    trim_if_large(matrix.getLocalSize()[0])


def _mirrored(factor: complex) -> complex:
    return factor if factor.real >= 0 else -factor.conjugate()


def _nodes(value: MatrixSum, known: Sequence[Nodes] = ()) -> list[Nodes]:
    """Return the vertices of each mesh with a nonlocal term, or else of the fields' one mesh.

    Those that are known are used again, unless they have moved. Collective.
    """
    spaces = [coupling.test.host.function_space for coupling in value.couplings]
    if not spaces:
        spaces = list(value.rows.spaces)
        if not spaces or not Fields(value.rows).all_reach(spaces[0].mesh):
            return []
    meshes: list[Nodes] = []
    for msh in (space.mesh for space in spaces):
        if any(nodes.are_of(msh) for nodes in meshes):
            continue
        nodes = next((nodes for nodes in known if nodes.mesh is msh), None)
        if nodes is None or nodes.have_moved():
            nodes = Nodes([V for V in (*value.rows.spaces, *spaces) if V.mesh is msh])
        meshes.append(nodes)
    return meshes


def sparse_stand_in(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return the local terms and the nonlocal ones' B and M, for PETSc's own preconditioners."""
    value = sum_of(matrix)
    splits = splits_of(value, _nodes(value)) if value.terms else []
    result = sparse.added(*stand_ins(value.local, splits))
    result.setBlockSizes(*matrix.getBlockSizes())
    return result


@methods_called_by_petsc
class Preconditioner(HeldByPetsc):
    """A multilevel preconditioner for the matrices of `assemble_matrix`, as a PETSc Python PC.

    It serves scalar, vector and mixed spaces and nests, takes local terms into account, is
    symmetric if the matrix is, has a transpose, and follows changes of the matrix. It is a V-cycle
    of linear cost. Where that can't work, as for a saddle point of two different elements or
    for fields on several meshes, it factorises a sparse imitation of the matrix.

    Example:
        ``ksp.getPC().setType("python")``, then
        ``ksp.getPC().setPythonContext(Preconditioner())``.
    """

    def __init__(self) -> None:
        self._inverse: _Inverse | None = None
        self._nodes: list[Nodes] = []
        self._effort = Effort.CYCLE  # raised by `Krylov` after a failure

    def setUp(self, pc: PETSc.PC) -> None:
        """Build the approximate inverse; PETSc calls this when the matrix has changed."""
        matrix, self._inverse = pc.getOperators()[1], None
        with serial_blas():
            self._inverse = self._choose(matrix)
        _clean_up(matrix)

    def _choose(self, matrix: PETSc.Mat) -> _Inverse:
        if self._effort is Effort.EXACT_FACTORS or "dense" in matrix.getType():
            return exact_factors(matrix)
        value = sum_of(matrix)
        if not value.rows.same_as(value.columns, value.comm):
            value = replace(value, rows=Dofs())
        if self._effort is Effort.CYCLE and "aij" in matrix.getType():
            regular = not anywhere(value.comm, not sparse.diagonal_of(matrix).all())
            if regular and len(Fields(value.rows)) <= 1:
                return _Gamg(matrix)
        self._nodes = _nodes(value, self._nodes)
        return _Reduced(matrix, value, self._nodes, self._effort)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to an approximation of the matrix's inverse times x."""
        assert self._inverse is not None
        self._inverse.solve(x, y, False)

    def applyTranspose(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the transpose of what `apply` does, with no conjugation."""
        assert self._inverse is not None
        self._inverse.solve(x, y, True)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe the levels, for ``ksp_view``."""
        if self._inverse is not None and viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"dolfinx_frac: {self._inverse}\n")
