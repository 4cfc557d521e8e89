"""Checks for a supported stack. As a script it checks DOLFINx, with the standard library alone."""

import importlib

_OLDEST, _NEWEST = (0, 9), (0, 11)
_ADVICE = (
    "dolfinx_frac needs DOLFINx 0.9 to 0.11 with mpi4py and petsc4py. In an empty environment with "
    "Python >= 3.12 on x86-64 Linux, run `pip install '.[wheels]'` in a clone of dolfinx_frac. "
    "Elsewhere install python3-dolfinx (Debian 13) or fenics-dolfinx (conda-forge), or use the "
    "dolfinx/dolfinx Docker image."
)


def require_dolfinx() -> None:
    """Raise ImportError, saying what to install, unless the stack can be used."""
    for name in ("mpi4py.MPI", "dolfinx", "petsc4py.PETSc", "dolfinx.fem.petsc"):
        try:
            module = importlib.import_module(name)
        except (ImportError, RuntimeError, AssertionError) as error:
            raise ImportError(f"Importing {name} failed: {error}. {_ADVICE}") from error
        if name == "dolfinx":
            version = getattr(module, "__version__", "of unknown version")
            numbers = tuple(int(part) for part in version.split(".")[:2] if part.isdigit())
            if not _OLDEST <= numbers <= _NEWEST:
                raise ImportError(f"DOLFINx {version} is not supported. {_ADVICE}")


def require_compiler() -> None:
    """Raise ImportError if Numba is told not to compile."""
    if importlib.import_module("numba").config.DISABLE_JIT:
        raise ImportError(
            "dolfinx_frac can't run with NUMBA_DISABLE_JIT set: its loops use vector instructions "
            "that exist only in compiled code. Unset the variable, or DISABLE_JIT in "
            ".numba_config.yaml. To debug a Numba function of your own, call its py_func."
        )


if __name__ == "__main__":
    require_dolfinx()
