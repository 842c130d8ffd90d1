"""The loop that the studies share: each method at each point of a sweep."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from unfolded_isac.evaluation.bench import SLOW, Bench
from unfolded_isac.system.problem import Problem
from unfolded_isac.workbench.outcomes import outcomes, summarise
from unfolded_isac.workbench.tables import Row, cell

Point = tuple[Row, Problem]  # the columns that name the point, and its instances


def sweep(bench: Bench, points: Sequence[Point], methods: Sequence[str], title: str) -> list[Row]:
    """A row for each point and method. Neighbouring points of one shape are solved as one batch.

    Slow methods take each point's first `slow_instances`. The `subset_` columns hold every method's result on those
    same instances.
    """
    groups = [list(group) for _, group in groupby(points, lambda point: point[1].shape)]
    rows = []
    for group, method in bench.progress([(group, method) for group in groups for method in methods], title):
        subset = min(bench.slow_instances, group[0][1].shape[0])
        count = subset if method in SLOW else group[0][1].shape[0]
        values = outcomes(bench.solve(_stack([problem.select(slice(count)) for _, problem in group]), method))
        for index, (names, _) in enumerate(group):
            first = index * count
            row = names | {"method": method} | summarise(values, slice(first, first + count))
            paired = summarise(values, slice(first, first + subset))
            rows.append(row | {"subset_secrecy": paired["secrecy"], "subset_solved": paired["solved"]})
    return rows


def _stack(problems: Sequence[Problem]) -> Problem:
    """Problems of one shape, end to end."""
    count = problems[0].shape[0]
    tables: Row = {}
    for name in problems[0].tables:
        parts = np.broadcast_arrays(*(problem.tables[name] for problem in problems), np.empty((count, 1)))
        tables[name] = np.concatenate(parts[:-1])
    return replace(problems[0], channels=np.concatenate([problem.channels for problem in problems]), **tables)


def pivot(rows: Sequence[Row], keys: Sequence[str], text: Callable[[Row], str]) -> list[Row]:
    """A row for each point that `keys` name, with each method's `text` in a column of its own."""
    table: dict[tuple, Row] = {}
    for row in rows:
        names = {key: row[key] for key in keys}
        table.setdefault(tuple(names.values()), names)[f"`{row['method']}`"] = text(row)
    return list(table.values())


def rate_and_share(row: Row) -> str:
    """A cell for `pivot`: the secrecy rate and the feasible share, on the instances that all methods ran."""
    return f"{cell('secrecy', row['subset_secrecy'].mean)} ({row['subset_solved'].mean:.0f}%)"
