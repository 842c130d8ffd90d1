"""What the schedule network sees."""

from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.subspace import EDGE_LIMIT
from unfolded_isac.compiled.arena import Arena, reals
from unfolded_isac.compiled.elementary import exp, log
from unfolded_isac.compiled.lanes import Lane, conj, convert, kernel, maximum, minimum, power
from unfolded_isac.compiled.mirror.loads import Loads
from unfolded_isac.compiled.mirror.metrics import jain
from unfolded_isac.compiled.mirror.priced import (
    CLIPPED,
    DEMAND,
    JAMMING,
    JAMMING_GAIN,
    POWER,
    SENSING_COST,
    WEIGHT,
    Round,
    noise_power_load,
)
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.tables import Table, column, column_sum, row_sum, zero
from unfolded_isac.network.features import EDGE_FEATURES, SCENE_FEATURES, SOFTNESS, USER_FEATURES


@kernel
def describe_users(arena: Arena, scene: Scene, state: Round, loads: Loads) -> Table:
    users, targets = scene.users, scene.targets
    out, sinr, worth = reals(arena, users, USER_FEATURES), reals(arena, users, 1), reals(arena, users, 1)
    for k in range(users):
        sinr[k] = loads.sinr[k] + FLOOR
        worth[k] = (scene.weights[k] + 1e-6) * exp(state.users[k, WEIGHT]) * sinr[k] / (1 + sinr[k])
    mean_sinr, mean_worth = column_sum(sinr) / users, column_sum(worth) / users
    for k in range(users):
        strength, spent = scene.strength[k] + FLOOR, loads.spent[k] + FLOOR
        share = scene.budget[k] / users if scene.pooled else scene.budget[k] + FLOOR
        leakage = edge = zero(out)
        for j in range(targets):
            leakage = maximum(leakage, loads.leakage[j, k])
        for i in range(users + targets, loads.powers.rows):
            edge = maximum(edge, loads.powers[i, k] / EDGE_LIMIT)
        out[k, 0] = sinr[k] / 10
        out[k, 1] = strength * share / 30
        out[k, 2] = sinr[k] * loads.disturbance[k] / (strength * spent)
        out[k, 3] = loads.disturbance[k]
        out[k, 4] = spent / share
        out[k, 5] = state.users[k, DEMAND]
        out[k, 6] = state.users[k, CLIPPED]
        out[k, 7] = leakage
        out[k, 8] = users * scene.weights[k]
        out[k, 9] = sinr[k] / mean_sinr
        out[k, 10] = worth[k] / mean_worth
        out[k, 11] = users * edge
        out[k, 12] = _squash(state.users[k, WEIGHT])
        out[k, 13] = _squash(state.users[k, POWER])
        out[k, 14] = _squash(column_sum(column(state.leakage, k)) / max(targets, 1))
    return _squash_ratios(out, 12)


@kernel
def describe_edges(arena: Arena, scene: Scene, state: Round, loads: Loads) -> Table:
    users, targets, powers = scene.users, scene.targets, loads.powers
    out, first = reals(arena, 2 * targets, EDGE_FEATURES), users + targets
    for s in range(2 * targets):
        j, other = s % targets, (s + targets) % (2 * targets)
        overlap, leakage, norm = zero(scene.rows), zero(out), scene.strength[users + j]
        for m in range(scene.rows.columns):
            overlap += scene.rows[first + s, m] * conj(scene.rows[users + j, m])
        for k in range(users):
            leakage = maximum(leakage, loads.leakage[j, k])
        out[s, 0] = row_sum(powers, first + s, users + 1) / EDGE_LIMIT
        out[s, 1] = row_sum(powers, first + other, users + 1) / EDGE_LIMIT
        out[s, 2] = powers[first + s, users] / EDGE_LIMIT
        out[s, 3] = row_sum(powers, first + s, users) / EDGE_LIMIT
        out[s, 4] = 1.001 - power(overlap) / (norm * norm)
        out[s, 5] = exp(state.edge[s])
        out[s, 6] = exp(state.edge[other])
        out[s, 7] = powers[users + j, users]
        out[s, 8] = row_sum(powers, users + j, users)
        out[s, 9] = leakage
        out[s, 10] = scene.leakage_cap[j] * 10
        out[s, 11] = scene.target_noise[j]
        out[s, 12] = state.targets[j, SENSING_COST]
        out[s, 13] = state.targets[j, JAMMING_GAIN]
        out[s, 14] = norm / 1000
        out[s, 15] = exp(state.targets[j, JAMMING])
    return _squash_ratios(out, EDGE_FEATURES)


@kernel
def describe_scene(arena: Arena, scene: Scene, state: Round, loads: Loads, matched_filter: bool) -> Table:
    users, targets = scene.users, scene.targets
    out, sinr, edge = reals(arena, 1, SCENE_FEATURES), reals(arena, users, 1), convert(0 if targets else 1, arena)
    for k in range(users):
        sinr[k] = loads.sinr[k] + FLOOR
    for i in range(users + targets, loads.powers.rows):
        edge = maximum(edge, row_sum(loads.powers, i, users + 1) / EDGE_LIMIT)
    out[0, 0] = noise_power_load(scene, loads)
    out[0, 1] = exp(state.noise_power[0])
    out[0, 2] = edge
    out[0, 3] = scene.min_fairness
    out[0, 4] = jain(sinr) - scene.min_fairness
    out[0, 5] = minimum(column_sum(loads.spent), 2)
    out[0, 6] = min(users / scene.antennas, 1.5)
    out[0, 7] = min(max(scene.antennas - users, 0) / max(3 * targets, 1), 2) / 2
    out[0, 8] = 1 / users
    out[0, 9] = 1 / (1 + targets)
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
