"""Forms, lists of forms and forms on a ``ufl.MixedFunctionSpace``, as blocks between fields."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeGuard

from dolfinx import fem

from dolfinx_frac._cells.versions import compiled_space
from dolfinx_frac._forms.split import (
    Compiler,
    Form,
    SplitForm,
    has_parts,
    is_zero,
    split_by_parts,
    split_form,
)

type Linear = Form | Sequence[Form | None]
type Bilinear = Form | Sequence[Sequence[Form | None]]

DEFAULT_COMPILER = Compiler()


def is_blocked(forms: object) -> TypeGuard[Sequence]:
    """Tell a list of forms or functions from a single one."""
    return isinstance(forms, list | tuple)


def same_space(a: fem.FunctionSpace, b: fem.FunctionSpace) -> bool:
    """Compare two spaces, either of which may be a compiled form's."""
    return compiled_space(a) is compiled_space(b)


@dataclass(frozen=True)
class BlockForm:
    """A table of bilinear forms, with None for zero.

    Attributes:
        rows, columns: Each field's test and trial space; None if nothing names it.
        nested: Whether it was given as several fields, and not as one form.
    """

    forms: list[list[SplitForm | None]]
    rows: list[fem.FunctionSpace]
    columns: list[fem.FunctionSpace]
    nested: bool
    name: str

    def require_spaces(self) -> None:
        """Raise unless every row and column has a space."""
        for what, spaces in (("Row", self.rows), ("Column", self.columns)):
            for k in (k for k, space in enumerate(spaces) if space is None):
                where = f"{what} {k} of {self.name}" if self.nested else self.name
                raise ValueError(f"{where} is zero, so it names no function space; give it a term.")

    def require_square(self) -> None:
        """Raise unless each field has one space, its own, for its test and trial functions."""
        self.require_spaces()
        if len(self.rows) != len(self.columns):
            raise ValueError(f"The block form {self.name} must be a square list of lists of forms.")
        if not all(isinstance(space, fem.FunctionSpace) for space in self.rows + self.columns):
            raise TypeError(
                f"{self.name} must be made of UFL forms; there is no need for fem.form."
            )
        for i, (row, column) in enumerate(zip(self.rows, self.columns, strict=True)):
            if row != column:
                raise ValueError(
                    f"The test and the trial function of {f'field {i} of ' * self.nested}"
                    f"{self.name} must be from the same function space."
                )
            if row in self.rows[:i]:
                raise ValueError(
                    "Two fields of the block form share a function space, so conditions can't tell "
                    "them apart. Give each its own, for instance V.clone()."
                )


def bilinear_blocks(
    a: Bilinear, compiler: Compiler = DEFAULT_COMPILER, name: str = "a"
) -> BlockForm:
    """Accept a bilinear form, or a list of lists of them with None for zero blocks. Collective."""
    table: list[list[SplitForm | None]]
    if has_parts(a):
        parts = split_by_parts(a, 2, compiler, name)
        height, width = (max(numbers) + 1 for numbers in zip(*parts, strict=True))
        table = [[parts.get((i, j)) for j in range(width)] for i in range(height)]
    else:
        given = a if is_blocked(a) else [[a]]
        if not given or not all(is_blocked(row) and len(row) == len(given[0]) for row in given):
            raise ValueError(
                f"The block form {name} must be a list of equally long lists of forms."
            )
        table = [
            [None if is_zero(form) else split_form(form, 2, compiler, name) for form in row]
            for row in given
        ]
    rows = [_common_space(row, 0, f"row {i} of {name}") for i, row in enumerate(table)]
    columns = [
        _common_space(column, 1, f"column {j} of {name}")
        for j, column in enumerate(zip(*table, strict=True))
    ]
    if len(rows) == len(columns) > 1:
        pairs = list(zip(rows, columns, strict=True))
        rows, columns = [r or c for r, c in pairs], [c or r for r, c in pairs]
    forms = [[f if f and (f.terms or f.compiled) else None for f in row] for row in table]
    return BlockForm(forms, rows, columns, is_blocked(a) or has_parts(a), name)


def _common_space(forms: Iterable[SplitForm | None], k: int, where: str) -> fem.FunctionSpace:
    spaces = [form.spaces[k] for form in forms if form is not None]
    if not all(same_space(space, spaces[0]) for space in spaces):
        raise ValueError(
            f"The forms in {where} must have their {('test', 'trial')[k]} functions in one space. "
            "Block (i, j) takes the test function of field i and the trial function of field j."
        )
    return max(spaces, key=lambda space: isinstance(space, fem.FunctionSpace), default=None)


def linear_forms(
    L: Linear, compiler: Compiler = DEFAULT_COMPILER, name: str = "L"
) -> list[SplitForm | None]:
    """Accept a linear form or a list of them, and return one for each field. Collective."""
    if has_parts(L):
        parts = split_by_parts(L, 1, compiler, name)
        return [parts.get((i,)) for i in range(max(parts)[0] + 1)]
    given = L if is_blocked(L) else [L]
    return [None if is_zero(form) else split_form(form, 1, compiler, name) for form in given]


def linear_blocks(
    L: Linear,
    spaces: Sequence[fem.FunctionSpace],
    nested: bool,
    compiler: Compiler = DEFAULT_COMPILER,
    name: str = "L",
) -> list[SplitForm]:
    """Return a linear form for each of these fields; zero forms, which name no space, fit any."""
    forms = linear_forms(L, compiler, name)
    if has_parts(L) or is_zero(L):
        forms += [None] * (len(spaces) - len(forms))
    if len(forms) != len(spaces) or not (is_zero(L) or nested == (is_blocked(L) or has_parts(L))):
        shape = f"a list of {len(spaces)}, one per field" if nested else "no list"
        raise ValueError(f"{name} must be {shape}, to match the bilinear form.")
    for form, space in zip(forms, spaces, strict=True):
        if form is not None and not same_space(form.spaces[0], space):
            raise ValueError(f"The test function of {name} is not from the unknown's space.")
    return [form or SplitForm([space]) for form, space in zip(forms, spaces, strict=True)]
