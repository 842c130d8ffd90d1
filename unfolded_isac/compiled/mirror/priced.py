"""One round of the start."""

from typing import NamedTuple

from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.priced import LEAST_BUDGET, MAX_CHANGE, MAX_LOG_PRICE, PHASE_INERTIA, RIDGE, SOFT_FLOOR
from unfolded_isac.algorithm.subspace import EDGE_LIMIT
from unfolded_isac.compiled.arena import Arena, complexes, reals
from unfolded_isac.compiled.elementary import clamp, exp, log
from unfolded_isac.compiled.lanes import Lane, conj, convert, kernel, maximum, minimum, power, real, sqrt, where
from unfolded_isac.compiled.mirror.finish import fair_level
from unfolded_isac.compiled.mirror.linear import column_power, product, scale_column, solve_loaded, weighted_gram
from unfolded_isac.compiled.mirror.loads import Loads, no_loads, observe
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.tables import Table, block, column, column_sum, fill, row_sum, zero

# The columns of a round's tables, and of the nudges that the schedule gives each user and each edge.
WEIGHT, POWER, DEMAND, CLIPPED = range(4)
JAMMING, SENSING_COST, JAMMING_GAIN = range(3)
ON_WEIGHT, ON_POWER, ON_LEAKAGE, ON_INTERFERENCE, BOOST, HEADROOM, ON_NOISE_POWER = range(7)
ON_EDGE, ON_JAMMING, ON_SENSING, INERTIA = range(4)


class Round(NamedTuple):
    sent: Table  # [M,C]
    users: Table  # [K,4] two log-prices, the demand and the share left by fairness
    targets: Table  # [J,3] a log-price, the cost of sensing and the gain from jamming
    leakage: Table  # [J,K] log-prices, like the two below
    edge: Table  # [2J]
    noise_power: Table  # [1]


class Tariff(NamedTuple):
    """The prices themselves."""

    weight: Table  # [K]
    rows: Table  # [R] λ, the mean γ, and ε
    gamma: Table  # [J,K]
    reward: Table  # [J]
    p: Lane


@kernel
def before_opening(arena: Arena, scene: Scene) -> tuple[Round, Loads]:
    """What the first round is priced from."""
    users, targets, loads = scene.users, scene.targets, no_loads(arena, scene)
    for c in range(users + 1):
        loads.spent[c] = scene.budget[c] / (users + 1 if scene.pooled else 1)
    for k in range(users):
        loads.sinr[k], loads.disturbance[k] = loads.spent[k] * scene.strength[k], convert(1, arena)
    for j in range(targets):
        loads.masking[j] = 1 + scene.target_noise[j]
    state = Round(
        fill(complexes(arena, scene.rows.columns, users + 1), 0),
        fill(reals(arena, users, 4), 0),
        fill(reals(arena, targets, 3), 0),
        fill(reals(arena, targets, users), 0),
        fill(reals(arena, 2 * targets, 1), 0),
        fill(reals(arena, 1, 1), 0),
    )
    return state, loads


@kernel
def move_prices(scene: Scene, state: Round, loads: Loads, for_users: Table, for_edges: Table) -> None:
    users, targets = scene.users, scene.targets
    noise_miss = zero(for_users) if scene.pooled else _miss(noise_power_load(scene, loads))
    for k in range(users):
        state.users[k, WEIGHT] = _within(state.users[k, WEIGHT] + for_users[k, ON_WEIGHT])
        change = 0.5 * _miss(state.users[k, DEMAND]) + for_users[k, ON_POWER]
        state.users[k, POWER] = _within(state.users[k, POWER] + change)
        for j in range(targets):
            moved = maximum(state.leakage[j, k] + 0.5 * _miss(loads.leakage[j, k]), 0)
            state.leakage[j, k] = _within(moved + for_users[k, ON_LEAKAGE])
    for s in range(2 * targets):
        load = row_sum(loads.powers, users + targets + s, users + 1) / EDGE_LIMIT
        state.edge[s] = _within(state.edge[s] + 0.5 * _miss(load) + for_edges[s, ON_EDGE])
    nudge = column_sum(column(for_users, ON_NOISE_POWER)) / users
    state.noise_power[0] = _within(state.noise_power[0] + noise_miss + nudge)
    for j in range(targets):
        bargain = state.targets[j, JAMMING_GAIN] / (state.targets[j, SENSING_COST] + FLOOR)
        change = 0.3 * _miss(bargain) - maximum(noise_miss, 0) + per_target(for_edges, j, ON_JAMMING)
        state.targets[j, JAMMING] = _within(state.targets[j, JAMMING] + change)


@kernel
def answer(arena: Arena, scene: Scene, state: Round, loads: Loads, for_users: Table, for_edges: Table) -> None:
    users, targets = scene.users, scene.targets
    tariff = _tariff(arena, scene, state, loads, for_users, for_edges)
    _aim(arena, scene, state.sent, loads, tariff)
    lit = _allot(arena, scene, state, loads, tariff, for_users)

    amplitude = reals(arena, targets, 1)
    for j in range(targets):
        amplitude[j] = sqrt(maximum(1 - row_sum(lit, j, users), 0) + 0.1 * exp(state.targets[j, JAMMING]))
        state.targets[j, SENSING_COST] = 3
    if targets and scene.antennas > users:
        p = (tariff.p if scene.pooled else 0.1 / (scene.budget[users] + LEAST_BUDGET)) * exp(state.noise_power[0])
        epsilon = block(tariff.rows, users + targets, 2 * targets, 0, 1)
        _cheapest_noise(arena, scene, state, loads.fields, amplitude, epsilon, p, for_edges)
    observe(scene, state.sent, loads)
    for j in range(targets):
        gain = zero(lit)
        for k in range(users):
            gain += tariff.gamma[j, k] * lit[j, k]
        state.targets[j, JAMMING_GAIN] = gain / loads.masking[j]


@kernel
def noise_power_load(scene: Scene, loads: Loads) -> Lane:
    return loads.spent[scene.users] / (scene.budget[scene.users] + FLOOR)


@kernel
def per_target(for_edges: Table, target: int, output: int) -> Lane:
    return 0.5 * (for_edges[target, output] + for_edges[for_edges.rows // 2 + target, output])


@kernel
def _miss(load: Lane) -> Lane:
    return clamp(log(load + FLOOR), -MAX_CHANGE, MAX_CHANGE)


@kernel
def _within(price: Lane) -> Lane:
    return clamp(price, -MAX_LOG_PRICE, MAX_LOG_PRICE)


@kernel
def _tariff(arena: Arena, scene: Scene, state: Round, loads: Loads, for_users: Table, for_edges: Table) -> Tariff:
    users, targets = scene.users, scene.targets
    weight, worth, rows = reals(arena, users, 1), reals(arena, users, 1), fill(reals(arena, scene.rows.rows, 1), 0)
    gamma, reward = reals(arena, targets, users), reals(arena, targets, 1)
    for k in range(users):
        sinr = loads.sinr[k] + FLOOR
        weight[k] = (scene.weights[k] + 1e-6) * exp(state.users[k, WEIGHT])
        worth[k] = weight[k] * sinr / (1 + sinr)
    unit, p = users / column_sum(worth), zero(worth)
    for k in range(users):
        weight[k], worth[k] = weight[k] * unit, worth[k] * unit
        p += (worth[k] + 1e-3) * exp(state.users[k, POWER])
        rows[k] = worth[k] / loads.disturbance[k] * exp(for_users[k, ON_INTERFERENCE])
        for j in range(targets):
            gamma[j, k] = minimum(weight[k], 1e6) / (targets * loads.masking[j]) * exp(state.leakage[j, k])
            rows[users + j] += gamma[j, k] * worth[k] / users
    for s in range(2 * targets):
        rows[users + targets + s] = 0.3 * exp(state.edge[s])
    for j in range(targets):
        saving = maximum(state.targets[j, SENSING_COST] - state.targets[j, JAMMING_GAIN], 0)
        reward[j] = saving * exp(per_target(for_edges, j, ON_SENSING))
    if not scene.pooled:
        p /= column_sum(block(scene.budget, 0, users, 0, 1)) + LEAST_BUDGET
    return Tariff(weight, rows, gamma, reward, p)


@kernel
def _aim(arena: Arena, scene: Scene, sent: Table, loads: Loads, tariff: Tariff) -> None:
    """Give the beams their directions, at unit length."""
    users, size, rows = scene.users, sent.rows, scene.rows
    for k in range(users):
        own = loads.fields[k, k]
        pull = conj(own) / (tariff.rows[k] * (power(own) + loads.disturbance[k]) + FLOOR)
        for m in range(size):
            sent[m, k] = conj(rows[k, m])
        for j in range(scene.targets):
            drawn = tariff.reward[j] * loads.fields[users + j, k] * pull
            for m in range(size):
                sent[m, k] += conj(rows[users + j, m]) * drawn
    priced = weighted_gram(rows, 0, tariff.rows, complexes(arena, size, size))
    solve_loaded(priced, fill(reals(arena, size, 1), tariff.p), block(sent, 0, size, 0, users))
    for k in range(users):
        scale_column(sent, k, 1 / sqrt(column_power(sent, k) + FLOOR**2))


@kernel
def _allot(arena: Arena, scene: Scene, state: Round, loads: Loads, tariff: Tariff, for_users: Table) -> Table:
    """Give the beams their powers. Returns what each may then put on each target, [J,K]."""
    users, targets, count, p = scene.users, scene.targets, scene.rows.rows, tariff.p
    reach = product(scene.rows, 0, block(state.sent, 0, state.sent.rows, 0, users), complexes(arena, count, users))
    asked, spent, gain = reals(arena, users, 1), reals(arena, users, 1), reals(arena, users, 1)
    promised, lit = reals(arena, users, 1), reals(arena, targets, users)
    for k in range(users):
        cost = zero(asked)
        for i in range(count):
            if users <= i < users + targets:
                cost += maximum(tariff.gamma[i - users, k] - tariff.reward[i - users], 0) * power(reach[i, k])
            elif i != k:
                cost += tariff.rows[i] * power(reach[i, k])
        gain[k] = power(reach[k, k]) / loads.disturbance[k] + FLOOR
        asked[k] = _water_fill(tariff.weight[k], gain[k], cost + p)
        spent[k] = _water_fill(tariff.weight[k] * exp(for_users[k, BOOST]), gain[k], cost + 1e-3 * p)
    share = maximum(1 - loads.spent[users], 0.05) / column_sum(asked)
    for k in range(users):
        allowed = asked[k] * share if scene.pooled else scene.budget[k] + FLOOR
        spent[k] = minimum(spent[k], allowed)
        promised[k], state.users[k, DEMAND] = spent[k] * gain[k] + FLOOR, asked[k] / allowed
    level = fair_level(promised, scene.min_fairness)
    for k in range(users):
        clipped = minimum(level * exp(for_users[k, HEADROOM]) / promised[k], 1)
        state.users[k, CLIPPED], state.users[k, DEMAND] = clipped, state.users[k, DEMAND] * clipped
        scale_column(state.sent, k, sqrt(spent[k] * clipped + FLOOR**2))
        for j in range(targets):
            lit[j, k] = minimum(
                power(reach[users + j, k]) * spent[k] * clipped, scene.leakage_cap[j] * loads.masking[j]
            )
    return lit


@kernel
def _cheapest_noise(
    arena: Arena, scene: Scene, state: Round, fields: Table, amplitude: Table, epsilon: Table, p: Lane, for_edges: Table
) -> None:
    users, targets, spare = scene.users, scene.targets, state.sent.rows - scene.users
    a_targets = block(scene.rows, users, targets, users, spare)
    toward, q = complexes(arena, spare, targets), fill(complexes(arena, targets, targets), 0)
    for j in range(targets):
        for m in range(spare):
            toward[m, j] = conj(a_targets[j, m])
    a_edges = block(scene.rows, users + targets, 2 * targets, users, spare)
    priced = weighted_gram(a_edges, targets, epsilon, complexes(arena, spare, spare))
    solve_loaded(priced, fill(reals(arena, spare, 1), p), toward)
    response = product(a_targets, 0, toward, complexes(arena, targets, targets))
    ridge, field = reals(arena, targets, 1), complexes(arena, targets, 1)
    for j in range(targets):
        q[j, j], ridge[j] = convert(1, arena), RIDGE * real(response[j, j]) + 1e-6
        previous = fields[users + j, users] + 1e-3 * amplitude[j]
        field[j] = previous * (amplitude[j] / sqrt(power(previous) + FLOOR))
    solve_loaded(response, ridge, q)
    for j in range(targets if targets > 1 else 0):
        best = field[j] * (1 + PHASE_INERTIA * exp(per_target(for_edges, j, INERTIA)))
        for i in range(targets):
            best -= q[j, i] * field[i] / real(q[j, j])
        field[j] = best * maximum(amplitude[j] / sqrt(power(best) + FLOOR), 1)
    mix = product(q, targets, field, complexes(arena, targets, 1))
    product(toward, targets, mix, block(state.sent, users, spare, users, 1))
    for j in range(targets):
        state.targets[j, SENSING_COST] = clamp(real(mix[j] * conj(field[j])) / (power(field[j]) + FLOOR), 0, 1e3)


@kernel
def _water_fill(weight: Lane, gain: Lane, cost: Lane) -> Lane:
    level, depth = weight / cost, 1 / gain
    total = level + depth
    balance, floor = (level - depth) / total, SOFT_FLOOR * (level / total) * (depth / total)
    radius = sqrt(balance * balance + floor)
    return 0.5 * total * where(balance > 0, radius + balance, floor / (radius + abs(balance))) + FLOOR
