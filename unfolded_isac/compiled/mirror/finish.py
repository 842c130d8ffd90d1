"""The finish: rescale a design's columns until it meets every constraint."""

import math

from unfolded_isac.algorithm.finish import LEAST_SCALE, MOST_FAIR, PASSES, RESERVE, ROUNDING, SENSING_RESERVE
from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.subspace import EDGE_LIMIT
from unfolded_isac.compiled.arena import Arena, mark, reals, release
from unfolded_isac.compiled.elementary import clamp
from unfolded_isac.compiled.lanes import Lane, convert, kernel, maximum, minimum, sqrt, where
from unfolded_isac.compiled.mirror.linear import scale_column, solve_dominant
from unfolded_isac.compiled.mirror.loads import Loads, observe
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.tables import Table, block, epsilon, fill, zero


@kernel
def finish(arena: Arena, scene: Scene, sent: Table, loads: Loads) -> None:
    users, targets = scene.users, scene.targets
    observe(scene, sent, loads)
    upper, least, leaked = _bounds(arena, scene, loads)
    scale = reals(arena, users, 1)
    for k in range(users):
        scale[k] = minimum(scene.budget[k] / (loads.spent[k] + FLOOR), 1)
    noise_scale = maximum(_loudest_noise(upper, scale), 1)
    for k in range(users):
        excess = convert(1, arena)
        for j in range(targets):
            masking = noise_scale * least[j, users] + scene.target_noise[j]
            excess = maximum(excess, leaked[j, k] * scale[k] / masking)
        scale[k] /= excess
    for done in range(PASSES + 1):
        _fair_scale(arena, loads.powers, scale, scene.min_fairness)
        if done < PASSES:
            scale_column(scale, 0, _common_scale(scale, upper, least, leaked, scene.target_noise))
    for c in range(users + 1):
        factor = scale[c] if c < users else _loudest_noise(upper, scale)
        scale_column(sent, c, where(factor > 0, sqrt(maximum(factor, FLOOR**2)), 0))


@kernel
def _bounds(arena: Arena, scene: Scene, loads: Loads) -> tuple[Table, Table, Table]:
    """Each column's load on the upper limits [2J+1,C], and at the targets its least [J,C] and its leakage [J,C]."""
    users, targets = scene.users, scene.targets
    upper = fill(reals(arena, 2 * targets + 1, users + 1), 0)
    least, leaked = reals(arena, targets, users + 1), reals(arena, targets, users + 1)
    for c in range(users + 1):
        spent = loads.spent[c] + FLOOR
        for s in range(3 * targets):
            field = sqrt(loads.powers[users + s, c] + FLOOR)
            doubt = ROUNDING * epsilon(arena) * sqrt(scene.strength[users + s] * spent)
            most, low = (field + doubt) * (field + doubt), maximum(field - doubt, 0)
            if s < targets:
                least[s, c], leaked[s, c] = low * low + FLOOR, most / scene.leakage_cap[s]
            else:
                upper[s - targets, c] = most / EDGE_LIMIT
        if scene.pooled or c == users:
            upper[2 * targets, c] = spent / (scene.budget[c] + FLOOR)
    return upper, least, leaked


@kernel
def _beam_load(table: Table, row: int, scale: Table) -> Lane:
    total = zero(table)
    for k in range(scale.rows):
        total += table[row, k] * scale[k]
    return total


@kernel
def _loudest_noise(upper: Table, scale: Table) -> Lane:
    loudest = convert(math.inf, upper)
    for i in range(upper.rows):
        loudest = minimum(loudest, maximum(1 - _beam_load(upper, i, scale), 0) / upper[i, scale.rows])
    return loudest


@kernel
def _common_scale(scale: Table, upper: Table, sensed: Table, leaked: Table, target_noise: Table) -> Lane:
    users, common = scale.rows, convert(1, scale)
    for i in range(upper.rows):
        load, noise_load = (1 + RESERVE) * _beam_load(upper, i, scale), (1 + RESERVE) * upper[i, users]
        common = minimum(common, 1 / maximum(load, 1))
        for j in range(sensed.rows):
            ratio, loudest = noise_load / sensed[j, users], zero(scale)
            for k in range(users):
                loudest = maximum(loudest, leaked[j, k] * scale[k])
            sensing = _paired(load - ratio * _beam_load(sensed, j, scale), 1 - ratio * (1 + SENSING_RESERVE))
            leakage = _paired(load + ratio * loudest, 1 + ratio * target_noise[j])
            common = minimum(common, minimum(sensing, leakage))
    return maximum(common, LEAST_SCALE)


@kernel
def _paired(slope: Lane, room: Lane) -> Lane:
    return where((slope > 0) & (slope > room), room / slope, 1)


@kernel
def _fair_scale(arena: Arena, received: Table, scale: Table, floor: Lane) -> None:
    users, place = scale.rows, mark(arena)
    system, sinr = reals(arena, users, users + 1), reals(arena, users, 2)  # the SINR, and the disturbance
    for k in range(users):
        disturbance = convert(1, arena)
        for i in range(users):
            system[k, i] = received[k, i] * scale[i]
            if i != k:
                disturbance += system[k, i]
        sinr[k, 0], sinr[k, 1] = system[k, k] / disturbance + FLOOR, disturbance
    level, least_kept = fair_level(sinr, floor), convert(1, arena)
    for k in range(users):
        kept = minimum(level / sinr[k], 1)
        coupling, least_kept = kept / sinr[k, 1], minimum(least_kept, kept)
        for i in range(users):
            system[k, i] *= -coupling
        system[k, k], system[k, users] = convert(1, arena), coupling
    solve_dominant(system)
    factors = block(system, 0, users, users, 1)
    for k in range(users):
        scale[k] *= where(least_kept < 1, clamp(factors[k], 0, 1), 1)
    release(arena, place)


@kernel
def fair_level(sinr: Table, floor: Lane) -> Lane:
    """Of the first column."""
    users = sinr.rows
    need, base, top = users * minimum(floor, MOST_FAIR), zero(sinr), zero(sinr)
    for k in range(users):
        total, squares, inverse = zero(sinr), zero(sinr), 1 / sinr[k]
        for i in range(users):
            clipped = minimum(sinr[i] * inverse, 1)
            total, squares = total + clipped, squares + clipped * clipped
        base, top = maximum(base, where(total * total >= need * squares, sinr[k], 0)), maximum(top, sinr[k])
    s = q = c = zero(sinr)
    for k in range(users):
        rest = where(sinr[k] > base, 0, sinr[k] / base)
        s, q, c = s + rest, q + rest * rest, where(sinr[k] > base, c + 1, c)
    short = maximum(need - c, 1e-6)
    root = sqrt(maximum(need * (s * s - short * q) / maximum(c, 1), 1e-12))
    return minimum(base * maximum((s + root) / short, 1), top)
