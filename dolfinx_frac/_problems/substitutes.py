"""The matrix that one of PETSc's own preconditioners gets, if it can't work on a shell or nest."""

from collections.abc import Callable, Mapping

from petsc4py import PETSc

from dolfinx_frac._forms import sparse_algebra as sparse
from dolfinx_frac._forms.explicit import add_entries, explicit_matrix
from dolfinx_frac._forms.factors import DIRECT_ADVICE, factorisable
from dolfinx_frac._forms.petsc_calls import replace_matrix
from dolfinx_frac._forms.shell import blocks_of, shell_of
from dolfinx_frac._problems.options import prefixed_options
from dolfinx_frac._problems.preconditioner import sparse_stand_in

DIRECT = {"lu", "cholesky"}
_EXACT = {"qr", "svd", "redundant"}
_INEXACT = {"ilu", "icc", "sor", "eisenstat", "bjacobi", "asm", "gasm", "gamg", "hypre", "ml"}
_INEXACT |= {"pbjacobi", "vpbjacobi", "kaczmarz", "spai", "hmg", "telescope", "mg", "composite"}


def _all_entries(matrix: PETSc.Mat) -> PETSc.Mat:
    return explicit_matrix(matrix, "aij", advice=DIRECT_ADVICE, reserve=3.0)


def needs_one_matrix(options: Mapping[str, object] | None, prefix: str | None) -> bool:
    """Tell whether the options name a solver that can't work on a nest and its vectors."""
    with prefixed_options(prefix, options or {}) as prefix:
        database = PETSc.Options(prefix)
        bounded = database.getString("snes_type", "").startswith("vi")
        return bounded or database.getString("pc_type", "") in _EXACT | _INEXACT


def splits_need_entries(prefix: str) -> bool:
    """Tell whether the options give a field of ``fieldsplit`` a preconditioner that needs them."""
    return any(
        "fieldsplit" in name and value in _INEXACT | _EXACT | {"selfp"}
        for name, value in PETSc.Options(prefix).getAll().items()
    )


class Substitute:
    """Follows a matrix, as a view that can be factorised, or with explicit entries."""

    def __init__(self, source: PETSc.Mat, entries: Callable[[PETSc.Mat], PETSc.Mat] | None) -> None:
        self._source, self.entries, self._blank = source, entries, True
        if entries is None:
            self.matrix = factorisable(source)
        else:
            self.matrix = sparse.zeros(source.getSizes(), sparse.comm_of(source))

    @classmethod
    def needed(
        cls, source: PETSc.Mat, ksp: PETSc.KSP, old: "Substitute | None"
    ) -> "Substitute | None":
        """Return the one that this KSP needs, which may be the old one; None if it needs none."""
        kind, nested = ksp.getPC().getType(), source.getType() == "nest"
        shells = any(map(shell_of, blocks_of(source).values()))
        inexact = kind in _INEXACT
        inexact |= kind == "fieldsplit" and shells and splits_need_entries(ksp.getOptionsPrefix())
        entries: Callable[[PETSc.Mat], PETSc.Mat] | None
        if kind in DIRECT and (nested or "dense" in source.getType()):
            entries = None
        elif not (nested or shells) or not (inexact or kind in _EXACT):
            return None
        else:  # with no Krylov method to make up for it, a stand-in would change the result
            entries = sparse_stand_in if inexact and ksp.getType() != "preonly" else _all_entries
        return old if old is not None and old.entries is entries else cls(source, entries)

    def update(self) -> None:
        """Take the source's present value. Collective."""
        if self.entries is None:
            self.matrix.assemble()  # tells PETSc that the factors are out of date
        elif self._blank:  # PETSc's LU crashes on a matrix that has grown from no entries
            replace_matrix(self.matrix, self.entries(self._source).copy())
            self._blank = False
        else:
            new = self.entries(self._source)
            self.matrix.zeroEntries()  # a copy would allocate row by row, in quadratic time
            add_entries(self.matrix, new)
            new.destroy()
        self.matrix.setNearNullSpace(self._source.getNearNullSpace())
