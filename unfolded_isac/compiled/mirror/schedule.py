"""The schedule network, on weights that `packing` has laid out in the order of their use."""

from typing import Any, NamedTuple

import numpy as np

from unfolded_isac.algorithm.start import ROUNDS
from unfolded_isac.compiled.arena import Arena, reals
from unfolded_isac.compiled.dense import Scalars, dense
from unfolded_isac.compiled.lanes import maximum
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.tables import Table, block, columns, fill, zero
from unfolded_isac.network.schedule import OUTPUT_RANGE


class Schedule(NamedTuple):
    weights: Any  # Scalars
    hidden: int
    alone: bool  # whether all lanes hold the same instance
    call: int  # how many came before
    heads: Any  # where this call's are among the weights. The first call's follow the layers that all share


@kernel
def call_schedule(
    arena: Arena,
    schedule: Schedule,
    users: Table,
    pairs: Table,
    presence: Table,
    scene: Table,
    outputs: tuple[int, int],
) -> tuple[Table, Table, Schedule]:
    """The outputs for each user and each pair, from their features; and the schedule for the next call."""
    weights, hidden, alone, call, heads = schedule
    users, weights = dense(arena, users, weights, hidden, alone)
    pairs, weights = dense(arena, pairs, weights, hidden, alone)
    summary = reals(arena, 1, 2 * hidden + scene.columns + ROUNDS + 1)
    for unit in range(hidden):
        of_users = of_pairs = zero(summary)
        for i in range(users.rows):
            users[i, unit] = maximum(users[i, unit], 0)
            of_users += users[i, unit]
        for i in range(pairs.rows):
            pairs[i, unit] = maximum(pairs[i, unit], 0)
            of_pairs += pairs[i, unit] * presence[i]
        summary[0, unit], summary[0, hidden + unit] = of_users * (1 / users.rows), of_pairs
    for f in range(scene.columns):
        summary[0, 2 * hidden + f] = scene[0, f]
    for each in range(ROUNDS + 1):
        summary[0, 2 * hidden + scene.columns + each] = int(each == call)
    context, weights = dense(arena, summary, weights, 2 * hidden, alone)
    users, weights = dense(arena, users, weights, hidden, alone)
    pairs, weights = dense(arena, pairs, weights, hidden, alone)
    users, heads = _head(arena, users, columns(context, 0, hidden), heads if call else weights, outputs[0], alone)
    pairs, heads = _head(arena, pairs, columns(context, hidden, 2 * hidden), heads, outputs[1], alone)
    return users, pairs, Schedule(schedule.weights, hidden, alone, call + 1, heads)


@kernel
def _head(
    arena: Arena, units: Table, context: Table, weights: Scalars, outputs: int, alone: bool
) -> tuple[Table, Scalars]:
    """The bounded outputs, from the second hidden layer's `units` and their `context`."""
    for i in range(units.rows):
        for unit in range(units.columns):
            units[i, unit] = maximum(units[i, unit] + context[0, unit], 0)
    values, weights = dense(arena, units, weights, outputs, alone)
    for i in range(values.rows):
        for o in range(outputs):
            values[i, o] /= 1 + abs(values[i, o]) * (1 / OUTPUT_RANGE)
    return values, weights


@kernel
def to_rows(arena: Arena, pairs: np.ndarray, outputs: Table, size: int) -> Table:
    """The mean of the `outputs` of each row's pairs."""
    sums = fill(reals(arena, size, outputs.columns + 1), 0)
    for u in range(len(pairs)):
        for side in range(2):
            row = pairs[u, side]
            if row >= 0:
                sums[row, outputs.columns] += 1
                weight = 1 / sums[row, outputs.columns]
                for o in range(outputs.columns):
                    sums[row, o] += weight * (outputs[u, o] - sums[row, o])
    return block(sums, 0, size, 0, outputs.columns)
