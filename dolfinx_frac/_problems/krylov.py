"""The linear solver: its defaults, the user's options on top, and what is tried after a failure."""

import contextlib
from collections.abc import Iterator, Mapping

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._forms.petsc_calls import call, cause_of
from dolfinx_frac._forms.shell import blocks_of, shell_of
from dolfinx_frac._problems.options import prefixed_options
from dolfinx_frac._problems.preconditioner import Effort, Preconditioner
from dolfinx_frac._problems.substitutes import Substitute, splits_need_entries
from dolfinx_frac._problems.system import System
from dolfinx_frac._problems.units import NO_ATOL
from dolfinx_frac._runtime.garbage import collect_garbage
from dolfinx_frac._runtime.workers import serial_blas

type Options = Mapping[str, object]

_PATIENCE = 300  # iterations with the default preconditioner
_LAST_RESORT = 5000  # rows up to which a direct solve is quick enough to try unasked
_Reason = PETSc.KSP.ConvergedReason


def reason_name(reasons: type, code: int) -> str:
    """Return PETSc's name for a converged reason."""
    names = (name for name in dir(reasons) if name.isupper() and getattr(reasons, name) == code)
    return next(names, str(code))


class NotConverged(RuntimeError):
    """A solver failed."""


class _PetscNotConverged(PETSc.Error):
    """The same, for those who have asked PETSc to raise it."""

    def __init__(self, message: str) -> None:
        super().__init__(91)  # PETSC_ERR_NOT_CONVERGED
        self.args = (message,)

    def __str__(self) -> str:
        return str(self.args[0])


class Krylov:
    """Configures a KSP. It keeps no reference to it, so a solver's callbacks may hold one."""

    def __init__(
        self,
        solver: PETSc.KSP | PETSc.SNES,
        system: System,
        options: Options | None,
        prefix: str | None,
        named_splits: bool,
    ) -> None:
        """Apply defaults and options to ``solver``, which is the KSP or the SNES that owns it."""
        ksp = solver if isinstance(solver, PETSc.KSP) else solver.getKSP()
        self._system, self._options = system, dict(options or {})
        self._default: Preconditioner | None = None
        self._substitute: Substitute | None = None
        self._definite = True  # until CG finds otherwise
        self._source = system.matrix if system.P_mat is None else system.P_mat
        ksp.setType("cg")
        with prefixed_options(prefix, self._options) as self.prefix:
            database = PETSc.Options(self.prefix)
            self._chosen = None if database.hasName("ksp_type") else "cg"
            if self._chosen and database.getString("ksp_pc_side", "").lower() == "right":
                self._set_method(ksp, "gmres")
                self._chosen = None
            limit = 10_000 if database.hasName("pc_type") else _PATIENCE
            ksp.setTolerances(rtol=1e-8, atol=NO_ATOL, max_it=limit)
            if database.getString("ksp_type", "") == "preonly":
                ksp.getPC().setType("lu")
            elif not database.hasName("pc_type"):
                self._default = Preconditioner()
                ksp.getPC().setType("python")
                ksp.getPC().setPythonContext(self._default)
            solver.setOptionsPrefix(self.prefix)
            solver.setFromOptions()  # first, or MUMPS would look at a nest that it can't read
            # Otherwise ksp_diagonal_scale would leave a scaled matrix to check the residual with.
            call("KSPSetDiagonalScaleFix", ksp, 1)
            ksp.setOperators(system.matrix, self._source)
            if ksp.getPC().getType() == "fieldsplit" and system.nested:
                self._name_splits(ksp.getPC(), database, named_splits)

    def _name_splits(self, pc: PETSc.PC, database: PETSc.Options, named: bool) -> None:
        """Split by space, and give `Preconditioner` to the shells for which nothing is chosen."""
        system, blocks = self._system, blocks_of(self._source)
        if any(name.endswith("_fields") for name in database.getAll()):
            return
        labels = [f"{u.name}_" if named and u.name != "f" else "" for u in system.functions]
        names = [f"{label}{k}" for k, label in enumerate(labels)]
        nest = system.matrix.getType() == "nest"
        sets = system.matrix.getNestISs()[0] if nest else system.index_sets()
        pc.setFieldSplitIS(*zip(names, sets, strict=True))
        if splits_need_entries(self.prefix):
            return
        schur = database.getString("pc_fieldsplit_type", "") == "schur"
        for k, name in enumerate(names[:1] if schur else names):
            block = blocks.get((k, k)) if nest else self._source
            chosen = any(database.hasName(f"fieldsplit_{s}pc_type") for s in (f"{name}_", ""))
            if block is not None and shell_of(block) and not chosen:
                self._options[f"fieldsplit_{name}_pc_type"] = "python"
                self._options[f"fieldsplit_{name}_pc_python_type"] = "dolfinx_frac.Preconditioner"

    def preconditioning_matrix(self, ksp: PETSc.KSP, present: PETSc.Mat) -> PETSc.Mat:
        """Return the second operator that the preconditioner needs, or keep the user's own."""
        old = self._substitute
        if present != self._source and (old is None or present != old.matrix):
            return present
        self._substitute = Substitute.needed(self._source, ksp, old)
        return self._source if self._substitute is None else self._substitute.matrix

    def follow(self, ksp: PETSc.KSP, symmetry_holds: bool = True) -> None:
        """After a change of the matrix, choose CG if it can work and GMRES if not."""
        space = self._system.matrix.getNullSpace()
        if self._substitute is not None:
            self._substitute.update()
            self._substitute.matrix.setNullSpace(space)
        elif self._source is not self._system.matrix:
            self._source.setNullSpace(space)
        if ksp.getType() == self._chosen:
            symmetric = symmetry_holds and self._definite and self._system.hermitian
            self._set_method(ksp, "cg" if symmetric else "gmres")

    def _set_method(self, ksp: PETSc.KSP, method: str) -> None:
        self._chosen = method
        if ksp.getType() != method:
            ksp.setType(method)
            database = PETSc.Options(self.prefix)
            ksp.setGMRESRestart(database.getInt("ksp_gmres_restart", 100))
            if any(name.startswith("ksp_gmres") for name in database.getAll()):
                ksp.setFromOptions()

    def _uses_default(self, ksp: PETSc.KSP) -> bool:
        pc = ksp.getPC()
        return pc.getType() == "python" and pc.getPythonContext() is self._default is not None

    def measures_error(self, ksp: PETSc.KSP) -> bool:
        """Tell whether the KSP's norm is about the error's: CG on one field, with the default."""
        alone = len(self._system.fields) == 1 and self._system.P_mat is None
        return alone and ksp.getType() == "cg" and self._uses_default(ksp)

    def fall_back(self, ksp: PETSc.KSP) -> bool:
        """After a failure, replace a default by something sturdier; tell whether there was one.

        CG gives way to GMRES, the V-cycle to sparse factors, and those to exact ones if the matrix
        is small. A limit on the iterations that the user has set ends the solve.
        """
        reason, default = ksp.getConvergedReason(), self._default
        out_of_patience = reason == _Reason.DIVERGED_MAX_IT
        if out_of_patience and ksp.max_it < _PATIENCE:
            return False
        if ksp.getType() == self._chosen == "cg":
            self._definite = False
            self._set_method(ksp, "gmres")
            if not out_of_patience:
                return True
        if default is None or not self._uses_default(ksp):
            return False
        small = self._system.matrix.getSize()[0] <= _LAST_RESORT
        if default._effort >= (Effort.EXACT_FACTORS if small else Effort.SPARSE_FACTORS):
            return False
        default._effort = Effort(default._effort + 1)
        self._source.assemble()  # tells PETSc to set the preconditioner up again
        return True

    @contextlib.contextmanager
    def solving(self, *solvers: PETSc.KSP | PETSc.SNES) -> Iterator[None]:
        """Keep the options in force, since parts of PETSc read theirs only when first used.

        PETSc is kept from raising at a first failure, and a last one restores the defaults.
        """
        strict = [solver for solver in solvers if solver.getErrorIfNotConverged()]
        try:
            for solver in strict:
                solver.setErrorIfNotConverged(False)
            with prefixed_options(self.prefix, self._options), serial_blas():
                with np.errstate(invalid="ignore", over="ignore"):
                    yield
        except BaseException as error:
            self._definite = True
            if self._default is not None and self._default._effort:
                self._default._effort = Effort.CYCLE
                self._source.assemble()
            if isinstance(error, NotConverged):
                raise (_PetscNotConverged if strict else RuntimeError)(str(error)) from None
            cause = cause_of(error)
            if cause is error:
                raise
            raise cause from None
        finally:
            for solver in strict:
                solver.setErrorIfNotConverged(True)
        collect_garbage(self._system.comm)
