"""NumPy's elementwise functions, as LLVM instructions on vectors of float64.

Arithmetic rounds as NumPy's does. The common functions are Taylor series after a reduction of the
argument (Cody and Waite's for exp, sin and cos), good to a few units in the last place, since a
weight may cancel digits. Unusual arguments and the other functions go to the C library.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from dolfinx_frac._simd.lanes import LANES, call, filled

REALS, _WORDS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
# Sums of parts, all but the last of which are short enough for exact products with integers.
_LN2 = (0.6931471824645996, -1.904654299957768e-09)
_HALF_PI = (
    1.5707963705062866,
    -4.371138828673793e-08,
    -1.7151245100058819e-15,
    1.0562999066987428e-23,
)

type Operand = Value | float


def _binary(instruction: str, reflected: bool = False) -> Callable[["Value", Operand], "Value"]:
    def method(self: "Value", other: Operand) -> "Value":
        operands = self.reals, self.like(other).reals
        emit = getattr(self.builder, instruction)
        return Value(self.builder, emit(*(operands[::-1] if reflected else operands)))

    return method


class Value:
    """LANES numbers in a function that is being built. Truth values are 1.0 and 0.0."""

    def __init__(self, builder: ir.IRBuilder, reals: ir.Value) -> None:
        self.builder, self.reals = builder, reals

    __add__, __radd__ = _binary("fadd"), _binary("fadd", True)
    __sub__, __rsub__ = _binary("fsub"), _binary("fsub", True)
    __mul__, __rmul__ = _binary("fmul"), _binary("fmul", True)
    __truediv__, __rtruediv__ = _binary("fdiv"), _binary("fdiv", True)

    def like(self, other: Operand) -> "Value":
        """Return a number in every lane, or the value that is given."""
        if isinstance(other, Value):
            return other
        return Value(self.builder, filled(REALS, float(other)))

    def intrinsic(self, name: str, *others: Operand) -> "Value":
        """Call LLVM's function of this name."""
        operands = (self.like(operand).reals for operand in (self, *others))
        return Value(self.builder, call(self.builder, name, REALS, *operands))

    def test(self, relation: str, other: Operand) -> ir.Value:
        """Compare, giving bits. Only != holds for NaN."""
        compare = self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered
        return compare(relation, self.reals, self.like(other).reals)

    def holds(self, relation: str, other: Operand) -> "Value":
        """Compare."""
        return Value(self.builder, self.builder.uitofp(self.test(relation, other), REALS))

    def on_bits(self, instruction: str, operand: int) -> "Value":
        """Do an instruction on the lanes' bits, as on integers."""
        words = self.builder.bitcast(self.reals, _WORDS)
        words = getattr(self.builder, instruction)(words, filled(_WORDS, operand))
        return Value(self.builder, self.builder.bitcast(words, REALS))


def _where(condition: Value, yes: Operand, no: Operand) -> Value:
    choices = (condition.like(choice).reals for choice in (yes, no))
    return Value(condition.builder, condition.builder.select(condition.test("!=", 0), *choices))


def _absolute(x: Value) -> Value:
    return x.intrinsic("fabs")


def _extreme(relation: str, x: Value, y: Operand) -> Value:
    """Return the greater or the lesser, or NaN if either is."""
    return _where(x.holds("!=", x), x, _where(x.holds(relation, y), x, y))


def _series(x: Value, coefficients: Sequence[float]) -> Value:
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total.intrinsic("fmuladd", x, coefficient)
    return total


def _library(name: str, *operands: Value) -> Value:
    """Call a function of the C library on each lane."""
    builder, real = operands[0].builder, REALS.element
    kind = ir.FunctionType(real, [real] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    result = cgutils.alloca_once(builder, REALS)
    with cgutils.for_range(builder, ir.IntType(32)(LANES)) as loop:
        scalars = [builder.extract_element(operand.reals, loop.index) for operand in operands]
        lanes = builder.bitcast(result, real.as_pointer())
        builder.store(builder.call(function, scalars), builder.gep(lanes, [loop.index]))
    return Value(builder, builder.load(result))


def _guarded(
    name: str, usual: Callable[..., Value], low: float, high: float
) -> Callable[..., Value]:
    """Use the C library instead, unless the first operand is between the bounds in all lanes."""

    def function(x: Value, *others: Value) -> Value:
        builder, bits = x.builder, ir.IntType(LANES)
        inside = builder.bitcast(builder.and_(x.test(">", low), x.test("<", high)), bits)
        result = cgutils.alloca_once(builder, REALS)
        with builder.if_else(builder.icmp_signed("==", inside, bits(-1)), likely=True) as (yes, no):
            with yes:
                builder.store(usual(x, *others).reals, result)
            with no:
                builder.store(_library(name, x, *others).reals, result)
        return Value(builder, builder.load(result))

    return function


def _reduced(x: Value, period: Sequence[float]) -> tuple[Value, Value]:
    """Return the nearest whole number of periods, and the rest."""
    count = (x * (1 / sum(period)) + _ROUNDER) - _ROUNDER
    for part in period:
        x = count.intrinsic("fmuladd", -part, x)
    return count, x


def _two_to(whole: Value) -> Value:
    return (whole + (_ROUNDER + 1023)).on_bits("shl", 52)


def _exponential(x: Value) -> tuple[Value, Value]:
    """Return k and p, with exp(x) = 2^k (1 + p)."""
    k, r = _reduced(x, _LN2)
    return k, r + r * r * _series(r, [1 / math.factorial(j) for j in range(2, 14)])


def _exp(x: Value) -> Value:
    vanishes = x.holds("<", -746)
    k, p = _exponential(_where(vanishes, 0, _where(x.holds(">", 710), 710, x)))
    half = (k * 0.5 + _ROUNDER) - _ROUNDER  # two factors reach the subnormal numbers and infinity
    return _where(vanishes, 0, (1 + p) * _two_to(half) * _two_to(k - half))


def _expm1(x: Value) -> Value:
    k, p = _exponential(x)
    return _two_to(k) * p + (_two_to(k) - 1)


def _sinh(x: Value) -> Value:
    e = _expm1(_absolute(x))
    return (0.5 * (e + e / (e + 1))).intrinsic("copysign", x)


def _cosh(x: Value) -> Value:
    e = _exp(x)
    return 0.5 * (e + 1 / e)


def _tanh(x: Value) -> Value:
    e = _expm1(2 * _extreme("<", _absolute(x), 20))
    return (e / (e + 2)).intrinsic("copysign", x)


def _log(x: Value) -> Value:
    """Write x = 2^k m with m near 1, whose logarithm is 2 artanh((m - 1) / (m + 1))."""
    rounder = int(np.float64(_ROUNDER).view(np.int64))
    k = (x * math.sqrt(2)).on_bits("lshr", 52).on_bits("or_", rounder) - (_ROUNDER + 1023)
    m = x * _two_to(0 - k)
    s = (m - 1) / (m + 1)
    return k * math.log(2) + s * _series(s * s, [2 / j for j in range(1, 23, 2)])


def _log1p(x: Value) -> Value:
    rounded = 1 + x
    return _log(rounded) + (x - (rounded - 1)) / rounded


def _sine(x: Value, quarters: int = 0) -> Value:
    """Return sin(x + quarters π / 2)."""
    k, r = _reduced(x, _HALF_PI)
    odd, even = (
        _series(r * r, [(-1) ** (j // 2) / math.factorial(j) for j in range(first, 18, 2)])
        for first in (1, 0)
    )
    # Each of the two lowest bits moves to the exponent, where it makes 0 or 2.
    k = k + (_ROUNDER + quarters)
    swap, negate = (k.on_bits("and_", 1 << bit).on_bits("shl", 62 - bit) for bit in (0, 1))
    return _where(swap, even, r * odd) * (1 - negate)


def _arctan(x: Value) -> Value:
    steep = _absolute(x).holds(">", 1)
    t = _where(steep, 1 / _absolute(x), _absolute(x))
    t = t / (1 + (1 + t * t).intrinsic("sqrt"))  # halves the angle
    angle = t * _series(t * t, [2 * (-1) ** j / (2 * j + 1) for j in range(20)])
    return _where(steep, math.pi / 2 - angle, angle).intrinsic("copysign", x)


def _hypot(x: Value, y: Value) -> Value:
    size = _absolute(x) + _absolute(y)
    scale = _where(size.holds(">", 1e150), 2.0**-600, _where(size.holds("<", 1e-150), 2.0**600, 1))
    u, v = x * scale, y * scale
    infinite = _absolute(x).holds("==", math.inf) + _absolute(y).holds("==", math.inf)
    return _where(infinite, math.inf, (u * u + v * v).intrinsic("sqrt") / scale)


def _power(x: Value, y: Value) -> Value:
    return _where(x.holds("==", 1), 1, _exp(y * _log(x)))


def _truth(x: Value) -> Value:
    return x.holds("!=", 0)


_POSITIVE, _ANGLE = (1e-300, 1e300), (-1e8, 1e8)

# By NumPy's names.
_SIMPLE: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "negative": lambda x: x * -1,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "sqrt": lambda x: x.intrinsic("sqrt"),
    "absolute": _absolute,
    "fabs": _absolute,
    "maximum": functools.partial(_extreme, ">"),
    "minimum": functools.partial(_extreme, "<"),
    "where": _where,
    "less": lambda x, y: x.holds("<", y),
    "less_equal": lambda x, y: x.holds("<=", y),
    "greater": lambda x, y: x.holds(">", y),
    "greater_equal": lambda x, y: x.holds(">=", y),
    "equal": lambda x, y: x.holds("==", y),
    "not_equal": lambda x, y: x.holds("!=", y),
    "logical_and": lambda x, y: _truth(x) * _truth(y),
    "logical_or": lambda x, y: _truth(_truth(x) + _truth(y)),
    "logical_xor": lambda x, y: _truth(x).holds("!=", _truth(y)),
    "logical_not": lambda x: x.holds("==", 0),
}
TRANSCENDENTAL: dict[str, Callable[..., Value]] = {
    "exp": _exp,
    "exp2": _guarded("exp2", lambda x: _exp(x * math.log(2)), -1000, 1000),
    "expm1": _guarded("expm1", _expm1, -700, 700),
    "log": _guarded("log", _log, *_POSITIVE),
    "log2": _guarded("log2", lambda x: _log(x) / math.log(2), *_POSITIVE),
    "log10": _guarded("log10", lambda x: _log(x) / math.log(10), *_POSITIVE),
    "log1p": _guarded("log1p", _log1p, -0.999, 1e300),
    "power": _guarded("pow", _power, *_POSITIVE),
    "sin": _guarded("sin", _sine, *_ANGLE),
    "cos": _guarded("cos", lambda x: _sine(x, 1), *_ANGLE),
    "tan": _guarded("tan", lambda x: _sine(x) / _sine(x, 1), *_ANGLE),
    "sinh": _guarded("sinh", _sinh, -700, 700),
    "cosh": _guarded("cosh", _cosh, -700, 700),
    "tanh": _tanh,
    "arctan": _arctan,
    "hypot": _hypot,
    "arctan2": functools.partial(_library, "atan2"),
}
TRANSCENDENTAL |= {
    f"arc{name}": functools.partial(_library, f"a{name}")
    for name in ("sin", "cos", "sinh", "cosh", "tanh")
}
OPERATIONS = _SIMPLE | TRANSCENDENTAL
