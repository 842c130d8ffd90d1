"""Rates and margins of the returned beams, in double precision."""

import math

import numpy as np

from unfolded_isac.compiled.arena import Arena, reals
from unfolded_isac.compiled.elementary import log1p
from unfolded_isac.compiled.lanes import Lane, convert, maximum, minimum, sqrt, where
from unfolded_isac.compiled.linking import GENERAL, kernel
from unfolded_isac.compiled.mirror.batch import SLOT, Tile
from unfolded_isac.compiled.mirror.groups import Flags, is_echo
from unfolded_isac.compiled.mirror.loads import interference
from unfolded_isac.compiled.mirror.powers import Powers
from unfolded_isac.compiled.tables import Table, block, column, column_sum, fill, row_sum, zero
from unfolded_isac.system.metrics import LEAST_INFORMATION, NULL_SPACE_LIMIT, TINY, TOLERANCE
from unfolded_isac.system.rows import CAP, MARGINS

BITS = 1 / math.log(2)
SINR, RATE, LEAKAGE_BITS, SECRECY_RATE = range(4)  # where `judge` puts the figures of each user
FAIRNESS, SCORE, FEASIBLE, FIRST_MARGIN = range(4)  # where `judge` puts the figures of the whole design
LEAKAGE, USER_POWER, TOTAL_POWER, FAIR_ENOUGH, NULL_SPACE, MIN_RATE = (
    MARGINS.index(name) for name in ("leakage", "user_power", "total_power", "fairness", "null_space", "min_rate")
)


@kernel
def judge(arena: Arena, tile: Tile, kinds: np.ndarray, slots: int, powers: Powers) -> tuple[Table, Table]:
    """SINR, rate, leakage and secrecy rate [K,4], and the figures of the whole design."""
    users, (at_rows, spent, overheard, _, user_gain) = tile.weights.rows, powers
    each, whole = reals(arena, users, 4), reals(arena, FIRST_MARGIN + slots, 1)
    margins, everything = fill(block(whole, FIRST_MARGIN, slots, 0, 1), math.inf), column_sum(spent)
    leaked = over_power = heard = zero(each)
    for k in range(users):
        snr, loudest = tile.total_power[0] / tile.noise_power[k], zero(each)
        sinr = at_rows[k, k] / (interference(at_rows, k) + tile.error[k] * snr * everything + 1)
        for j in range(tile.lit):
            bits = log1p(overheard[j, k]) * BITS
            loudest, leaked = maximum(loudest, bits), maximum(leaked, bits / tile.table[j, CAP])
        rate = log1p(sinr) * BITS
        each[k, 0], each[k, 1], each[k, 2], each[k, 3] = sinr, rate, loudest, maximum(0, rate - loudest)
        allotted = maximum(spent[k], 1) if tile.pooled else tile.user_power[k] / tile.total_power[0]
        over_power = maximum(over_power, _ratio(spent[k], allotted))
        heard = maximum(heard, _ratio(at_rows[k, users], user_gain[k] * snr * spent[users]))
        margins[MIN_RATE] = minimum(margins[MIN_RATE], where(tile.min_rate[k] > 0, rate / tile.min_rate[k] - 1, 1))

    score = objective(tile.flags, column(each, SECRECY_RATE), tile.weights)
    checksum = score + everything
    for i in range(at_rows.rows):
        total = row_sum(at_rows, i, users + 1)
        checksum += total
        slot = kinds[i - users, SLOT] if i >= users else -1
        if slot >= 0:
            slack = total - 1 if i < users + tile.lit else 1 - total
            if GENERAL and is_echo(tile.flags, i - users):
                slack = 1 - 1 / sqrt(maximum(total, LEAST_INFORMATION))
            margins[slot] = minimum(margins[slot], slack)
    allotted = (
        column_sum(block(spent, 0, users, 0, 1)) if tile.pooled else column_sum(tile.user_power) / tile.total_power[0]
    )
    whole[FAIRNESS] = jain(each)
    margins[LEAKAGE], margins[USER_POWER], margins[TOTAL_POWER] = (
        1 - leaked,
        1 - over_power,
        1 - spent[users] - allotted,
    )
    margins[FAIR_ENOUGH], margins[NULL_SPACE] = whole[FAIRNESS] - tile.min_fairness[0], 1 - heard / NULL_SPACE_LIMIT

    feasible = checksum < math.inf  # `maximum` can drop a NaN
    for slot in range(slots):
        feasible &= margins[slot] >= -TOLERANCE
        margins[slot] = where(margins[slot] < math.inf, margins[slot], 1)  # that of a limit with no rows
    whole[SCORE], whole[FEASIBLE] = where(feasible, score, 0), where(feasible, convert(1, each), 0)
    return each, whole


@kernel
def objective(flags: Flags, secrecy_rate: Table, weights: Table) -> Lane:
    total, weakest = zero(weights), convert(math.inf, weights)
    for k in range(weights.rows):
        total += weights.rows * weights[k] * secrecy_rate[k]
        if GENERAL:
            weakest = where(weights[k] > 0, minimum(weakest, secrecy_rate[k] / weights[k]), weakest)
    return weakest if GENERAL and flags.wide.max_min else total


@kernel
def jain(values: Table) -> Lane:
    """Of the first column."""
    top = total = squares = zero(values)
    for k in range(values.rows):
        top = maximum(top, values[k])
    for k in range(values.rows):
        scaled = where(top > 0, values[k] / top, 1)
        total, squares = total + scaled, squares + scaled * scaled
    return total * total / (values.rows * squares)


@kernel
def _ratio(load: Lane, limit: Lane) -> Lane:
    return where(load > 0, load / maximum(limit, TINY), 0)
