"""Numba decorators with a disk cache that is safe under edits, MPI and read-only installs."""

import contextlib
import fcntl
import functools
import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import event

# Compiled code allocates nothing, so it needs no reference counts on its arrays.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_THREAD_LOCK = threading.Lock()


@functools.cache
def cache_directory() -> Path:
    """Return the first writable cache directory.

    It is named after the package's source, because Numba itself does not notice an edit
    to a callee in another file.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        if path.parent.name not in ("_forms", "_problems"):  # which compiled code never sees
            digest.update(path.read_bytes())
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    roots = [Path(root, "dolfinx_frac") for root in (numba.config.CACHE_DIR, home) if root]
    roots.append(Path(tempfile.gettempdir(), f"dolfinx_frac-{os.getuid()}"))
    for root in roots:
        directory = root / digest.hexdigest()[:16]
        with contextlib.suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            directory.mkdir(exist_ok=True)
            planted = root is roots[-1] and root.stat().st_uid != os.getuid()
            if os.access(directory, os.W_OK) and not planted:
                return directory
    return Path(tempfile.mkdtemp(prefix="dolfinx_frac-"))


class _Notice(event.Listener):
    """Says once that a compilation, not a load from the cache, is under way."""

    said = False

    def on_start(self, _: Any) -> None:
        from mpi4py import MPI

        if not _Notice.said and MPI.COMM_WORLD.rank == 0:
            print(
                f"dolfinx_frac: compiling its kernels; later runs load them from "
                f"{cache_directory()}",
                file=sys.stderr,
                flush=True,
            )
        _Notice.said = True

    def on_end(self, _: Any) -> None:
        pass


@contextlib.contextmanager
def _one_at_a_time() -> Iterator[None]:
    """Keep other threads and processes out of the cache: Numba's index has no lock."""
    with _THREAD_LOCK, open(cache_directory() / "lock", "w") as file:
        with contextlib.suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(file, fcntl.LOCK_EX)
        yield


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    directory, users = str(cache_directory()), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = directory
    try:
        dispatcher = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = users
    load_or_compile = dispatcher.compile

    def guarded(signature: Any) -> Any:
        with _one_at_a_time(), event.install_listener("numba:compile", _Notice()):
            return load_or_compile(signature)

    dispatcher.compile = guarded
    return dispatcher


def internal(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only compiled code calls."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small function into its compiled callers."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
