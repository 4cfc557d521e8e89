"""A Numba pipeline for functions that only compiled code calls.

Numba optimises each function and makes machine code of it, and then does both again in each caller.
Doing so only in the outermost function gives the same code in far less time.
"""

from llvmlite.binding import ModuleRef
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Codegen:
    """Numba's code generator, but for the one call that needs the function to be in memory."""

    def __init__(self, codegen: object) -> None:
        self._codegen = codegen

    def set_env(self, *_: object) -> None:
        pass

    def __getattr__(self, name: str) -> object:
        return getattr(self._codegen, name)


class _Library(JITCodeLibrary):
    """Keeps a function's LLVM code for its callers to link."""

    @property
    def codegen(self) -> _Codegen:
        return _Codegen(self._codegen)

    def _optimize_functions(self, module: ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, _: str) -> int:
        return 0


class LinkOnly(Compiler):
    """The pipeline."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)
        self.state.library = _Library(self.state.targetctx.codegen(), "inner")
