"""Constants, of one field or of several together, that are in the null space of the matrix."""

from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.linalg

from dolfinx_frac._forms.matrix_sum import MatrixSum
from dolfinx_frac._forms.shell import Shell
from dolfinx_frac._forms.sparse_algebra import times, zeros
from dolfinx_frac._problems.fields import Fields
from dolfinx_frac._problems.system import System, assign, values_of

_ROUNDING = 1e-13
_MISFIT = 1e-6  # of the data's absolute sum: what quadrature may leave of a zero mean
CURE = "add a volume constraint, an Exterior or a reaction term"


def _images(part: MatrixSum, constants: list[np.ndarray], fields: Fields) -> np.ndarray:
    """Return the products with the constants as columns, without rounding, on rows of size 1."""
    matrix = Shell(part).matrix() if part.terms else part.local
    images = np.column_stack([times(matrix, constant) for constant in constants])
    sizes = np.column_stack([part.magnitude(constant) for constant in constants])
    # Where two elements meet, all entries of a row can be rounding.
    for size, image, constant in zip(sizes.T, images.T, constants, strict=True):
        typical = fields.norms(size, part.comm) / np.maximum(fields.norms(size > 0, part.comm), 1)
        noise = _ROUNDING * (size + typical[fields.label] * (constant == 0))
        size *= np.abs(image) > noise
    largest = sizes.max(axis=1, keepdims=True)
    return (sizes > 0) * images / np.where(largest > 0, largest, 1.0)


def _null_combinations(columns: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """Return rows of coefficients that make distributed columns vanish; single ones if they do."""
    columns = np.vstack([columns, np.zeros((1, columns.shape[1]))])
    triangle = np.vstack(comm.allgather(np.linalg.qr(columns, mode="r")))
    norms = np.linalg.norm(triangle, axis=0)
    found = np.eye(len(norms), dtype=columns.dtype)[norms == 0]
    if np.count_nonzero(norms) > 1:
        others = scipy.linalg.null_space(triangle[:, norms > 0] / norms[norms > 0], 1e-10).T
        others[np.abs(others) < 1e-10] = 0.0
        found = np.vstack([found, (others / norms[norms > 0]) @ np.eye(len(norms))[norms > 0]])
    return comm.bcast(found)


def null_constants(value: MatrixSum, fields: Fields) -> np.ndarray:
    """Return the null vectors that are constant in each field, as rows of the constants."""
    known = [k for k, field in enumerate(fields.each) if field.hats is not None]
    constants = [fields.constant * (fields.label == k) for k in known]
    if not known:
        return np.zeros((0, len(fields)))
    # Each part must vanish alone, so that a weak reaction is not taken for rounding.
    images = _images(replace(value, terms=()), constants, fields)
    found = _null_combinations(images, value.comm)
    if len(found) and value.terms:
        terms = replace(value, local=zeros(value.local.getSizes(), value.comm))
        more = _images(terms, constants, fields)
        found = _null_combinations(np.vstack([images, more]), value.comm)
    return found @ np.eye(len(fields))[known]


class ConstantModes:
    """Finds them, tells PETSc, and checks that the data fit. All methods are collective."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._right = self._left = np.zeros((0, len(system.fields)))
        self._space = PETSc.NullSpace()
        self._sizes = np.zeros(0)

    @property
    def unknown_condition(self) -> bool:
        """Whether the data must meet a condition that we can't state, for lack of symmetry."""
        return len(self._left) < len(self._right)

    def _vectors(self, rows: np.ndarray) -> np.ndarray:
        """Return orthonormal vectors, as rows, that span these constants."""
        fields = self._system.fields
        vectors = rows[:, fields.label] * fields.constant
        gram = self._system.comm.allreduce(vectors @ vectors.conj().T)
        return np.linalg.inv(np.linalg.cholesky(gram)) @ vectors

    def detect(self) -> None:
        """Look at the matrix as it now is. A null space of the user's own stays in place."""
        system = self._system
        self._right = self._left = null_constants(system.value, system.fields)
        one_sided = not all(c.operator.symmetric for c in system.value.couplings)
        if (len(self._right) or one_sided) and not system.hermitian:
            self._left = null_constants(system.value.transposed().conjugated(), system.fields)
        if len(self._sizes) != len(self._left):
            self._sizes = np.zeros(len(self._left))
        present = system.matrix.getNullSpace()
        if not present or present == self._space:
            self._space = PETSc.NullSpace()
            if len(self._right):
                modes = [assign(system.x.duplicate(), row) for row in self._vectors(self._right)]
                self._space.create(vectors=modes, comm=system.comm)
            system.matrix.setNullSpace(self._space)

    def compatible(self, b: np.ndarray, x: np.ndarray, residual: bool = False) -> np.ndarray:
        """Return data without what rounding left of their sum; raise if there is more.

        The data hold the matrix times x, and its rounding. A ``residual`` shrinks, so its sum is
        compared with the size of the largest so far.
        """
        fields, comm = self._system.fields, self._system.comm
        for k, row in enumerate(self._left):
            mode = (row[fields.label] * fields.constant).conj() / np.abs(row).max()
            total, size = comm.allreduce(mode @ b), comm.allreduce(np.abs(mode * b).sum())
            rounding = _ROUNDING * comm.allreduce(np.abs(mode) @ self._system.summed_sizes(x))
            self._sizes[k] = max(size, self._sizes[k] * residual)
            if abs(total) > _MISFIT * self._sizes[k] + rounding:
                raise ValueError(
                    "With no constraint, constants are in the null space, so the data are "
                    f"compatible only if L(1) = 0; but L(1) = {total:.3g}. Subtract the source's "
                    f"mean, or {CURE}."
                    + " If F has one whose derivative is zero here, start elsewhere."
                    * residual
                )
        return self.projected(b)

    def projected(self, b: np.ndarray) -> np.ndarray:
        """Return the part of a vector that the matrix can produce, as far as we know."""
        system = self._system
        if len(self._left):
            vectors = self._vectors(self._left)
            b = b - system.comm.allreduce(vectors.conj() @ b) @ vectors
        users = system.matrix.getTransposeNullSpace()
        if users:
            vector = assign(system.x.duplicate(), b)
            users.remove(vector)
            b = values_of(vector)
        return b

    def centred(self, x: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the solution whose integral is zero along each constant.

        If only the transpose takes those to zero, the null vectors are found with ``solve``.
        """
        fields, comm = self._system.fields, self._system.comm
        rows = max(self._right, self._left, key=len)[:, fields.label]
        if not len(rows):
            return x
        modes, integrals = rows * fields.constant, rows.conj() * fields.integrals()
        if len(self._right) < len(rows):
            images = (self.projected(times(self._system.matrix, mode)) for mode in modes)
            modes = modes - np.array([solve(image) for image in images])
        gram, means = comm.allreduce(integrals @ modes.T), comm.allreduce(integrals @ x)
        return x - np.linalg.solve(gram, means) @ modes
