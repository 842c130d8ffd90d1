"""The NQT layer with the network's step."""

from typing import NamedTuple

from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.compiled.arena import Arena, complexes, reals
from unfolded_isac.compiled.elementary import exp
from unfolded_isac.compiled.lanes import conj, maximum, power, sqrt
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.linear import column_power, product, scale_column, subtract_adjoint
from unfolded_isac.compiled.mirror.priced import WEIGHT, Round
from unfolded_isac.compiled.mirror.projection import Limits, overlaps, project
from unfolded_isac.compiled.mirror.subspace import Scene, toward
from unfolded_isac.compiled.mirror.widening import price_leakage, urge
from unfolded_isac.compiled.tables import Table, block, column, column_sum, fill, zero
from unfolded_isac.network.steps import DUAL_STEP, GAINS, NQT


class Iterate(NamedTuple):
    sent: Table  # [M,C]
    previous: Table  # [M,K]
    duals: Table  # [L+S,C]
    weights: Table  # [K] μ as the start left it
    overlap: Table  # [K,K] |h_i h_kᴴ|², with which ‖D‖_F needs no D
    urgency: Table  # [K]
    gram: Table  # from `projection.overlaps`


@kernel
def first_iterate(arena: Arena, scene: Scene, start: Round) -> Iterate:
    users, sent, rows = scene.users, start.sent, scene.rows
    previous, weights, overlap = complexes(arena, sent.rows, users), reals(arena, users, 1), reals(arena, users, users)
    for k in range(users):
        weights[k] = scene.weights[k] * exp(start.users[k, WEIGHT])
        for m in range(sent.rows):
            previous[m, k] = sent[m, k]
        for i in range(k + 1):
            inner = zero(rows)
            for m in range(min(i + 1, sent.rows)):
                inner += rows[k, m] * conj(rows[i, m])
            overlap[k, i] = overlap[i, k] = power(inner)
    duals = fill(complexes(arena, scene.size, users + 1), 0)
    return Iterate(sent, previous, duals, weights, overlap, fill(reals(arena, users, 1), 0), overlaps(arena, scene))


@kernel
def nqt_layer(arena: Arena, scene: Scene, iterate: Iterate, for_users: Table, for_rows: Table) -> None:
    users, lit, sent = scene.users, scene.lit, iterate.sent
    point = complexes(arena, sent.rows, users + 1)
    for k in range(users):
        momentum = GAINS.momentum * for_users[k, NQT.momentum]
        for m in range(sent.rows):
            w = sent[m, k]
            point[m, k], iterate.previous[m, k] = w + momentum * (w - iterate.previous[m, k]), w
    _ascend(arena, scene, iterate, point, for_users)

    a_lit, step = toward(scene, lit), reals(arena, scene.size, 1)
    fields = product(a_lit, users, sent, complexes(arena, lit, users + 1))
    limits = _joint_limits(arena, scene, fields, for_users, for_rows)
    for s in range(scene.size):
        unit = scene.share[s] / (scene.strength[users + s] + FLOOR)
        step[s] = DUAL_STEP * exp(for_rows[s, NQT.lit_dual_step if s < lit else NQT.ceiling_dual_step]) * unit
        if s < lit:
            fields[s, users] *= -GAINS.noise_step * for_rows[s, NQT.noise_step] * unit
    subtract_adjoint(column(sent, users), a_lit, users, column(fields, users), column(point, users))
    project(arena, scene, iterate.gram, point, iterate.duals, limits, step, sent)


@kernel
def _ascend(arena: Arena, scene: Scene, iterate: Iterate, z: Table, for_users: Table) -> None:
    """The y, ζ and w updates: z becomes z + (μ(1 + ζ) y hᴴ − D z) / κ."""
    users, lit = scene.users, scene.lit * scene.flags.uncapped
    rows, beams = block(scene.rows, 0, users + lit, 0, min(users + lit, z.rows)), block(z, 0, z.rows, 0, users)
    fields = product(rows, 0, beams, complexes(arena, users + lit, users))
    mu, price, kappa = reals(arena, users, 1), reals(arena, users, 1), fill(reals(arena, users, 1), 0)
    everything = loading = squared = zero(price)
    for c in range((users + 1) * scene.flags.channel_error):
        everything += column_power(z if c < users else iterate.sent, c)
    for k in range(users):
        mu[k] = iterate.weights[k] * exp(for_users[k, NQT.weight])
    weight_sum = column_sum(mu)
    for k in range(users):
        disturbance = exp(for_users[k, NQT.noise_floor]) + scene.error[k] * everything
        for i in range(users):
            if i != k:
                disturbance += power(fields[k, i])
        wanted = power(fields[k, k])
        y, zeta = fields[k, k] * (1 / (wanted + disturbance)), wanted / disturbance
        if scene.flags.rate_floors:
            mu[k] += urge(scene, k, zeta, iterate.urgency) * weight_sum
        price[k] = mu[k] * (1 + zeta) * power(y)
        loading += price[k] * scene.error[k]
        for i in range(users):
            fields[k, i] *= price[k]
        fields[k, k] = -mu[k] * y
    for k in range(users):
        for i in range(users):
            squared += price[k] * iterate.overlap[k, i] * price[i]
    if lit:
        price_leakage(arena, scene, column(iterate.sent, users), mu, block(fields, users, lit, 0, users), kappa)
    bound = sqrt(squared + FLOOR**2) + loading
    for k in range(users):
        inverse = exp(-for_users[k, NQT.kappa]) / (bound + kappa[k])
        scale_column(fields, k, inverse)
        if scene.flags.channel_error:
            scale_column(z, k, 1 - loading * inverse)
    subtract_adjoint(z, rows, 0, fields, z)


@kernel
def _joint_limits(arena: Arena, scene: Scene, fields: Table, for_users: Table, for_rows: Table) -> Limits:
    """From the `fields` [L,C] that the design puts on the lit rows."""
    users, lit = scene.users, scene.lit
    budget, ceiling = reals(arena, users + 1, 1), reals(arena, scene.size - lit, 1)
    most, least = reals(arena, lit, users + 1), fill(reals(arena, lit, users + 1), 0)
    budget[users] = scene.budget[users]
    for k in range(users):
        budget[k] = (
            scene.budget[k]
            if scene.pooled
            else scene.budget[k] * exp(GAINS.power_share * for_users[k, NQT.power_share])
        )
        share = exp(for_users[k, NQT.leakage_share])
        for j in range(lit):
            most[j, k] = scene.leakage_cap[j] * (power(fields[j, users]) + scene.listener_noise[j]) * share
            least[j, users] += power(fields[j, k])
    for j in range(lit):
        most[j, users] = 1 / FLOOR
        least[j, users] = maximum(scene.floor[j] - least[j, users], 0)
    for s in range(ceiling.rows):
        ceiling[s] = exp(GAINS.ceiling_share * for_rows[lit + s, NQT.ceiling_share])
    return Limits(budget, most, least, ceiling)
