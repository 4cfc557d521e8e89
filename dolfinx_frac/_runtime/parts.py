"""Lets compiled code call methods of named tuples.

A *part* is a named tuple with compiled methods: a kernel, a basis, an integrand. A loop that is
given one is compiled for its class, so that a method call costs nothing and no loop needs a flag.
"""

from collections.abc import Callable

from numba import types
from numba.extending import overload_method

from dolfinx_frac._runtime.jit import finder

_KNOWN: set[str] = set()


def part[T: type](cls: T) -> T:
    """Decorate a NamedTuple whose ``@inlined`` and ``@internal`` methods compiled code calls.

    Methods of one name must have the same parameter names and decorator in all parts.
    """
    for name, method in vars(cls).items():
        if hasattr(method, "jit_options") and name not in _KNOWN:
            _KNOWN.add(name)
            register = overload_method(
                types.BaseNamedTuple, name, strict=False, jit_options=method.jit_options
            )
            register(finder(method, _method_of_class(name)))
    return cls


def _method_of_class(name: str) -> Callable[..., object]:
    return lambda self, *_: getattr(self.instance_class, name, None)
