"""The curvature of each column, and the slope of each quantity, in the preconditioned layer."""

from typing import NamedTuple

from unfolded_isac.algorithm.linearisation import ECHO_CURVATURE, JAMMING_CURVATURE, LEAST_MASKED, PLAIN
from unfolded_isac.algorithm.loads import SMALL
from unfolded_isac.algorithm.priced import LEAST_BUDGET
from unfolded_isac.compiled.arena import Arena, reals
from unfolded_isac.compiled.elementary import exp
from unfolded_isac.compiled.lanes import convert, maximum
from unfolded_isac.compiled.linking import GENERAL, kernel
from unfolded_isac.compiled.mirror.groups import is_echo
from unfolded_isac.compiled.mirror.loads import Loads, masking_of
from unfolded_isac.compiled.mirror.response import Slopes
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.tables import (
    Table,
    block,
    column_sum,
    fill,
    part,
    zero,
)
from unfolded_isac.network.steps import DAMPING

TILT, STIFFNESS, RATE_SLACK, PUSH, RATE_STIFFNESS = range(5)  # the columns of what acts on each log SINR


class Leakage(NamedTuple):
    """Each listener's SINR for each beam [L,K], in the unit in which it is priced."""

    load: Table
    slope: Table  # one over that unit


@kernel
def curvature_of(
    arena: Arena,
    scene: Scene,
    prices: Table,
    urgency: Table,
    loads: Loads,
    leakage: Leakage,
    cost: Table,
    on_sinr: Table,
    for_users: Table,
    for_rows: Table,
) -> Table:
    users, lit, count = scene.users, scene.lit, scene.users + scene.size
    out, spending, error = reals(arena, count + 1, users + 1), lit * users + scene.size, zero(cost)
    for k in range(users):
        worth, sinr = urgency[k] - cost[k], loads.sinr[k] + SMALL
        least = PLAIN.interference * exp(for_users[k, DAMPING.interference]) * worth
        lam = maximum(worth - prices[prices.rows - 1] * on_sinr[k, TILT], least) / loads.disturbance[k]
        fill(block(out, k, 1, 0, users + 1), lam)
        out[k, k] *= 1 / (1 + sinr) + PLAIN.own * exp(for_users[k, DAMPING.own]) / sinr
        out[count, k], error = PLAIN.power * exp(for_users[k, DAMPING.power]), error + lam * scene.error[k]
    out[count, users] = PLAIN.noise_power * exp(
        column_sum(block(for_rows, 0, lit, DAMPING.noise_power, 1)) / max(lit, 1)
    )
    for c in range(users + 1):
        price = prices[spending + c * (not scene.pooled)] + out[count, c]
        out[count, c] = price / (scene.budget[c] + LEAST_BUDGET) + error
    for j in range(lit):
        factor, jamming = exp(for_rows[j, DAMPING.leakage]) / loads.masking[j], JAMMING_CURVATURE * scene.share[j]
        for k in range(users):
            price = prices[users * j + k] + cost[users * (j + 1) + k]
            out[users + j, k], paid = factor * price * leakage.slope[j, k], price * leakage.load[j, k]
            if GENERAL and scene.flags.wide.listeners_combine:
                paid *= maximum(1 - scene.listener_noise[j] / loads.combined_masking[j, k], 0) + LEAST_MASKED
            jamming += paid
        out[users + j, users] = PLAIN.noise * exp(for_rows[j, DAMPING.noise]) * jamming / loads.masking[j]
        if GENERAL and is_echo(scene.flags, j):
            fill(part(out, users + j, users + j + 1), ECHO_CURVATURE * prices[lit * users + j])
    for s in range(lit, scene.size):
        epsilon = prices[lit * users + s] + PLAIN.ceiling * exp(for_rows[s, DAMPING.ceiling]) * scene.share[s]
        fill(block(out, users + s, 1, 0, users + 1), epsilon)
    return out


@kernel
def slopes_of(arena: Arena, scene: Scene, loads: Loads, leakage: Leakage, count: int) -> Slopes:
    users, lit = scene.users, scene.lit
    along, own = fill(reals(arena, count, users + 1), 0), fill(reals(arena, count, users + 1), 0)
    sums = users * (lit + 1)
    for k in range(users):
        unit = 1 / loads.disturbance[k]
        fill(block(along, k, 1, 0, users + 1), -unit)
        fill(block(own, k, 1, 0, users + 1), -unit * scene.error[k])
        along[k, k] = unit / (loads.sinr[k] + SMALL)
    for j in range(lit):
        for k in range(users):
            i, unit = users * (j + 1) + k, 1 / masking_of(scene, loads, j, k)
            along[i, k], along[i, users] = leakage.slope[j, k] * unit, -leakage.load[j, k] * unit
    for s in range(scene.size):
        fill(block(along, sums + s, 1, 0, users + 1), -scene.floor[s] if s < lit else convert(1, arena))
    for c in range(users + 1):
        own[sums + scene.size + c * (not scene.pooled), c] = 1 / (scene.budget[c] + LEAST_BUDGET * (not scene.pooled))
    return Slopes(along, own)
