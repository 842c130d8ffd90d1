"""The prices of rate floors, of the weakest user, and of leakage that has no cap."""

from unfolded_isac.algorithm.loads import SMALL
from unfolded_isac.algorithm.widening import AIM, MAX_LAG, PATIENCE, PENALTY
from unfolded_isac.compiled.arena import Arena, reals
from unfolded_isac.compiled.elementary import clamp, log, log1p
from unfolded_isac.compiled.lanes import Lane, maximum, minimum, power, where
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.groups import group_power, rows_of
from unfolded_isac.compiled.mirror.loads import Loads
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.tables import Table, column_sum, zero


@kernel
def urge(scene: Scene, user: int, sinr: Lane, urgency: Table) -> Lane:
    """The share of the weights' sum that a user gains. Its `urgency` moves on."""
    shortfall = minimum(log(AIM * scene.min_sinr[user] + SMALL**2) - log(sinr + SMALL), 1)
    extra = maximum(urgency[user] + PENALTY * shortfall, 0)
    urgency[user] += PATIENCE * (extra - urgency[user])
    return extra


@kernel
def lag(arena: Arena, scene: Scene, loads: Loads) -> Table:
    secrecy = reals(arena, scene.users, 1)
    for k in range(scene.users):
        overheard = zero(secrecy)
        for j in range(scene.lit):
            overheard = maximum(overheard, minimum(loads.leakage[j, k], 1) * scene.leakage_cap[j])
        secrecy[k] = where(scene.weights[k] > 0, maximum(log1p(loads.sinr[k]) - log1p(overheard), 0), 0)
    total = column_sum(secrecy)
    for k in range(scene.users):
        owed = scene.weights[k] * total
        secrecy[k] = clamp((owed - secrecy[k]) / (minimum(maximum(owed, secrecy[k]), 1) + SMALL), -MAX_LAG, MAX_LAG)
    return secrecy


@kernel
def price_leakage(
    arena: Arena, scene: Scene, masking: Table, strength: Table, weights: Table, fields: Table, curvature: Table
) -> None:
    """Multiply the beams' `fields` on the whitened lit rows by their prices γ, and add to each beam's `curvature`.

    `fields` begin with the users' rows, and `strength` with their entries. It is that of the whitened groups.
    """
    users, lit, flags = scene.users, scene.lit, scene.flags
    exposure, heard = reals(arena, lit, 1), reals(arena, lit, 1)
    for k in range(users):
        loudest = zero(weights)
        for j in range(lit):
            heard[j] = group_power(flags, fields, users + j, k, k + 1)
            exposure[j] = scene.uncapped[j] * heard[j] / masking[j]
            loudest = maximum(loudest, exposure[j])
        for j in range(lit):
            exposure[j] = power(power(exposure[j] / (loudest + SMALL)))
        unit = weights[k] / (column_sum(exposure) + SMALL)
        for j in range(lit):
            gamma = unit * exposure[j] / (masking[j] + heard[j])
            curvature[k] += gamma * strength[users + j]
            for row in rows_of(flags, users + j):
                fields[row, k] *= gamma
