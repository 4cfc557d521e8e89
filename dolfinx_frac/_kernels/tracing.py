"""Records the arithmetic that a vectorised function a(x, y) does for one pair of points.

The function gets NumPy arrays of symbols, so NumPy itself does the indexing, broadcasting and
contracting. Each symbol knows its point. A function is refused if it mixes points, treats them
differently, asks for a symbol's value, edits its arguments, or uses anything not listed here.
"""

import functools
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import DTypeLike

from dolfinx_frac._kernels.elementary import OPERATIONS

_MOST_STEPS = 1000  # a longer formula takes too long to compile
_POINT_COUNTS = (2, 5)  # of the two calls, which must agree; 3 could be taken for the other axis
_COMPARISONS = {"less", "less_equal", "greater", "greater_equal", "equal", "not_equal"}
_LOGIC = {"logical_and", "logical_or", "logical_xor", "logical_not"}
_BITWISE = {
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}
# NumPy's own code for these does to objects what it does to floats.
_ARRAY_FUNCTIONS = {np.linalg.norm} | {
    getattr(np, name)
    for name in """
    amax amin atleast_1d atleast_2d broadcast_arrays broadcast_to clip column_stack concatenate copy
    copyto cross diff dot einsum empty_like expand_dims full_like hstack inner max mean min moveaxis
    ndim ones_like outer polyval prod ravel real reshape shape sinc size squeeze stack sum swapaxes
    take tensordot tile transpose vstack zeros_like
    """.split()
}


class Untraceable(Exception):
    """The function is not one formula for all pairs of points, or not one that can be recorded."""


class Step(NamedTuple):
    """One of `OPERATIONS` on earlier steps; or "x", "y" or "constant", with an index."""

    name: str
    operands: tuple[int, ...]


class Program(NamedTuple):
    """A function's arithmetic."""

    steps: tuple[Step, ...]
    result: int  # which step
    constants: tuple[float, ...]


def trace(function: Callable[[np.ndarray, np.ndarray], object]) -> Program:
    """Return the program of a function of two arrays (3, n), or raise `Untraceable`."""
    tape, results = _Tape(), set()
    try:
        for n in _POINT_COUNTS:
            with np.errstate(all="ignore"):
                values = np.asarray(function(tape.argument("x", n), tape.argument("y", n)), object)
            for point, value in enumerate(np.broadcast_to(values, (1, n))[0]):
                symbol = tape.symbol(value)
                results.add(symbol.step if symbol.point in (point, None) else -1)
    except Exception as error:  # if the fault is the function's, real arrays will meet it too
        raise Untraceable(str(error)) from None
    if tape.refused or len(results) > 1 or -1 in results:
        raise Untraceable("it does not treat all points alike")
    return Program(tuple(tape.steps), results.pop(), tuple(map(float.fromhex, tape.constants)))


class _Tape:
    """The steps so far. Equal ones are kept once, whichever point they are for."""

    def __init__(self) -> None:
        self.steps: dict[Step, int] = {}
        self.constants: dict[str, int] = {}
        self.refused = False  # remembered, since the function may catch the exception

    def refuse(self, reason: str) -> NoReturn:
        self.refused = True
        raise Untraceable(reason)

    def record(self, name: str, *operands: int) -> int:
        if len(self.steps) > _MOST_STEPS:
            self.refuse("it is too long")
        return self.steps.setdefault(Step(name, operands), len(self.steps))

    def argument(self, name: str, n: int) -> np.ndarray:
        rows = [[_Symbol(self, self.record(name, c), k, False) for k in range(n)] for c in range(3)]
        array = np.array(rows, object).view(_Symbols)
        array.flags.writeable = False
        return array

    def symbol(self, value: object) -> "_Symbol":
        if isinstance(value, _Symbol) and value.tape is self:
            return value
        if not isinstance(value, numbers.Real | np.bool_):
            self.refuse(f"it uses a {type(value).__name__}")
        index = self.constants.setdefault(float(value).hex(), len(self.constants))
        boolean = isinstance(value, bool | np.bool_)
        return _Symbol(self, self.record("constant", index), None, boolean)


class _Symbol:
    """One number. It belongs to one point, or is a constant."""

    def __init__(self, tape: _Tape, step: int, point: int | None, boolean: bool) -> None:
        self.tape, self.step, self.point, self.boolean = tape, step, point, boolean

    def __bool__(self) -> bool:
        self.tape.refuse("it branches on the points")

    def __float__(self) -> float:
        self.tape.refuse("it needs the points' values")

    __hash__ = None  # type: ignore[assignment]


def _apply(name: str, *values: object) -> object:
    """Do NumPy's function of this name on symbols and numbers."""
    tape = next((value.tape for value in values if isinstance(value, _Symbol)), None)
    if tape is None:
        return getattr(np, name)(*values)[()]
    if name == "clip":
        return _apply("minimum", _apply("maximum", *values[:2]), values[2])
    base, exponent = values[0], values[-1]
    if name == "power" and isinstance(exponent, int | float) and 2 * abs(exponent) in range(1, 33):
        return _power(base, exponent)
    symbols = [tape.symbol(value) for value in values]
    points = {symbol.point for symbol in symbols if symbol.point is not None}
    if len(points) > 1:
        tape.refuse("it mixes points")
    boolean = all(symbol.boolean for symbol in symbols[name == "where" :])
    name = _BITWISE.get(name, name) if boolean else name
    # On truth values alone NumPy's arithmetic is not that of 0.0 and 1.0: True + True is True.
    if name not in OPERATIONS or boolean and name not in {"multiply", "where", *_LOGIC}:
        tape.refuse(f"it uses {name}")
    step = tape.record(name, *(symbol.step for symbol in symbols))
    boolean = boolean or name in _COMPARISONS | _LOGIC
    return _Symbol(tape, step, min(points, default=None), boolean)


def _power(base: object, exponent: float) -> object:
    """Raise to a multiple of 1/2, by products."""
    if exponent < 0:
        return _apply("divide", 1.0, _power(base, -exponent))
    if exponent <= 1:
        return _apply("positive" if exponent == 1 else "sqrt", base)
    if exponent % 2:
        last = exponent % 1 or 1
        return _apply("multiply", _power(base, exponent - last), _power(base, last))
    return _apply("square", _power(base, exponent / 2))


def _method(name: str, reflected: bool = False) -> Callable[..., object]:
    def method(*values: object) -> object:
        if any(isinstance(value, np.ndarray) for value in values):
            return NotImplemented
        return _apply(name, *(values[::-1] if reflected else values))

    return method


# In a plain array of objects, such as np.asarray gives, NumPy calls their operators and methods.
for _name in OPERATIONS:
    setattr(_Symbol, _name, _method(_name))
for _short, _name in dict(
    add="add", sub="subtract", mul="multiply", truediv="divide", pow="power"
).items():
    setattr(_Symbol, f"__{_short}__", _method(_name))
    setattr(_Symbol, f"__r{_short}__", _method(_name, reflected=True))
for _short, _name in dict(
    neg="negative", pos="positive", abs="absolute", eq="equal", ne="not_equal"
).items():
    setattr(_Symbol, f"__{_short}__", _method(_name))


class _Symbols(np.ndarray):
    """An array of symbols and numbers."""

    def _refuse(self, reason: str) -> NoReturn:
        for value in self.flat:
            if isinstance(value, _Symbol):
                value.tape.refuse(reason)
        raise Untraceable(reason)

    def astype(self, dtype: DTypeLike, **options: bool) -> np.ndarray:  # type: ignore[override]
        if np.dtype(dtype) != np.float64 or options:
            self._refuse("it changes the type")
        return self * 1.0

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> object:
        name, operands = ufunc.__name__, [_viewed(value, np.ndarray) for value in inputs]
        out = options.pop("out", None)
        if options.pop("where", True) is not True or options.pop("dtype", None) not in (None, "O"):
            self._refuse(f"it gives options to {name}")
        if name != "clip" and getattr(np, name, None) is not ufunc or method == "at":
            self._refuse(f"it uses {name}")
        if ufunc.signature is None:  # a product of matrices takes the symbols' operators
            ufunc = _elementwise(name, ufunc.nin)
        if isinstance(out, tuple):
            if out[0].dtype != object:
                self._refuse("it writes to an array of numbers")
            options["out"] = _viewed(out[0], np.ndarray)
        result = getattr(ufunc, method)(*operands, **options)
        return out[0] if isinstance(out, tuple) else _viewed(result, _Symbols)

    def __array_function__(
        self,
        function: Callable[..., object],
        kinds: Iterable[type],
        arguments: Iterable[object],
        options: Mapping[str, object],
    ) -> object:
        if function is np.where:
            plain = (_viewed(value, np.ndarray) for value in arguments)
            return _viewed(_elementwise("where", 3)(*plain), _Symbols)
        if function not in _ARRAY_FUNCTIONS:
            self._refuse(f"it uses {function.__name__}")
        return _viewed(super().__array_function__(function, kinds, arguments, options), _Symbols)


def _elementwise(name: str, operands: int) -> np.ufunc:
    return np.frompyfunc(functools.partial(_apply, name), operands, 1, identity=None)


def _viewed(value: object, kind: type[np.ndarray]) -> object:
    return value.view(kind) if isinstance(value, np.ndarray) and value.dtype == object else value
