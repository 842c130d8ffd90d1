"""What the schedule network sees."""

from typing import NamedTuple

import numpy as np

from unfolded_isac.algorithm.loads import SMALL
from unfolded_isac.algorithm.priced import LEAST_WEIGHT
from unfolded_isac.compiled.arena import Arena, reals
from unfolded_isac.compiled.elementary import exp, log, log1p
from unfolded_isac.compiled.lanes import Lane, conj, convert, maximum, minimum, power, sqrt
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.groups import first_row
from unfolded_isac.compiled.mirror.linear import row_power, scale_column
from unfolded_isac.compiled.mirror.loads import Loads
from unfolded_isac.compiled.mirror.metrics import jain
from unfolded_isac.compiled.mirror.priced import (
    CLIPPED,
    DEMAND,
    JAMMING_GAIN,
    JAMMING_PRICE,
    POWER,
    SENSING_COST,
    WEIGHT,
    Round,
    noise_power_load,
)
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.tables import Table, block, column, column_sum, duplicate, fill, row_sum, zero
from unfolded_isac.network.features import FEATURES, LOUD, SOFTNESS
from unfolded_isac.network.unrolled import REVISION

USER_FEATURES, PAIR_FEATURES, SCENE_FEATURES = FEATURES[REVISION]


class Setting(NamedTuple):
    """The features that no round changes. They are those of the rows that the scene had at first."""

    strength: Table  # [K+L+S]
    apart: Table  # [U]


@kernel
def setting_of(arena: Arena, scene: Scene, pairs: np.ndarray) -> Setting:
    apart, rows = reals(arena, len(pairs), 1), scene.rows
    for u in range(len(pairs)):
        overlap = zero(rows)
        if pairs[u, 0] >= 0 and pairs[u, 1] >= 0:
            lit, ceiling = (
                first_row(scene.flags, scene.users + pairs[u, 0]),
                first_row(scene.flags, scene.users + pairs[u, 1]),
            )
            for m in range(rows.columns):
                overlap += rows[ceiling, m] * conj(rows[lit, m])
            overlap *= 1 / sqrt((row_power(rows, lit, 0) + SMALL) * (row_power(rows, ceiling, 0) + SMALL))
        apart[u] = _squash(log(1.001 - power(overlap) + 1e-7))
    return Setting(duplicate(scene.strength, reals(arena, scene.strength.rows, 1)), apart)


@kernel
def describe_users(arena: Arena, scene: Scene, setting: Setting, state: Round, loads: Loads) -> Table:
    users, lit, everything = scene.users, scene.lit, column_sum(loads.spent)
    out, sinr, worth = reals(arena, users, USER_FEATURES), reals(arena, users, 1), reals(arena, users, 1)
    for k in range(users):
        sinr[k] = loads.sinr[k] + SMALL
        worth[k] = (scene.weights[k] + LEAST_WEIGHT) * exp(state.users[k, WEIGHT]) * sinr[k] / (1 + sinr[k])
    mean_sinr, mean_worth = column_sum(sinr) / users, column_sum(worth) / users
    for k in range(users):
        strength, spent = setting.strength[k] + SMALL, loads.spent[k] + SMALL
        budget = scene.budget[k] / users if scene.pooled else scene.budget[k] + SMALL
        leakage = ceiling = zero(out)
        for j in range(lit):
            leakage = maximum(leakage, loads.leakage[j, k])
        for i in range(users + lit, loads.powers.rows):
            ceiling = maximum(ceiling, loads.powers[i, k])
        out[k, 0] = sinr[k] / 10
        out[k, 1] = strength * budget / 30
        out[k, 2] = sinr[k] * loads.disturbance[k] / (strength * spent)
        out[k, 3] = loads.disturbance[k]
        out[k, 4] = spent / budget
        out[k, 5] = state.users[k, DEMAND]
        out[k, 6] = state.users[k, CLIPPED]
        out[k, 7] = leakage
        out[k, 8] = users * scene.weights[k]
        out[k, 9] = sinr[k] / mean_sinr
        out[k, 10] = worth[k] / mean_worth
        out[k, 11] = users * ceiling
        out[k, 12] = _squash(state.users[k, WEIGHT])
        out[k, 13] = _squash(state.users[k, POWER])
        out[k, 14] = _squash(column_sum(column(state.leakage, k)) / max(lit, 1))
        out[k, 15] = _squash(log1p(scene.error[k] * everything)) if scene.flags.channel_error else zero(out)
        out[k, 16] = _squash(3 * log1p(scene.min_sinr[k] / sinr[k])) if scene.flags.rate_floors else zero(out)
        out[k, 17] = _squash(log1p(strength * budget * (1 / LOUD)))
    return _squash_ratios(out, 12)


@kernel
def describe_pairs(
    arena: Arena, scene: Scene, setting: Setting, pairs: np.ndarray, state: Round, loads: Loads
) -> tuple[Table, Table]:
    """Their features, and the presence of each."""
    users, lit, powers = scene.users, scene.lit, loads.powers
    of_rows = fill(reals(arena, scene.size + 1, 9), 0)  # the last row stands for none
    for j in range(scene.size):
        beams, noise = row_sum(powers, users + j, users), powers[users + j, users]
        if j < lit:
            leakage = zero(powers)
            for k in range(users):
                leakage = maximum(leakage, loads.leakage[j, k])
            of_rows[j, 0], of_rows[j, 1], of_rows[j, 2] = noise, beams, leakage
            of_rows[j, 3], of_rows[j, 4] = scene.leakage_cap[j] * 10, scene.listener_noise[j]
            of_rows[j, 5], of_rows[j, 6] = state.lit[j, SENSING_COST], state.lit[j, JAMMING_GAIN]
            of_rows[j, 7], of_rows[j, 8] = setting.strength[users + j] / 1000, exp(state.lit[j, JAMMING_PRICE])
        else:
            of_rows[j, 0], of_rows[j, 1], of_rows[j, 2], of_rows[j, 3] = (
                beams + noise,
                noise,
                beams,
                exp(state.ceiling[j - lit]),
            )
        _squash_ratios(block(of_rows, j, 1, 0, 9), 9 if j < lit else 4)

    out, presence = fill(reals(arena, len(pairs), PAIR_FEATURES), 0), reals(arena, len(pairs), 1)
    for u in range(len(pairs)):
        j, s = pairs[u, 0], pairs[u, 1]
        row, own, other = j % of_rows.rows, s % of_rows.rows, pairs[u, 2] % of_rows.rows
        out[u, 0], out[u, 1], out[u, 2], out[u, 3] = (
            of_rows[own, 0],
            of_rows[other, 0],
            of_rows[own, 1],
            of_rows[own, 2],
        )
        out[u, 4], out[u, 5], out[u, 6] = (setting.apart[u], of_rows[own, 3], of_rows[other, 3])
        for f in range(9):
            out[u, 7 + f] = of_rows[row, f]
        lit_share, ceiling_share = scene.share[j] if j >= 0 else zero(out), scene.share[s] if s >= 0 else zero(out)
        out[u, 16], out[u, 17], out[u, 18], out[u, 19] = 1 - lit_share, 1 - ceiling_share, int(j < 0), int(s < 0)
        if j >= 0:
            out[u, 20], out[u, 21] = 1 - scene.floor[j], scene.uncapped[j]
        presence[u] = lit_share if j >= 0 else ceiling_share / scene.size**0.5
    scale_column(presence, 0, 1 / column_sum(presence))
    return out, presence


@kernel
def describe_scene(arena: Arena, scene: Scene, state: Round, loads: Loads, matched_filter: bool) -> Table:
    users, lit = scene.users, scene.lit
    out, sinr, ceiling = reals(arena, 1, SCENE_FEATURES), reals(arena, users, 1), convert(scene.size == lit, arena)
    for k in range(users):
        sinr[k] = loads.sinr[k] + SMALL
    for i in range(users + lit, loads.powers.rows):
        ceiling = maximum(ceiling, row_sum(loads.powers, i, users + 1))
    out[0, 0] = noise_power_load(scene, loads)
    out[0, 1] = exp(state.noise_power[0])
    out[0, 2] = ceiling
    out[0, 3] = scene.min_fairness[0]
    out[0, 4] = jain(sinr) - scene.min_fairness[0]
    out[0, 5] = minimum(column_sum(loads.spent), 2)
    out[0, 6] = min(users / scene.antennas, 1.5)
    out[0, 7] = minimum(max(scene.antennas - users, 0) / maximum(column_sum(scene.share), 1), 2) / 2
    out[0, 8] = 1 / users
    out[0, 9] = 1 / (1 + column_sum(block(scene.share, 0, lit, 0, 1)))
    out[0, 10] = int(scene.pooled)
    out[0, 11] = int(matched_filter)
    return _squash_ratios(out, 3)


@kernel
def _squash_ratios(features: Table, ratios: int) -> Table:
    """Take the squashed logarithm of the first `ratios` columns."""
    for i in range(features.rows):
        for f in range(ratios):
            features[i, f] = _squash(log(features[i, f] + 1e-7))
    return features


@kernel
def _squash(logarithm: Lane) -> Lane:
    return 0.7 * logarithm / (1 + abs(logarithm) * (0.5 / SOFTNESS))
