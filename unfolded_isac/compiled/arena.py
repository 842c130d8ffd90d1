"""The memory that tables are cut from.

An arena hands it out in order. `release` takes back all that was cut since a `mark`, so that each layer works in the
same few cache lines.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from unfolded_isac.compiled.lanes import WIDTH, Complex, LaneType, Real, intrinsic
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.tables import DATA, WORD, TableType, new_table

Arena = Any  # how kernels annotate one
CACHE_LINE = 64  # bytes. The first table begins at one, which is aligned enough for the widest vector


class ArenaType(types.Type):
    """Points at two words: the next free address, and the end."""

    def __init__(self, bits: int) -> None:
        self.bits = bits
        super().__init__(f"Arena{bits}")


@register_model(ArenaType)
class _ArenaModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: ArenaType) -> None:
        super().__init__(manager, kind, WORD.as_pointer())


@intrinsic
def open_arena(_: Any, memory: types.Array, like: Any) -> Any:
    """An arena in the bytes of `memory`, whose tables have the precision of the float array `like`."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        array = context.make_array(memory)(context, builder, values[0])
        arena, start = builder.bitcast(array.data, WORD.as_pointer()), builder.ptrtoint(array.data, WORD)
        builder.store(builder.and_(builder.add(start, WORD(2 * CACHE_LINE)), WORD(-CACHE_LINE)), arena)
        builder.store(builder.add(start, array.nitems), builder.gep(arena, [WORD(1)]))
        return arena

    return ArenaType(like.dtype.bitwidth)(memory, like), lower


def close_arena(memory: np.ndarray) -> None:
    """From another thread: leave the arena in `memory` no room, so that its kernel raises at the next table it cuts."""
    memory[8:16] = 0


@intrinsic
def in_double(_: Any, arena: ArenaType) -> Any:
    """The same arena, cutting tables in double precision."""
    return ArenaType(64)(arena), lambda _, __, ___, values: values[0]


@intrinsic
def mark(_: Any, arena: ArenaType) -> Any:
    return types.int64(arena), lambda _, builder, __, values: builder.load(values[0])


@intrinsic
def release(_: Any, arena: ArenaType, place: Any) -> Any:
    def lower(_: Any, builder: Any, __: Any, values: Any) -> None:
        builder.store(values[1], values[0])

    return types.void(arena, types.int64), lower


def _cutter(entry: type[LaneType]) -> Any:
    @intrinsic
    def cut(_: Any, arena: ArenaType, rows: Any, columns: Any) -> Any:
        kind = TableType(entry(arena.bits))

        def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
            start = builder.load(values[0])
            stop = builder.add(start, builder.mul(builder.mul(values[1], values[2]), WORD(kind.entry_bytes)))
            end = builder.load_atomic(builder.gep(values[0], [WORD(1)]), "monotonic", 8)  # see `close_arena`
            with builder.if_then(builder.icmp_unsigned(">", stop, end), likely=False):
                context.call_conv.return_user_exc(builder, MemoryError, ("the compiled kernel outgrew its arena",))
            builder.store(stop, values[0])
            return new_table(context, builder, kind, start, values[1], values[2])

        return kind(arena, types.int64, types.int64), lower

    return cut


reals, complexes = _cutter(Real), _cutter(Complex)  # (arena, rows, columns): a table whose entries are not yet set


@intrinsic
def _as_words(_: Any, table: TableType) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.bitcast(builder.extract_value(values[0], DATA), WORD.as_pointer())

    return types.CPointer(types.int64)(table), lower


@kernel
def indices(arena: Arena, count: int) -> Any:
    """Room for `count` whole numbers. An entry of the narrowest table holds four."""
    return _as_words(reals(arena, count // 4 + 1, 1))


@intrinsic
def lane_indices(_: Any) -> Any:
    """Room for a whole number for each lane. It is on the stack, so it lasts until the calling function returns."""
    return types.CPointer(types.int64)(), lambda _, builder, *__: cgutils.alloca_once(builder, WORD, WIDTH)


@intrinsic
def between(_: Any, arena: ArenaType, start: Any, stop: Any) -> Any:
    """All that was cut between two marks, as one column of reals in the arena's precision."""
    kind = TableType(Real(arena.bits))

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        rows = builder.sdiv(builder.sub(values[2], values[1]), WORD(kind.entry_bytes))
        return new_table(context, builder, kind, values[1], rows, WORD(1))

    return kind(arena, types.int64, types.int64), lower
