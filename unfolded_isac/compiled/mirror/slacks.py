"""How much of each of the preconditioned layer's limits a design uses or leaves."""

from unfolded_isac.algorithm.fair import MOST_FAIR
from unfolded_isac.algorithm.finish import FLOOR_RESERVE, RESERVE
from unfolded_isac.algorithm.loads import SMALL
from unfolded_isac.algorithm.priced import LEAST_BUDGET
from unfolded_isac.compiled.arena import Arena, reals
from unfolded_isac.compiled.lanes import maximum, minimum, sqrt, where
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.loads import Loads
from unfolded_isac.compiled.mirror.metrics import jain
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.tables import (
    Table,
    column_sum,
    row_sum,
)


@kernel
def limit_loads(arena: Arena, scene: Scene, loads: Loads) -> Table:
    users, lit = scene.users, scene.lit
    spending, budgets = lit * users + scene.size, 1 if scene.pooled else users + 1
    out = reals(arena, spending + budgets + 1, 1)
    for s in range(scene.size):
        total = row_sum(loads.powers, users + s, users + 1)
        out[lit * users + s] = where(scene.floor[s] > 0, total, 2) if s < lit else total
        for k in range(users * (s < lit)):
            out[users * s + k] = loads.leakage[s, k]
    for c in range(budgets):
        out[spending + c] = (
            column_sum(loads.spent) if scene.pooled else loads.spent[c] / (scene.budget[c] + LEAST_BUDGET)
        )
    out[spending + budgets] = minimum(scene.min_fairness[0], MOST_FAIR) / jain(loads.sinr)
    return out


@kernel
def slacks(scene: Scene, loads: Table, gaps: Table, fairness_reserve: float) -> Table:
    """Turn the `loads` into the slacks."""
    floors = scene.lit * scene.users
    for i in range(loads.rows):
        floor, load = floors <= i < floors + scene.lit, loads[i] + gaps[i]
        side, reserve = 1 - 2 * floor, 2 * (RESERVE + FLOOR_RESERVE * floor)
        left = side * where(side * (1 - load) < 0, 2 * (sqrt(maximum(load, SMALL)) - load), 1 - load)
        loads[i] = left - (reserve if i < loads.rows - 1 else fairness_reserve)
    return loads
