"""The Numba decorators of the package."""

import contextlib
import gc
import inspect
from collections.abc import Callable, Iterator
from typing import SupportsInt, cast

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import overload

from dolfinx_frac._runtime.cache import DiskCache
from dolfinx_frac._runtime.inner import LinkOnly

# Compiled code allocates nothing, so it needs no reference counts on its arrays.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


@contextlib.contextmanager
def _collection_paused() -> Iterator[None]:
    """Numba makes millions of objects that live on, and the collector would keep visiting them."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def compiled[F: Callable[..., object]](function: F) -> F:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    dispatcher._cache = cache = DiskCache(dispatcher.py_func)
    load_or_compile = dispatcher.compile

    def compile_and_release(signature: object) -> object:
        with global_compiler_lock, cache.claims, _collection_paused():
            return load_or_compile(signature)

    dispatcher.compile = compile_and_release
    return dispatcher


def _inner[F: Callable[..., object]](function: F, inline: bool) -> F:
    options = {**_OPTIONS, "forceinline": inline, "pipeline_class": LinkOnly}
    overload(function, jit_options=options, strict=False)(finder(function, lambda *_: function))
    function.jit_options = options  # type: ignore[attr-defined]
    return function


def finder[F: Callable[..., object]](function: Callable[..., object], find: F) -> F:
    """Give the callable that picks an overload's implementation the function's signature."""
    find.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    return find


def internal[F: Callable[..., object]](function: F) -> F:
    """Let compiled code call a function."""
    return _inner(function, False)


def inlined[F: Callable[..., object]](function: F) -> F:
    """Let compiled code call a small function, and compile it into its callers."""
    return _inner(function, True)


# Casts for compiled code. Each type of integer compiles a callee again, and a signed index costs a
# test for a negative value.
signed = cast(Callable[[SupportsInt], int], np.int64)
unsigned = cast(Callable[[SupportsInt], int], np.uint64)
