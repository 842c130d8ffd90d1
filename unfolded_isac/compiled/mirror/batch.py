"""A tile of instances in double precision, gathered from a `Problem`'s tables and its `Rows`."""

from typing import Any, NamedTuple

import numpy as np

from unfolded_isac.compiled.arena import Arena, complexes, mark, reals, release
from unfolded_isac.compiled.lanes import convert, make_complex, sqrt
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.linear import row_power
from unfolded_isac.compiled.mirror.steering import aim, angle, line_of_sight, walk
from unfolded_isac.compiled.tables import Table, block, column_sum, set_lane
from unfolded_isac.system.rows import AZIMUTH, BOUND, ELEVATION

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
SOURCE, SLOT, AXES = range(3)  # of each row: its place among the given channels, its margin's slot (each -1 for none)


class Flags(NamedTuple):
    """Those of the `Layout`."""

    rate_floors: bool
    channel_error: bool
    uncapped: bool


class Arrays(NamedTuple):
    """A problem, as the kernel takes it."""

    channels: np.ndarray  # [B,K,N]
    fields: tuple[np.ndarray, ...]  # those of `FIELDS`
    table: np.ndarray  # that of `Rows`, like the two below
    given: np.ndarray
    positions: np.ndarray
    kinds: np.ndarray  # [L+S,3]
    pairs: np.ndarray  # those of the `Layout`
    reads: np.ndarray  # from `response.quantities`
    lit: int
    pooled: bool
    flags: Flags


class Tile(NamedTuple):
    rows: Table  # [R,N]: the channels, then `Batch.limit_rows`
    strength: Table  # [R] ‖row‖²
    table: Table  # [L+S,COLUMNS]
    positions: Table  # [N,3]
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
    _, users, antennas = arrays.channels.shape
    size, (noise, error, user_power, min_rate, weights, total, fairness) = len(arrays.kinds), arrays.fields
    rows, strength = complexes(arena, users + size, antennas), reals(arena, users + size, 1)
    table, positions = reals(arena, size, arrays.table.shape[2]), reals(arena, antennas, 3)
    for k in range(users):
        gather_complex(block(rows, k, 1, 0, antennas), arrays.channels[:, k], span)
    for n in range(antennas):
        gather_real(block(positions, n, 1, 0, 3), arrays.positions[:, n], span)
    place = mark(arena)
    path = walk(arena, positions)
    for i in range(size):
        row = block(rows, users + i, 1, 0, antennas)
        gather_real(block(table, i, 1, 0, table.columns), arrays.table[:, i], span)
        if arrays.kinds[i, SOURCE] < 0:
            aim(path, angle(table[i, AZIMUTH]), angle(table[i, ELEVATION]), 0)
            line_of_sight(path, row)
        else:
            gather_complex(row, arrays.given[:, arrays.kinds[i, SOURCE]], span)
        scale = 1 / sqrt(table[i, BOUND])
        for n in range(antennas):
            row[0, n] *= scale
    release(arena, place)
    for i in range(rows.rows):
        strength[i] = row_power(rows, i, 0)
    mu = gather_field(arena, weights, users, span)
    weight_sum = column_sum(mu)
    for k in range(users):
        mu[k] /= weight_sum
    return Tile(
        rows,
        strength,
        table,
        positions,
        gather_field(arena, noise, users, span),
        gather_field(arena, error, users, span),
        gather_field(arena, user_power, users, span),
        gather_field(arena, min_rate, users, span),
        mu,
        gather_field(arena, total, 1, span),
        gather_field(arena, fairness, 1, span),
        arrays.lit,
        arrays.pooled,
        arrays.flags,
    )


@kernel
def gather_complex(row: Table, values: np.ndarray, span: Span) -> None:
    """Fill one row from `values` [B or 1, its length]."""
    varies = len(values) > 1
    for n in range(row.columns):
        first = values[span[0][0] * varies, n]
        row[0, n] = make_complex(convert(first.real, row), first.imag)
    for lane in range(1, span[1] * varies):
        for n in range(row.columns):
            set_lane(row, 0, n, lane, values[span[0][lane], n])


@kernel
def gather_real(row: Table, values: np.ndarray, span: Span) -> None:
    """Fill one row from `values` [B or 1, its length or 1]."""
    varies = len(values) > 1
    for n in range(row.columns):
        at = min(n, values.shape[1] - 1)
        row[0, n] = values[span[0][0] * varies, at]
        for lane in range(1, span[1] * varies):
            set_lane(row, 0, n, lane, values[span[0][lane], at])


@kernel
def gather_field(arena: Arena, values: np.ndarray, width: int, span: Span) -> Table:
    field = reals(arena, width, 1)
    for i in range(width):
        at = min(i, values.shape[1] - 1)
        gather_real(block(field, i, 1, 0, 1), values[:, at : at + 1], span)
    return field
