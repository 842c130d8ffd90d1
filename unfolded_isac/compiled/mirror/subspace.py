"""The signal subspace, by Householder reflections."""

import math
from typing import Any, NamedTuple

from unfolded_isac.algorithm.subspace import MAX_LEAKAGE_BITS
from unfolded_isac.compiled.arena import Arena, complexes, reals
from unfolded_isac.compiled.elementary import expm1
from unfolded_isac.compiled.lanes import Lane, conj, convert, maximum, minimum, sqrt, where
from unfolded_isac.compiled.linking import GENERAL, kernel
from unfolded_isac.compiled.mirror.batch import Tile, tile_rows_of
from unfolded_isac.compiled.mirror.groups import Flags, first_row
from unfolded_isac.compiled.mirror.linear import adjoint, make_mirror, reflect, row_power
from unfolded_isac.compiled.tables import Table, block, column, column_sum, fill, zero
from unfolded_isac.system.rows import BOUND, CAP, IS_FLOOR, NOISE, SHARE


class Held(NamedTuple):
    """What `holding.py` chooses a scene's rows from, and its present choice."""

    base: Table  # [·,M] the tile's rows in the subspace
    turned: Table  # and in the frame
    combiners: Table  # [R,K]
    mirrors: Table  # [K,M] the reflections that lead into the frame; none where users have one antenna
    slopes: Table  # the tile's
    mixtures: Table  # [J·Q,Q] of the echo's rows, which give those of the accuracy limit
    echo_scale: Table  # [J]


class Scene(NamedTuple):
    rows: Table  # [K+limits' rows,M]: h, then a
    lead: int  # row i is 0 beyond column i + lead
    strength: Table  # [K+L+S] Σ ‖row‖² over each group
    held: Any  # a `Held` in a general kernel, else None
    budget: Table  # [K+1]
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
    """The scene. This sets the reflections `mirrors`, shaped like the tile's rows, that `expand` takes.

    In a general kernel the scene's rows are still to be set by `holding.hold_first`.
    """
    users, lit, size, flags = tile.weights.rows, tile.lit, tile.table.rows, tile.flags
    rows, strength = _in_their_span(arena, tile, mirrors)
    held, lead = _room_to_hold(arena, tile, rows) if GENERAL else None, 0
    if GENERAL:
        lead = rows.columns if flags.wide.user_antennas or flags.wide.echoes else 0
        rows, strength = complexes(arena, first_row(flags, users + size), rows.columns), reals(arena, users + size, 1)
    budget, each, of_lit, share = (
        fill(reals(arena, users + 1, 1), 1),
        reals(arena, users, 3),
        reals(arena, lit, 4),
        reals(arena, size, 1),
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
        lead,
        strength,
        held,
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
        size,
        tile.rows.columns,
        tile.pooled,
        tile.flags,
    )


@kernel
def _in_their_span(arena: Arena, tile: Tile, mirrors: Table) -> tuple[Table, Table]:
    """The tile's rows in the subspace and in normalised units, and the squared length of each."""
    users, count, antennas = tile.weights.rows, tile.rows.rows, tile.rows.columns
    strength, each = reals(arena, count, 1), max(tile.flags.wide.user_antennas, 1) if GENERAL else 1
    for i in range(count):  # rows are reflected at unit length, so that no square underflows
        squared = tile.strength[i]
        strength[i] = convert(
            squared * tile.total_power[0] / (tile.noise_power[i // each] if i < users * each else convert(1, squared)),
            arena,
        )
        unit = where(squared > 0, 1 / sqrt(squared), 0)
        for n in range(antennas):
            mirrors[i, n] = convert(tile.rows[i, n] * unit, arena)
    rows = fill(complexes(arena, count, min(count, antennas)), 0)
    for m in range(rows.columns):
        rows[m, m] = make_mirror(mirrors, m) * sqrt(strength[m])
        reflect(mirrors, m, mirrors, m + 1)
        for i in range(m + 1, count):
            rows[i, m] = mirrors[i, m] * sqrt(strength[i])
    return rows, strength


@kernel
def _room_to_hold(arena: Arena, tile: Tile, base: Table) -> Held:
    users, wide, size = tile.weights.rows, tile.flags.wide, base.columns
    width = tile_rows_of(tile, wide.first_echo, base).rows if wide.echoes else 0
    echo_scale = reals(arena, wide.echoes, 1)
    for j in range(wide.echoes):
        echo_scale[j] = convert(1 / sqrt(tile.table[wide.first_echo + j, BOUND]), arena)
    return Held(
        base,
        complexes(arena, base.rows, size),
        fill(complexes(arena, wide.user_antennas, users), 0),
        complexes(arena, min(users, size) if wide.user_antennas else 0, size),
        tile.slopes,
        fill(complexes(arena, wide.echoes * width, width), 0),
        echo_scale,
    )


@kernel
def _sinr_of(bits: Lane) -> Lane:
    return expm1(minimum(bits, MAX_LEAKAGE_BITS) * math.log(2))


@kernel
def coordinates(arena: Arena, mirrors: Table, total_power: Lane, given: Table, sent: Table) -> None:
    """The part in the subspace of a design [N,K+D] in antenna space."""
    scale, design = convert(1 / sqrt(total_power), sent), adjoint(given, complexes(arena, given.columns, given.rows))
    for m in range(sent.rows):
        reflect(mirrors, m, design, 0)
        for c in range(sent.columns):
            sent[m, c] = conj(design[c, m]) * scale


@kernel
def expand(arena: Arena, mirrors: Table, total_power: Lane, sent: Table) -> Table:
    """The design in antenna space and in √mW, with each column as a row: [C,N]. Zeros where it is not finite."""
    design, scale = fill(complexes(arena, sent.columns, mirrors.columns), 0), convert(sqrt(total_power), arena)
    for m in range(sent.rows - 1, -1, -1):
        for c in range(sent.columns):
            design[c, m] = conj(sent[m, c]) * scale
        reflect(mirrors, m, design, 0)
    spent = convert(0, arena)
    for c in range(design.rows):
        spent += row_power(design, c, 0)
    for c in range(design.rows):
        for n in range(design.columns):
            design[c, n] = where(spent < math.inf, conj(design[c, n]), zero(design))
    return design


@kernel
def silence_at_users(scene: Scene, sent: Table) -> None:
    """Keep only the part of a design's noise that lies in the users' null space."""
    fill(block(sent, 0, min(scene.users, sent.rows), scene.users, sent.columns - scene.users), 0)
