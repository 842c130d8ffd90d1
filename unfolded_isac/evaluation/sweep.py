"""A study's sweep: the run's methods by name, at points that may differ in anything, as result rows."""

from collections.abc import Callable, Sequence

from unfolded_isac.evaluation.bench import Bench
from unfolded_isac.system.problem import Problem
from unfolded_isac.workbench.columns import cell, label
from unfolded_isac.workbench.outcomes import aim_of
from unfolded_isac.workbench.tables import Row

Point = tuple[Row, Problem]  # the columns that name the point, and its instances


def sweep(bench: Bench, points: Sequence[Point], methods: Sequence[str], title: str) -> list[Row]:
    """A row for each point and method, also where the method fails.

    Slow methods take each point's first `slow_instances`. The `subset_` columns hold every method's result on those
    same instances.
    """
    rows = []
    for method in bench.progress(methods, title):
        trials = bench.trials([bench.sample(problem, method) for _, problem in points], method)
        for (names, _), trial in zip(bench.progress(points, method), trials, strict=True):
            shared = trial.row(slice(bench.slow_instances))
            subset = {f"subset_{key}": shared[key] for key in ("secrecy", trial.aim, "solved")}
            rows.append(names | {"method": method} | trial.row() | subset)
    return rows


def by_size(bench: Bench, sizes: Sequence[Sequence[int]], draw: Callable[..., Problem]) -> dict[str, Point]:
    """A point for each [K,J,N], by its title."""
    settings = [dict(zip(("users", "targets", "antennas"), size, strict=True)) for size in sizes]
    return {"K={users}, J={targets}, N={antennas}".format(**point[0]): point for point in bench.points(settings, draw)}


def rate_and_share(row: Row) -> str:
    """A cell for `pivot`: the objective's rate and the feasible share, on the instances that all methods ran."""
    aim = aim_of([row])
    return f"{cell(aim, row[f'subset_{aim}'].mean)} ({row['subset_solved'].mean:.0f}%)"


def rate_and_share_in_words(rows: Sequence[Row]) -> str:
    """What a table of `rate_and_share` holds."""
    return f"{label(aim_of(rows))} and in brackets the feasible share, on the instances that all methods ran"
