"""The schedule network, on weights that `packing` has laid out in the order of their use."""

from typing import Any, NamedTuple

import numpy as np

from unfolded_isac.compiled.arena import Arena, reals
from unfolded_isac.compiled.dense import Scalars, dense
from unfolded_isac.compiled.lanes import maximum
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.tables import Table, block, column, column_sum, fill, zero
from unfolded_isac.network.schedule import OUTPUT_RANGE


class Schedule(NamedTuple):
    weights: Any  # Scalars
    hidden: int
    alone: bool  # whether all lanes hold the same instance


@kernel
def call_schedule(
    arena: Arena,
    schedule: Schedule,
    users: Table,
    pairs: Table,
    presence: Table,
    scene: Table,
    outputs: tuple[int, int],
) -> tuple[Table, Table, Scalars]:
    """The outputs for each user and each pair, from their features; and the next call's weights."""
    weights, hidden, alone = schedule
    users, weights = dense(arena, users, weights, hidden, alone)
    pairs, weights = dense(arena, pairs, weights, hidden, alone)
    summary = reals(arena, 1, 2 * hidden + scene.columns)
    for unit in range(hidden):
        for i in range(users.rows):
            users[i, unit] = maximum(users[i, unit], 0)
        mean = zero(summary)
        for i in range(pairs.rows):
            pairs[i, unit] = maximum(pairs[i, unit], 0)
            mean += pairs[i, unit] * presence[i]
        summary[0, unit] = column_sum(column(users, unit)) * (1 / users.rows)
        summary[0, hidden + unit] = mean
    for f in range(scene.columns):
        summary[0, 2 * hidden + f] = scene[0, f]
    context, weights = dense(arena, summary, weights, 2 * hidden, alone)
    users, weights = _head(arena, users, context, 0, Schedule(weights, hidden, alone), outputs[0])
    pairs, weights = _head(arena, pairs, context, hidden, Schedule(weights, hidden, alone), outputs[1])
    return users, pairs, weights


@kernel
def _head(
    arena: Arena, units: Table, context: Table, first: int, schedule: Schedule, outputs: int
) -> tuple[Table, Scalars]:
    """The second hidden layer, with the context from column `first` on, and then the bounded outputs."""
    units, weights = dense(arena, units, schedule.weights, schedule.hidden, schedule.alone)
    for i in range(units.rows):
        for unit in range(units.columns):
            units[i, unit] = maximum(units[i, unit] + context[0, first + unit], 0)
    values, weights = dense(arena, units, weights, outputs, schedule.alone)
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
