"""The default Krylov solver, and the user's options on top of it."""

import contextlib
from collections.abc import Iterator
from typing import Any

from petsc4py import PETSc

from dolfinx_frac._problems.options import prefixed_options
from dolfinx_frac._problems.preconditioner import Preconditioner, diagonal_blocks, shell_of
from dolfinx_frac._problems.sparse_algebra import is_symmetric
from dolfinx_frac._runtime.garbage import collect_garbage
from dolfinx_frac._runtime.workers import serial_blas

_NEED_ENTRIES = {"lu", "cholesky", "ilu", "icc", "qr", "svd", "sor", "eisenstat", "bjacobi", "asm"}
_NEED_ENTRIES |= {"gasm", "redundant", "gamg", "hypre", "ml"}
_PATIENCE = 300
_Reason = PETSc.KSP.ConvergedReason


def reason_name(reasons: Any, code: int) -> str:
    """Return PETSc's name for a converged reason."""
    names = (name for name in dir(reasons) if name.isupper() and getattr(reasons, name) == code)
    return next(names, str(code))


class Krylov:
    """Configures a KSP. It keeps no reference to it, so a solver's callbacks may hold one."""

    def __init__(
        self, solver: Any, ksp: PETSc.KSP, matrix: PETSc.Mat, options: Any, prefix: str | None
    ) -> None:
        """Apply defaults and options to ``solver``, which is the KSP or the SNES that owns it."""
        self._matrix, self._options = matrix, dict(options or {})
        self._default: Preconditioner | None = None
        self._definite = True  # until CG finds otherwise
        ksp.setType("cg")
        ksp.setTolerances(rtol=1e-8, max_it=_PATIENCE)
        with prefixed_options(prefix, self._options) as self._prefix:
            database = PETSc.Options(self._prefix)
            self._chosen = None if database.hasName("ksp_type") else "cg"
            self._refuse_factorisation(database.getString("pc_type", ""))
            if not database.hasName("pc_type"):
                if database.getString("ksp_type", "") == "preonly":
                    self._refuse_factorisation("lu")
                ksp.getPC().setType("python")
                self._default = Preconditioner()
                ksp.getPC().setPythonContext(self._default)
            solver.setOptionsPrefix(self._prefix)
            solver.setFromOptions()

    def _refuse_factorisation(self, kind: str) -> None:
        if kind in _NEED_ENTRIES and any(map(shell_of, diagonal_blocks(self._matrix))):
            raise ValueError(
                f"A direct solve, or pc_type '{kind}', needs the matrix's entries for a "
                "factorisation or the like, but a nonlocal term is a shell matrix. Leave pc_type "
                "and ksp_type out for the default multilevel preconditioner with CG or GMRES, or "
                "use pc_type 'jacobi'. To solve a small problem directly, use to_dense."
            )

    def choose_method(self, ksp: PETSc.KSP) -> None:
        """Use CG if it can work and GMRES if not, unless the user has chosen."""
        if ksp.getType() != self._chosen:
            return
        self._chosen = "cg" if self._definite and is_symmetric(self._matrix) else "gmres"
        if ksp.getType() != self._chosen:
            ksp.setType(self._chosen)
            gmres = {k: v for k, v in self._options.items() if k.startswith("ksp_gmres")}
            ksp.setGMRESRestart(int(gmres.get("ksp_gmres_restart", 100)))
            if gmres:
                ksp.setFromOptions()

    def fall_back(self, ksp: PETSc.KSP) -> bool:
        """After a failure, replace a default by something sturdier; tell whether there was one.

        An indefinite matrix gets GMRES. One that defeats the V-cycle, as dominant advection does,
        gets a sparse factorisation of its short-range part.
        """
        reason = ksp.getConvergedReason()
        if reason >= 0 or ksp.getType() != self._chosen:
            return False
        indefinite = _Reason.DIVERGED_INDEFINITE_MAT, _Reason.DIVERGED_INDEFINITE_PC
        if reason in indefinite and self._chosen == "cg":
            self._definite = False
            self.choose_method(ksp)
            return True
        exhausted = ksp.getIterationNumber() >= _PATIENCE or reason == _Reason.DIVERGED_BREAKDOWN
        if exhausted and self._default is not None and not self._default._factorise:
            self._default._factorise = True
            self._default.setUp(ksp.getPC())
            return True
        return False

    @contextlib.contextmanager
    def solving(self, ksp: PETSc.KSP) -> Iterator[None]:
        """Keep the options in force, since parts of PETSc read theirs only when first used."""
        self._refuse_factorisation(ksp.getPC().getType())
        with prefixed_options(self._prefix, self._options), serial_blas():
            yield
        collect_garbage(ksp.comm.tompi4py())
