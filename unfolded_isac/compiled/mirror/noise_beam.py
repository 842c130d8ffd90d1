"""The start's artificial noise."""

from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.noise_beam import (
    COST_WITHOUT_NOISE,
    FIRST_PHASE,
    LEAST_RIDGE,
    LEEWAY,
    MAX_COST,
    MAX_SWEPT,
    PHASE_INERTIA,
    RIDGE,
)
from unfolded_isac.compiled.arena import Arena, complexes, reals
from unfolded_isac.compiled.elementary import clamp, exp
from unfolded_isac.compiled.lanes import Lane, conj, convert, maximum, power, real, sqrt
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.linear import product, solve_loaded, weighted_gram
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.tables import Table, block, fill


@kernel
def cheapest_noise(
    arena: Arena,
    scene: Scene,
    sent: Table,
    fields: Table,
    amplitude: Table,
    epsilon: Table,
    p: Lane,
    inertia: Table,
    costs: Table,
) -> None:
    """Set n in `sent`, and the marginal `costs`. `fields` are those of the design before."""
    users, lit, spare = scene.users, scene.lit, sent.rows - scene.users
    if not lit or spare <= 0:
        fill(costs, COST_WITHOUT_NOISE)
        return
    a_lit = block(scene.rows, users, lit, users, spare)
    toward, q = complexes(arena, spare, lit), fill(complexes(arena, lit, lit), 0)
    for j in range(lit):
        for m in range(spare):
            toward[m, j] = conj(a_lit[j, m])
    a_ceilings = block(scene.rows, users + lit, epsilon.rows, users, spare)
    solve_loaded(
        weighted_gram(a_ceilings, lit, epsilon, complexes(arena, spare, spare)), fill(reals(arena, spare, 1), p), toward
    )
    response = product(a_lit, 0, toward, complexes(arena, lit, lit))
    ridge, field = reals(arena, lit, 1), complexes(arena, lit, 1)
    for j in range(lit):
        reach, share = real(response[j, j]), scene.share[j]
        leeway = (1 - share) * reach + (1 - scene.floor[j]) * scene.strength[users + j] / p
        q[j, j], ridge[j] = convert(1, arena), RIDGE * reach + LEAST_RIDGE + LEEWAY * leeway
        costs[j] = share * (1 - share) / (reach + LEAST_RIDGE)
        previous = fields[users + j, users] + FIRST_PHASE * amplitude[j]
        field[j] = previous * (amplitude[j] / sqrt(power(previous) + FLOOR))
    solve_loaded(response, ridge, q)
    for j in range(min(lit, MAX_SWEPT) if lit > 1 else 0):
        best, unit = field[j] * (1 + PHASE_INERTIA * exp(inertia[j])), 1 / real(q[j, j])
        for i in range(lit):
            best -= q[j, i] * field[i] * unit
        field[j] = best * maximum(amplitude[j] / sqrt(power(best) + FLOOR), 1)
    mix = product(q, lit, field, complexes(arena, lit, 1))
    product(toward, lit, mix, block(sent, users, spare, users, 1))
    for j in range(lit):
        costs[j] = clamp(real(mix[j] * conj(field[j])) / (power(field[j]) + FLOOR), costs[j], MAX_COST)
