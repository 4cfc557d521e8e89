"""Digests of source code, which tell whether compiled code is still current."""

import functools
import hashlib
import re
import sys
from collections.abc import Iterable
from pathlib import Path

_ROOT = Path(__file__).parents[1]
_IMPORT = re.compile(r"^ *(?:from|import) (dolfinx_frac[\w.]*)(?: import (\([^)]*\)|.*))?", re.M)


def _module_name(path: Path) -> str:
    return ".".join(("dolfinx_frac", *path.relative_to(_ROOT).with_suffix("").parts))


# Read on import: if a file is edited during a run, it is still the old code that is compiled.
_PACKAGE = {
    _module_name(path).removesuffix(".__init__"): path.read_text("utf-8")
    for path in _ROOT.rglob("[!.]*.py")
}


@functools.cache
def _source(module: str) -> str:
    if module in _PACKAGE:
        return _PACKAGE[module]
    path = getattr(sys.modules.get(module), "__file__", None)
    if path is None:
        raise FileNotFoundError(f"The module {module} has no source.")
    return Path(path).read_text("utf-8", "replace")


@functools.cache
def _imports(module: str) -> frozenset[str]:
    """Return the modules of the package that this module imports."""
    found = set()
    for parent, names in _IMPORT.findall(_source(module)):
        found |= {parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))}
    return frozenset(found & _PACKAGE.keys())


def source_digest(modules: Iterable[str]) -> str:
    """Return a digest of these modules and of all that they import from the package, in turn.

    Raises:
        OSError: One of them has no source file.
    """
    reached = set(modules)
    while more := {each for module in reached for each in _imports(module)} - reached:
        reached |= more
    digest = hashlib.sha256()
    for module in sorted(reached):
        digest.update(f"{module}\0{_source(module)}\0".encode())
    return digest.hexdigest()
