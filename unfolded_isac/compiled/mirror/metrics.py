"""Rates and margins of the returned beams, in double precision and in antenna space."""

import math

from unfolded_isac.compiled.arena import Arena, complexes, reals
from unfolded_isac.compiled.elementary import log1p
from unfolded_isac.compiled.lanes import Lane, convert, kernel, maximum, minimum, power, where
from unfolded_isac.compiled.mirror.batch import Tile
from unfolded_isac.compiled.mirror.linear import column_power, product, row_power
from unfolded_isac.compiled.mirror.loads import interference
from unfolded_isac.compiled.tables import Table, block, column_sum, row_sum, zero
from unfolded_isac.system.metrics import CONSTRAINTS, NULL_SPACE_LIMIT, TINY, TOLERANCE

BITS = 1 / math.log(2)
MARGINS = len(CONSTRAINTS)
FAIRNESS, SCORE, FEASIBLE = MARGINS, MARGINS + 1, MARGINS + 2  # where `measure` puts them, after the margins


@kernel
def measure(arena: Arena, tile: Tile, design: Table) -> tuple[Table, Table]:
    """From a design [C,N]: SINR, rate, leakage and secrecy rate [K,4], and the figures of the whole design."""
    users, targets = tile.weights.rows, tile.target_noise.rows
    powers, spent = _powers(arena, tile.rows, design)
    each, whole = reals(arena, users, 4), reals(arena, FEASIBLE + 1, 1)
    leaked = over_power = heard = score = zero(each)
    for k in range(users):
        sinr, leakage = powers[k, k] / (interference(powers, k) + tile.noise_power[k]), zero(each)
        for j in range(targets):
            overheard = log1p(powers[users + j, k] / (powers[users + j, users] + tile.target_noise[j])) * BITS
            leakage, leaked = maximum(leakage, overheard), maximum(leaked, overheard / tile.max_leakage_bits[j])
        rate = log1p(sinr) * BITS
        each[k, 0], each[k, 1], each[k, 2], each[k, 3] = sinr, rate, leakage, maximum(0, rate - leakage)
        score += users * tile.weights[k] * each[k, 3]
        over_power = maximum(over_power, _ratio(spent[k], tile.total_power if tile.pooled else tile.user_power[k]))
        heard = maximum(heard, _ratio(powers[k, users], row_power(tile.rows, k, 0) * spent[users]))

    sensed, at_edges, everything = convert(math.inf if targets else 2.0, each), zero(each), score
    for i in range(powers.rows):
        total = row_sum(powers, i, users + 1)
        everything += total
        if i >= users + targets:
            at_edges = maximum(at_edges, total)
        elif i >= users:
            sensed = minimum(sensed, total)
    allotted = column_sum(block(spent, 0, users, 0, 1) if tile.pooled else tile.user_power)
    whole[FAIRNESS] = jain(each)
    whole[0], whole[1], whole[2] = 1 - leaked, 1 - over_power, 1 - (spent[users] + allotted) / tile.total_power
    whole[3], whole[4], whole[5] = sensed - 1, 1 - 2 * at_edges, whole[FAIRNESS] - tile.min_fairness
    whole[6] = 1 - heard / NULL_SPACE_LIMIT

    feasible = everything < math.inf  # `maximum` can drop a NaN
    for i in range(MARGINS):
        feasible &= whole[i] >= -TOLERANCE
    whole[SCORE], whole[FEASIBLE] = where(feasible, score, 0), where(feasible, convert(1, each), 0)
    return each, whole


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
def _powers(arena: Arena, rows: Table, design: Table) -> tuple[Table, Table]:
    """Each column's power along each row [R,C], and its own [C]."""
    sent = complexes(arena, design.columns, design.rows)
    for c in range(design.rows):
        for n in range(design.columns):
            sent[n, c] = convert(design[c, n], arena)
    fields = product(rows, rows.columns, sent, complexes(arena, rows.rows, design.rows))
    powers, spent = reals(arena, rows.rows, design.rows), reals(arena, design.rows, 1)
    for c in range(design.rows):
        spent[c] = column_power(sent, c)
        for i in range(rows.rows):
            powers[i, c] = power(fields[i, c])
    return powers, spent


@kernel
def _ratio(load: Lane, limit: Lane) -> Lane:
    return where(load > 0, load / maximum(limit, TINY), 0)
