"""Passing options to PETSc without leaving them behind."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping

from petsc4py import PETSc

_PREFIXES = itertools.count()


@contextlib.contextmanager
def prefixed_options(prefix: str | None, options: Mapping[str, object]) -> Iterator[str]:
    """Hold options in PETSc's database for a while, under a prefix that is new if none is given.

    Options that are already there, from the command line for instance, keep their values.
    """
    prefix = f"dolfinx_frac_{next(_PREFIXES)}_" if prefix is None else prefix
    database = PETSc.Options(prefix)
    new = [name for name in options if not database.hasName(name)]
    for name in new:
        database[name] = options[name]
    try:
        yield prefix
    finally:
        for name in new:
            database.delValue(name)
