"""Lets compiled code call methods of named tuples.

A *part* is a named tuple with compiled methods: a kernel, a basis, an integrand. A loop that is
given one is compiled for its class, so that a method call costs nothing and no loop needs a flag.
"""

from collections.abc import Callable, Mapping

from numba import types
from numba.core.typing.templates import infer_getattr, make_overload_method_template
from numba.extending import overload

from dolfinx_frac._runtime.jit import finder

_KNOWN: set[str] = set()


def part[T: type](cls: T) -> T:
    """Decorate a NamedTuple whose ``@inlined`` and ``@internal`` methods compiled code calls.

    Methods of one name must have the same parameter names and decorator in all parts.
    """
    for name, method in vars(cls).items():
        if hasattr(method, "jit_options") and name not in _KNOWN:
            _KNOWN.add(name)
            _teach_numba(name, method, method.jit_options)
    return cls


def _teach_numba(name: str, example: Callable[..., object], options: Mapping[str, object]) -> None:
    """Do as ``overload_method``, but leave a field of this name in any other named tuple alone."""

    def method_of(kind: types.BaseNamedTuple, *_: types.Type) -> object:
        method = getattr(kind.instance_class, name, None)
        return method if hasattr(method, "jit_options") else None

    find = finder(example, method_of)
    base = make_overload_method_template(types.BaseNamedTuple, name, find, inline="never")

    def resolve(template: object, kind: types.BaseNamedTuple, attribute: str) -> object:
        return base._resolve(template, kind, attribute) if method_of(kind) else None

    infer_getattr(type(base)(base.__name__, (base,), {"_resolve": resolve}))
    overload(find, strict=False, jit_options=options)(find)
