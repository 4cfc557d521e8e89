"""Branch-free log2 and exp2 of vectors, from bit casts and short polynomials.

A power ``exp2(e * log2(r))`` is good to a few 1e-6 in float32 and 1e-9 in float64.
"""

from collections.abc import Callable

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

from dolfinx_frac._simd.lanes import Array, Intrinsic, Lanes, Values, filled

LN2 = float(np.log(2.0))
# exp2 saturates at plus and minus this, by bits of precision, so that no lane is ever infinite.
EXPONENT_RANGE = {32: 100.0, 64: 900.0}
_MANTISSA = {32: 23, 64: 52}
_LOG_DEGREE = {32: 6, 64: 11}
_EXP_DEGREE = {32: 5, 64: 7}
_FUSE = ("contract",)


def _polynomial(
    builder: IRBuilder,
    function: Callable[[Array], Array],
    degree: int,
    domain: list[float],
    x: ir.Value,
) -> ir.Value:
    """Emit a function's Chebyshev interpolant, by Horner's scheme."""
    series = Chebyshev.interpolate(function, degree, domain).convert(kind=Polynomial)
    value, *terms = (filled(x.type, float(c)) for c in series.coef[::-1])
    for term in terms:
        value = builder.fadd(builder.fmul(value, x, flags=_FUSE), term, flags=_FUSE)
    return value


@intrinsic
def log2(_: object, vector: Lanes) -> Intrinsic:
    """Return the binary logarithm of positive lanes; zero gives a large negative number."""
    width = vector.dtype.bitwidth

    def emit(context: BaseContext, builder: IRBuilder, sig: Signature, values: Values) -> ir.Value:
        real, whole = values[0].type, ir.VectorType(ir.IntType(width), vector.width)
        bits, one = builder.bitcast(values[0], whole), builder.bitcast(filled(real, 1.0), whole)
        exponent = builder.ashr(builder.sub(bits, one), filled(whole, _MANTISSA[width]))
        fraction = builder.and_(bits, filled(whole, 2 ** _MANTISSA[width] - 1))
        mantissa = builder.bitcast(builder.or_(fraction, one), real)
        series = _polynomial(builder, np.log2, _LOG_DEGREE[width], [1.0, 2.0], mantissa)
        narrow = builder.trunc(exponent, ir.VectorType(ir.IntType(32), vector.width))
        return builder.fadd(builder.sitofp(narrow, real), series)

    return vector(vector), emit


@intrinsic
def exp2(_: object, vector: Lanes) -> Intrinsic:
    """Return two to the power of each lane."""
    width = vector.dtype.bitwidth

    def emit(context: BaseContext, builder: IRBuilder, sig: Signature, values: Values) -> ir.Value:
        x = values[0]
        real, whole = x.type, ir.VectorType(ir.IntType(width), vector.width)
        for keep, bound in (("<", EXPONENT_RANGE[width]), (">", -EXPONENT_RANGE[width])):
            limit = filled(real, bound)
            x = builder.select(builder.fcmp_ordered(keep, x, limit), x, limit)
        # Adding 1.5 * 2^mantissa leaves the nearest integer in the low bits.
        magic = filled(real, 1.5 * 2.0 ** _MANTISSA[width])
        shifted = builder.fadd(x, magic)
        fraction = builder.fsub(x, builder.fsub(shifted, magic))
        series = _polynomial(builder, np.exp2, _EXP_DEGREE[width], [-0.5, 0.5], fraction)
        exponent = builder.shl(builder.bitcast(shifted, whole), filled(whole, _MANTISSA[width]))
        return builder.bitcast(builder.add(builder.bitcast(series, whole), exponent), real)

    return vector(vector), emit
