"""The Numba decorators of the package."""

from collections.abc import Callable

import numba
from numba.core.compiler_lock import global_compiler_lock

from dolfinx_frac._runtime.cache import DiskCache

# Compiled code allocates nothing, so it needs no reference counts on its arrays.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def compiled[F: Callable[..., object]](function: F) -> F:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    dispatcher._cache = cache = DiskCache(dispatcher.py_func)
    load_or_compile = dispatcher.compile

    def compile_and_release(signature: object) -> object:
        with global_compiler_lock, cache.claims:
            return load_or_compile(signature)

    dispatcher.compile = compile_and_release
    return dispatcher


def internal[F: Callable[..., object]](function: F) -> F:
    """Compile a function that only compiled code calls."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined[F: Callable[..., object]](function: F) -> F:
    """Compile a small function into its compiled callers."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
