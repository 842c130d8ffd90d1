"""Several tiles in flight, so that the instances that need more work can share tiles.

A tile costs the same however many of its lanes are still going. The tiles of a pool lie one after another in the arena,
each cut alike, so the tables of one give those of all by `shifted`. `compact` empties the last tiles by swapping their
going lanes with idle lanes of the first. No lane's numbers depend on where it is.
"""

from typing import Any, NamedTuple

from numba import types

from unfolded_isac.compiled.arena import Arena, indices
from unfolded_isac.compiled.lanes import WIDTH, intrinsic
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.tables import DATA, Table, TableType, get_lane, set_lane

TILES = 8  # in a pool. More would leave fewer lanes idle, but not fit the processor's cache


class Pool(NamedTuple):
    stride: int  # bytes from one tile to the next
    doubles: Table  # the part of the first tile that moves with an instance and is in double precision
    others: Table  # and the part that is in the arena's precision
    swaps: Any  # their number, and then the two places of each; a place is tile · WIDTH + lane


@intrinsic
def shifted(_: Any, tables: Any, offset: Any) -> Any:
    """A table, or all those in nested tuples, `offset` bytes further on."""

    def shift(builder: Any, kind: Any, value: Any, by: Any) -> Any:
        if isinstance(kind, TableType):
            return builder.insert_value(value, builder.gep(builder.extract_value(value, DATA), [by]), DATA)
        if isinstance(kind, types.BaseTuple):
            members: Any = kind
            for index, member in enumerate(members):
                moved = shift(builder, member, builder.extract_value(value, index), by)
                value = builder.insert_value(value, moved, index)
        return value

    return tables(tables, types.int64), lambda _, builder, __, values: shift(builder, tables, *values)


@kernel
def open_pool(arena: Arena, doubles: Table, others: Table, stride: int) -> Pool:
    swaps = indices(arena, 1 + 2 * TILES * WIDTH)  # each tile is emptied at most once
    swaps[0] = 0
    return Pool(stride, doubles, others, swaps)


@kernel
def compact(pool: Pool, going: Table, tiles: int) -> int:
    """Move the going instances of the first `tiles` tiles into as few as hold them, and return how many that is.

    `going` is the first tile's entry that is 1 in the lanes that are going, and it moves with them.
    """
    count = 0
    for place in range(tiles * WIDTH):
        count += _is_going(pool, going, place)
    needed, idle = (count + WIDTH - 1) // WIDTH, 0
    for place in range(needed * WIDTH, tiles * WIDTH):
        if _is_going(pool, going, place):
            while _is_going(pool, going, idle):
                idle += 1
            _swap(pool, place, idle)
            pool.swaps[0] += 1
            pool.swaps[2 * pool.swaps[0] - 1], pool.swaps[2 * pool.swaps[0]] = place, idle
    return needed


@kernel
def restore(pool: Pool) -> None:
    """Put every instance back in its own lane."""
    for swap in range(pool.swaps[0], 0, -1):
        _swap(pool, pool.swaps[2 * swap - 1], pool.swaps[2 * swap])
    pool.swaps[0] = 0


@kernel
def _is_going(pool: Pool, going: Table, place: int) -> bool:
    return get_lane(shifted(going, place // WIDTH * pool.stride), 0, 0, place % WIDTH) > 0


@kernel
def _swap(pool: Pool, one: int, other: int) -> None:
    _swap_lanes(pool.doubles, pool.stride, one, other)
    _swap_lanes(pool.others, pool.stride, one, other)


@kernel
def _swap_lanes(table: Table, stride: int, one: int, other: int) -> None:
    left, right = shifted(table, one // WIDTH * stride), shifted(table, other // WIDTH * stride)
    for i in range(table.rows):
        kept = get_lane(left, i, 0, one % WIDTH)
        set_lane(left, i, 0, one % WIDTH, get_lane(right, i, 0, other % WIDTH))
        set_lane(right, i, 0, other % WIDTH, kept)
