"""The NQT layer with the network's step. It reads the schedule's outputs as `network.steps.nqt_step` does."""

from typing import NamedTuple

from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.subspace import EDGE_LIMIT
from unfolded_isac.compiled.arena import Arena, complexes, reals
from unfolded_isac.compiled.elementary import exp
from unfolded_isac.compiled.lanes import conj, kernel, maximum, power, sqrt
from unfolded_isac.compiled.mirror.linear import product, subtract_adjoint
from unfolded_isac.compiled.mirror.priced import WEIGHT, Round, per_target
from unfolded_isac.compiled.mirror.projection import Limits, project
from unfolded_isac.compiled.mirror.subspace import Scene, toward
from unfolded_isac.compiled.tables import Table, block, column, fill, zero

# The columns of one layer's outputs for each user and each edge.
KAPPA, ON_WEIGHT, NOISE_FLOOR, POWER_SHARE, LEAKAGE_SHARE, MOMENTUM = range(6)
EDGE_DUAL, EDGE_SHARE, TARGET_DUAL, NOISE_STEP = range(4)


class Iterate(NamedTuple):
    sent: Table  # [M,C]
    previous: Table  # [M,K]
    duals: Table  # [3J,C]
    weights: Table  # [K] μ as the start left it
    overlap: Table  # [K,K] |h_i h_kᴴ|², with which ‖D‖_F needs no D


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
    return Iterate(sent, previous, fill(complexes(arena, 3 * scene.targets, users + 1), 0), weights, overlap)


@kernel
def nqt_layer(arena: Arena, scene: Scene, iterate: Iterate, for_users: Table, for_edges: Table) -> None:
    users, targets, sent = scene.users, scene.targets, iterate.sent
    point = complexes(arena, sent.rows, users + 1)
    for k in range(users):
        momentum = 0.5 * for_users[k, MOMENTUM]
        for m in range(sent.rows):
            w = sent[m, k]
            point[m, k], iterate.previous[m, k] = w + momentum * (w - iterate.previous[m, k]), w
    _ascend(arena, scene, iterate, point, for_users)

    a_targets, step = toward(scene, targets), reals(arena, 3 * targets, 1)
    lit = product(a_targets, users, sent, complexes(arena, targets, users + 1))
    limits = _joint_limits(arena, scene, lit, for_users, for_edges)
    for j in range(targets):
        lit[j, users] *= -0.2 * per_target(for_edges, j, NOISE_STEP) / scene.strength[users + j]
    subtract_adjoint(column(sent, users), a_targets, users, column(lit, users), column(point, users))

    for s in range(3 * targets):
        output = per_target(for_edges, s, TARGET_DUAL) if s < targets else for_edges[s - targets, EDGE_DUAL]
        step[s] = 0.5 * exp(output) / scene.strength[users + s]
    project(arena, scene, point, iterate.duals, limits, step, sent)


@kernel
def _ascend(arena: Arena, scene: Scene, iterate: Iterate, z: Table, for_users: Table) -> None:
    """The y, ζ and w updates: z becomes z + (μ(1 + ζ) y hᴴ − D z) / κ."""
    users = scene.users
    h, price = block(scene.rows, 0, users, 0, min(users, z.rows)), reals(arena, users, 1)
    fields = product(h, 0, block(z, 0, z.rows, 0, users), complexes(arena, users, users))
    for k in range(users):
        mu, disturbance = iterate.weights[k] * exp(for_users[k, ON_WEIGHT]), exp(for_users[k, NOISE_FLOOR])
        for i in range(users):
            if i != k:
                disturbance += power(fields[k, i])
        wanted = power(fields[k, k])
        y, zeta = fields[k, k] * (1 / (wanted + disturbance)), wanted / disturbance
        price[k] = mu * (1 + zeta) * power(y)
        for i in range(users):
            fields[k, i] *= price[k]
        fields[k, k] = -mu * y
    squared = zero(price)
    for k in range(users):
        for i in range(users):
            squared += price[k] * iterate.overlap[k, i] * price[i]
    bound = sqrt(squared + FLOOR**2)
    for k in range(users):
        inverse = exp(-for_users[k, KAPPA]) / bound
        for i in range(users):
            fields[i, k] *= inverse
    subtract_adjoint(z, h, 0, fields, z)


@kernel
def _joint_limits(arena: Arena, scene: Scene, lit: Table, for_users: Table, for_edges: Table) -> Limits:
    """From the fields [J,C] that the design puts on the targets."""
    users, targets = scene.users, scene.targets
    budget, edge = reals(arena, users + 1, 1), reals(arena, 2 * targets, 1)
    most, least = reals(arena, targets, users + 1), fill(reals(arena, targets, users + 1), 0)
    budget[users] = scene.budget[users]
    for k in range(users):
        budget[k] = scene.budget[k] if scene.pooled else scene.budget[k] * exp(0.3 * for_users[k, POWER_SHARE])
        share = exp(for_users[k, LEAKAGE_SHARE])
        for j in range(targets):
            most[j, k] = scene.leakage_cap[j] * (power(lit[j, users]) + scene.target_noise[j]) * share
            least[j, users] += power(lit[j, k])
    for j in range(targets):
        most[j, users] = 1 / FLOOR
        least[j, users] = maximum(1 - least[j, users], 0)
    for s in range(2 * targets):
        edge[s] = EDGE_LIMIT * exp(0.2 * for_edges[s, EDGE_SHARE])
    return Limits(budget, most, least, edge)
