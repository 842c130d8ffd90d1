"""The preconditioned layer. It reads the schedule's outputs as `network.steps.damping` does.

The limits are in the order of `Point.prices`: leakage (J·K), sensing (J), edges (2J), power, fairness.
"""

from typing import NamedTuple

from unfolded_isac.algorithm.finish import RESERVE, SENSING_RESERVE
from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.preconditioned import (
    BLAME_FLOOR,
    BLAME_RATE,
    PRICE_CHANGE,
    PRICE_RANGE,
    REGULARISATION,
)
from unfolded_isac.algorithm.priced import LEAST_BUDGET
from unfolded_isac.algorithm.subspace import EDGE_LIMIT
from unfolded_isac.compiled.arena import Arena, complexes, reals
from unfolded_isac.compiled.elementary import clamp, exp, log
from unfolded_isac.compiled.lanes import Lane, kernel, maximum, power, sqrt, where
from unfolded_isac.compiled.mirror.finish import fair_level
from unfolded_isac.compiled.mirror.linear import product, scale_column, solve_loaded
from unfolded_isac.compiled.mirror.loads import Loads, observe
from unfolded_isac.compiled.mirror.priced import JAMMING_GAIN, SENSING_COST, Round, per_target
from unfolded_isac.compiled.mirror.response import couple, move, respond
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.tables import Table, block, column, column_sum, fill, row_sum, zero
from unfolded_isac.network.steps import BARRIER, BARRIER_DECAY, LEAST_BARRIER

# The columns of one layer's outputs for each user and each edge.
LENGTH, ON_BARRIER, OWN, INTERFERENCE, POWER, FAIRNESS = range(6)
EDGE, LEAKAGE, NOISE, NOISE_POWER = range(4)


class Point(NamedTuple):
    sent: Table  # [M,C]
    prices: Table  # [m]
    blame: Table  # [J,K]
    weights: Table  # [K]


@kernel
def first_point(arena: Arena, scene: Scene, start: Round, loads: Loads) -> Point:
    users, targets = scene.users, scene.targets
    sensing, spending = targets * users, targets * (users + 3)
    prices = fill(reals(arena, spending + (1 if scene.pooled else users + 1) + 1, 1), 0.5)
    fill(block(prices, 0, sensing, 0, 1), 0.05)
    for j in range(targets):
        prices[sensing + j] = clamp(start.targets[j, SENSING_COST] - start.targets[j, JAMMING_GAIN], 0.1, 3)
    for s in range(2 * targets):
        prices[sensing + targets + s] = clamp(0.15 * exp(start.edge[s]), 0.05, 3)
    prices[prices.rows - 2] = 0.7 * users if scene.pooled else 0.1
    prices[prices.rows - 1] = 0.3
    weights, worth = reals(arena, users, 1), zero(prices)
    for k in range(users):
        worth += scene.weights[k] * (loads.sinr[k] + FLOOR) / (1 + loads.sinr[k])
    for k in range(users):
        weights[k] = scene.weights[k] / (worth / users + FLOOR)
    return Point(start.sent, prices, fill(reals(arena, targets, users), 1 / max(targets, 1)), weights)


@kernel
def preconditioned_layer(
    arena: Arena, scene: Scene, point: Point, loads: Loads, for_users: Table, for_edges: Table, layer: int
) -> None:
    users, prices = scene.users, point.prices
    observe(scene, point.sent, loads)
    cost = _cost(arena, scene, point, loads)
    tilt, stiffness, unfairness = _fairness(arena, scene, loads.sinr, prices[prices.rows - 1], for_users)
    curvature = _curvature(arena, scene, point.prices, loads, cost, tilt, for_users, for_edges)
    response = respond(arena, scene, point.sent, loads.fields, curvature)
    slopes = _slopes(arena, scene, loads, cost.rows)
    matrix = couple(arena, scene, response, slopes)

    barrier = BARRIER * BARRIER_DECAY**layer * exp(column_sum(column(for_users, ON_BARRIER)) / users) + LEAST_BARRIER
    slack = _slack(arena, scene, loads, unfairness, prices.rows)
    _newton(arena, matrix, cost, tilt, stiffness, slack, prices, barrier)
    move(arena, scene, response, slopes, cost, exp(0.2 * column_sum(column(for_users, LENGTH)) / users), point.sent)
    _clip_unfair(arena, scene, point.sent)


@kernel
def _cost(arena: Arena, scene: Scene, point: Point, loads: Loads) -> Table:
    """Shift the blame, and return what the objective charges for each log SINR and each limit but fairness."""
    users, targets, blame = scene.users, scene.targets, point.blame
    cost = fill(reals(arena, users + point.prices.rows - 1, 1), 0)
    for k in range(users):
        cost[k] = -point.weights[k] * (loads.sinr[k] + FLOOR) / (1 + loads.sinr[k])
        for j in range(targets):
            blame[j, k] *= exp(BLAME_RATE * log(loads.leakage[j, k] * scene.leakage_cap[j] + 1e-6))
        total = column_sum(column(blame, k))
        for j in range(targets):
            cap, blame[j, k] = scene.leakage_cap[j], (1 - BLAME_FLOOR) * blame[j, k] / total + BLAME_FLOOR / targets
            cost[users * (j + 1) + k] = point.weights[k] * blame[j, k] * cap / (1 + loads.leakage[j, k] * cap)
    return cost


@kernel
def _fairness(arena: Arena, scene: Scene, sinr: Table, price: Lane, for_users: Table) -> tuple[Table, Table, Lane]:
    """Its load's slope [K] and curvature [K] in each log SINR, and the load."""
    users = scene.users
    tilt, stiffness = reals(arena, users, 1), reals(arena, users, 1)
    total, concentration = column_sum(sinr) + users * FLOOR, zero(sinr)
    for k in range(users):
        concentration += power((sinr[k] + FLOOR) / total)
    unfairness = scene.min_fairness * users * concentration
    for k in range(users):
        share = (sinr[k] + FLOOR) / total
        dominance = share * share / concentration
        tilt[k] = 2 * unfairness * (dominance - share)
        stiffness[k] = 4 * exp(for_users[k, FAIRNESS]) * price * dominance + 1e-6
    return tilt, stiffness, unfairness


@kernel
def _curvature(
    arena: Arena,
    scene: Scene,
    prices: Table,
    loads: Loads,
    cost: Table,
    tilt: Table,
    for_users: Table,
    for_edges: Table,
) -> Table:
    """Each column's price on each row, and last on its own power: [R+1,C]."""
    users, targets, count = scene.users, scene.targets, scene.rows.rows
    out, edges, spending = reals(arena, count + 1, users + 1), targets * (users + 1), targets * (users + 3)
    for k in range(users):
        worth, sinr = -cost[k], loads.sinr[k] + FLOOR
        net_worth = maximum(worth - prices[prices.rows - 1] * tilt[k], 0.15 * exp(for_users[k, INTERFERENCE]) * worth)
        fill(block(out, k, 1, 0, users + 1), net_worth / loads.disturbance[k])
        out[k, k] *= 1 / (1 + sinr) + 0.1 * exp(for_users[k, OWN]) / sinr
        out[count, k] = 0.05 * exp(for_users[k, POWER])
    out[count, users] = 0.01 * exp(column_sum(column(for_edges, NOISE_POWER)) / max(2 * targets, 1))
    for c in range(users + 1):
        out[count, c] = (prices[spending + c * (not scene.pooled)] + out[count, c]) / (scene.budget[c] + LEAST_BUDGET)
    for j in range(targets):
        factor, jamming = exp(per_target(for_edges, j, LEAKAGE)) / scene.leakage_cap[j], zero(out)
        for k in range(users):
            leakage = prices[users * j + k] + cost[users * (j + 1) + k]
            out[users + j, k] = factor * leakage / loads.masking[j]
            jamming += leakage * loads.leakage[j, k]
        out[users + j, users] = 3 * exp(per_target(for_edges, j, NOISE)) * (0.01 + jamming) / loads.masking[j]
    for s in range(2 * targets):
        epsilon = prices[edges + s] / EDGE_LIMIT + 0.1 * exp(for_edges[s, EDGE])
        fill(block(out, users + targets + s, 1, 0, users + 1), epsilon)
    return out


@kernel
def _slopes(arena: Arena, scene: Scene, loads: Loads, count: int) -> Table:
    """Of each log SINR and each limit but fairness, in each column's power on the row that it reads: [count,C]."""
    users, targets = scene.users, scene.targets
    slopes, sensing = fill(reals(arena, count, users + 1), 0), users * (targets + 1)
    for k in range(users):
        fill(block(slopes, k, 1, 0, users + 1), -1 / loads.disturbance[k])
        slopes[k, k] = 1 / (loads.sinr[k] + FLOOR) / loads.disturbance[k]
        for j in range(targets):
            slopes[users * (j + 1) + k, k] = 1 / scene.leakage_cap[j] / loads.masking[j]
            slopes[users * (j + 1) + k, users] = -loads.leakage[j, k] / loads.masking[j]
    fill(block(slopes, sensing, targets, 0, users + 1), -1)
    fill(block(slopes, sensing + targets, 2 * targets, 0, users + 1), 1 / EDGE_LIMIT)
    for c in range(users + 1):
        slopes[sensing + 3 * targets + c * (not scene.pooled), c] = 1 / (
            scene.budget[c] + LEAST_BUDGET * (not scene.pooled)
        )
    return slopes


@kernel
def _slack(arena: Arena, scene: Scene, loads: Loads, unfairness: Lane, count: int) -> Table:
    users, targets, slack = scene.users, scene.targets, reals(arena, count, 1)
    sensing, spending = targets * users, targets * (users + 3)
    for j in range(targets):
        for k in range(users):
            slack[users * j + k] = _left(loads.leakage[j, k], 1)
        slack[sensing + j] = _left(row_sum(loads.powers, users + j, users + 1), -1) - 2 * SENSING_RESERVE
    for s in range(targets, 3 * targets):
        slack[sensing + s] = _left(row_sum(loads.powers, users + s, users + 1) / EDGE_LIMIT, 1)
    for c in range(count - 1 - spending):
        load = column_sum(loads.spent) if scene.pooled else loads.spent[c] / (scene.budget[c] + LEAST_BUDGET)
        slack[spending + c] = _left(load, 1)
    slack[count - 1] = _left(unfairness, 1)
    return slack


@kernel
def _left(load: Lane, side: int) -> Lane:
    return side * where(side * (1 - load) < 0, 2 * (sqrt(load + FLOOR) - load), 1 - load) - 2 * RESERVE


@kernel
def _newton(
    arena: Arena, matrix: Table, cost: Table, tilt: Table, stiffness: Table, slack: Table, prices: Table, barrier: Lane
) -> None:
    """Set the new `prices`, and turn `cost` into the net prices. `matrix` has a last row to spare for fairness."""
    users, last = tilt.rows, cost.rows
    for j in range(last + 1):
        total = zero(matrix)
        for k in range(users):
            total += tilt[k] * (matrix[k, j] if j < last else matrix[last, k])
        matrix[last, j] = total
    right, load = reals(arena, last + 1, 1), reals(arena, last + 1, 1)
    for i in range(last + 1):
        drift = zero(matrix)
        for j in range(last):
            drift -= matrix[i, j] * cost[j]
        if i < users:
            right[i], load[i] = drift, 1 / stiffness[i]
        else:
            price, left = prices[i - users], slack[i - users]
            assumed = maximum(left, barrier / price) + REGULARISATION * matrix[i, i] * price
            right[i], load[i] = drift + (barrier / price + assumed - left), assumed / price
    solve_loaded(matrix, load, right)
    for i in range(last):
        cost[i] += right[i] + tilt[i] * right[last] if i < users else right[i]
    for i in range(prices.rows):
        moved = clamp(right[users + i], PRICE_CHANGE[0] * prices[i], PRICE_CHANGE[1] * prices[i])
        prices[i] = clamp(moved, PRICE_RANGE[0], PRICE_RANGE[1])


@kernel
def _clip_unfair(arena: Arena, scene: Scene, sent: Table) -> None:
    users, sinr = scene.users, reals(arena, scene.users, 1)
    fields = product(block(scene.rows, 0, users, 0, sent.rows), 0, sent, complexes(arena, users, users + 1))
    for k in range(users):
        interference = zero(sinr)
        for i in range(users):
            if i != k:
                interference += power(fields[k, i])
        sinr[k] = power(fields[k, k]) / (interference + 1) + FLOOR
    level = fair_level(sinr, scene.min_fairness)
    for k in range(users):
        scale_column(sent, k, sqrt(clamp(level / sinr[k], FLOOR, 1)))
