"""What linear and nonlinear problems share: fields, conditions, matrices and vectors.

Whatever the kind of PETSc's vectors, values are passed around as arrays of the owned entries, one
space after another.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_frac._forms.assembler import Kind, MatrixAssembler
from dolfinx_frac._forms.blocks import Bilinear, BlockForm, Linear, bilinear_blocks, linear_blocks
from dolfinx_frac._forms.constraints import as_conditions, conditions_on
from dolfinx_frac._forms.embedding import sizes
from dolfinx_frac._forms.exterior_data import exterior_conditions, require_exterior
from dolfinx_frac._forms.fields import create_vector, fields_of
from dolfinx_frac._forms.lifting import lift
from dolfinx_frac._forms.matrix_sum import Dofs, MatrixSum, is_hermitian
from dolfinx_frac._forms.shell import blocks_of, sum_of, zero_shell
from dolfinx_frac._forms.split import Compiler
from dolfinx_frac._forms.vector import add_linear_forms
from dolfinx_frac._problems.fields import Fields
from dolfinx_frac._runtime.collective import anywhere, together

type Unknowns = fem.Function | Sequence[fem.Function]

_SPREAD = 1e3  # between the sizes of rows, up to which one norm serves them all


def values_of(vector: PETSc.Vec) -> np.ndarray:
    """Return a copy of a vector's owned entries."""
    return np.concatenate([part.array_r for part in fields_of(vector)])


def assign(vector: PETSc.Vec, values: np.ndarray) -> PETSc.Vec:
    """Set a vector's owned entries, and return it."""
    parts = fields_of(vector)
    ends = np.cumsum([part.getLocalSize() for part in parts])
    for part, own in zip(parts, np.split(values, ends[:-1]), strict=True):
        part.array[:] = own
    vector.stateIncrease()
    return vector


class FormMatrix:
    """A form's matrix, which stays one PETSc object, whatever is done to it between assemblies."""

    def __init__(self, blocks: BlockForm, bcs: list[fem.DirichletBC], kind: Kind) -> None:
        self._assembler = assembler = MatrixAssembler(blocks, bcs, kind=kind)
        self.matrix, self._states = assembler.matrix, [-1]
        if blocks.nested and kind == "mpi":  # one shell for all blocks
            self.matrix = zero_shell(assembler.matrix)

    def _current_states(self) -> list[int]:
        return [matrix.stateGet() for matrix in (self.matrix, *blocks_of(self.matrix).values())]

    def assemble(self, bcs: list[fem.DirichletBC]) -> bool:
        """Read the form's inputs again; tell whether the matrix changed. Collective."""
        assembler, comm = self._assembler, self.matrix.comm.tompi4py()
        touched = anywhere(comm, self._states != self._current_states())
        assembler.bcs, self._states = bcs, [-1]
        joined = self.matrix is not assembler.matrix
        changed = assembler.assemble() or touched
        if changed and joined:
            self.matrix.getPythonContext().become(self.matrix, sum_of(assembler.matrix))
        if changed:
            self.matrix.assemble()  # tells PETSc that preconditioners are out of date
        self._states = self._current_states()
        return changed


class System:
    """A form or a block form with its unknowns, conditions and right-hand side.

    Attributes:
        bcs: The user's own list, which is read at each `start`.
        u: The user's own function or list, likewise.
        solved: Whether a solution was ever published.
    """

    def __init__(
        self,
        a: Bilinear,
        linear: Linear,
        names: tuple[str, str],
        u: Unknowns | None,
        bcs: Iterable[fem.DirichletBC] | None,
        P: Bilinear | None,
        kind: Kind,
        compiler: Compiler,
    ) -> None:
        self.blocks = blocks = bilinear_blocks(a, compiler, names[0])
        blocks.require_square()
        self.compiler, self.solved = compiler, False
        self.spaces, self.nested = blocks.columns, blocks.nested
        self.comm = self.spaces[0].mesh.comm
        self._linear = linear_blocks(linear, blocks.rows, self.nested, compiler, names[1])
        if u is None:
            new = [fem.Function(space) for space in self.spaces]
            u = new if self.nested else new[0]
        self.u = list(u) if isinstance(u, tuple) else u
        self.bcs = bcs if isinstance(bcs, list) else as_conditions(bcs)
        self.start()
        self._A, self._P = FormMatrix(blocks, self._bcs, kind), None
        if P is not None:
            other = bilinear_blocks(P, compiler, "P")
            if (other.rows, other.columns) != (blocks.rows, blocks.columns):
                raise ValueError(f"P must have the test and trial spaces of {names[0]}.")
            self._P = FormMatrix(other, self._bcs, kind)
        self.matrix, self.P_mat = self._A.matrix, self._P.matrix if self._P else None
        self._assembled = create_vector(self.spaces, self.nested)
        nest = self.matrix.getType() == "nest"
        self.b, self.x = create_vector(self.spaces, nest), create_vector(self.spaces, nest)
        self.fields = Fields(Dofs(tuple(self.spaces)))

    def start(self) -> None:
        """Check the unknowns and the conditions, as the user has left them. Collective."""
        with together(self.comm):
            self._bcs = as_conditions(self.bcs)
            self._conditions = [conditions_on(space, self._bcs) for space in self.spaces]
            if sum(map(len, self._conditions)) < len(self._bcs):
                raise ValueError(
                    "A condition in bcs is on another function space than the form's. Create it "
                    "with the space of the trial function, or with a subspace of it."
                )
            self.functions: list[fem.Function] = (
                list(self.u) if isinstance(self.u, list) else [self.u]
            )
            if isinstance(self.u, list) != self.nested or len(self.functions) != len(self.spaces):
                shape = f"a list of {len(self.spaces)}, one per field" if self.nested else "no list"
                raise ValueError(f"u must be {shape}, to match the bilinear form.")
            if [getattr(f, "function_space", None) for f in self.functions] != self.spaces:
                raise ValueError(
                    "u must be a fem.Function of the trial function's space, for each field."
                )
            for function in self.functions:
                if function.x.array.dtype != PETSc.ScalarType:
                    raise TypeError(
                        f"u has {function.x.array.dtype} values, but PETSc's scalars are "
                        f"{np.dtype(PETSc.ScalarType)}. Create it with that dtype."
                    )
        forms = [form for row in self.blocks.forms for form in row if form]
        forms += [form for form in self._linear if form]
        for condition in exterior_conditions(self._bcs):
            require_exterior(condition, [term for form in forms for term in form.terms])
            condition.refresh()

    def assemble(self) -> bool:
        """Bring the matrices up to date; tell whether one changed. Collective."""
        for name in ("value", "hermitian", "equilibration"):  # the first keeps an operator alive
            self.__dict__.pop(name, None)
        return any([each.assemble(self._bcs) for each in (self._A, self._P) if each])

    @cached_property
    def value(self) -> MatrixSum:
        """The matrix as last assembled. Collective."""
        return sum_of(self.matrix)

    @cached_property
    def hermitian(self) -> bool:
        """Whether the matrix is symmetric or Hermitian, and P too. Collective."""
        return is_hermitian(self.matrix, self.value) and (
            self.P_mat is None or is_hermitian(self.P_mat, sum_of(self.P_mat))
        )

    @cached_property
    def equilibration(self) -> np.ndarray | None:
        """Factors that give the free rows one size; None if each field's about are. Collective."""
        size = self.imposed(self.value.magnitude(np.ones(len(self.fields.label))), 0.0).real
        factors = (size > 0) / np.where(size > 0, size, 1.0)
        spread = self.fields.largest(size, self.comm) * self.fields.largest(factors, self.comm)
        if not spread.max() > _SPREAD:
            return None
        return np.where(size > 0, factors, 1.0)

    def linear_form(self, lifted: bool) -> np.ndarray:
        """Assemble L or F, less the matrix times the Dirichlet data if ``lifted``. Collective."""
        b = self._assembled
        for part in fields_of(b):
            with part.localForm() as local:
                local.set(0.0)
        add_linear_forms(b, self._linear, self._bcs)
        if lifted:
            lift(b, self.blocks, self._bcs)
        for part in fields_of(b):
            part.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return values_of(b)

    def _split(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(
            values, np.cumsum([sizes(space)[0] for space in self.spaces[:-1]], dtype=int)
        )

    def imposed(self, values: np.ndarray, factor: float = 1.0) -> np.ndarray:
        """Return a copy with a multiple of the Dirichlet data in the constrained entries."""
        values = values.astype(PETSc.ScalarType)
        for part, bcs in zip(self._split(values), self._conditions, strict=True):
            for bc in bcs:
                bc.set(part, None, factor)
        return values

    def summed_sizes(self, x: np.ndarray) -> np.ndarray:
        """Return a bound on |A| |x| from each field's largest value. Collective."""
        return self.value.magnitude(self.fields.largest(x, self.comm)[self.fields.label])

    def load(self) -> np.ndarray:
        """Return the functions' values."""
        return np.concatenate([u.x.array[: sizes(u.function_space)[0]] for u in self.functions])

    def store(self, values: np.ndarray) -> None:
        """Give the functions these values. Collective."""
        for part, u in zip(self._split(values), self.functions, strict=True):
            u.x.array[: len(part)] = part
            u.x.scatter_forward()

    def publish(self, values: np.ndarray) -> None:
        """Put a solution in the functions and in x, with their ghosts. Collective."""
        self.store(values)
        self.solved = True
        assign(self.x, values)
        for part in fields_of(self.x):
            part.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)

    def index_sets(self) -> list[PETSc.IS]:
        """Return the rows of each space."""
        rows = np.arange(*self.matrix.getOwnershipRange(), dtype=PETSc.IntType)
        return [PETSc.IS().createGeneral(part, self.comm) for part in self._split(rows)]

    def require_finite(self, values: np.ndarray, what: str) -> None:
        """Raise if an entry is not a number. Collective."""
        if anywhere(self.comm, not np.isfinite(values).all()):
            raise ValueError(f"{what} is NaN or infinite. Check the data and the coefficients.")

    def require_finite_matrix(self) -> None:
        """Raise if an entry of the local terms is not a number. Collective."""
        self.require_finite(np.array(self.value.local.norm(PETSc.NormType.FROBENIUS)), "The matrix")
