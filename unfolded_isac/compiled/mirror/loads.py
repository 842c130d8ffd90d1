"""What a design delivers, and how much of each limit it uses."""

from typing import NamedTuple

from unfolded_isac.compiled.arena import Arena, complexes, reals
from unfolded_isac.compiled.lanes import Lane, kernel, power
from unfolded_isac.compiled.mirror.linear import column_power, product
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.tables import Table, fill, zero


class Loads(NamedTuple):
    fields: Table  # [R,C] each column's field at each user, target and edge
    powers: Table  # [R,C] their squares
    sinr: Table  # [K]
    disturbance: Table  # [K]
    spent: Table  # [C]
    masking: Table  # [J]
    leakage: Table  # [J,K]


@kernel
def no_loads(arena: Arena, scene: Scene) -> Loads:
    count, users, targets = scene.rows.rows, scene.users, scene.targets
    return Loads(
        fill(complexes(arena, count, users + 1), 0),
        fill(reals(arena, count, users + 1), 0),
        reals(arena, users, 1),
        reals(arena, users, 1),
        reals(arena, users + 1, 1),
        reals(arena, targets, 1),
        fill(reals(arena, targets, users), 0),
    )


@kernel
def observe(scene: Scene, sent: Table, loads: Loads) -> None:
    users, fields, powers = scene.users, product(scene.rows, 0, sent, loads.fields), loads.powers
    for c in range(users + 1):
        loads.spent[c] = column_power(sent, c)
        for i in range(fields.rows):
            powers[i, c] = power(fields[i, c])
    for k in range(users):
        loads.disturbance[k] = interference(powers, k) + 1
        loads.sinr[k] = powers[k, k] / loads.disturbance[k]
    for j in range(scene.targets):
        loads.masking[j] = powers[users + j, users] + scene.target_noise[j]
        for k in range(users):
            loads.leakage[j, k] = powers[users + j, k] / (scene.leakage_cap[j] * loads.masking[j])


@kernel
def interference(powers: Table, user: int) -> Lane:
    """The sum of a user's row without its own entry."""
    total = zero(powers)
    for c in range(powers.columns):
        if c != user:
            total += powers[user, c]
    return total
