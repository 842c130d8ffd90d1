"""The signal subspace, by Householder reflections."""

import math
from typing import NamedTuple

from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.subspace import MAX_LEAKAGE_BITS
from unfolded_isac.compiled.arena import Arena, complexes, reals
from unfolded_isac.compiled.elementary import expm1
from unfolded_isac.compiled.lanes import Lane, conj, convert, make_complex, maximum, minimum, power, sqrt, where
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.batch import Flags, Tile
from unfolded_isac.compiled.mirror.linear import row_power
from unfolded_isac.compiled.tables import Table, block, column, column_sum, fill, zero
from unfolded_isac.system.rows import BOUND, CAP, IS_FLOOR, NOISE, SHARE


class Scene(NamedTuple):
    rows: Table  # [R,M]: h, then a
    strength: Table  # [R] ‖row‖²
    budget: Table  # [C]
    error: Table  # [K], like the two below
    min_sinr: Table
    weights: Table
    floor: Table  # [L], like the three below
    leakage_cap: Table
    uncapped: Table
    listener_noise: Table
    share: Table  # [L+S]
    min_fairness: Table  # [1]
    users: int
    lit: int
    size: int  # L + S
    antennas: int
    pooled: bool
    flags: Flags


@kernel
def reduce(arena: Arena, tile: Tile, mirrors: Table) -> Scene:
    """The scene. This sets the reflections `mirrors` [R,N] that `expand` takes."""
    users, lit, count, antennas = tile.weights.rows, tile.lit, tile.rows.rows, tile.rows.columns
    strength = reals(arena, count, 1)
    for i in range(count):  # rows are reflected at unit length, so that no square underflows
        squared = tile.strength[i]
        strength[i] = convert(
            squared * tile.total_power[0] / (tile.noise_power[i] if i < users else convert(1, squared)), arena
        )
        unit = where(squared > 0, 1 / sqrt(squared), 0)
        for n in range(antennas):
            mirrors[i, n] = convert(tile.rows[i, n] * unit, arena)
    rows = fill(complexes(arena, count, min(count, antennas)), 0)
    for m in range(rows.columns):
        rows[m, m] = _make_mirror(mirrors, m) * sqrt(strength[m])
        _reflect(mirrors, m, mirrors, m + 1)
        for i in range(m + 1, count):
            rows[i, m] = mirrors[i, m] * sqrt(strength[i])

    budget, each, of_lit, share = (
        fill(reals(arena, users + 1, 1), 1),
        reals(arena, users, 3),
        reals(arena, lit, 4),
        reals(arena, count - users, 1),
    )
    for k in range(users):
        each[k, 0] = convert(tile.error[k] * tile.total_power[0] / tile.noise_power[k], arena)
        each[k, 1] = convert(_sinr_of(tile.min_rate[k]) if tile.flags.rate_floors else tile.min_rate[k], arena)
        each[k, 2] = convert(tile.weights[k], arena)
    if not tile.pooled:
        for k in range(users):
            budget[k] = convert(tile.user_power[k] / tile.total_power[0], arena)
        budget[users] = convert(maximum(1 - column_sum(tile.user_power) / tile.total_power[0], 0), arena)
    for j in range(lit):
        of_lit[j, 0], of_lit[j, 1] = (
            convert(tile.table[j, IS_FLOOR], arena),
            convert(_sinr_of(tile.table[j, CAP]), arena),
        )
        of_lit[j, 2] = where(tile.table[j, CAP] < math.inf, convert(0, arena), 1)
        of_lit[j, 3] = convert(tile.table[j, NOISE] / tile.table[j, BOUND], arena)
    for i in range(share.rows):
        share[i] = convert(tile.table[i, SHARE], arena)
    return Scene(
        rows,
        strength,
        budget,
        column(each, 0),
        column(each, 1),
        column(each, 2),
        column(of_lit, 0),
        column(of_lit, 1),
        column(of_lit, 2),
        column(of_lit, 3),
        share,
        fill(reals(arena, 1, 1), convert(tile.min_fairness[0], arena)),
        users,
        lit,
        count - users,
        antennas,
        tile.pooled,
        tile.flags,
    )


@kernel
def _sinr_of(bits: Lane) -> Lane:
    return expm1(minimum(bits, MAX_LEAKAGE_BITS) * math.log(2))


@kernel
def coordinates(mirrors: Table, total_power: Lane, design: Table, sent: Table) -> None:
    """The inverse of `expand`, which uses `design` up."""
    scale = convert(1 / sqrt(total_power), sent)
    for c in range(sent.columns):
        for n in range(design.columns):
            design[c, n] = conj(design[c, n])
    for m in range(sent.rows):
        _reflect(mirrors, m, design, 0)
        for c in range(sent.columns):
            sent[m, c] = conj(design[c, m]) * scale
    fill(block(sent, 0, min(sent.columns - 1, sent.rows), sent.columns - 1, 1), 0)


@kernel
def expand(arena: Arena, mirrors: Table, total_power: Lane, sent: Table) -> Table:
    """The design in antenna space and in √mW, with each column as a row: [C,N]. Zeros where it is not finite."""
    design, scale = fill(complexes(arena, sent.columns, mirrors.columns), 0), convert(sqrt(total_power), arena)
    for m in range(sent.rows - 1, -1, -1):
        for c in range(sent.columns):
            design[c, m] = conj(sent[m, c]) * scale
        _reflect(mirrors, m, design, 0)
    spent = convert(0, arena)
    for c in range(design.rows):
        spent += row_power(design, c, 0)
    for c in range(design.rows):
        for n in range(design.columns):
            design[c, n] = where(spent < math.inf, conj(design[c, n]), zero(design))
    return design


@kernel
def toward(scene: Scene, count: int) -> Table:
    """The first `count` rows of a, whose lead is K."""
    return block(scene.rows, scene.users, count, 0, scene.rows.columns)


@kernel
def _make_mirror(table: Table, m: int) -> Lane:
    """Turn row m, from column m on, into the v for which I − vᴴv leaves only its first entry. Returns that entry."""
    head, length = table[m, m], sqrt(row_power(table, m, m))
    size = sqrt(power(head))
    entry = where(size > FLOOR, head / size, make_complex(1, 0 * size)) * -length
    table[m, m] = head - entry
    scale = where(length > FLOOR, 1 / sqrt(length * (length + size)), 0)
    for n in range(m, table.columns):
        table[m, n] *= scale
    return entry


@kernel
def _reflect(mirrors: Table, m: int, table: Table, first: int) -> None:
    """Apply mirror m to the rows from `first` on, two at a time."""
    for a in range(first, table.rows, 2):
        b, one, other = min(a + 1, table.rows - 1), zero(table), zero(table)
        for n in range(m, table.columns):
            one, other = one + table[a, n] * conj(mirrors[m, n]), other + table[b, n] * conj(mirrors[m, n])
        for n in range(m, table.columns):
            table[a, n], table[b, n] = table[a, n] - one * mirrors[m, n], table[b, n] - other * mirrors[m, n]
