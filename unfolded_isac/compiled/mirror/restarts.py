"""Other starts for the instances whose first design is in doubt."""

from unfolded_isac.algorithm.loads import SMALL
from unfolded_isac.algorithm.restarts import DROPPED, GOLDEN, HUSHED, LEAST_SCATTERED, OTHER_STARTS, REVIVED
from unfolded_isac.compiled.arena import Arena, complexes, in_double
from unfolded_isac.compiled.elementary import phasor
from unfolded_isac.compiled.lanes import Lane, conj, convert, maximum, minimum, sqrt, where
from unfolded_isac.compiled.linking import GENERAL, kernel
from unfolded_isac.compiled.mirror.groups import block_power, first_row
from unfolded_isac.compiled.mirror.linear import row_power
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.mirror.unrolled import matched_scale
from unfolded_isac.compiled.tables import Table, fill, zero


@kernel
def serves_all(rate: Table) -> Lane:
    """Or none, which happens where only silence is fair."""
    lowest = highest = rate[0]
    for k in range(rate.rows):
        lowest, highest = minimum(lowest, rate[k]), maximum(highest, rate[k])
    return (lowest > DROPPED * highest) | ~(highest > 0)


@kernel
def other_starts(arena: Arena, scene: Scene, sent: Table, rate: Table, start: Lane, outnumbered: bool) -> None:
    """Turn a design with these rates into that one of its other starts whose number each lane has."""
    users, highest, exchange = scene.users, zero(rate), start > int(outnumbered)
    for k in range(users):
        highest = maximum(highest, rate[k])
    weakest = highest
    for k in range(users):
        weakest = where(rate[k] < DROPPED * highest, weakest, minimum(weakest, rate[k]))
    noise_power, one = block_power(sent, 0, sent.rows, users, sent.columns), convert(1, rate)
    for k in range(users):
        dropped = rate[k] < DROPPED * highest
        kept = where(exchange & ~dropped, where(rate[k] > weakest, one, HUSHED), 0)
        matched = matched_scale(scene, noise_power, k) * where(exchange, where(dropped, REVIVED * one, 0), 1)
        for m in range(sent.rows):
            sent[m, k] = sent[m, k] * kept + conj(scene.rows[k, m]) * matched
    if GENERAL and outnumbered:
        _scatter_noise(arena, scene, sent, noise_power, start)


@kernel
def _scatter_noise(arena: Arena, scene: Scene, sent: Table, noise_power: Lane, start: Lane) -> None:
    users, rows, wide = scene.users, scene.rows, in_double(arena)
    noise = fill(complexes(arena, sent.rows, sent.columns - users), 0)
    for row in range(users, first_row(scene.flags, users + scene.lit)):
        unit = 1 / sqrt(row_power(rows, row, 0) + SMALL)
        for d in range(noise.columns):
            seed = convert(start, wide) + (1 + OTHER_STARTS * d)
            turn = convert(phasor(seed * (GOLDEN * (row - users + 1) ** 2)), arena) * unit
            for m in range(users, sent.rows):
                noise[m, d] += turn * conj(rows[row, m])
    scale = sqrt(maximum(noise_power, LEAST_SCATTERED) / (block_power(noise, 0, noise.rows, 0, noise.columns) + SMALL))
    for m in range(sent.rows):
        for d in range(noise.columns):
            sent[m, users + d] = noise[m, d] * scale
