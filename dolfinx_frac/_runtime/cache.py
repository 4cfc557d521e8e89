"""The disk cache of compiled code.

An entry is one file, named after all that decides its machine code, and is put in place whole.
So there is no index, readers need no lock, and any file may vanish at any time. Numba's own cache
would miss an edit to a callee in another file, and its index is not safe between processes.
"""

import contextlib
import fcntl
import functools
import hashlib
import itertools
import os
import pickle
import secrets
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import FunctionType

from mpi4py import MPI

import llvmlite.binding
import numba
import numpy as np
from numba.core import bytecode, caching, compiler, serialize, sigutils, types
from numba.core.base import BaseContext

from dolfinx_frac._runtime.sources import source_digest

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_announced = False


def cache_directories() -> Iterator[Path]:
    """Yield the places for the cache, best first. They need not exist or be writable."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in (numba.config.CACHE_DIR, home):
        if root and not root.startswith("~"):  # "~" stays if the user has no home
            yield Path(root, "dolfinx_frac")
    with contextlib.suppress(OSError):
        private = Path(tempfile.gettempdir(), f"dolfinx_frac-{os.getuid()}")
        private.mkdir(mode=0o700, exist_ok=True)
        if private.lstat().st_uid == os.getuid():  # never load what another user has put there
            yield private


def _definitions(kind: types.Type) -> Iterator[type | FunctionType]:
    """Yield the classes and functions that a type names; their code is compiled in."""
    if hasattr(kind, "instance_class"):
        yield kind.instance_class
    if isinstance(kind, types.Dispatcher):
        yield kind.dispatcher.py_func
    if isinstance(kind, types.BaseTuple):
        for member in kind.types:
            yield from _definitions(member)


def _entry_name(function: FunctionType, signature: object, context: BaseContext) -> str:
    arguments, result = sigutils.normalize_signature(signature)
    code = [function, *(each for kind in arguments for each in _definitions(kind))]
    key = (
        source_digest(each.__module__ for each in code),
        [(each.__module__, each.__qualname__) for each in code],
        function.__code__.co_firstlineno,
        [serialize.dumps(cell.cell_contents) for cell in function.__closure__ or ()],
        [str(kind) for kind in (*arguments, result)],
        context.codegen().magic_tuple(),  # the processor and its features
        (sys.implementation.cache_tag, sys.abiflags),
        (numba.__version__, llvmlite.__version__, llvmlite.binding.llvm_version_info),
        np.__version__,
        (int(numba.config.OPT), numba.config.BOUNDSCHECK, numba.config.DEBUGINFO_DEFAULT),
    )
    return f"{function.__name__}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.nbc"


def _read(path: Path) -> bytes | None:
    """Return an entry's content, or None if it is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return content if hashlib.sha256(content).digest() == checksum else None


def _write(path: Path, content: bytes) -> None:
    """Put an entry in place in one step, or do without it."""
    draft = path.with_suffix(f".{secrets.token_hex(8)}")
    with contextlib.suppress(OSError):
        try:
            path.parent.mkdir(mode=0o755, parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(content).digest() + content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


@contextlib.contextmanager
def _claim(path: Path) -> Iterator[None]:
    """Wait for the sole right to compile an entry. Raises OSError if it could not be stored."""
    path.parent.mkdir(mode=0o755, parents=True, exist_ok=True)
    lock = path.with_suffix(".lock")
    with open(lock, "ab", buffering=0) as file:
        file.write(b"\n")  # fails on a full disk
        _announce(path.parent)
        with contextlib.suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(file, fcntl.LOCK_EX)
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                lock.unlink()


def _announce(directory: Path | None) -> None:
    """Say once that a compilation, not a load from the cache, is under way."""
    global _announced
    if not _announced and MPI.COMM_WORLD.rank == 0:
        later = f"later runs load them from {directory}"
        if directory is None:
            later = "to keep them for later runs, set NUMBA_CACHE_DIR to a writable folder"
        print(f"dolfinx_frac: compiling its kernels; {later}", file=sys.stderr, flush=True)
    _announced = True


@functools.cache
def _make_symbols_unique() -> None:
    """Start Numba's count of functions at random, as symbols from many processes meet in one.

    Only that count tells apart the symbols of two closures with the same name and arguments.
    """
    bytecode.FunctionIdentity._unique_ids = itertools.count(2**32 + secrets.randbits(48))


class DiskCache(caching.NullCache):
    """The cache of one function, in the form that Numba's dispatcher calls.

    Attributes:
        claims: The locks that a miss took; to be closed when the compilation ends, in any way.
    """

    def __init__(self, function: FunctionType) -> None:
        self.claims = contextlib.ExitStack()
        self._function = function
        self._claimed: dict[object, Path] = {}

    def load_overload(
        self, signature: object, context: BaseContext
    ) -> compiler.CompileResult | None:
        """Return the stored code, or None if this process is to compile it."""
        context.refresh()
        content = self._find_or_claim(signature, context)
        if content is None:
            _make_symbols_unique()
            return None
        return compiler.CompileResult._rebuild(context, *pickle.loads(content))

    def _find_or_claim(self, signature: object, context: BaseContext) -> bytes | None:
        """Look in each directory, as far as the first that can be written."""
        try:
            name = _entry_name(self._function, signature, context)
        except OSError:  # without the source, a stale entry could not be told from a good one
            return None
        for directory in cache_directories():
            path = directory / name
            if content := _read(path):
                return content
            with contextlib.suppress(OSError), contextlib.ExitStack() as claim:
                claim.enter_context(_claim(path))
                if content := _read(path):  # another process has compiled it meanwhile
                    return content
                self.claims.enter_context(claim.pop_all())
                self._claimed[signature] = path
                return None
        _announce(None)
        return None

    def save_overload(self, signature: object, result: compiler.CompileResult) -> None:
        """Store the code, unless it holds addresses of this process."""
        path = self._claimed.pop(signature, None)
        if path is not None and not result.library.has_dynamic_globals:
            _write(path, serialize.dumps(result._reduce()))
