"""The loop that the studies share: each method at each point of a sweep."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

from unfolded_isac.evaluation.bench import Bench
from unfolded_isac.evaluation.stacking import stack
from unfolded_isac.system.problem import Problem
from unfolded_isac.workbench.convergence import REFERENCES
from unfolded_isac.workbench.tables import Row, cell
from unfolded_isac.workbench.trial import Trial, trial_of

Point = tuple[Row, Problem]  # the columns that name the point, and its instances


def sweep(bench: Bench, points: Sequence[Point], methods: Sequence[str], title: str) -> list[Row]:
    """A row for each point and method, also where the method fails.

    Slow methods take each point's first `slow_instances`. The `subset_` columns hold every method's result on those
    same instances.
    """
    groups = [list(group) for _, group in groupby(points, lambda point: point[1].shape)]
    rows = []
    for group, method in bench.progress([(group, method) for group in groups for method in methods], title):
        trials = _trials(bench, [bench.sample(problem, method) for _, problem in group], method)
        for (names, _), trial in zip(group, trials, strict=True):
            shared = trial.row(slice(bench.slow_instances))
            subset = {"subset_secrecy": shared["secrecy"], "subset_solved": shared["solved"]}
            rows.append(names | {"method": method} | trial.row() | subset)
    return rows


def _trials(bench: Bench, problems: Sequence[Problem], method: str) -> Iterator[Trial]:
    """The reference's time hardly depends on the size of a small batch, so it takes all points as one."""
    if method in REFERENCES and (whole := stack(problems)) and (design := bench.trial(whole, method).design):
        count = problems[0].shape[0]
        return (trial_of(design[first : first + count]) for first in range(0, whole.shape[0], count))
    return (bench.trial(problem, method) for problem in problems)


def by_size(bench: Bench, sizes: Sequence[Sequence[int]], draw: Callable[..., Problem]) -> dict[str, Point]:
    """A point for each [K,J,N], by its title."""
    settings = [dict(zip(("users", "targets", "antennas"), size, strict=True)) for size in sizes]
    return {"K={users}, J={targets}, N={antennas}".format(**point[0]): point for point in bench.points(settings, draw)}


def rate_and_share(row: Row) -> str:
    """A cell for `pivot`: the secrecy rate and the feasible share, on the instances that all methods ran."""
    return f"{cell('secrecy', row['subset_secrecy'].mean)} ({row['subset_solved'].mean:.0f}%)"
