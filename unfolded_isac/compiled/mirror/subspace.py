"""The signal subspace, by Householder reflections."""

import math
from typing import NamedTuple

from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.subspace import MAX_LEAKAGE_BITS
from unfolded_isac.compiled.arena import Arena, complexes, reals
from unfolded_isac.compiled.elementary import expm1
from unfolded_isac.compiled.lanes import Lane, conj, convert, kernel, make_complex, maximum, minimum, power, sqrt, where
from unfolded_isac.compiled.mirror.batch import Tile
from unfolded_isac.compiled.mirror.linear import row_power
from unfolded_isac.compiled.tables import Table, block, column_sum, fill, zero


class Scene(NamedTuple):
    rows: Table  # [R,M]: h, then a
    strength: Table  # [R] ‖row‖²
    budget: Table  # [C]
    leakage_cap: Table  # [J]
    target_noise: Table  # [J]
    weights: Table  # [K]
    min_fairness: Lane
    users: int
    targets: int
    antennas: int
    pooled: bool


@kernel
def reduce(arena: Arena, tile: Tile) -> tuple[Scene, Table]:
    """The scene, and the reflections [R,N] that `expand` takes."""
    users, targets, count, antennas = tile.weights.rows, tile.target_noise.rows, tile.rows.rows, tile.rows.columns
    mirrors, strength = complexes(arena, count, antennas), reals(arena, count, 1)
    for i in range(count):  # rows are reflected at unit length, so that no square underflows
        squared = row_power(tile.rows, i, 0)
        strength[i] = convert(
            squared * tile.total_power / (tile.noise_power[i] if i < users else convert(1, squared)), arena
        )
        unit = where(squared > 0, 1 / sqrt(squared), 0)
        for n in range(antennas):
            mirrors[i, n] = convert(tile.rows[i, n] * unit, arena)
    rows = fill(complexes(arena, count, min(count, antennas)), 0)
    for m in range(rows.columns):
        rows[m, m] = _make_mirror(mirrors, m) * sqrt(strength[m])
        for i in range(m + 1, count):
            _reflect(mirrors, m, mirrors, i)
            rows[i, m] = mirrors[i, m] * sqrt(strength[i])

    budget, weights = fill(reals(arena, users + 1, 1), 1), reals(arena, users, 1)
    cap, target_noise = reals(arena, targets, 1), reals(arena, targets, 1)
    for k in range(users):
        weights[k] = convert(tile.weights[k], arena)
    if not tile.pooled:
        for k in range(users):
            budget[k] = convert(tile.user_power[k] / tile.total_power, arena)
        budget[users] = convert(maximum(1 - column_sum(tile.user_power) / tile.total_power, 0), arena)
    for j in range(targets):
        cap[j] = convert(expm1(minimum(tile.max_leakage_bits[j], MAX_LEAKAGE_BITS) * math.log(2)), arena)
        target_noise[j] = convert(tile.target_noise[j], arena)
    floor = convert(tile.min_fairness, arena)
    return Scene(
        rows, strength, budget, cap, target_noise, weights, floor, users, targets, antennas, tile.pooled
    ), mirrors


@kernel
def expand(arena: Arena, mirrors: Table, total_power: Lane, sent: Table) -> Table:
    """The design in antenna space and in √mW, with each column as a row: [C,N]. Zeros where it is not finite."""
    design, scale = fill(complexes(arena, sent.columns, mirrors.columns), 0), convert(sqrt(total_power), arena)
    for m in range(sent.rows - 1, -1, -1):
        for c in range(sent.columns):
            design[c, m] = conj(sent[m, c]) * scale
            _reflect(mirrors, m, design, c)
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
def _reflect(mirrors: Table, m: int, table: Table, row: int) -> None:
    along = zero(table)
    for n in range(m, table.columns):
        along += table[row, n] * conj(mirrors[m, n])
    for n in range(m, table.columns):
        table[row, n] -= along * mirrors[m, n]
