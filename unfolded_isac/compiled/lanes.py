"""Numbers that are several instances wide, as Numba types.

A `Real` is one SIMD vector and a `Complex` is two, its real and imaginary parts. They take Python's operators, with
each other and with scalars, so a kernel reads as code for one instance. There are no branches on values: `where`
selects. LLVM splits the vectors to fit the processor, and no lane ever affects another.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, extending, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model

_chosen_features = config.CPU_FEATURES  # type: ignore[attr-defined]  # set by NUMBA_CPU_NAME or NUMBA_CPU_FEATURES
# One register of single-precision numbers. Wider ones would spill, and push a tile out of the processor's cache.
WIDTH = 16 if "+avx512f" in (get_host_cpu_features() if _chosen_features is None else _chosen_features) else 8

Lane = Any  # how kernels annotate a Real, a Complex or a Mask
intrinsic: Any = extending.intrinsic  # its stubs show the typing context as a parameter, which callers do not pass


class LaneType(types.Type):
    def __init__(self, bits: int) -> None:
        self.bits = bits
        super().__init__(f"{type(self).__name__}{bits}x{WIDTH}")

    @property
    def vector(self) -> ir.VectorType:
        return ir.VectorType({1: ir.IntType(1), 32: ir.FloatType(), 64: ir.DoubleType()}[self.bits], WIDTH)


class Real(LaneType):
    pass


class Complex(LaneType):
    pass


class Mask(LaneType):
    pass


@register_model(Real)
@register_model(Complex)
@register_model(Mask)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LaneType) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.vector, 2) if isinstance(kind, Complex) else kind.vector)


def parts(context: Any, builder: Any, value: Any, kind: Any, like: LaneType) -> list[Any]:
    """The one or two LLVM vectors of a lane value, or a scalar spread over the lanes in the precision of `like`."""
    if isinstance(kind, Complex):
        return cgutils.unpack_tuple(builder, value, 2)
    if isinstance(kind, LaneType):
        return [value]
    scalar = context.cast(builder, value, kind, types.float32 if like.bits == 32 else types.float64)
    first = builder.insert_element(like.vector(None), scalar, ir.IntType(32)(0))
    return [builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))]


def join(builder: Any, vectors: list[Any]) -> Any:
    return vectors[0] if len(vectors) == 1 else cgutils.pack_array(builder, vectors)


def _widest(*kinds: Any) -> LaneType | None:
    """The type of an operation's result, or None if it is not one on lanes of one precision."""
    lanes = [kind for kind in kinds if isinstance(kind, LaneType)]
    if len({kind.bits for kind in lanes}) != 1 or not all(isinstance(kind, LaneType | types.Number) for kind in kinds):
        return None
    return max(lanes, key=lambda kind: isinstance(kind, Complex))


def _operator(functions: list[Any], build: Callable[..., list[Any]], result: LaneType | None = None) -> None:
    """Give lanes an operator. `build` takes the builder and each operand's vectors, and returns the result's."""

    def generic(_: Any, kinds: Any, __: Any) -> Any:
        widest = _widest(*kinds)
        return widest and signature(result or widest, *kinds)

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        like = _widest(*call.args)
        assert like is not None
        operands = [parts(context, builder, value, kind, like) for value, kind in zip(values, call.args, strict=True)]
        return join(builder, build(builder, *operands))

    for function in functions:
        infer_global(function)(type("LaneOperator", (AbstractTemplate,), {"key": function, "generic": generic}))
        for kinds in [(LaneType,), (LaneType, LaneType), (LaneType, types.Number), (types.Number, LaneType)]:
            lower_builtin(function, *kinds)(lower)


def _flags(*operands: list[Any]) -> tuple[str, ...]:
    # Sums of complex products may be regrouped into chains of fused multiply-adds. Real formulas stay as written.
    # LLVM regroups a difference only if it may lose the sign of a zero, which is "nsz".
    return ("contract", "reassoc", "nsz") if all(len(operand) == 2 for operand in operands) else ("contract",)


def _sum(name: str) -> Callable[..., list[Any]]:
    def build(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
        zero = x[0].type(None)
        pairs = list(zip([*x, zero], [*y, zero], strict=False))[: max(len(x), len(y))]
        return [getattr(builder, name)(left, right, flags=_flags(x, y)) for left, right in pairs]

    return build


def _multiply(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
    flags = _flags(x, y)
    terms = [builder.fmul(left, right, flags=flags) for left in x for right in y]
    if len(terms) < 4:
        return terms
    return [builder.fsub(terms[0], terms[3], flags=flags), builder.fadd(terms[1], terms[2], flags=flags)]


def _divide(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
    (divisor,) = y  # never complex
    return [builder.fdiv(part, divisor) for part in x]


def call_llvm(builder: Any, name: str, vector: Any) -> Any:
    bits = 32 if isinstance(vector.type.element, ir.FloatType) else 64
    kind = ir.FunctionType(vector.type, [vector.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f{bits}"), [vector])


_operator([operator.add, operator.iadd], _sum("fadd"))
_operator([operator.sub, operator.isub], _sum("fsub"))
_operator([operator.mul, operator.imul], _multiply)
_operator([operator.truediv, operator.itruediv], _divide)
_operator([operator.neg], lambda builder, x: [builder.fneg(part) for part in x])
_operator([abs], lambda builder, x: [call_llvm(builder, "fabs", *x)])
_operator([operator.gt], lambda builder, x, y: [builder.fcmp_ordered(">", *x, *y)], Mask(1))
_operator([operator.ge], lambda builder, x, y: [builder.fcmp_ordered(">=", *x, *y)], Mask(1))
_operator([operator.lt], lambda builder, x, y: [builder.fcmp_ordered("<", *x, *y)], Mask(1))
_operator([operator.and_, operator.iand], lambda builder, x, y: [builder.and_(*x, *y)])
_operator([operator.or_, operator.ior], lambda builder, x, y: [builder.or_(*x, *y)])
_operator([operator.invert], lambda builder, x: [builder.not_(*x)])


def _function(build: Callable[..., list[Any]], result: type[LaneType] | None = None) -> Any:
    """A function of lanes, built like an operator."""

    def function(*_: Lane) -> Lane:
        raise TypeError("lanes exist only in compiled code")

    def generic(_: Any, kinds: Any, __: Any) -> Any:
        widest = _widest(*(kind for kind in kinds if not isinstance(kind, Mask)))
        return widest and signature(result(widest.bits) if result else widest, *kinds)

    @lower_builtin(function, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        pairs = zip(values, call.args, strict=True)
        return join(builder, build(builder, *(parts(context, builder, *pair, call.return_type) for pair in pairs)))

    template = type("LaneFunction", (AbstractTemplate,), {"key": function, "generic": generic})
    infer_global(function, types.Function(template))
    return function


def _select(builder: Any, mask: list[Any], x: list[Any], y: list[Any]) -> list[Any]:
    return [builder.select(*mask, left, right) for left, right in zip(x, y, strict=True)]


def _power(builder: Any, z: list[Any]) -> list[Any]:
    squares = [builder.fmul(part, part, flags=("contract",)) for part in z]
    return squares if len(z) == 1 else [builder.fadd(*squares, flags=("contract",))]


where = _function(_select)
minimum = _function(lambda builder, x, y: _select(builder, [builder.fcmp_ordered("<", *x, *y)], x, y))
maximum = _function(lambda builder, x, y: _select(builder, [builder.fcmp_ordered(">", *x, *y)], x, y))
sqrt = _function(lambda builder, x: [call_llvm(builder, "sqrt", *x)])
rint = _function(lambda builder, x: [call_llvm(builder, "rint", *x)])
conj = _function(lambda builder, z: [z[0], *map(builder.fneg, z[1:])])
real = _function(lambda _, z: z[:1], Real)
imag = _function(lambda _, z: z[1:], Real)
power = _function(_power, Real)
make_complex = _function(lambda _, x, y: x + y, Complex)


@intrinsic
def convert(_: Any, value: Any, like: Any) -> Any:
    """`value` in the precision of `like`: a lane, a table or an arena. A scalar is spread over the lanes."""
    result = (Complex if isinstance(value, Complex) else Real)(like.bits)

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        vectors = parts(context, builder, values[0], value, result)
        if isinstance(value, LaneType) and value.bits != result.bits:
            resize = builder.fpext if value.bits < result.bits else builder.fptrunc
            vectors = [resize(vector, result.vector) for vector in vectors]
        return join(builder, vectors)

    return result(value, like), lower


@intrinsic
def as_number(_: Any, mask: Mask, like: Any) -> Any:
    """1 in the lanes of the `mask` and 0 in the others, in the precision of `like`."""
    result = Real(like.bits)
    return result(mask, like), lambda _, builder, __, values: builder.uitofp(values[0], result.vector)


@intrinsic
def any_lane(_: Any, mask: Mask) -> Any:
    """Whether any instance has it. Use it only to skip work whose result `where` would discard in every lane."""
    word = ir.IntType(WIDTH)
    return types.boolean(mask), lambda _, builder, __, values: builder.icmp_unsigned(
        "!=", builder.bitcast(values[0], word), word(0)
    )
