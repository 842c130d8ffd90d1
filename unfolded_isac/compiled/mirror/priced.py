"""One round of the start."""

from typing import NamedTuple

from unfolded_isac.algorithm.loads import SMALL
from unfolded_isac.algorithm.priced import (
    CEILING_PRICE,
    CORRECTION,
    ECHO_PASSES,
    JAMMING,
    JAMMING_CORRECTION,
    LEAST_BUDGET,
    LEAST_POOL,
    LEAST_WEIGHT,
    LEAST_WORTH,
    MAX_CHANGE,
    MAX_LOG_PRICE,
    NOISE_POWER_PRICE,
    RATE_ROOM,
    SOFT_FLOOR,
)
from unfolded_isac.compiled.arena import Arena, complexes, mark, reals, release
from unfolded_isac.compiled.elementary import clamp, exp, log
from unfolded_isac.compiled.lanes import Lane, conj, maximum, minimum, power, sqrt, where
from unfolded_isac.compiled.linking import GENERAL, kernel
from unfolded_isac.compiled.mirror.combiners import climb
from unfolded_isac.compiled.mirror.fair import fair_level
from unfolded_isac.compiled.mirror.finish import observe_with_echo
from unfolded_isac.compiled.mirror.groups import rows_of, spread, width_of
from unfolded_isac.compiled.mirror.holding import take_combiners, to_base, whitened_rows
from unfolded_isac.compiled.mirror.linear import (
    adjoint,
    column_power,
    product,
    scale_column,
    solve_loaded,
    weighted_gram,
)
from unfolded_isac.compiled.mirror.loads import Loads, beam_powers, no_loads
from unfolded_isac.compiled.mirror.noise_beam import cheapest_noise, loud_enough
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.mirror.widening import lag
from unfolded_isac.compiled.tables import Table, block, column, column_sum, fill, part, row_sum, zero
from unfolded_isac.network.steps import NUDGE

# The columns of a round's tables.
WEIGHT, POWER, DEMAND, CLIPPED = range(4)
JAMMING_PRICE, SENSING_COST, JAMMING_GAIN = range(3)


class Round(NamedTuple):
    sent: Table  # [M,C]
    users: Table  # [K,4] two log-prices, the demand and the share left by fairness
    lit: Table  # [L,3] a log-price, the cost of sensing and the gain from jamming
    leakage: Table  # [L,K] log-prices, like the two below
    ceiling: Table  # [S]
    noise_power: Table  # [1]


class Tariff(NamedTuple):
    """The prices themselves."""

    weight: Table  # [K]
    rows: Table  # [K+L+S] λ, the mean γ, and ε
    gamma: Table  # [L,K]
    reward: Table  # [L]
    p: Lane
    error: Lane


@kernel
def before_opening(arena: Arena, scene: Scene) -> tuple[Round, Loads]:
    """What the first round is priced from."""
    users, lit, loads = scene.users, scene.lit, no_loads(arena, scene)
    for c in range(users + 1):
        loads.spent[c] = scene.budget[c] / (users + 1 if scene.pooled else 1)
    for k in range(users):
        loads.disturbance[k] = 1 + scene.error[k]
        loads.sinr[k] = loads.spent[k] * scene.strength[k] / loads.disturbance[k]
    for j in range(lit):
        loads.masking[j] = 1 + scene.listener_noise[j]
    state = Round(
        fill(complexes(arena, scene.rows.columns, loads.fields.columns), 0),
        fill(reals(arena, users, 4), 0),
        fill(reals(arena, lit, 3), 0),
        fill(reals(arena, lit, users), 0),
        fill(reals(arena, scene.size - lit, 1), 0),
        fill(reals(arena, 1, 1), 0),
    )
    return state, loads


@kernel
def move_prices(arena: Arena, scene: Scene, state: Round, loads: Loads, for_users: Table, for_rows: Table) -> None:
    users, lit = scene.users, scene.lit
    noise_miss = zero(for_users) if scene.pooled else _miss(noise_power_load(scene, loads))
    if GENERAL and scene.flags.wide.max_min:
        behind = lag(arena, scene, loads)
        for k in range(users):
            state.users[k, WEIGHT] += behind[k]
    for k in range(users):
        state.users[k, WEIGHT] = _within(state.users[k, WEIGHT] + for_users[k, NUDGE.weight])
        change = CORRECTION * _miss(state.users[k, DEMAND]) + for_users[k, NUDGE.power]
        state.users[k, POWER] = _within(state.users[k, POWER] + change)
        for j in range(lit):
            moved = maximum(state.leakage[j, k] + CORRECTION * _miss(loads.leakage[j, k]), 0)
            state.leakage[j, k] = _within(moved + for_users[k, NUDGE.leakage])
    for s in range(state.ceiling.rows):
        change = (
            CORRECTION * _miss(row_sum(loads.powers, users + lit + s, users + 1)) + for_rows[lit + s, NUDGE.ceiling]
        )
        state.ceiling[s] = _within(state.ceiling[s] + change)
    nudge = column_sum(column(for_users, NUDGE.noise_power)) / users
    state.noise_power[0] = _within(state.noise_power[0] + noise_miss + nudge)
    for j in range(lit):
        bargain = state.lit[j, JAMMING_GAIN] / (state.lit[j, SENSING_COST] + SMALL)
        change = JAMMING_CORRECTION * _miss(bargain) - maximum(noise_miss, 0) + for_rows[j, NUDGE.jamming]
        state.lit[j, JAMMING_PRICE] = _within(state.lit[j, JAMMING_PRICE] + change)


@kernel
def answer(arena: Arena, scene: Scene, state: Round, loads: Loads, for_users: Table, for_rows: Table) -> None:
    users, lit = scene.users, scene.lit
    tariff = _tariff(arena, scene, state, loads, for_users, for_rows)
    prices, sent = spread(arena, scene.flags, tariff.rows), state.sent
    if GENERAL:
        if scene.flags.wide.user_antennas:
            _choose_combiners(arena, scene, sent, tariff, prices)
        product(scene.rows, scene.lead, sent, loads.fields)  # along rows that may have changed
    rows = whitened_rows(arena, scene, sent)
    _aim(arena, scene, rows, prices, sent, loads, tariff)
    leaked, from_beams = _allot(arena, scene, rows, state, loads, tariff, for_users)

    need, costs = reals(arena, lit, 1), column(state.lit, SENSING_COST)
    for j in range(lit):
        need[j] = maximum(scene.floor[j] * (1 - from_beams[j]), 0) + JAMMING * exp(state.lit[j, JAMMING_PRICE])
    p = tariff.p if scene.pooled else NOISE_POWER_PRICE / (scene.budget[users] + LEAST_BUDGET)
    p = p * exp(state.noise_power[0]) + tariff.error
    cheapest_noise(arena, scene, sent, loads.fields, need, prices, p, column(for_rows, NUDGE.inertia), costs)
    if GENERAL:
        for _ in range(ECHO_PASSES if scene.flags.wide.echoes else 0):
            loud_enough(arena, scene, sent, loads, costs, p)
    observe_with_echo(arena, scene, sent, loads)
    for j in range(lit):
        gain = zero(leaked)
        for k in range(users):
            gain += tariff.gamma[j, k] * leaked[j, k]
        state.lit[j, JAMMING_GAIN] = gain / (loads.masking[j] * width_of(scene.flags, users + j))


@kernel
def _choose_combiners(arena: Arena, scene: Scene, sent: Table, tariff: Tariff, prices: Table) -> None:
    users, size, place = scene.users, sent.rows, mark(arena)
    rows, channels = whitened_rows(arena, scene, sent), part(scene.held.turned, 0, users * scene.held.combiners.rows)
    priced = weighted_gram(
        part(rows, users, rows.rows), size, part(prices, users, rows.rows), complexes(arena, size, size)
    )
    solved = adjoint(channels, complexes(arena, size, channels.rows))
    solve_loaded(priced, fill(reals(arena, size, 1), tariff.p + tariff.error), solved)
    gram = product(channels, size, solved, complexes(arena, channels.rows, channels.rows))
    climb(arena, scene.held.combiners, gram, tariff.rows, tariff.weight)
    to_base(scene, sent)
    take_combiners(scene, sent)
    release(arena, place)


@kernel
def noise_power_load(scene: Scene, loads: Loads) -> Lane:
    return loads.spent[scene.users] / (scene.budget[scene.users] + SMALL)


@kernel
def _miss(load: Lane) -> Lane:
    return clamp(log(load + SMALL), -MAX_CHANGE, MAX_CHANGE)


@kernel
def _within(price: Lane) -> Lane:
    return clamp(price, -MAX_LOG_PRICE, MAX_LOG_PRICE)


@kernel
def _tariff(arena: Arena, scene: Scene, state: Round, loads: Loads, for_users: Table, for_rows: Table) -> Tariff:
    users, lit = scene.users, scene.lit
    weight, worth, rows = reals(arena, users, 1), reals(arena, users, 1), fill(reals(arena, users + scene.size, 1), 0)
    gamma, reward = reals(arena, lit, users), reals(arena, lit, 1)
    for k in range(users):
        sinr = loads.sinr[k] + SMALL
        weight[k] = (scene.weights[k] + LEAST_WEIGHT) * exp(state.users[k, WEIGHT])
        worth[k] = weight[k] * sinr / (1 + sinr)
    unit, p, error = users / column_sum(worth), zero(worth), zero(worth)
    for k in range(users):
        weight[k], worth[k] = weight[k] * unit, worth[k] * unit
        p += (worth[k] + LEAST_WORTH) * exp(state.users[k, POWER])
        rows[k] = worth[k] / loads.disturbance[k] * exp(for_users[k, NUDGE.interference])
        error += rows[k] * scene.error[k]
    listeners = column_sum(block(scene.share, 0, lit, 0, 1))
    for j in range(lit):
        exposure = scene.share[j] / (listeners * loads.masking[j])
        for k in range(users):
            gamma[j, k] = minimum(weight[k], 1 / LEAST_WEIGHT) * exposure * exp(state.leakage[j, k])
            rows[users + j] += gamma[j, k] * worth[k] * (1 / users)
        saving = maximum(state.lit[j, SENSING_COST] - state.lit[j, JAMMING_GAIN], 0)
        reward[j] = saving * exp(for_rows[j, NUDGE.sensing]) * scene.floor[j]
    for s in range(state.ceiling.rows):
        rows[users + lit + s] = CEILING_PRICE * scene.share[lit + s] * exp(state.ceiling[s])
    if not scene.pooled:
        p /= column_sum(block(scene.budget, 0, users, 0, 1)) + LEAST_BUDGET
    return Tariff(weight, rows, gamma, reward, p, error)


@kernel
def _aim(arena: Arena, scene: Scene, whitened: Table, prices: Table, sent: Table, loads: Loads, tariff: Tariff) -> None:
    """Give the beams their directions, at unit length. `prices` are those of the `whitened` rows."""
    users, size, rows = scene.users, sent.rows, scene.rows
    for k in range(users):
        own = loads.fields[k, k]
        pull = conj(own) / (tariff.rows[k] * (power(own) + loads.disturbance[k]) + SMALL)
        for m in range(size):
            sent[m, k] = conj(rows[k, m])
        for j in range(scene.lit):
            for row in rows_of(scene.flags, users + j):
                drawn = tariff.reward[j] * loads.fields[row, k] * pull
                for m in range(size):
                    sent[m, k] += conj(rows[row, m]) * drawn
    priced = weighted_gram(whitened, scene.lead, prices, complexes(arena, size, size))
    solve_loaded(priced, fill(reals(arena, size, 1), tariff.p + tariff.error), block(sent, 0, size, 0, users))
    for k in range(users):
        scale_column(sent, k, 1 / sqrt(column_power(sent, k) + SMALL**2))


@kernel
def _allot(
    arena: Arena, scene: Scene, whitened: Table, state: Round, loads: Loads, tariff: Tariff, for_users: Table
) -> tuple[Table, Table]:
    """Give the beams their powers. Returns what each may leak to each lit group [L,K], and their light on it [L]."""
    users, lit, count, p = scene.users, scene.lit, scene.users + scene.size, tariff.p
    heard = at_rows = beam_powers(arena, scene, whitened, state.sent)
    combining = scene.flags.wide.listeners_combine if GENERAL else False
    if combining:
        at_rows = beam_powers(arena, scene, scene.rows, state.sent)
    asked, spent, gain, owed = (
        reals(arena, users, 1),
        reals(arena, users, 1),
        reals(arena, users, 1),
        reals(arena, users, 1),
    )
    promised, surplus = reals(arena, users, 1), reals(arena, users, 1)
    leaked, from_beams = reals(arena, lit, users), fill(reals(arena, lit, 1), 0)
    for k in range(users):
        cost = tariff.error
        for i in range(count):
            if users <= i < users + lit:
                cost += maximum(tariff.gamma[i - users, k] * heard[i, k] - tariff.reward[i - users] * at_rows[i, k], 0)
            elif i != k:
                cost += tariff.rows[i] * heard[i, k]
        gain[k] = heard[k, k] / loads.disturbance[k] + SMALL
        asked[k] = _water_fill(tariff.weight[k], gain[k], cost + p)
        spent[k] = _water_fill(tariff.weight[k] * exp(for_users[k, NUDGE.boost]), gain[k], cost + LEAST_WORTH * p)
        owed[k] = minimum(RATE_ROOM * scene.min_sinr[k] / gain[k], 1)
    pool = maximum(1 - loads.spent[users], LEAST_POOL)
    share = pool / column_sum(asked)
    for k in range(users):
        surplus[k] = maximum(asked[k] * share - owed[k], 0)
    share = maximum(pool - column_sum(owed), SMALL) / (column_sum(surplus) + SMALL)
    for k in range(users):
        allowed = owed[k] + surplus[k] * share if scene.pooled else scene.budget[k] + SMALL
        spent[k] = minimum(maximum(spent[k], owed[k]), allowed)
        promised[k], state.users[k, DEMAND] = spent[k] * gain[k] + SMALL, asked[k] / allowed
    level = fair_level(promised, scene.min_fairness[0])
    for k in range(users):
        clipped = minimum(level * exp(for_users[k, NUDGE.headroom]) / promised[k], 1)
        state.users[k, CLIPPED], state.users[k, DEMAND] = clipped, state.users[k, DEMAND] * clipped
        scale_column(state.sent, k, sqrt(spent[k] * clipped + SMALL**2))
        for j in range(lit):
            most = scene.leakage_cap[j] * loads.masking[j]
            leaked[j, k] = minimum(heard[users + j, k] * spent[k] * clipped, most)
            from_beams[j] += (
                leaked[j, k] * at_rows[users + j, k] / (heard[users + j, k] + SMALL) if combining else leaked[j, k]
            )
    return leaked, from_beams


@kernel
def _water_fill(weight: Lane, gain: Lane, cost: Lane) -> Lane:
    level, depth = weight / cost, 1 / gain
    total = level + depth
    balance, floor = (level - depth) / total, SOFT_FLOOR * (level / total) * (depth / total)
    radius = sqrt(balance * balance + floor)
    return 0.5 * total * where(balance > 0, radius + balance, floor / (radius + abs(balance))) + SMALL
