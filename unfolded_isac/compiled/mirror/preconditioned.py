"""The preconditioned layer."""

import math
from typing import NamedTuple

from unfolded_isac.algorithm.fair import MOST_FAIR
from unfolded_isac.algorithm.finish import FLOOR_RESERVE
from unfolded_isac.algorithm.linearisation import PLAIN
from unfolded_isac.algorithm.loads import SMALL
from unfolded_isac.algorithm.newton import REGULARISATION
from unfolded_isac.algorithm.preconditioned import (
    BEAM_POWER_PRICE,
    CEILING_PRICES,
    FAIRNESS_PRICE,
    FLOOR_PRICES,
    LEAKAGE_PRICE,
    LEAST_EXPOSURE,
    POOL_PRICE,
    PRICE_CHANGE,
    PRICE_RANGE,
    TRUST,
    Variant,
)
from unfolded_isac.algorithm.priced import CEILING_PRICE, NOISE_POWER_PRICE
from unfolded_isac.compiled.arena import Arena, mark, reals, release
from unfolded_isac.compiled.elementary import clamp, exp, log, log1p
from unfolded_isac.compiled.lanes import Lane, any_lane, as_number, convert, maximum, minimum, power, sqrt, where
from unfolded_isac.compiled.linking import GENERAL, kernel
from unfolded_isac.compiled.mirror.fair import fair_level
from unfolded_isac.compiled.mirror.gradients import Gradients, add_row, descend, times_row, whitened_gradients
from unfolded_isac.compiled.mirror.holding import hold
from unfolded_isac.compiled.mirror.linear import column_power, dot, product, scale_column, solve_loaded
from unfolded_isac.compiled.mirror.linearisation import (
    PUSH,
    RATE_SLACK,
    RATE_STIFFNESS,
    STIFFNESS,
    TILT,
    Leakage,
    curvature_of,
    slopes_of,
)
from unfolded_isac.compiled.mirror.loads import Loads, observe, secrecy_rate
from unfolded_isac.compiled.mirror.metrics import objective
from unfolded_isac.compiled.mirror.newton import (
    BARRIER,
    LEAKAGE_LEVEL,
    PRICE,
    SLACK,
    WEAKEST_LEVEL,
    Limits,
    newton,
    row_of,
)
from unfolded_isac.compiled.mirror.priced import JAMMING_GAIN, SENSING_COST, Round
from unfolded_isac.compiled.mirror.response import move, respond
from unfolded_isac.compiled.mirror.slacks import limit_loads, slacks
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.tables import (
    Table,
    block,
    column,
    column_sum,
    duplicate,
    fill,
    part,
    reshaped,
    zero,
)
from unfolded_isac.network.steps import DAMPING, GAINS


class Point(NamedTuple):
    sent: Table  # [M,C]
    prices: Table  # [limits]
    urgency: Table  # [K]
    exposure: Table  # [L,K]
    weights: Table  # [K]
    shares: Table  # [limits]
    gaps: Table  # [limits]


@kernel
def first_point(arena: Arena, scene: Scene, start: Round) -> Point:
    """Without its weights, which `weigh` sets."""
    users, lit = scene.users, scene.lit
    floors, count = lit * users, lit * users + scene.size + (2 if scene.pooled else users + 2)
    prices, shares = fill(reals(arena, count, 1), BEAM_POWER_PRICE), fill(reals(arena, count, 1), 1)
    exposure, listeners = reals(arena, lit, users), column_sum(block(scene.share, 0, lit, 0, 1))
    for j in range(scene.size):
        share = shares[floors + j] = scene.share[j]
        if j < lit:
            own = start.lit[j, SENSING_COST] - start.lit[j, JAMMING_GAIN]
            prices[floors + j] = maximum(minimum(own, FLOOR_PRICES[1]), FLOOR_PRICES[0] * share)
            for k in range(users):
                prices[users * j + k], shares[users * j + k], exposure[j, k] = (
                    LEAKAGE_PRICE * share,
                    share,
                    share / listeners,
                )
        else:
            prices[floors + j] = (
                clamp(CEILING_PRICE * exp(start.ceiling[j - lit]), CEILING_PRICES[0], CEILING_PRICES[1]) * share
            )
    prices[count - 2], prices[count - 1] = POOL_PRICE * users if scene.pooled else NOISE_POWER_PRICE, FAIRNESS_PRICE
    weights, urgency = reals(arena, users, 1), reals(arena, users, 1)
    for k in range(users):
        urgency[k] = where(scene.min_sinr[k] > 0, convert(FAIRNESS_PRICE, arena), 0)
    return Point(start.sent, prices, urgency, exposure, weights, shares, fill(reals(arena, count, 1), 0))


@kernel
def weigh(scene: Scene, loads: Loads, weights: Table) -> None:
    """Set μ, scaled so that the users' worth has mean 1 at these loads."""
    users, worth = scene.users, zero(weights)
    for k in range(users):
        weights[k], sinr = scene.weights[k], loads.sinr[k] + SMALL
        if GENERAL and scene.flags.wide.max_min and scene.pooled:
            weights[k] = where(weights[k] > 0, (loads.spent[k] + SMALL) * (1 + sinr) / sinr, 0)
        worth += weights[k] * sinr / (1 + sinr)
    scale_column(weights, 0, 1 / (worth / users + SMALL))


@kernel
def hold_point(arena: Arena, scene: Scene, point: Point, loads: Loads) -> None:
    """Before each layer: hold the point's rows, and bring its loads up to date."""
    if GENERAL and (scene.flags.wide.user_antennas or scene.flags.wide.echoes):
        hold(arena, scene, point.sent)
        observe(arena, scene, point.sent, loads)


@kernel
def preconditioned_layer(
    arena: Arena,
    scene: Scene,
    point: Point,
    loads: Loads,
    for_users: Table,
    for_rows: Table,
    barrier: Lane,
    variant: Variant,
    levelled: bool,
) -> tuple[Lane, Lane]:
    """Returns the gain and the excess. `loads` are those of the point, both before and after."""
    users, prices, place = scene.users, point.prices, mark(arena)
    cost, leakage = _cost(arena, scene, point, loads, variant.exposure_rate, levelled)
    on_sinr = _on_sinrs(arena, scene, point, loads.sinr, for_users, barrier)
    curvature = curvature_of(arena, scene, prices, point.urgency, loads, leakage, cost, on_sinr, for_users, for_rows)
    slopes = slopes_of(arena, scene, loads, leakage, cost.rows)
    slack = slacks(scene, limit_loads(arena, scene, loads), point.gaps, variant.fairness_reserve)
    length = exp(GAINS.length * column_sum(column(for_users, DAMPING.length)) / users)
    if GENERAL:
        mixes = 1 + users * scene.flags.wide.max_min
        gradients = whitened_gradients(arena, scene, point.sent, loads, curvature, slopes, variant.shared, mixes)
        limits = _limits(arena, scene, point, loads, gradients, cost, on_sinr, slack, barrier, levelled)
        slack = column(limits.table, SLACK)
        direction, fall, moved, owed = _answer_limits(arena, scene, point, gradients, cost, on_sinr, limits, levelled)
        descend(arena, gradients, direction, length / sqrt(1 + column_power(direction, 0) / (2 * TRUST)), point.sent)
    else:
        response, matrix = respond(arena, scene, point.sent, loads, curvature, slopes)
        net, fall = _newton(arena, matrix, cost, on_sinr, slack, point, barrier)
        moved = owed = squared_length = zero(cost)
        for i in range(cost.rows):
            squared_length += net[i] * fall[i]
        length /= sqrt(1 + maximum(squared_length, 0) / (2 * TRUST))
        move(arena, scene, loads, slopes, response, net, length, point.sent)
    _clip_unfair(arena, scene, point.sent, loads)

    excess = -slack[0]
    for i in range(users * (scene.lit + 1)):
        moved += cost[i] * fall[i]
    for i in range(prices.rows):
        owed, excess = owed + prices[i] * maximum(-slack[i], 0), maximum(excess, -slack[i])
    for k in range(users if scene.flags.rate_floors else 0):
        floored, short = scene.min_sinr[k] > 0, -on_sinr[k, RATE_SLACK]
        asked = on_sinr[k, PUSH] + on_sinr[k, RATE_STIFFNESS] * fall[k]
        point.urgency[k] = where(floored, _moved(point.urgency[k] + PRICE_RANGE[0], asked), 0)
        owed, excess = owed + point.urgency[k] * maximum(short, 0), where(floored, maximum(excess, short), excess)
    release(arena, place)
    return abs(moved) + owed, excess


@kernel
def _cost(arena: Arena, scene: Scene, point: Point, loads: Loads, rate: float, levelled: bool) -> tuple[Table, Leakage]:
    """Shift the exposure. Returns what the objective charges for each quantity, and the leakage as it is priced."""
    users, lit, exposure = scene.users, scene.lit, point.exposure
    cost, slope = fill(reals(arena, users + point.prices.rows - 1, 1), 0), reals(arena, lit, users)
    for k in range(users):
        cost[k] = -point.weights[k] * (loads.sinr[k] + SMALL) / (1 + loads.sinr[k])
    if GENERAL and levelled:
        load = reals(arena, lit, users)
        for j in range(lit):
            for k in range(users):
                overheard = loads.leakage[j, k] * scene.leakage_cap[j]
                slope[j, k], load[j, k] = 1 / (1 + overheard), overheard / (1 + overheard)
        return cost, Leakage(load, slope)
    for j in range(lit):
        fill(part(slope, j, j + 1), 1 / scene.leakage_cap[j])
    for k in range(users):
        for j in range(lit if lit > 1 else 0):
            exposure[j, k] *= exp(rate * log(loads.leakage[j, k] * scene.leakage_cap[j] + 1e-6))
        unit = (1 - LEAST_EXPOSURE) / column_sum(column(exposure, k))
        for j in range(lit):
            cap, exposure[j, k] = scene.leakage_cap[j], exposure[j, k] * unit + LEAST_EXPOSURE / lit
            cost[users * (j + 1) + k] = point.weights[k] * exposure[j, k] * cap / (1 + loads.leakage[j, k] * cap)
    return cost, Leakage(loads.leakage, slope)


@kernel
def _on_sinrs(arena: Arena, scene: Scene, point: Point, sinr: Table, for_users: Table, barrier: Lane) -> Table:
    """What fairness and the rate floors do to each log SINR."""
    users, price = scene.users, point.prices[point.prices.rows - 1]
    out, total, concentration = fill(reals(arena, users, 5), 0), column_sum(sinr) + users * SMALL, zero(sinr)
    for k in range(users):
        concentration += power((sinr[k] + SMALL) / total)
    unfairness = minimum(scene.min_fairness[0], MOST_FAIR) * users * concentration
    for k in range(users):
        share = (sinr[k] + SMALL) / total
        dominance = share * share / concentration
        out[k, TILT] = 2 * unfairness * (dominance - share)
        out[k, STIFFNESS] = PLAIN.fairness * exp(for_users[k, DAMPING.fairness]) * price * dominance + 1e-6
        if scene.flags.rate_floors:
            floored, urgency = scene.min_sinr[k] > 0, point.urgency[k] + PRICE_RANGE[0]
            slack = out[k, RATE_SLACK] = log((sinr[k] + SMALL) / (scene.min_sinr[k] + SMALL)) - 2 * FLOOR_RESERVE
            assumed = maximum(slack, barrier / urgency)
            out[k, PUSH] = where(floored, (barrier + urgency * (assumed - maximum(slack, -1))) / assumed, 0)
            out[k, RATE_STIFFNESS] = where(floored, urgency / assumed, 0)
    return out


@kernel
def _limits(
    arena: Arena,
    scene: Scene,
    point: Point,
    loads: Loads,
    gradients: Gradients,
    cost: Table,
    on_sinr: Table,
    slack: Table,
    barrier: Lane,
    levelled: bool,
) -> Limits:
    """The limits of the general kernel's Newton system. This writes the `gradients` of those that are mixes."""
    users, lit, count = scene.users, scene.lit, point.prices.rows
    table, worth = fill(reals(arena, gradients.table.rows - users, 5), 0), fill(reals(arena, users + 1, 1), 0)
    for i in range(count):
        table[i, SLACK], table[i, PRICE], table[i, BARRIER] = slack[i], point.prices[i], barrier * point.shares[i]
    for k in range(users):
        add_row(gradients, k, on_sinr[k, TILT], row_of(gradients, cost.rows))
    for k in range(users if levelled else 0):
        loudest, worth[k] = convert(-math.inf, arena), point.weights[k]
        for i in range(k, lit * users, users):
            table[i, SLACK] = log1p((loads.leakage[i // users, k] + point.gaps[i]) * scene.leakage_cap[i // users])
            loudest = maximum(loudest, table[i, SLACK])
        for i in range(k, lit * users, users):
            table[i, SLACK], table[i, LEAKAGE_LEVEL] = loudest - table[i, SLACK], 1
    if not scene.flags.wide.max_min:
        return Limits(table, worth)
    weakest = part(table, count, table.rows)
    for k in range(users):
        weakest[k, SLACK] = secrecy_rate(scene, loads, k)
    level = objective(scene.flags, column(weakest, SLACK), scene.weights)
    fill(worth, 0)
    for k in range(users):
        counted, price = as_number(scene.weights[k] > 0, arena), point.weights[k] + PRICE_RANGE[0]
        weakest[k, SLACK] = where(counted > 0, weakest[k, SLACK] - scene.weights[k] * level, 1)
        weakest[k, PRICE], weakest[k, BARRIER] = price, barrier
        weakest[k, LEAKAGE_LEVEL], weakest[k, WEAKEST_LEVEL] = -counted * int(levelled), users * scene.weights[k]
        worth[users] += users * scene.weights[k] * price
        for i in range(k, users * (lit + 1), users):
            add_row(gradients, i, cost[i] * counted / price, row_of(gradients, cost.rows + 1 + k))
    return Limits(table, worth)


@kernel
def _answer_limits(
    arena: Arena,
    scene: Scene,
    point: Point,
    gradients: Gradients,
    cost: Table,
    on_sinr: Table,
    limits: Limits,
    levelled: bool,
) -> tuple[Table, Table, Lane, Lane]:
    """Set the new prices. Returns the direction, the falls of the SINRs and leakages, and the levels' gains."""
    users, count, table, max_min = scene.users, point.prices.rows, limits.table, scene.flags.wide.max_min
    charged, stiffness = duplicate(cost, reals(arena, cost.rows, 1)), reals(arena, users, 1)
    if max_min:  # the objective charges for nothing but its level
        fill(charged, 0)
    for k in range(users):
        charged[k], stiffness[k] = charged[k] - on_sinr[k, PUSH], on_sinr[k, STIFFNESS] + on_sinr[k, RATE_STIFFNESS]
    solved, direction = newton(arena, gradients, charged, stiffness, limits)
    fall, moved, owed = reals(arena, users * (scene.lit + 1), 1), zero(cost), zero(cost)
    for i in range(fall.rows):
        fall[i] = times_row(gradients, i, direction, 0, gradients.tail)
    for i in range(table.rows):
        price = _moved(table[i, PRICE], solved[users + i])
        if i < count:
            point.prices[i] = price
        else:
            point.weights[i - count] = price
        owed += where(abs(table[i, LEAKAGE_LEVEL]) + table[i, WEAKEST_LEVEL] > 0, price * table[i, SLACK], 0)
        if levelled and users + i < fall.rows:
            moved += price * fall[users + i]
    return direction, fall, moved, owed


@kernel
def _newton(
    arena: Arena, matrix: Table, cost: Table, on_sinr: Table, slack: Table, point: Point, barrier: Lane
) -> tuple[Table, Table]:
    """Set the new prices. Returns each quantity's net price, and how far it falls. `matrix` is used up."""
    users, last, prices = on_sinr.rows, cost.rows, point.prices
    net, right, load, fall = (
        reals(arena, last, 1),
        reals(arena, last + 1, 1),
        reals(arena, last + 1, 1),
        reals(arena, last + 1, 1),
    )
    for j in range(last + 1):
        total = zero(matrix)
        for k in range(users):
            total += on_sinr[k, TILT] * matrix[max(j, k), min(j, k)]
        matrix[last, j] = total
    for j in range(last):
        net[j] = cost[j] - on_sinr[j, PUSH] if j < users else cost[j]
    charged = users * (point.exposure.rows + 1)  # the objective charges for no other quantities
    kept = reals(arena, charged, last + 1)  # their rows of the matrix, in full
    for j in range(charged):
        for i in range(j):
            kept[j, i] = matrix[j, i]
        for i in range(j, last + 1):
            kept[j, i] = matrix[i, j]
    bases = product(block(reshaped(net, 1), 0, 1, 0, charged), charged, kept, reals(arena, 1, last + 1))
    for i in range(last + 1):
        base = bases[0, i]
        if i < users:
            right[i], load[i] = -base, 1 / (on_sinr[i, STIFFNESS] + on_sinr[i, RATE_STIFFNESS])
        else:
            price, left = prices[i - users], slack[i - users]
            aim = barrier * point.shares[i - users] / price
            assumed = maximum(left, aim) + REGULARISATION * matrix[i, i] * price
            fall[i], load[i] = aim + assumed - left, assumed / price
            right[i] = fall[i] - base
    solve_loaded(matrix, load, right)
    for i in range(last):
        net[i] += right[i] + on_sinr[i, TILT] * right[last] if i < users else right[i]
    for i in range(prices.rows):
        prices[i] = _moved(prices[i], right[users + i])
    # The system's own equation gives the falls, but too roughly where a huge cost multiplies a tiny one.
    for i in range(charged, last):
        fall[i] -= load[i] * right[i]
    for j in range(charged):
        fall[j] = dot(block(kept, j, 1, 0, last), net)
    return net, fall


@kernel
def _moved(old: Lane, new: Lane) -> Lane:
    return clamp(clamp(new, PRICE_CHANGE[0] * old, PRICE_CHANGE[1] * old), PRICE_RANGE[0], PRICE_RANGE[1])


@kernel
def _clip_unfair(arena: Arena, scene: Scene, sent: Table, loads: Loads) -> None:
    observe(arena, scene, sent, loads)
    sinr, clipped = reals(arena, scene.users, 1), False
    for k in range(scene.users):
        sinr[k] = loads.sinr[k] + SMALL
    level = fair_level(sinr, scene.min_fairness[0])
    for k in range(scene.users):
        if any_lane(level < sinr[k]):
            scale_column(sent, k, sqrt(clamp(level / sinr[k], SMALL, 1)))
            clipped = True
    if clipped:
        observe(arena, scene, sent, loads)
