"""Direct solves: of explicit matrices, and through them of shells, as PETSc's ``lu`` asks."""

import ctypes
import functools
import itertools
import warnings
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import scipy.linalg
import scipy.sparse

from dolfinx_frac._forms import petsc_calls as c
from dolfinx_frac._forms import sparse_algebra as sparse
from dolfinx_frac._forms.explicit import explicit_matrix, nest_blocks
from dolfinx_frac._forms.petsc_calls import ENUM, HANDLE, Operation
from dolfinx_frac._runtime.garbage import HeldByPetsc
from dolfinx_frac._runtime.interrupts import methods_called_by_petsc
from dolfinx_frac._runtime.memory import require_memory

_SMALL = 300  # rows up to which LAPACK is quicker than a sparse package
_PIVOTING = ("mumps", "superlu_dist")
_PACKAGES = ("petsc", *_PIVOTING, "superlu", "umfpack", "cholmod", "mkl_pardiso", "scalapack")
_ROOM_FOR_PIVOTS = 50, 300, 2000  # per cent of MUMPS's estimate, until it suffices
_NO_ROOM = -8, -9, -17, -20  # MUMPS's codes for too little of it
_PREFIX = "dolfinx_frac_factors_"
_FACTOR_TYPES = {1: "LU", 2: "CHOLESKY"}  # PETSc's MatFactorType
_DEFAULT_PACKAGE = "dolfinx_frac"  # PETSc takes it for a shell if the user names none
_MISSING_FACTOR = 92  # PETSC_ERR_MISSING_FACTOR
DIRECT_ADVICE = (
    "A direct solve needs every entry of the matrix. Leave ksp_type and pc_type out of the options "
    "for CG or GMRES with the multilevel preconditioner, whose memory is linear; in your own KSP, "
    "use pc_type 'python' with dolfinx_frac.Preconditioner()."
)


class _DenseFactors:
    """LAPACK's LU on the first rank, of the matrix with its rows scaled to one size."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._comm = comm = sparse.comm_of(matrix)
        size = matrix.getSize()[0]
        self._counts = np.array(comm.allgather(matrix.getLocalSize()[0]))
        if "dense" in matrix.getType():
            rows = matrix.getDenseArray(readonly=True)
        else:
            rows = sparse.owned_rows(matrix).toarray()
        if size > _SMALL:
            need = rows.itemsize * size**2 * (comm.rank == 0)
            require_memory(comm, need, f"Factorising {size:,} rows", DIRECT_ADVICE)
        whole = np.empty((size * (comm.rank == 0), size), rows.dtype, order="F")
        for j in range(size):
            comm.Gatherv(np.ascontiguousarray(rows[:, j]), (whole[:, j], self._counts))
        self._scale = np.zeros(len(whole))
        for column in whole.T:
            np.maximum(self._scale, np.abs(column), out=self._scale)
        self._scale = 1 / np.where(self._scale > 0, self._scale, 1.0)
        whole *= self._scale[:, None]
        if len(whole):
            with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
                self._factors = scipy.linalg.lu_factor(whole, overwrite_a=True, check_finite=False)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        whole = np.empty(len(self._scale), PETSc.ScalarType)
        part = b.array_r.copy()
        self._comm.Gatherv(part, (whole, self._counts))
        if len(whole):
            before, after = (1.0, self._scale) if transposed else (self._scale, 1.0)
            solve = scipy.linalg.lu_solve
            whole = after * solve(self._factors, before * whole, transposed, check_finite=False)
        self._comm.Scatterv((whole, self._counts), part)
        x.setArray(part)


class _SparseFactors:
    """PETSc's LU, by a package that pivots if there is one."""

    def __init__(self, matrix: PETSc.Mat, package: str | None, prefix: str | None) -> None:
        wanted = (*([package] if package in _PIVOTING else []), *_PIVOTING)
        package = next(filter(PETSc.Sys.hasExternalPackage, wanted), None)
        for room in _ROOM_FOR_PIVOTS:
            self._pc = pc = PETSc.PC().create(matrix.comm)
            pc.setOptionsPrefix(prefix if prefix and room == _ROOM_FOR_PIVOTS[0] else _PREFIX)
            pc.setType("lu" if package or matrix.comm.size == 1 else "redundant")
            pc.setOperators(matrix)
            if package:
                pc.setFactorSolverType(package)
            if package == "mumps":
                pc.setFactorSetUpSolverType()
                pc.getFactorMatrix().setMumpsIcntl(14, room)
            pc.setUp()
            if package != "mumps" or pc.getFactorMatrix().getMumpsInfog(1) not in _NO_ROOM:
                break

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        (self._pc.applyTranspose if transposed else self._pc.apply)(b, x)


def factorise(
    matrix: PETSc.Mat, package: str | None = None, prefix: str | None = None
) -> _DenseFactors | _SparseFactors:
    """Return the LU factors of an AIJ or dense matrix. If it is singular, solves are not finite."""
    if "dense" in matrix.getType() or matrix.getSize()[0] <= _SMALL:
        return _DenseFactors(matrix)
    return _SparseFactors(matrix, package, prefix)


type Factors = _DenseFactors | _SparseFactors


def pinned(matrix: PETSc.Mat, modes: list[np.ndarray], sizes: np.ndarray) -> PETSc.Mat:
    """Return a regular matrix with the same solutions for compatible data. Collective.

    For each null vector, one diagonal entry grows by the size of its row.
    """
    comm, shift, modes = sparse.comm_of(matrix), np.zeros(len(sizes)), list(modes)
    while modes:
        mode = modes.pop()
        root = int(np.argmax(comm.allgather(np.abs(mode).max(initial=0.0))))
        ratios = None
        if comm.rank == root:
            row = np.abs(mode).argmax()
            shift[row], ratios = sizes[row] or 1.0, [other[row] / mode[row] for other in modes]
        modes = [other - r * mode for other, r in zip(modes, comm.bcast(ratios, root), strict=True)]
    if "dense" not in matrix.getType():
        return sparse.plus_diagonal(matrix, shift)
    rows = np.flatnonzero(shift)
    matrix.getDenseArray()[rows, matrix.getOwnershipRange()[0] + rows] += shift[rows]
    return matrix


def null_vectors(matrix: PETSc.Mat) -> list[np.ndarray]:
    """Return the owned entries of the vectors of a matrix's null space."""
    space = matrix.getNullSpace()
    if not space:
        return []
    constant = [np.ones(matrix.getLocalSize()[1])] * space.hasConstant()
    return constant + [vector.array_r.copy() for vector in space.getVecs()]


def exact_factors(
    matrix: PETSc.Mat, package: str | None = None, prefix: str | None = None
) -> Factors:
    """Return the factors of the entries of a shell, a nest or an explicit matrix. Collective."""
    entries, modes = (
        explicit_matrix(matrix, None, advice=DIRECT_ADVICE, reserve=1.0),
        null_vectors(matrix),
    )
    if modes:
        diagonal = np.abs(sparse.diagonal_of(entries))
        irregular = np.sin(np.arange(*entries.getOwnershipRange(), dtype=float) ** 2)
        sizes = np.where(diagonal > 0, diagonal, np.abs(sparse.times(entries, irregular)))
        entries = pinned(entries, modes, sizes)
    factors = factorise(entries, package, prefix)
    entries.destroy()
    return factors


@methods_called_by_petsc
class _View(HeldByPetsc):
    """The context of a matrix that stands for another."""

    def __init__(self, source: PETSc.Mat) -> None:
        self.source = source

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.source.mult(x, y)


def factorisable(source: PETSc.Mat) -> PETSc.Mat:
    """Return a view of a nest or a dense matrix, which PETSc factorises as it does a shell."""
    register_factorisations()
    view = PETSc.Mat().createPython(source.getSizes(), _View(source), source.comm)
    view.setUp()
    view.assemble()
    return view


@methods_called_by_petsc
class _FactoredShell(HeldByPetsc):
    """The context of the matrix that PETSc takes for a shell's factors."""

    def __init__(self, package: str) -> None:
        self._package = package
        self._factors: Factors | None = None

    def factorise(self, matrix: PETSc.Mat, prefix: str | None) -> None:
        self._factors = None  # to free them first
        context = _context(matrix)
        source = context.source if isinstance(context, _View) else matrix
        self._factors = exact_factors(source, self._package, prefix)

    def solve(self, _: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> None:
        assert self._factors is not None
        self._factors.solve(b, x, False)

    def solveTranspose(self, _: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> None:
        assert self._factors is not None
        self._factors.solve(b, x, True)


@c.callback()
def _nothing() -> None:
    """Stand for the symbolic factorisation, which goes with the numeric one."""


@c.callback(HANDLE, HANDLE, HANDLE)
def _numeric(handle: int, matrix: int, _: int) -> None:
    factors = c.as_matrix(handle)
    factors.getPythonContext().factorise(c.as_matrix(matrix), factors.getOptionsPrefix())


@c.callback(HANDLE, ENUM, HANDLE)
def _no_statistics(_matrix: int, _kind: int, info: int) -> None:
    ctypes.memset(info, 0, 10 * ctypes.sizeof(ctypes.c_double))  # PETSc's MatInfo


_TABLE: dict[Operation | str, c.Callback] = {
    Operation.LU_SYMBOLIC: _nothing,
    Operation.CHOLESKY_SYMBOLIC: _nothing,
    Operation.LU_NUMERIC: _numeric,
    Operation.CHOLESKY_NUMERIC: _numeric,
    Operation.GET_INFO: _no_statistics,
}


def _context(matrix: PETSc.Mat) -> object:
    return matrix.getPythonContext() if matrix.getType() == "python" else None


def _is_ours(matrix: PETSc.Mat) -> bool:
    """Tell whether this is a view, a shell with nonlocal terms, or a nest that holds one."""
    if matrix.getType() == "nest":
        return any(_is_ours(block) for _, _, block in nest_blocks(matrix))
    return isinstance(_context(matrix), _View) or hasattr(_context(matrix), "summands")


class _Registration(NamedTuple):
    """What PETSc knows of a package, for one type of matrix and of factors."""

    installed: bool
    knows_type: bool
    create: c.Callback | None


def _registration(package: str, layout: str, kind: int) -> _Registration:
    # PetscBool has one byte or four, by version. Either way the rest of an int stays zero.
    installed = ctypes.c_int()
    knows_type = ctypes.c_int()
    address = HANDLE()
    results = map(ctypes.byref, (installed, knows_type, address))
    c.call("MatSolverTypeGet", package.encode(), layout.encode(), kind, *results)
    create = ctypes.PYFUNCTYPE(ENUM, HANDLE, ENUM, HANDLE)(address.value) if address.value else None
    return _Registration(bool(installed.value), bool(knows_type.value), create)


def _refusal(package: str, former: _Registration, kind: int, layout: str) -> str:
    """Return what PETSc says of a matrix that it can't factorise, if we have registered nothing."""
    factors = f"factorization type {_FACTOR_TYPES[kind]}"
    if package == _DEFAULT_PACKAGE:
        return f"Could not locate a solver type for {factors} and matrix type {layout}."
    if former.knows_type:
        return f"MatSolverType {package} does not support {factors} for matrix type {layout}"
    return f"MatSolverType {package} does not support matrix type {layout}"


def _creator(package: str, former: _Registration) -> c.Callback:
    """Return PETSc's way to a matrix's factors. Other people's fare as they would without it."""

    @c.callback(HANDLE, ENUM, HANDLE)
    def get_factor(handle: int, kind: int, out: int) -> int:
        matrix = c.as_matrix(handle)
        if not _is_ours(matrix):
            if former.create is not None:
                return former.create(handle, kind, out)
            text = _refusal(package, former, kind, matrix.getType())
            return c.report(_MISSING_FACTOR, "MatGetFactor", text)
        factors = PETSc.Mat().createPython(matrix.getSizes(), _FactoredShell(package), matrix.comm)
        factors.setUp()
        c.set_operations(factors, _TABLE)
        c.call("MatSetFactorType", factors, kind)
        c.hand_over(factors, out)
        return 0

    return get_factor


@functools.cache
def register_factorisations() -> list[c.Callback]:
    """Tell PETSc that the installed packages have LU and Cholesky for shells and nests of them.

    The cache keeps the callbacks, which are returned, alive.
    """
    cases = itertools.product((*_PACKAGES, _DEFAULT_PACKAGE), ("python", "nest"), _FACTOR_TYPES)
    known = {case: _registration(*case) for case in cases}
    creators = []
    for (package, layout, kind), former in known.items():
        default = package == _DEFAULT_PACKAGE
        if not (former.installed or default):
            continue
        # A package that the user names need only match the start of a matrix's type. PETSc's own
        # choice goes to whole matches first, and so stays what it is; ours is the last in its list.
        name = layout if former.knows_type or default else layout[:-1]
        creators.append(_creator(package, former))
        c.call("MatSolverTypeRegister", package.encode(), name.encode(), kind, creators[-1])
    return creators
