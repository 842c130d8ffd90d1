"""The NQT layer with the network's step."""

import math
from typing import NamedTuple

from unfolded_isac.algorithm.loads import SMALL
from unfolded_isac.algorithm.nqt import BALANCING
from unfolded_isac.compiled.arena import Arena, complexes, reals
from unfolded_isac.compiled.elementary import exp
from unfolded_isac.compiled.lanes import conj, convert, maximum, power, sqrt
from unfolded_isac.compiled.linking import GENERAL, kernel
from unfolded_isac.compiled.mirror.groups import block_power, first_row, group_power, rows_of, width_of
from unfolded_isac.compiled.mirror.holding import hold, to_base, to_frame, whitened_rows
from unfolded_isac.compiled.mirror.linear import product, scale_column, subtract_adjoint
from unfolded_isac.compiled.mirror.loads import Loads, observe
from unfolded_isac.compiled.mirror.priced import WEIGHT, Round
from unfolded_isac.compiled.mirror.projection import Limits, overlaps, project
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.mirror.widening import lag, price_leakage, urge
from unfolded_isac.compiled.tables import Table, block, column_sum, columns, duplicate, fill, part, zero
from unfolded_isac.network.steps import DUAL_STEP, GAINS, NQT

MAX_LOG_RATIO = 80.0  # between two weights, as far as `exp` reaches


class Iterate(NamedTuple):
    sent: Table  # [M,K+D]
    previous: Table  # [M,K]
    duals: Table  # [limits' rows,K+D]
    weights: Table  # [K] μ as the start left it
    overlap: Table  # [K,K] |h_i h_kᴴ|², with which ‖D‖_F needs no D
    urgency: Table  # [K]
    balance: Table  # [K]
    gram: Table  # from `projection.overlaps`


@kernel
def first_iterate(arena: Arena, scene: Scene, start: Round) -> Iterate:
    users, sent = scene.users, start.sent
    previous, weights = duplicate(columns(sent, 0, users), complexes(arena, sent.rows, users)), reals(arena, users, 1)
    for k in range(users):
        weights[k] = scene.weights[k] * exp(start.users[k, WEIGHT])
    duals = fill(complexes(arena, scene.rows.rows - users, sent.columns), 0)
    overlap, urgency, balance = reals(arena, users, users), reals(arena, users, 1), reals(arena, users, 1)
    _set_overlap(scene.rows, overlap)
    return Iterate(sent, previous, duals, weights, overlap, fill(urgency, 0), fill(balance, 0), overlaps(arena, scene))


@kernel
def _set_overlap(rows: Table, overlap: Table) -> None:
    for k in range(overlap.rows):
        for i in range(k + 1):
            inner = zero(rows)
            for m in range(min(i + 1, rows.columns)):
                inner += rows[k, m] * conj(rows[i, m])
            overlap[k, i] = overlap[i, k] = power(inner)


@kernel
def nqt_layer(arena: Arena, scene: Scene, iterate: Iterate, loads: Loads, for_users: Table, for_rows: Table) -> None:
    """`loads` are only room."""
    users, lit, flags, sent = scene.users, scene.lit, scene.flags, iterate.sent
    point, mu = complexes(arena, sent.rows, sent.columns), reals(arena, users, 1)
    for k in range(users):
        momentum, mu[k] = (
            GAINS.momentum * for_users[k, NQT.momentum],
            iterate.weights[k] * exp(for_users[k, NQT.weight]),
        )
        for m in range(sent.rows):
            w = sent[m, k]
            point[m, k], iterate.previous[m, k] = w + momentum * (w - iterate.previous[m, k]), w
    noise, moved_noise = columns(sent, users, sent.columns), columns(point, users, sent.columns)
    duplicate(noise, moved_noise)
    if GENERAL:
        _hold_at(arena, scene, iterate, point)
        if flags.wide.max_min:
            observe(arena, scene, point, loads)
            _balance(iterate.balance, lag(arena, scene, loads), mu)

    # What W and n put on the lit rows. The users' rows are left out of this product, but keep their places.
    rows, lit_stop = whitened_rows(arena, scene, sent), first_row(flags, users + lit)
    a_lit, on_lit = part(scene.rows, users, lit_stop), part(loads.fields, users, lit_stop)
    product(a_lit, users + scene.lead, sent, on_lit)
    masking, strength = reals(arena, lit, 1), _strength(arena, scene, rows) if GENERAL else scene.strength
    for j in range(lit):
        jamming = group_power(flags, loads.fields, users + j, users, sent.columns)
        masking[j] = jamming / width_of(flags, users + j) + scene.listener_noise[j]
    _ascend(arena, scene, iterate, rows, masking, strength, mu, point, for_users)

    limits, steps = _joint_limits(arena, scene, loads.fields, masking, for_users, for_rows), reals(arena, scene.size, 2)
    for s in range(scene.size):
        unit = scene.share[s] / (scene.strength[users + s] + SMALL)
        step = DUAL_STEP * exp(for_rows[s, NQT.lit_dual_step if s < lit else NQT.ceiling_dual_step]) * unit
        steps[s, 0] = steps[s, 1] = step
        if GENERAL:
            steps[s, 0] *= (scene.strength[users + s] + SMALL) / (strength[users + s] + SMALL)
        if s < lit:
            for row in rows_of(flags, users + s):
                for c in range(users, sent.columns):
                    loads.fields[row, c] *= -GAINS.noise_step * for_rows[s, NQT.noise_step] * unit
    subtract_adjoint(noise, a_lit, users + scene.lead, columns(on_lit, users, sent.columns), moved_noise)
    project(arena, scene, rows, iterate.gram, point, iterate.duals, limits, steps, sent)


@kernel
def _hold_at(arena: Arena, scene: Scene, iterate: Iterate, point: Table) -> None:
    """Hold the rows of the `point`. The iterate gets its noise, and is turned into its frame."""
    users, sent = scene.users, iterate.sent
    to_base(scene, iterate.previous)
    hold(arena, scene, point)
    if scene.flags.wide.user_antennas:
        to_frame(scene, iterate.previous)
        duplicate(iterate.previous, columns(duplicate(point, sent), 0, users))
        _set_overlap(scene.rows, iterate.overlap)


@kernel
def _balance(balance: Table, behind: Table, mu: Table) -> None:
    """Move the `balance` by how far each user is `behind`, and multiply μ by K times its softmax."""
    highest = convert(-math.inf, mu)
    for k in range(mu.rows):
        balance[k] += BALANCING * behind[k]
        highest = maximum(highest, balance[k])
    for k in range(mu.rows):
        behind[k] = exp(maximum(balance[k] - highest, -MAX_LOG_RATIO))
    unit = mu.rows / column_sum(behind)
    for k in range(mu.rows):
        mu[k] *= behind[k] * unit


@kernel
def _strength(arena: Arena, scene: Scene, rows: Table) -> Table:
    """Of each group of the whitened `rows`."""
    if not scene.flags.wide.listeners_combine:
        return scene.strength
    strength = reals(arena, scene.strength.rows, 1)
    for group in range(strength.rows):
        strength[group] = group_power(scene.flags, rows, group, 0, rows.columns)
    return strength


@kernel
def _ascend(
    arena: Arena,
    scene: Scene,
    iterate: Iterate,
    rows: Table,
    masking: Table,
    strength: Table,
    mu: Table,
    z: Table,
    for_users: Table,
) -> None:
    """The y, ζ and w updates: z becomes z + (μ(1 + ζ) y hᴴ − D z) / κ. `rows` are whitened, with that `strength`."""
    users, flags = scene.users, scene.flags
    count, lead = (first_row(flags, users + scene.lit), scene.lead) if flags.uncapped else (users, 0)
    rows, beams = block(rows, 0, count, 0, min(count + lead, z.rows)), columns(z, 0, users)
    fields = product(rows, lead, beams, complexes(arena, count, users))
    price, kappa, weight_sum = reals(arena, users, 1), fill(reals(arena, users, 1), 0), column_sum(mu)
    everything = loading = squared = zero(price)
    if flags.channel_error:
        everything = block_power(z, 0, z.rows, 0, z.columns)
    for k in range(users):
        disturbance = exp(for_users[k, NQT.noise_floor]) + scene.error[k] * everything
        for i in range(users):
            if i != k:
                disturbance += power(fields[k, i])
        wanted = power(fields[k, k])
        y, zeta = fields[k, k] * (1 / (wanted + disturbance)), wanted / disturbance
        if flags.rate_floors:
            mu[k] += urge(scene, k, zeta, iterate.urgency) * weight_sum
        price[k] = mu[k] * (1 + zeta) * power(y)
        loading += price[k] * scene.error[k]
        for i in range(users):
            fields[k, i] *= price[k]
        fields[k, k] = -mu[k] * y
    for k in range(users):
        for i in range(users):
            squared += price[k] * iterate.overlap[k, i] * price[i]
    if flags.uncapped:
        price_leakage(arena, scene, masking, strength, mu, fields, kappa)
    bound = sqrt(squared + SMALL**2) + loading
    for k in range(users):
        inverse = exp(-for_users[k, NQT.kappa]) / (bound + kappa[k])
        scale_column(fields, k, inverse)
        if flags.channel_error:
            scale_column(z, k, 1 - loading * inverse)
    subtract_adjoint(z, rows, lead, fields, z)


@kernel
def _joint_limits(
    arena: Arena, scene: Scene, fields: Table, masking: Table, for_users: Table, for_rows: Table
) -> Limits:
    """From the `fields` that the design puts on the lit rows."""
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
            most[j, k] = scene.leakage_cap[j] * masking[j] * share
            least[j, users] += group_power(scene.flags, fields, users + j, k, k + 1)
    for j in range(lit):
        most[j, users] = 1 / SMALL
        least[j, users] = maximum(scene.floor[j] - least[j, users], 0)
    for s in range(ceiling.rows):
        ceiling[s] = exp(GAINS.ceiling_share * for_rows[lit + s, NQT.ceiling_share])
    return Limits(budget, most, least, ceiling)
