"""The finish: rescale a design's columns until it meets every constraint."""

import math

from unfolded_isac.algorithm.finish import (
    FLOOR_RESERVE,
    HELD_PASSES,
    LEAST_SCALE,
    PASSES,
    RATE_RESERVE,
    RESERVE,
    ROUNDING,
)
from unfolded_isac.algorithm.loads import SMALL
from unfolded_isac.compiled.arena import Arena, mark, reals, release
from unfolded_isac.compiled.lanes import Lane, convert, maximum, minimum, sqrt, where
from unfolded_isac.compiled.linking import GENERAL, kernel
from unfolded_isac.compiled.mirror.fair import fair_scale
from unfolded_isac.compiled.mirror.holding import hold_echo
from unfolded_isac.compiled.mirror.linear import scale_column
from unfolded_isac.compiled.mirror.loads import Loads, masking_of, observe
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.tables import Table, column, column_sum, epsilon, fill, row_sum, zero
from unfolded_isac.system.metrics import TOLERANCE


@kernel
def finish(arena: Arena, scene: Scene, loads: Loads, sent: Table, chosen: Lane) -> None:
    """Finish the `chosen` instances of a design at the rows. `loads` are only room."""
    moving = scene.flags.wide.listeners_combine or scene.flags.wide.echoes > 0 if GENERAL else False
    for _ in range(HELD_PASSES if moving else 1):
        observe_with_echo(arena, scene, sent, loads)
        rescale(arena, scene, loads, sent, chosen)


@kernel
def observe_with_echo(arena: Arena, scene: Scene, sent: Table, loads: Loads) -> None:
    """`observe`, along the rows of an accuracy limit that are worst for this design."""
    if GENERAL:
        hold_echo(arena, scene, sent)
    observe(arena, scene, sent, loads)


@kernel
def rescale(arena: Arena, scene: Scene, loads: Loads, sent: Table, chosen: Lane) -> None:
    """Rescale the `chosen` instances of a design that has these loads."""
    users, place, powers = scene.users, mark(arena), loads.powers
    upper, least, leaked, jamming = _bounds(arena, scene, loads)
    scale, highest, noise, crosstalk = (
        reals(arena, users, 1),
        reals(arena, users, 1),
        reals(arena, users, 1),
        reals(arena, users, users),
    )
    for k in range(users):
        scale[k] = minimum(scene.budget[k] / (loads.spent[k] + SMALL), 1)
        for i in range(users):
            crosstalk[k, i] = (powers[k, i] if i != k else zero(powers)) + scene.error[k] * loads.spent[i]
    noise_scale, served = _loudest_noise(upper, scale), zero(scale)
    for k in range(users):
        load = (loads.spent[k] + SMALL) / (scene.budget[k] + SMALL**2)
        for j in range(scene.lit):
            load = maximum(
                load,
                leaked[j, k]
                / (maximum(noise_scale, 1) * jamming[j, k * (jamming.columns > 1)] + scene.listener_noise[j]),
            )
        highest[k] = 1 / load
        scale[k], served = minimum(highest[k], 1), where((powers[k, k] > 0) & (scene.budget[k] > 0), served + 1, served)
    for done in range(PASSES + 1):
        for k in range(users):
            noise[k] = 1 + scene.error[k] * loads.spent[users] * noise_scale
        if scene.flags.rate_floors and done < PASSES:
            _lift(arena, scene, powers, crosstalk, noise, highest, scale)
        fair_scale(arena, powers, crosstalk, noise, scale, scene.min_fairness[0])
        if done < PASSES:
            scale_column(scale, 0, _common_scale(arena, scene, scale, upper, least, leaked, jamming))
            noise_scale = _loudest_noise(upper, scale)
    for k in range(users):
        scale[k] = where((served >= users * (scene.min_fairness[0] - TOLERANCE)) & (scene.budget[k] > 0), scale[k], 0)
    noise_scale = where(column_sum(scene.error) > 0, noise_scale, _loudest_noise(upper, scale))
    for c in range(sent.columns):
        factor = scale[c] if c < users else noise_scale
        scale_column(sent, c, where(chosen, where(factor > 0, sqrt(maximum(factor, SMALL**2)), 0), 1))
    release(arena, place)


@kernel
def _lift(
    arena: Arena, scene: Scene, powers: Table, crosstalk: Table, noise: Table, highest: Table, scale: Table
) -> None:
    owed = reals(arena, scale.rows, 1)
    for k in range(scale.rows):
        owed[k] = scene.min_sinr[k] * (_beam_load(crosstalk, k, scale) + noise[k]) / (powers[k, k] + SMALL)
    for k in range(scale.rows):
        scale[k] = where(
            scale[k] < (1 + FLOOR_RESERVE) * owed[k], minimum(highest[k], (1 + RATE_RESERVE) * owed[k]), scale[k]
        )


@kernel
def _bounds(arena: Arena, scene: Scene, loads: Loads) -> tuple[Table, Table, Table, Table]:
    users, lit, ceilings = scene.users, scene.lit, scene.size - scene.lit
    upper, least, leaked = (
        fill(reals(arena, ceilings + 2, users + 1), 0),
        reals(arena, lit, users + 1),
        reals(arena, lit, users),
    )
    for c in range(users + 1):
        spent = loads.spent[c] + SMALL
        for s in range(scene.size):
            field = sqrt(loads.powers[users + s, c] + SMALL)
            doubt = ROUNDING * epsilon(arena) * sqrt(scene.strength[users + s] * spent)
            if s >= lit:
                upper[s - lit, c] = (field + doubt) * (field + doubt)
                continue
            low, cap = maximum(field - doubt, 0), scene.leakage_cap[s]
            least[s, c] = low * low + SMALL
            if c < users:
                most = sqrt(loads.leakage[s, c] * masking_of(scene, loads, s, c) * cap + SMALL) + doubt
                leaked[s, c] = most * most / cap
        if scene.pooled or c == users:
            upper[ceilings, c] = spent / (scene.budget[c] + SMALL)
    lacking = convert(RESERVE, arena)
    for j in range(lit):
        short = scene.floor[j] * (1 + 3 * FLOOR_RESERVE) - row_sum(least, j, users + 1)
        lacking = maximum(lacking, short / least[j, users])
    upper[ceilings + 1, users] = where(column_sum(scene.error) > 0, 1 / (1 + 2 * lacking), SMALL)
    jamming = column(least, users)
    if GENERAL and scene.flags.wide.listeners_combine:
        jamming = reals(arena, lit, users)
        for j in range(lit):
            for k in range(users):
                behind_combiner = maximum(loads.combined_masking[j, k] - scene.listener_noise[j], 0)
                jamming[j, k] = minimum(behind_combiner + SMALL, least[j, users])
    return upper, least, leaked, jamming


@kernel
def _beam_load(table: Table, row: int, scale: Table) -> Lane:
    total = zero(table)
    for k in range(scale.rows):
        total += table[row, k] * scale[k]
    return total


@kernel
def _loudest_noise(upper: Table, scale: Table) -> Lane:
    loudest = convert(math.inf, upper)
    for i in range(upper.rows):
        loudest = minimum(loudest, maximum(1 - _beam_load(upper, i, scale), 0) / upper[i, scale.rows])
    return loudest


@kernel
def _common_scale(
    arena: Arena, scene: Scene, scale: Table, upper: Table, least: Table, leaked: Table, jamming: Table
) -> Lane:
    users, common, each = scale.rows, convert(1, scale), jamming.columns
    # Each lower bound on the noise's scale s is s ≥ low + b · rise: a floor, and then a leakage for each jamming.
    low, rise = reals(arena, least.rows, each + 1), fill(reals(arena, least.rows, each + 1), 0)
    for j in range(least.rows):
        unit = 1 / least[j, users]
        low[j, each], rise[j, each] = (1 + FLOOR_RESERVE) * scene.floor[j] * unit, -_beam_load(least, j, scale) * unit
        for k in range(users):
            rise[j, k * (each > 1)] = maximum(rise[j, k * (each > 1)], leaked[j, k] * scale[k])
        for k in range(each):
            low[j, k], rise[j, k] = -scene.listener_noise[j] / jamming[j, k], rise[j, k] / jamming[j, k]
    for i in range(upper.rows):
        load, noise_load = (1 + RESERVE) * _beam_load(upper, i, scale), (1 + RESERVE) * upper[i, users]
        common = minimum(common, 1 / maximum(load, 1))
        for j in range(least.rows):
            for k in range(each + 1):
                common = minimum(common, _paired(load + noise_load * rise[j, k], 1 - noise_load * low[j, k]))
    return maximum(common, LEAST_SCALE)


@kernel
def _paired(slope: Lane, room: Lane) -> Lane:
    return where((slope > 0) & (slope > room), room / slope, 1)
