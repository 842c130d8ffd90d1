"""`counted`, which `linking` puts in the place of `range` in every kernel.

Numba's own `range` keeps a count of the steps that are left, and tests it twice in each. LLVM does not see through
that, and a kernel's loops are so short that it costs as much as their arithmetic. This one is a plain counter.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model


class _CountedType(types.SimpleIterableType):
    """The first value, the stop and the step."""


class _CounterType(types.SimpleIteratorType):
    """The same while a loop runs, with a place in memory for the next value."""


_COUNTER = _CounterType("Counter", types.int64)
_COUNTED = _CountedType("Counted", _COUNTER)


@register_model(_CountedType)
@register_model(_CounterType)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        first = types.int64 if kind is _COUNTED else types.EphemeralPointer(types.int64)
        super().__init__(manager, kind, [("next", first), ("stop", types.int64), ("step", types.int64)])


def counted(*bounds: int) -> range:
    """`range`, for a step that is not 0."""
    return range(*bounds)


@infer_global(counted)
class _Typing(AbstractTemplate):
    def generic(self, kinds: Any, _: Any) -> Any:
        return signature(_COUNTED, *[types.int64] * len(kinds))


@lower_builtin(counted, types.VarArg(types.int64))
def _make(_: Any, builder: Any, __: Any, bounds: Any) -> Any:
    zero, one = ir.IntType(64)(0), ir.IntType(64)(1)
    return cgutils.make_anonymous_struct(builder, [zero, *bounds, one] if len(bounds) == 1 else [*bounds, one][:3])


@lower_builtin("getiter", _CountedType)
def _begin(_: Any, builder: Any, __: Any, values: Any) -> Any:
    first, stop, step = cgutils.unpack_tuple(builder, values[0], 3)
    return cgutils.make_anonymous_struct(builder, [cgutils.alloca_once_value(builder, first), stop, step])


@lower_builtin("iternext", _CounterType)
@iternext_impl(RefType.UNTRACKED)
def _advance(_: Any, builder: Any, __: Any, values: Any, result: Any) -> None:
    place, stop, step = cgutils.unpack_tuple(builder, values[0], 3)
    value, rising = builder.load(place), builder.icmp_signed(">", step, step.type(0))
    result.set_valid(builder.select(rising, *(builder.icmp_signed(side, value, stop) for side in "<>")))
    result.yield_(value)
    builder.store(builder.add(value, step, flags=["nsw"]), place)
