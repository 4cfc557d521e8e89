"""Gives a matrix of PETSc's type "python" the operations for which petsc4py has no method.

These go through PETSc's C interface, which ctypes reaches in the library that petsc4py has loaded.
"""

import ctypes
import enum
from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_frac._runtime.interrupts import called_by_petsc

type Callback = Callable[..., int]  # a C function pointer

LIBRARY = ctypes.PyDLL(PETSc.__file__)
HANDLE, ENUM = ctypes.c_void_p, ctypes.c_int
INDEX = np.ctypeslib.as_ctypes_type(np.dtype(PETSc.IntType))
_NOT_SUPPORTED = 56  # PETSC_ERR_SUP
_RAISED: list[BaseException] = []
_OVERRIDDEN: dict[tuple[str, int], Callback] = {}  # by the matrix's type and the operation


class Operation(enum.IntEnum):
    """PETSc's MatOperation. These are among the numbers that its versions agree on."""

    SET_VALUES = 0
    GET_ROW = 1
    TRANSPOSE = 14
    GET_INFO = 15
    ZERO_ROWS = 24
    LU_SYMBOLIC = 25
    LU_NUMERIC = 26
    CHOLESKY_SYMBOLIC = 27
    CHOLESKY_NUMERIC = 28
    DUPLICATE = 34
    AXPY = 39
    ZERO_ROWS_COLUMNS = 48
    VIEW = 61


class Reuse(enum.IntEnum):
    """PETSc's MatReuse."""

    INITIAL = 0
    REUSE = 1
    IN_PLACE = 2


class _Complex(ctypes.Structure):
    """C passes a complex number as it does this pair."""

    _fields_ = [("real", ctypes.c_double), ("imag", ctypes.c_double)]


SCALAR = _Complex if np.dtype(PETSc.ScalarType).kind == "c" else ctypes.c_double


def scalar(value: float | _Complex) -> complex:
    """Return the number that a callback got."""
    return complex(value.real, value.imag) if isinstance(value, _Complex) else value


def array(address: int | None, count: int, dtype: type) -> np.ndarray:
    """Return a copy of a C array."""
    size = count * np.dtype(dtype).itemsize
    return np.frombuffer(ctypes.string_at(address, size) if size and address else b"", dtype)


def _wrapper(name: str) -> Callable[[int], PETSc.Object]:
    """Return the function of petsc4py's C interface that wraps a handle."""
    capsule, api = PETSc.__pyx_capi__[f"PyPetsc{name}_New"], ctypes.pythonapi
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(HANDLE, ctypes.py_object, ctypes.c_char_p)
    address = pointer(("PyCapsule_GetPointer", api))(capsule, label(capsule))
    return ctypes.PYFUNCTYPE(ctypes.py_object, HANDLE)(address)


as_matrix = _wrapper("Mat")
as_vector = _wrapper("Vec")
as_viewer = _wrapper("Viewer")


def call(name: str, *arguments: object) -> None:
    """Call a function of PETSc."""
    code = getattr(LIBRARY, name)(
        *(HANDLE(a.handle) if isinstance(a, PETSc.Object) else a for a in arguments)
    )
    if code:
        raise PETSc.Error(code)


def matrix_at(place: int) -> PETSc.Mat:
    """Return the matrix at an address through which a callback takes or returns one."""
    return as_matrix(HANDLE.from_address(place).value or 0)


def hand_over(result: PETSc.Object, place: int) -> None:
    """Write an object to the address at which a callback is to return it."""
    call("PetscObjectReference", result)
    HANDLE.from_address(place).value = result.handle


def move_attachments(source: PETSc.Mat, target: PETSc.Mat) -> None:
    """Give a matrix that is to take another's place what the user has attached to that one."""
    target.setNullSpace(source.getNullSpace())
    target.setTransposeNullSpace(source.getTransposeNullSpace())
    target.setNearNullSpace(source.getNearNullSpace())
    target.setOptionsPrefix(source.getOptionsPrefix())
    target.setName(source.getName())
    target.getDict().update(source.getDict())
    source.getDict().clear()


def replace_matrix(matrix: PETSc.Mat, new: PETSc.Mat) -> None:
    """Make a matrix become another, of any type, which is used up. Collective."""
    move_attachments(matrix, new)
    place = HANDLE()
    hand_over(new, ctypes.addressof(place))
    new.destroy()
    call("MatHeaderReplace", matrix, ctypes.byref(place))


def nonzero_state(matrix: PETSc.Mat) -> int:
    """Return the number by which PETSc's solvers tell that a matrix's pattern has changed."""
    state = ctypes.c_int64()
    call("MatGetNonzeroState", matrix, ctypes.byref(state))
    return state.value


def report(code: int, function: str, text: str) -> int:
    """Start an error of PETSc's, and return its code for a callback to return."""
    comm = HANDLE(MPI._handleof(MPI.COMM_SELF))
    message = text.replace("%", "%%").encode()
    LIBRARY.PetscError(comm, 0, function.encode(), b"dolfinx_frac", code, 0, message)
    return code


def callback(*types: type) -> Callable[[Callable[..., int | None]], Callback]:
    """Make a function callable by PETSc. It may return an error code.

    What it raises becomes a ``PETSc.Error`` with its text.
    """

    def convert(function: Callable[..., int | None]) -> Callback:
        @called_by_petsc
        def guarded(*arguments: object) -> int:
            try:
                return function(*arguments) or 0
            except BaseException as error:
                _RAISED[:] = [error.with_traceback(None)]
                text = f"{type(error).__name__}: {error}"
                return report(_NOT_SUPPORTED, function.__name__, text)

        return ctypes.CFUNCTYPE(ENUM, *types)(guarded)

    return convert


def cause_of(error: BaseException) -> BaseException:
    """Return what a Python callback raised, if that is behind this error of PETSc's."""
    raised = _RAISED.pop() if _RAISED else None
    while isinstance(error, PETSc.Error) and error.__cause__ is not None:
        error = error.__cause__
    ours = isinstance(error, PETSc.Error) and error.ierr == _NOT_SUPPORTED
    return raised if ours and raised is not None and str(raised)[:40] in str(error) else error


def override(matrix: PETSc.Mat, operation: Operation, function: Callback) -> None:
    """Install a callback in place of PETSc's own function, which it may call as `overridden`."""
    key = matrix.getType(), operation
    if key not in _OVERRIDDEN:
        address = HANDLE()
        call("MatGetOperation", matrix, int(operation), ctypes.byref(address))
        prototype = ctypes.PYFUNCTYPE(ENUM, *function.argtypes)  # type: ignore[attr-defined]
        _OVERRIDDEN[key] = prototype(address.value or 0)
    set_operations(matrix, {operation: function})


def overridden(matrix: PETSc.Mat, operation: Operation) -> Callback:
    """Return PETSc's own function for an operation that `override` has replaced."""
    return _OVERRIDDEN[matrix.getType(), operation]


def set_operations(matrix: PETSc.Mat, table: dict[Operation | str, Callback]) -> None:
    """Install callbacks, by their number or by the name under which PETSc looks for them."""
    for key, function in table.items():
        if isinstance(key, str):
            call("PetscObjectComposeFunction_Private", matrix, key.encode(), function)
        else:
            call("MatSetOperation", matrix, int(key), function)
