"""What a design delivers, and how much of each limit it uses."""

from typing import NamedTuple

from unfolded_isac.compiled.arena import Arena, complexes, reals
from unfolded_isac.compiled.lanes import Lane, convert, power
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.linear import column_power, product
from unfolded_isac.compiled.mirror.powers import Powers
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.tables import Table, column_sum, fill, zero


class Loads(NamedTuple):
    fields: Table  # [R,C] each column's field at each user, lit row and ceiling
    powers: Table  # [R,C] their squares
    sinr: Table  # [K]
    disturbance: Table  # [K]
    spent: Table  # [C]
    masking: Table  # [L]
    leakage: Table  # [L,K]


@kernel
def no_loads(arena: Arena, scene: Scene) -> Loads:
    count, users = scene.rows.rows, scene.users
    return Loads(
        fill(complexes(arena, count, users + 1), 0),
        fill(reals(arena, count, users + 1), 0),
        reals(arena, users, 1),
        reals(arena, users, 1),
        reals(arena, users + 1, 1),
        reals(arena, scene.lit, 1),
        fill(reals(arena, scene.lit, users), 0),
    )


@kernel
def observe(scene: Scene, sent: Table, loads: Loads) -> None:
    users, fields, powers = scene.users, product(scene.rows, 0, sent, loads.fields), loads.powers
    for c in range(users + 1):
        loads.spent[c] = column_power(sent, c)
        for i in range(fields.rows):
            powers[i, c] = power(fields[i, c])
    everything = column_sum(loads.spent)
    for k in range(users):
        loads.disturbance[k] = interference(powers, k) + 1 + scene.error[k] * everything
        loads.sinr[k] = powers[k, k] / loads.disturbance[k]
    for j in range(scene.lit):
        loads.masking[j] = powers[users + j, users] + scene.listener_noise[j]
        unit = 1 / (scene.leakage_cap[j] * loads.masking[j])
        for k in range(users):
            loads.leakage[j, k] = powers[users + j, k] * unit


@kernel
def observe_worst(scene: Scene, worst: Powers, loads: Loads) -> None:
    """Turn the loads of a design at the limits' rows into those at the worst direction of each row's cell."""
    users = scene.users
    for i in range(users, loads.powers.rows):
        for c in range(users + 1):
            loads.powers[i, c] = convert(worst.at_rows[i, c], loads.powers)
    for j in range(scene.lit):
        loads.masking[j] = loads.powers[users + j, users] + scene.listener_noise[j]
        for k in range(users):
            loads.leakage[j, k] = convert(worst.overheard[j, k], loads.powers) / scene.leakage_cap[j]


@kernel
def interference(powers: Table, user: int) -> Lane:
    """The sum of a user's row without its own entry."""
    total = zero(powers)
    for c in range(powers.columns):
        if c != user:
            total += powers[user, c]
    return total
