"""Lets compiled code call methods of named tuples.

A *part* is a named tuple with compiled methods: a kernel, a basis, an integrand. A loop that is
given one is compiled for its class, so that a method call costs nothing and no loop needs a flag.
"""

import inspect
from collections.abc import Callable

from numba import types
from numba.extending import is_jitted, overload_method

_KNOWN: set[str] = set()


def part[T: type](cls: T) -> T:
    """Decorate a NamedTuple whose ``@inlined`` and ``@internal`` methods compiled code calls.

    Methods of one name must have the same parameter names and decorator in all parts.
    """
    for name, method in list(vars(cls).items()):
        if is_jitted(method):
            setattr(cls, name, method.py_func)  # Python can call the simple ones as they are
            if name not in _KNOWN:
                _KNOWN.add(name)
                _teach_numba(name, inspect.signature(method.py_func), method.targetoptions)
    return cls


def _teach_numba(name: str, signature: inspect.Signature, options: dict[str, object]) -> None:
    def find(self: types.BaseNamedTuple, *_: types.Type) -> Callable[..., object] | None:
        return getattr(self.instance_class, name, None)

    find.__signature__ = signature  # type: ignore[attr-defined]
    options = {key: value for key, value in options.items() if key != "nopython"}
    overload_method(types.BaseNamedTuple, name, strict=False, jit_options=options)(find)
