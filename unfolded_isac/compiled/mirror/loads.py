"""What a design delivers, and how much of each limit it uses."""

from typing import NamedTuple

from unfolded_isac.compiled.arena import Arena, complexes, reals
from unfolded_isac.compiled.elementary import log
from unfolded_isac.compiled.lanes import Lane, convert, maximum
from unfolded_isac.compiled.linking import GENERAL, kernel
from unfolded_isac.compiled.mirror.combining import eavesdrop
from unfolded_isac.compiled.mirror.groups import combines, first_row, group_power, noise_beams, width_of
from unfolded_isac.compiled.mirror.linear import column_power, product
from unfolded_isac.compiled.mirror.powers import Powers
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.tables import Table, column_sum, columns, fill, part, row_sum, zero


class Loads(NamedTuple):
    fields: Table  # [rows,K+D] each column's field along each of the scene's rows
    powers: Table  # [K+L+S,K+1] their squares, summed over each group and over the noise beams
    sinr: Table  # [K]
    disturbance: Table  # [K]
    spent: Table  # [K+1]
    masking: Table  # [L]
    leakage: Table  # [L,K]
    combined_masking: Table  # [L,K], which only the general kernel keeps


@kernel
def no_loads(arena: Arena, scene: Scene) -> Loads:
    users = scene.users
    return Loads(
        fill(complexes(arena, scene.rows.rows, users + noise_beams(scene.flags)), 0),
        fill(reals(arena, users + scene.size, users + 1), 0),
        reals(arena, users, 1),
        reals(arena, users, 1),
        reals(arena, users + 1, 1),
        reals(arena, scene.lit, 1),
        fill(reals(arena, scene.lit, users), 0),
        reals(arena, scene.lit if GENERAL else 0, users),
    )


@kernel
def observe(arena: Arena, scene: Scene, sent: Table, loads: Loads) -> None:
    users, flags, powers = scene.users, scene.flags, loads.powers
    fields = product(scene.rows, scene.lead, sent, loads.fields)
    for c in range(users + 1):
        loads.spent[c], stop = column_power(sent, c), c + 1 if c < users else sent.columns
        for group in range(powers.rows):
            powers[group, c] = group_power(flags, fields, group, c, stop)
    for c in range(users + 1, users + noise_beams(flags)):
        loads.spent[users] += column_power(sent, c)
    everything = column_sum(loads.spent)
    for k in range(users):
        loads.disturbance[k] = interference(powers, k) + 1 + scene.error[k] * everything
        loads.sinr[k] = powers[k, k] / loads.disturbance[k]
    for j in range(scene.lit):
        loads.masking[j] = powers[users + j, users] / width_of(flags, users + j) + scene.listener_noise[j]
        unit = 1 / (scene.leakage_cap[j] * loads.masking[j])
        for k in range(users):
            loads.leakage[j, k] = powers[users + j, k] * unit
        if GENERAL:
            leakage, masking = (
                part(loads.leakage, j, j + 1),
                fill(part(loads.combined_masking, j, j + 1), loads.masking[j]),
            )
            if combines(flags, users, j):
                own = part(fields, first_row(flags, users + j), first_row(flags, users + j + 1))
                eavesdrop(arena, own, scene.listener_noise[j], leakage, masking)
                for k in range(users):
                    leakage[0, k] /= scene.leakage_cap[j]


@kernel
def beam_powers(arena: Arena, scene: Scene, rows: Table, sent: Table) -> Table:
    """Each beam's power on each group of the `rows`, [K+L+S,K]."""
    users, powers = scene.users, reals(arena, scene.users + scene.size, scene.users)
    fields = product(rows, scene.lead, columns(sent, 0, users), complexes(arena, rows.rows, users))
    for group in range(powers.rows):
        for k in range(users):
            powers[group, k] = group_power(scene.flags, fields, group, k, k + 1)
    return powers


@kernel
def observe_worst(scene: Scene, worst: Powers, loads: Loads) -> None:
    """Turn the loads of a design at the limits' rows into those at the worst direction of each cell."""
    users = scene.users
    for i in range(users, loads.powers.rows):
        for c in range(users + 1):
            loads.powers[i, c] = convert(worst.at_rows[i, c], loads.powers)
    for j in range(scene.lit):
        loads.masking[j] = convert(row_sum(worst.masking, j, users) / users, loads.powers)
        for k in range(users):
            loads.leakage[j, k] = convert(worst.overheard[j, k], loads.powers) / scene.leakage_cap[j]
            if GENERAL:
                loads.combined_masking[j, k] = convert(worst.masking[j, k], loads.powers)


@kernel
def masking_of(scene: Scene, loads: Loads, listener: int, user: int) -> Lane:
    """Behind the combiner with which a listener overhears a user."""
    return loads.combined_masking[listener, user] if GENERAL else loads.masking[listener]


@kernel
def secrecy_rate(scene: Scene, loads: Loads, user: int) -> Lane:
    overheard = zero(loads.sinr)
    for j in range(scene.lit):
        overheard = maximum(overheard, loads.leakage[j, user] * scene.leakage_cap[j])
    return log((1 + loads.sinr[user]) / (1 + overheard))


@kernel
def interference(powers: Table, user: int) -> Lane:
    """The sum of a user's row without its own entry."""
    total = zero(powers)
    for c in range(powers.columns):
        if c != user:
            total += powers[user, c]
    return total
