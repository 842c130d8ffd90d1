"""The start's artificial noise."""

from typing import NamedTuple

from unfolded_isac.algorithm.linear import LOADING
from unfolded_isac.algorithm.loads import SMALL
from unfolded_isac.algorithm.noise_beam import (
    COST_WITHOUT_NOISE,
    FIRST_PHASE,
    LEAST_RIDGE,
    LEEWAY,
    LOUDEST,
    MAX_COST,
    MAX_SWEPT,
    PHASE_INERTIA,
    RIDGE,
)
from unfolded_isac.compiled.arena import Arena, complexes, in_double, reals
from unfolded_isac.compiled.elementary import exp
from unfolded_isac.compiled.lanes import Lane, conj, convert, maximum, minimum, power, real, sqrt
from unfolded_isac.compiled.linking import GENERAL, kernel
from unfolded_isac.compiled.mirror.groups import first_row, noise_beams, rows_of
from unfolded_isac.compiled.mirror.holding import hold_echo
from unfolded_isac.compiled.mirror.linear import (
    adjoint,
    identity,
    product,
    row_power,
    scale_column,
    solve_loaded,
    weighted_gram,
)
from unfolded_isac.compiled.mirror.loads import Loads, observe
from unfolded_isac.compiled.mirror.subspace import Scene, silence_at_users
from unfolded_isac.compiled.tables import Table, block, column, epsilon, fill, part, row_sum, zero


class Lit(NamedTuple):
    """A value for each lit row."""

    ridge: Table
    amplitude: Table
    inertia: Table  # the factor on its field with which a sweep begins
    field: Table
    mix: Table  # Q times the fields


@kernel
def cheapest_noise(
    arena: Arena,
    scene: Scene,
    sent: Table,
    fields: Table,
    need: Table,
    prices: Table,
    p: Lane,
    inertia: Table,
    costs: Table,
) -> None:
    """Set the noise in `sent`, and the marginal `costs`. `fields` are those of the design before.

    `prices` are those of all the scene's rows.
    """
    users, flags, spare = scene.users, scene.flags, sent.rows - scene.users
    count, lead = first_row(flags, users + scene.lit) - users, scene.lead
    if not count or scene.antennas <= users:
        fill(costs, COST_WITHOUT_NOISE)
        return
    silence_at_users(scene, sent)  # their null space may have moved
    a, on_rows = block(scene.rows, users, scene.rows.rows - users, users, spare), part(prices, users, prices.rows)
    a_lit, noise = part(a, 0, count), fill(block(sent, users, spare, users, noise_beams(flags)), 0)
    toward, gram = adjoint(a_lit, complexes(arena, spare, count)), complexes(arena, spare, spare)
    weighted_gram(part(a, count, a.rows), count + lead, part(on_rows, count, a.rows), gram)
    solve_loaded(gram, fill(reals(arena, spare, 1), p), toward)

    reals_of_rows, complexes_of_rows = reals(arena, count, 5), complexes(arena, count, 2)
    reach, portion = column(reals_of_rows, 3), column(reals_of_rows, 4)
    lit = Lit(
        column(reals_of_rows, 0),
        column(reals_of_rows, 1),
        column(reals_of_rows, 2),
        column(complexes_of_rows, 0),
        column(complexes_of_rows, 1),
    )
    for j in range(scene.lit):
        total = zero(reach)
        for row in rows_of(flags, users + j):
            i, reach[row - users] = row - users, 0
            for m in range(spare if _beam_of(scene, i) >= 0 else 0):
                reach[i] += real(a_lit[i, m] * toward[m, i])
            total += reach[i] + SMALL
        for row in rows_of(flags, users + j):
            i = row - users
            leeway = (1 - scene.share[j]) * reach[i] + (1 - scene.floor[j]) * row_power(scene.rows, row, 0) / p
            lit.ridge[i], portion[i] = RIDGE * reach[i] + LEAST_RIDGE + LEEWAY * leeway, (reach[i] + SMALL) / total
            lit.amplitude[i], lit.inertia[i] = sqrt(need[j] * portion[i]), 1 + PHASE_INERTIA * exp(inertia[j])
            previous = fields[row, users + max(_beam_of(scene, i), 0)] + FIRST_PHASE * lit.amplitude[i]
            lit.field[i] = previous * (lit.amplitude[i] / sqrt(power(previous) + SMALL))
    if GENERAL and flags.wide.many_lit_rows:
        _light_many(arena, scene, a, on_rows, p, reach, lit, noise)
    else:
        _light_few(arena, scene, a_lit, toward, lit, noise)
    for j in range(scene.lit):
        total, share = zero(costs), scene.share[j]
        for row in rows_of(flags, users + j):
            i = row - users
            cost = real(lit.mix[i] * conj(lit.field[i])) / (power(lit.field[i]) + SMALL)
            total += portion[i] * maximum(cost, share * (1 - share) / (reach[i] + LEAST_RIDGE))
        costs[j] = minimum(total, MAX_COST)


@kernel
def _beam_of(scene: Scene, lit_row: int) -> int:
    return scene.flags.wide.beam_of_row[lit_row] if GENERAL else 0


@kernel
def _swept(lit: Lit, i: int, change: Lane) -> Lane:
    """The best field at row i, where its cost is least at its present field less `change`."""
    best = lit.field[i] * lit.inertia[i] - change
    return best * maximum(lit.amplitude[i] / sqrt(power(best) + SMALL), 1)


@kernel
def _light_few(arena: Arena, scene: Scene, a_lit: Table, toward: Table, lit: Lit, noise: Table) -> None:
    count = a_lit.rows
    response, q = product(a_lit, scene.lead, toward, complexes(arena, count, count)), complexes(arena, count, count)
    if GENERAL:
        for i in range(count):
            for j in range(i + 1):
                if _beam_of(scene, i) < 0 or _beam_of(scene, i) != _beam_of(scene, j):
                    response[i, j] = 0
    solve_loaded(response, lit.ridge, identity(q))
    for i in range(min(count, MAX_SWEPT) if count > 1 else 0):
        product(part(q, i, i + 1), count, lit.field, lit.mix)
        lit.field[i] = _swept(lit, i, lit.mix[0] / real(q[i, i]))
    product(q, count, lit.field, lit.mix)
    for i in range(count):
        for m in range(noise.rows if _beam_of(scene, i) >= 0 else 0):
            noise[m, _beam_of(scene, i)] += toward[m, i] * lit.mix[i]


@kernel
def _light_many(
    arena: Arena, scene: Scene, a: Table, prices: Table, p: Lane, reach: Table, lit: Lit, noise: Table
) -> None:
    """By Woodbury's identity, in double precision. `a` are the limits' rows in the null space, with their `prices`."""
    wide, count, spare = in_double(arena), reach.rows, a.columns
    rows, weights = complexes(wide, a.rows, spare), reals(wide, a.rows, 1)
    for i in range(a.rows):
        for m in range(spare):
            rows[i, m] = convert(a[i, m], wide)
    gram, toward, beam = complexes(wide, spare, spare), complexes(wide, spare, count), complexes(wide, spare, 1)
    heard, load = complexes(wide, 1, 1), reals(wide, spare, 1)
    fill(lit.mix, 0)
    for d in range(noise.columns):
        for i in range(a.rows):
            weight = prices[i] if i >= count else 1 / (lit.ridge[i] + LOADING * epsilon(arena) * reach[i])
            weights[i] = convert(weight, wide) * int(i >= count or _beam_of(scene, i) == d)
        weighted_gram(rows, scene.lead, weights, gram)
        solve_loaded(gram, fill(load, convert(p, wide)), adjoint(part(rows, 0, count), toward))
        fill(beam, 0)
        for i in range(count):
            scale_column(toward, i, weights[i])
            for m in range(spare):
                beam[m] += toward[m, i] * convert(lit.field[i], wide)
        for i in range(min(count, MAX_SWEPT)):
            if _beam_of(scene, i) == d:
                row, old = part(rows, i, i + 1), convert(lit.field[i], wide)
                missing = old - product(row, spare, beam, heard)[0]
                own_part = 1 - real(product(row, spare, column(toward, i), heard)[0])
                lit.field[i] = _swept(lit, i, convert(missing / own_part, arena))
                for m in range(spare):
                    beam[m] += toward[m, i] * (convert(lit.field[i], wide) - old)
        for i in range(count):
            if _beam_of(scene, i) == d:
                missing = convert(lit.field[i], wide) - product(part(rows, i, i + 1), spare, beam, heard)[0]
                lit.mix[i] = convert(missing * weights[i], arena)
        for m in range(spare):
            noise[m, d] = convert(beam[m], arena)


@kernel
def loud_enough(arena: Arena, scene: Scene, sent: Table, loads: Loads, costs: Table, p: Lane) -> None:
    """Turn the noise in `sent` up, and set the `costs` of the accuracy limit. `loads` are only room."""
    users, first, count = scene.users, scene.flags.wide.first_echo, scene.flags.wide.echoes
    hold_echo(arena, scene, sent)
    observe(arena, scene, sent, loads)
    spent, highest, squares = loads.spent[users] + SMALL, zero(costs), convert(1, costs)
    for j in range(first, first + count):
        costs[j] = maximum(1 - row_sum(loads.powers, users + j, users), 0) / (loads.powers[users + j, users] + SMALL)
        highest, squares = maximum(highest, costs[j]), squares + power(costs[j])
    for j in range(first, first + count):
        costs[j] = minimum(power(costs[j]) / squares * p * spent / (loads.powers[users + j, users] + SMALL), MAX_COST)
    for c in range(users, sent.columns):
        scale_column(sent, c, sqrt(maximum(minimum(highest, LOUDEST * scene.budget[users] / spent), 1)))
