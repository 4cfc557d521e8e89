"""What linear and nonlinear problems share: fields, conditions, matrix and vectors."""

from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_frac._forms.assembler import MatrixAssembler
from dolfinx_frac._forms.blocks import bilinear_blocks, is_blocked, linear_blocks
from dolfinx_frac._forms.constraints import as_conditions, conditions_on
from dolfinx_frac._forms.fields import create_vector, fields_of
from dolfinx_frac._forms.vector import add_linear_forms
from dolfinx_frac._runtime.collective import together
from dolfinx_frac._runtime.garbage import HeldByPetsc


class System(HeldByPetsc):
    """A form or a block form with its unknowns, conditions and right-hand side."""

    def __init__(self, a: Any, linear: Any, name: str, u: Any, bcs: Any) -> None:
        blocks = bilinear_blocks(a)
        blocks.require_square()
        self.bcs, self.nested = as_conditions(bcs), blocks.nested
        self.assembler = MatrixAssembler(blocks, self.bcs)
        self.matrix, self.spaces = self.assembler.matrix, blocks.rows
        self.comm = self.spaces[0].mesh.comm
        self.conditions = [conditions_on(space, self.bcs) for space in self.spaces]
        if sum(map(len, self.conditions)) < len(self.bcs):
            raise ValueError(
                "A condition in bcs is on another function space than the form's. Create it with "
                "the space of the trial function."
            )
        self.linear = linear_blocks(linear, self.spaces, self.nested, name=name)
        new = (fem.Function(space) for space in self.spaces)
        self.functions = list(new) if u is None else self._per_field(u, "u")
        if [getattr(f, "function_space", None) for f in self.functions] != self.spaces:
            raise ValueError(
                "u must be a fem.Function of the trial function's space, for each field."
            )
        self.u: Any = self.functions if self.nested else self.functions[0]
        self.b, self.x = (create_vector(self.spaces, self.nested) for _ in range(2))

    def _per_field(self, given: Any, name: str) -> list[Any]:
        items = list(given) if is_blocked(given) else [given]
        if is_blocked(given) != self.nested or len(items) != len(self.spaces):
            shape = f"a list of {len(self.spaces)}, one per field" if self.nested else "no list"
            raise ValueError(f"{name} must be {shape}, to match the bilinear form.")
        return items

    def assemble_linear(self, b: PETSc.Vec) -> None:
        """Set b to the linear forms, with its ghost entries still to be summed."""
        for part in fields_of(b):
            with part.localForm() as local:
                local.set(0.0)
        add_linear_forms(b, self.linear, self.bcs)

    def finish(self, b: PETSc.Vec, x: PETSc.Vec | None = None) -> None:
        """Sum the ghost entries, and set the constrained ones to g, or given x to x - g."""
        for k, part in enumerate(fields_of(b)):
            part.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
            shift = (None, 1.0) if x is None else (fields_of(x)[k].array_r, -1.0)
            for bc in self.conditions[k]:
                bc.set(part.array, *shift)

    def impose(self, vector: PETSc.Vec, factor: float) -> None:
        """Set the constrained entries to a multiple of the Dirichlet data."""
        for part, bcs in zip(fields_of(vector), self.conditions, strict=True):
            for bc in bcs:
                bc.set(part.array, None, factor)

    def load(self) -> None:
        """Set x to the functions' values, with the Dirichlet data in place."""
        for part, u in zip(fields_of(self.x), self.functions, strict=True):
            part.array[:] = u.x.array[: part.getLocalSize()]
        self.impose(self.x, 1.0)

    def store(self, x: PETSc.Vec) -> None:
        """Copy a vector to the functions."""
        for part, u in zip(fields_of(x), self.functions, strict=True):
            u.x.array[: part.getLocalSize()] = part.array_r
            u.x.scatter_forward()

    def require_finite(self, b: PETSc.Vec, what: str) -> None:
        """Raise if the vector has an entry that is not a number."""
        with together(self.comm):
            if not all(np.isfinite(part.array_r).all() for part in fields_of(b)):
                raise ValueError(f"{what} is NaN or infinite. Check the data and the coefficients.")


class Problem:
    """The attributes that both kinds of problem show."""

    _system: System
    _solver: Any

    @property
    def A(self) -> PETSc.Mat:
        """The matrix or Jacobian, as of the last solve."""
        return self._system.matrix

    @property
    def b(self) -> PETSc.Vec:
        """The right-hand side or residual, as of the last solve."""
        return self._system.b

    @property
    def solver(self) -> Any:
        """The KSP of a linear problem, or the SNES of a nonlinear one."""
        return self._solver

    @property
    def u(self) -> Any:
        """The solution: a ``fem.Function``, or a list of them for a block form."""
        return self._system.u
