"""Holds back Ctrl-C until it does no harm.

Python raises a signal handler's exception in whichever of its code runs next. In a callback from
compiled code that exception is lost. In one from PETSc it leaves vectors locked. Under MPI it
leaves the other ranks waiting. So during the package's work the handlers still run at once, but
what they raise is kept. It is raised at the next `safe_point`, or when the work ends.
"""

import _signal  # type: ignore[import-not-found]  # `signal` would look up an enum for each handler
import contextlib
import ctypes
import functools
import inspect
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType

from mpi4py import MPI

from dolfinx_frac._runtime.collective import together

type _Handler = Callable[[int, FrameType | None], object]

_PATIENCE = 3.0  # seconds after which another interrupt no longer waits for a safe point
_SIGNALS = sorted(map(int, signal.valid_signals()))
_LIBC = ctypes.PyDLL(None)


class _Hold(threading.local):
    """What is held back. Only the main thread gets signals, so on others this stays empty."""

    active = False  # whether exceptions are kept
    working = False  # whether the package's code is running, and not PETSc between two callbacks
    stoppable = True  # whether safe points raise
    error: BaseException | None = None
    since = 0.0  # when that was raised
    comm: MPI.Comm | None = None  # of the first safe point


_hold = _Hold()


class _Keeper:
    """A signal handler that calls another, and keeps what it raises."""

    def __init__(self, handler: _Handler) -> None:
        self.handler = handler

    def __call__(self, number: int, frame: FrameType | None) -> None:
        try:
            self.handler(number, frame)
        except BaseException as error:
            if not _hold.active:
                raise
            if _hold.error is None:
                _hold.error = error
                _hold.since = time.monotonic()
            elif time.monotonic() - _hold.since >= _PATIENCE:
                raise


def _set_handler(number: int, handler: _Handler) -> None:
    """Change Python's handler, and leave the system's, which a C library may have set."""
    action = ctypes.create_string_buffer(512)  # room for any struct sigaction
    _LIBC.sigaction(number, None, action)
    _signal.signal(number, handler)
    _LIBC.sigaction(number, action, None)


def _begin() -> None:
    if _hold.active:
        return
    _hold.active = True
    for number in _SIGNALS:
        handler = _signal.getsignal(number)
        if callable(handler) and not isinstance(handler, _Keeper):
            _set_handler(number, _Keeper(handler))


def _end() -> None:
    """Give the handlers back, and raise what was kept."""
    try:
        for number in _SIGNALS:
            handler = _signal.getsignal(number)
            if isinstance(handler, _Keeper):
                _set_handler(number, handler.handler)
    finally:
        error = _hold.error
        _hold.active = _hold.working = False
        _hold.error = _hold.comm = None
    if error is not None:
        try:
            raise error from None
        finally:
            del error  # its traceback has this frame


def _is_outermost() -> bool:
    return not _hold.working and threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def interrupts_held() -> Iterator[None]:
    """Keep interrupts for the body's safe points, or else for its end. Also a decorator.

    If the body had a safe point, its end is one too, on the same ranks.
    """
    if not _is_outermost():
        yield
        return
    try:
        _hold.working = True
        _begin()
        yield
        if _hold.comm is not None:
            safe_point(_hold.comm)
    finally:
        _end()


@contextlib.contextmanager
def no_safe_points() -> Iterator[None]:
    """Let the body run to its end, as an exception could not pass its caller."""
    before = _hold.stoppable
    try:
        _hold.stoppable = False
        yield
    finally:
        _hold.stoppable = before


def is_interrupted() -> bool:
    """Tell whether this rank has an interrupt to raise."""
    return _hold.error is not None


def interrupt_check() -> Callable[[], None]:
    """Return a function, for any thread, that raises this thread's interrupt on this rank."""
    state = vars(_hold)

    def check() -> None:
        if state.get("error") is not None and state.get("stoppable", True):
            raise state["error"]

    return check


def safe_point(comm: MPI.Comm) -> None:
    """Raise on every rank if any has been interrupted. Collective."""
    if _hold.working and _hold.comm is None:
        _hold.comm = comm
    with together(comm):
        interrupt_check()()


def called_by_petsc[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Hold interrupts in a callback, and on until the user's own call of PETSc has returned.

    A signal that comes between two callbacks is handled before the second has run one line. So
    the hold outlasts each callback, and ends when Python next runs any other code.
    """

    @functools.wraps(function)
    def callback(*args: P.args, **kwargs: P.kwargs) -> R:
        if not _is_outermost():
            return function(*args, **kwargs)
        try:
            _hold.working = True
            _hold.stoppable = False
            _begin()
            return function(*args, **kwargs)
        finally:
            ending = _EndLater()
            _hold.stoppable = True
            _hold.working = False
            del ending  # last, as Python looks for pending calls after each call

    return callback


def methods_called_by_petsc[T: type](cls: T) -> T:
    """Apply `called_by_petsc` to the public methods of a PETSc object's Python context."""
    for name, method in list(vars(cls).items()):
        if inspect.isfunction(method) and not name.startswith("_"):
            setattr(cls, name, called_by_petsc(method))
    return cls


class _End:
    """Python's pending calls must be C functions. With `PyObject_IsTrue`, this is one."""

    def __bool__(self) -> bool:
        running = sys._getframe(1).f_code
        if running is _Keeper.__call__.__code__:  # a signal was handled first
            running = sys._getframe(2).f_code
        if not _hold.working and running is not _CALLBACK_CODE:
            _end()
        return False


class _EndLater:
    """Once dropped, has Python call `_End` before its next step. That takes no step itself."""

    __del__ = staticmethod(
        functools.partial(
            ctypes.pythonapi.Py_AddPendingCall,
            ctypes.pythonapi.PyObject_IsTrue,
            ctypes.py_object(_End()),
        )
    )


_CALLBACK_CODE = called_by_petsc(print).__code__
