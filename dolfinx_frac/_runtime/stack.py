"""Checks for a supported DOLFINx. Needs only the standard library, and runs as a script."""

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


if __name__ == "__main__":
    require_dolfinx()
