"""A tile of instances in double precision, gathered from a `Problem`'s tables and its `Rows`."""

from typing import Any, NamedTuple

import numpy as np

from unfolded_isac.compiled.arena import Arena, complexes, mark, reals, release
from unfolded_isac.compiled.lanes import convert, imag, make_complex, real, sqrt
from unfolded_isac.compiled.linking import GENERAL, kernel
from unfolded_isac.compiled.mirror.aperture import Panel, set_rows
from unfolded_isac.compiled.mirror.groups import Flags, is_echo, width_of
from unfolded_isac.compiled.mirror.linear import row_power
from unfolded_isac.compiled.mirror.steering import aim, angle, line_of_sight, walk
from unfolded_isac.compiled.tables import Table, column_sum, part, set_lane
from unfolded_isac.system.rows import AZIMUTH, BOUND, COLUMNS, ELEVATION

Span = tuple[Any, int]  # the instance in each lane of a tile, and how many lanes are in use

FIELDS = (
    "noise_power_mw",
    "channel_error_variance",
    "user_power_mw",
    "min_rate_bits",
    "weights",
    "total_power_mw",
    "min_fairness",
)
SOURCE, SLOT, AXES = range(3)  # of each limit: its place among the given channels, its margin's slot (each -1 for none)


class Arrays(NamedTuple):
    """A problem, as the kernel takes it. An array's first axis is B or 1."""

    channels: np.ndarray  # [B,K·R,N]
    fields: tuple[np.ndarray, ...]  # those of `FIELDS`
    table: np.ndarray  # that of `Rows`, like the two below
    given: np.ndarray
    positions: np.ndarray
    more: Any  # in a general kernel the slants, the feed, and the echo's rows and slopes [B,A,Q·Q]: each may be empty
    kinds: np.ndarray  # [L+S,3]
    pairs: np.ndarray  # those of the `Layout`
    users: int
    lit: int
    row_count: int  # of `Tile.rows`
    pooled: bool
    flags: Flags


class Tile(NamedTuple):
    rows: Table  # [·,N]: the channels, then `Batch.limit_rows` with the echo's own rows for those of an accuracy limit
    strength: Table  # ‖row‖² of each
    table: Table  # [L+S,COLUMNS]
    positions: Table  # [M,3]
    panel: Any  # a `Panel` in a general kernel, like the one below; else None
    slopes: Any  # [A,Q·Q] of the echo
    noise_power: Table  # [K], like the four below
    error: Table
    user_power: Table
    min_rate: Table
    weights: Table
    total_power: Table  # [1], like the one below
    min_fairness: Table
    lit: int
    pooled: bool
    flags: Flags


@kernel
def gather(arena: Arena, arrays: Arrays, span: Span) -> Tile:
    """The instances in `span`. Spare lanes repeat the first."""
    noise, error, user_power, min_rate, weights, total, fairness = arrays.fields
    users, (_, of_users, antennas) = arrays.users, arrays.channels.shape
    rows, strength = complexes(arena, arrays.row_count, antennas), reals(arena, arrays.row_count, 1)
    table = gather_real(reals(arena, len(arrays.kinds), COLUMNS), arrays.table, span)
    positions = gather_real(reals(arena, arrays.positions.shape[1], 3), arrays.positions, span)
    gather_complex(part(rows, 0, of_users), arrays.channels, 0, span)
    tile = Tile(
        rows,
        strength,
        table,
        positions,
        _gather_panel(arena, arrays, span) if GENERAL else None,
        _gather_all(arena, arrays.more[3], span) if GENERAL else None,
        gather_field(arena, noise, users, span),
        gather_field(arena, error, users, span),
        gather_field(arena, user_power, users, span),
        gather_field(arena, min_rate, users, span),
        gather_field(arena, weights, users, span),
        gather_field(arena, total, 1, span),
        gather_field(arena, fairness, 1, span),
        arrays.lit,
        arrays.pooled,
        arrays.flags,
    )
    weight_sum = column_sum(tile.weights)
    for k in range(users):
        tile.weights[k] /= weight_sum
    _set_limit_rows(arena, arrays, tile, span)
    for i in range(rows.rows):
        strength[i] = row_power(rows, i, 0)
    return tile


@kernel
def tile_rows_of(tile: Tile, limit: int, rows: Table) -> Table:
    """A limit's part of a table that has an entry for each of the tile's rows."""
    group = tile.weights.rows + limit
    first = tile.flags.wide.tile_rows[group] if GENERAL else group
    return part(rows, first, first + width_of(tile.flags, group))


@kernel
def _set_limit_rows(arena: Arena, arrays: Arrays, tile: Tile, span: Span) -> None:
    place, table = mark(arena), tile.table
    path = walk(arena, tile.positions, tile.flags.wide.near if GENERAL else False)
    for i in range(table.rows):
        rows = tile_rows_of(tile, i, tile.rows)
        if GENERAL and is_echo(tile.flags, i):
            gather_complex(rows, arrays.more[2], 0, span)
            continue
        if arrays.kinds[i, SOURCE] >= 0:
            gather_complex(rows, arrays.given, arrays.kinds[i, SOURCE], span)
        elif GENERAL:
            set_rows(arena, tile.flags, tile.panel, path, part(table, i, i + 1), rows)
        else:
            aim(path, angle(table[i, AZIMUTH]), angle(table[i, ELEVATION]), 0)
            line_of_sight(path, rows)
        scale = 1 / sqrt(table[i, BOUND])
        for r in range(rows.rows):
            for n in range(rows.columns):
                rows[r, n] *= scale
    release(arena, place)


@kernel
def _gather_panel(arena: Arena, arrays: Arrays, span: Span) -> Panel:
    slants, feed, elements = arrays.more[0], arrays.more[1], arrays.positions.shape[1]
    shares = reals(arena, elements, 2 if slants.size else 1)
    place = mark(arena)
    degrees = gather_field(arena, slants, elements if slants.size else 0, span)
    for m in range(elements):
        shares[m, 0] = 1
        if slants.size:
            shares[m, 0], shares[m, 1] = real(angle(degrees[m])), imag(angle(degrees[m]))
    release(arena, place)
    return Panel(shares, _gather_all(arena, feed, span))


@kernel
def _gather_all(arena: Arena, values: np.ndarray, span: Span) -> Table:
    return gather_complex(complexes(arena, values.shape[1], values.shape[2]), values, 0, span)


@kernel
def gather_complex(table: Table, values: np.ndarray, first: int, span: Span) -> Table:
    """Fill a table from `values` [B or 1,·,its columns], from their row `first` on."""
    (instances, used), varies = span, len(values) > 1
    for i in range(table.rows):
        for n in range(table.columns):
            value = values[instances[0] * varies, first + i, n]
            table[i, n] = make_complex(convert(value.real, table), value.imag)
        for lane in range(1, used * varies):
            for n in range(table.columns):
                set_lane(table, i, n, lane, values[instances[lane], first + i, n])
    return table


@kernel
def gather_real(table: Table, values: np.ndarray, span: Span) -> Table:
    """Fill a table from `values` [B or 1, its rows, its columns]."""
    (instances, used), varies = span, len(values) > 1
    for i in range(table.rows):
        for n in range(table.columns):
            table[i, n] = values[instances[0] * varies, i, n]
        for lane in range(1, used * varies):
            for n in range(table.columns):
                set_lane(table, i, n, lane, values[instances[lane], i, n])
    return table


@kernel
def gather_field(arena: Arena, values: np.ndarray, width: int, span: Span) -> Table:
    """[width], from `values` [B or 1, width or 1]."""
    (instances, used), varies, field = span, len(values) > 1, reals(arena, width, 1)
    for i in range(width):
        at = min(i, values.shape[1] - 1)
        field[i] = values[instances[0] * varies, at]
        for lane in range(1, used * varies):
            set_lane(field, i, 0, lane, values[instances[lane], at])
    return field
