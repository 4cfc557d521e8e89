"""Fields whose constant is in the null space of the matrix."""

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._cells.space import Space
from dolfinx_frac._forms.fields import fields_of
from dolfinx_frac._problems.preconditioner import diagonal_blocks, shell_of
from dolfinx_frac._problems.sparse_algebra import is_symmetric, times, with_values
from dolfinx_frac._problems.system import System
from dolfinx_frac._runtime.collective import anywhere, reduced

_ROUNDING = 1e-13
_MISFIT = 1e-6  # of the data's absolute sum: what quadrature may leave of a zero mean


class ConstantModes:
    """Finds those fields, tells PETSc, and checks that the data fit."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._fields: dict[int, Space] = {}
        self._sizes: dict[int, float] = {}
        self._symmetric = True

    def detect(self) -> None:
        """Look at the matrix as it now is. Collective."""
        system, modes, had = self._system, [], bool(self._fields)
        self._fields = {}
        for k, block in enumerate(diagonal_blocks(system.matrix)):
            shell = shell_of(block)
            if shell is None or anywhere(system.comm, len(shell.rows.constrained)):
                continue
            forms = [row[k] for row in system.assembler.blocks.forms]
            terms = [term for form in forms if form for term in form.terms]
            if any(term.source.exterior and term.scale() for term in terms):
                continue
            column = [
                system.matrix.getNestSubMatrix(i, k) for i, f in enumerate(forms) if f and i != k
            ]
            if all(map(_annihilates_constants, column + [shell.local] * (shell.local is not None))):
                self._fields[k] = shell.couplings[0].test.host
                modes.append(system.x.duplicate())
                modes[-1].set(0.0)
                fields_of(modes[-1])[k].set(shell.rows.sizes[1] ** -0.5)
        if modes or had:
            system.matrix.setNullSpace(
                PETSc.NullSpace().create(vectors=modes, comm=system.comm)
                if modes
                else PETSc.NullSpace()
            )
        self._symmetric = not modes or is_symmetric(system.matrix)

    def require_compatible(self, b: PETSc.Vec, residual: bool = False) -> None:
        """Raise unless the data sum to zero, and remove what rounding left of the sum.

        A ``residual`` shrinks, so its sum is compared with the size of the largest so far.
        """
        for k, space in self._fields.items() if self._symmetric else ():
            values = fields_of(b)[k].array
            total, size = reduced(space.comm, [values.sum(), np.abs(values).sum()])
            self._sizes[k] = max(size, self._sizes.get(k, 0.0) * residual)
            if abs(total) > _MISFIT * self._sizes[k]:
                raise ValueError(
                    "With no constraint, constants are in the null space, so the data are "
                    f"compatible only if L(1) = 0; but L(1) = {total:.3g}. Subtract the source's "
                    "mean, or add a volume constraint, an Exterior or a reaction term."
                )
            values -= total / space.index_map.size_global

    def confirm(self, b: PETSc.Vec, x: PETSc.Vec, rtol: float) -> None:
        """Without symmetry the condition on the data is not known, so check the true residual."""
        if self._symmetric:
            return
        residual = b.duplicate()
        self._system.matrix.mult(x, residual)
        residual.axpy(-1.0, b)
        if not residual.norm() <= max(100 * rtol, 1e-4) * b.norm():
            raise ValueError(
                "With no constraint, constants are in the null space, and the data are not "
                "compatible with it. Add a volume constraint, an Exterior or a reaction term."
            )

    def centre(self, x: PETSc.Vec) -> None:
        """Shift those fields to an integral of zero."""
        for k, space in self._fields.items():
            values, weights = fields_of(x)[k].array, space.dof_volumes()
            integral, volume = reduced(space.comm, [values @ weights, weights.sum()])
            values -= integral / volume


def _annihilates_constants(matrix: PETSc.Mat) -> bool:
    sums, sizes = times(matrix, 1.0), times(with_values(matrix, np.abs), 1.0)
    return not anywhere(matrix.comm.tompi4py(), np.any(np.abs(sums) > _ROUNDING * sizes))
