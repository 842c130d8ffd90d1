"""The prices of rate floors, and of leakage that has no cap."""

from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.widening import AIM, PATIENCE, PENALTY
from unfolded_isac.compiled.arena import Arena, complexes, reals
from unfolded_isac.compiled.elementary import log
from unfolded_isac.compiled.lanes import Lane, maximum, minimum, power
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.linear import product
from unfolded_isac.compiled.mirror.subspace import Scene, toward
from unfolded_isac.compiled.tables import Table, column_sum, zero


@kernel
def urge(scene: Scene, user: int, sinr: Lane, urgency: Table) -> Lane:
    """The share of the weights' sum that a user gains. Its `urgency` moves on."""
    shortfall = minimum(log(AIM * scene.min_sinr[user] + FLOOR**2) - log(sinr + FLOOR), 1)
    extra = maximum(urgency[user] + PENALTY * shortfall, 0)
    urgency[user] += PATIENCE * (extra - urgency[user])
    return extra


@kernel
def price_leakage(arena: Arena, scene: Scene, n: Table, weights: Table, fields: Table, curvature: Table) -> None:
    """Multiply the beams' `fields` [L,K] at the lit rows by their prices γ, and add to each beam's `curvature`."""
    lit = scene.lit
    jamming = product(toward(scene, lit), scene.users, n, complexes(arena, lit, 1))
    exposure = reals(arena, lit, 1)
    for k in range(scene.users):
        loudest = zero(weights)
        for j in range(lit):
            exposure[j] = scene.uncapped[j] * power(fields[j, k]) / (power(jamming[j]) + scene.listener_noise[j])
            loudest = maximum(loudest, exposure[j])
        for j in range(lit):
            exposure[j] = power(power(exposure[j] / (loudest + FLOOR)))
        unit = weights[k] / (column_sum(exposure) + FLOOR)
        for j in range(lit):
            gamma = unit * exposure[j] / (power(jamming[j]) + scene.listener_noise[j] + power(fields[j, k]))
            fields[j, k], curvature[k] = fields[j, k] * gamma, curvature[k] + gamma * scene.strength[scene.users + j]
