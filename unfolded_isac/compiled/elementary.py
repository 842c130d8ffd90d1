"""Elementary functions on lanes. LLVM would call the scalar library once a lane; these stay in the vector registers."""

import math
from typing import Any

from llvmlite import ir

from unfolded_isac.compiled.lanes import (
    WIDTH,
    Complex,
    Lane,
    Real,
    call_llvm,
    intrinsic,
    join,
    maximum,
    minimum,
    rint,
    where,
)
from unfolded_isac.compiled.linking import kernel

_MANTISSA = {32: 23, 64: 52}
_BIAS = {32: 127, 64: 1023}
_EXP_TERMS = {32: 8, 64: 14}
_LOG_TERMS = {32: 5, 64: 11}
_FUSE = ("contract",)


def _spread(kind: ir.VectorType, value: float) -> ir.Constant:
    return kind([value] * WIDTH)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    total = _spread(x.type, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = builder.fadd(builder.fmul(total, x, flags=_FUSE), _spread(x.type, coefficient), flags=_FUSE)
    return total


@intrinsic
def exp(_: Any, x: Real) -> Any:
    """2ⁿ e^r with |r| ≤ ln 2 / 2, by Taylor's series. For |x| < 87."""

    def lower(_: Any, builder: Any, __: Any, values: Any) -> Any:
        floats, integers = x.vector, ir.VectorType(ir.IntType(x.bits), WIDTH)
        n = call_llvm(builder, "rint", builder.fmul(values[0], _spread(floats, 1 / math.log(2))))
        r = builder.fsub(values[0], builder.fmul(n, _spread(floats, math.log(2)), flags=_FUSE), flags=_FUSE)
        exponent = builder.add(builder.fptosi(n, integers), _spread(integers, _BIAS[x.bits]))
        two_to_n = builder.bitcast(builder.shl(exponent, _spread(integers, _MANTISSA[x.bits])), floats)
        series = _polynomial(builder, r, [1 / math.factorial(i) for i in range(_EXP_TERMS[x.bits])])
        return builder.fmul(two_to_n, series)

    return x(x), lower


@intrinsic
def log(_: Any, x: Real) -> Any:
    """n ln 2 + 2 artanh((m − 1) / (m + 1)) for x = 2ⁿ m with m near 1. For positive, normal x."""

    def lower(_: Any, builder: Any, __: Any, values: Any) -> Any:
        floats, integers = x.vector, ir.VectorType(ir.IntType(x.bits), WIDTH)
        shift, one = _spread(integers, _MANTISSA[x.bits]), _spread(floats, 1.0)
        pattern = builder.bitcast(values[0], integers)
        n = builder.ashr(builder.sub(pattern, builder.bitcast(_spread(floats, math.sqrt(0.5)), integers)), shift)
        m = builder.bitcast(builder.sub(pattern, builder.shl(n, shift)), floats)
        s = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))
        series = _polynomial(builder, builder.fmul(s, s), [2 / (2 * i + 1) for i in range(_LOG_TERMS[x.bits])])
        whole = builder.fmul(builder.sitofp(n, floats), _spread(floats, math.log(2)), flags=_FUSE)
        return builder.fadd(whole, builder.fmul(s, series), flags=_FUSE)

    return x(x), lower


@kernel
def log1p(x: Lane) -> Lane:
    rounded = 1 + x
    return log(rounded) + (x - (rounded - 1)) / rounded


@kernel
def expm1(x: Lane) -> Lane:
    return where(abs(x) < 1e-5, x + x * x / 2, exp(x) - 1)


@intrinsic
def _small_phasor(_: Any, x: Real) -> Any:
    """exp(j x) for |x| ≤ π / 4, by Taylor's series."""

    def lower(_: Any, builder: Any, __: Any, values: Any) -> Any:
        square = builder.fmul(values[0], values[0])
        cosine, sine = ([(-1) ** i / math.factorial(2 * i + odd) for i in range(8)] for odd in (0, 1))
        return join(
            builder, [_polynomial(builder, square, cosine), builder.fmul(values[0], _polynomial(builder, square, sine))]
        )

    return Complex(x.bits)(x), lower


@kernel
def phasor(turns: Lane) -> Lane:
    """exp(j 2π turns): that of a quarter of the angle, squared twice."""
    z = _small_phasor((turns - rint(turns)) * (math.pi / 2))
    z *= z
    return z * z


@kernel
def clamp(x: Lane, low: Lane, high: Lane) -> Lane:
    return minimum(maximum(x, low), high)
