"""`sweep`: a comparison at each value of one field of a problem. The studies' sweeps run on the same loop."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from itertools import groupby
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_isac.system.problem import Problem, present_problem
from unfolded_isac.workbench.columns import cell
from unfolded_isac.workbench.comparison import SCORES, Comparison, Methods, named
from unfolded_isac.workbench.stacking import stack
from unfolded_isac.workbench.tables import Row, html, notes, pivot, plain, write_csv
from unfolded_isac.workbench.trial import Method, Trial, solve_options, trial_of, try_method

_LEGEND = "Score in bit/s/Hz with its 95% interval (feasible share; secrecy rate as is, where some are infeasible)."
_LONGEST_LABEL = 24  # characters; a value that prints longer is named by its place


def sweep(
    problem: Problem, field: str, values: Iterable[Any] | Mapping[Any, Any], methods: Methods, *, timing: bool = False
) -> "Sweep":
    """Compare the methods at each value of a field, with all else in `problem` unchanged.

    Args:
        problem: One instance or a batch.
        field: Any field of `Problem`; or "snr_db", which sets `noise_power_mw` that far below `total_power_mw`;
            or "max_angle_std_deg", which sets that of the problem's `AccuracyLimit`.
        values: What the field takes in turn. A dict gives each value a label: a number to plot it at, or a name.
        methods: As for `compare`.
        timing: As for `compare`.
    """
    problem = present_problem(problem)
    known = ["snr_db", "max_angle_std_deg", *(each.name for each in fields(Problem))]
    if field not in known:
        raise ValueError(f"field: must be one of {', '.join(known)}, got {field!r}")
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"values: expected a list or a dict of values for {field}, got {values!r}")
    labels, settings = (list(values), list(values.values())) if isinstance(values, Mapping) else (list(values),) * 2
    if not settings:
        raise ValueError(f"values: expected at least one value for {field}")
    methods = named(methods)
    problems = [_changed(problem, field, value) for value in settings]  # so that a bad value stops it before any work
    if len({point.shape[0] for point in problems}) > 1:
        raise ValueError("values: every point needs the same number of instances")
    by_method = [try_at_points(problems, method, timing=timing) for method in methods.values()]
    comparisons = [Comparison(dict(zip(methods, trials, strict=True))) for trials in zip(*by_method, strict=True)]
    return Sweep(field, _labels(labels), comparisons)


def try_at_points(
    problems: Sequence[Problem], method: Method, *, timing: bool = False, own_limits: bool = False
) -> Iterator[Trial]:
    """One method's trial at each point of a sweep, also where it fails. The options are those of `try_method`.

    The time of `iterative` hardly depends on the size of a small batch. Unless it is timed, it therefore solves
    neighbouring points of the same shape as one batch.
    """
    options = solve_options(method) or {}
    joins_points = options.get("method") == "iterative" and not (timing or options.get("differentiable"))
    for _, neighbours in groupby(problems, lambda problem: problem.shape):
        points = list(neighbours)
        whole = stack(points) if joins_points and len(points) > 1 else None
        design = None if whole is None else try_method(whole, method).design
        for place, point in enumerate(points):
            if design is None:
                yield try_method(point, method, timing=timing, own_limits=own_limits)
            else:
                count = point.shape[0]
                yield trial_of(replace(design[place * count : (place + 1) * count], problem=point))


def _changed(problem: Problem, field: str, value: Any) -> Problem:
    if field == "max_angle_std_deg":
        if (old := problem.accuracy_limit) is None:
            raise ValueError("field: max_angle_std_deg needs a problem with an AccuracyLimit in its limits")
        new = replace(old, max_angle_std_deg=value)
        return replace(problem, limits=[new if limit is old else limit for limit in problem.limits])
    if field != "snr_db":
        return replace(problem, **{field: value})
    if not isinstance(snr := _label(value, 0), Real) or not np.isfinite(float(snr)):
        raise ValueError(f"snr_db: each value must be a finite number, got {value!r}")
    return replace(problem, noise_power_mw=problem.tables["total_power_mw"] / 10 ** (float(snr) / 10))


def _labels(values: Sequence[Any]) -> list[Any]:
    """Numbers where every value is one, and else text."""
    labels = [_label(value, place) for place, value in enumerate(values)]
    if any(isinstance(label, str) for label in labels):
        labels = [label if isinstance(label, str) else f"{label:g}" for label in labels]
    return labels


def _label(value: Any, place: int) -> float | str:
    if isinstance(value, np.ndarray | np.generic | Tensor):
        value = value.tolist()
    while isinstance(value, list | tuple) and len(value) == 1:  # such as one target's angle
        value = value[0]
    if isinstance(value, str | bool):
        return str(value)
    if isinstance(value, Real):
        return float(value)
    return text if len(text := str(value)) <= _LONGEST_LABEL else f"value {place + 1}"


class Sweep:
    """M methods at V values of a field. Print it for the table, and index it by a value's place for its `Comparison`.

    Attributes:
        field: What was swept.
        values: The V labels: numbers if each value is one, and else text.
        methods: The M names.
        score, secrecy_rate, rate, feasible: [V,M,B], as in `Comparison`.
        behind: [V,M,3].
        time_ms: [V,M].
    """

    def __init__(self, field: str, values: Sequence[Any], comparisons: Sequence[Comparison]) -> None:
        self.field, self.values, self.methods = field, list(values), comparisons[0].methods
        self._comparisons = list(comparisons)
        self.score, self.secrecy_rate, self.rate, self.feasible, self.behind, self.time_ms = (
            np.stack([getattr(comparison, name) for comparison in comparisons])
            for name in ("score", "secrecy_rate", "rate", "feasible", "behind", "time_ms")
        )

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, place: int) -> Comparison:
        return self._comparisons[place]

    def rows(self) -> list[Row]:
        """A dict for each value and method, with the columns of the CSV."""
        points = zip(self.values, self._comparisons, strict=True)
        return [{self.field: value} | row for value, comparison in points for row in comparison.rows()]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        write_csv(self.rows(), Path(path).expanduser())

    def __repr__(self) -> str:
        return "\n".join([plain(self._table()), "", *self._below()])

    def _repr_html_(self) -> str:
        return html(self._table(), below=self._below())

    def _below(self) -> list[str]:
        objectives = dict.fromkeys(comparison.objective for comparison in self._comparisons)
        if len(objectives) == 1:
            scores = [f"The score is {SCORES[name]}." for name in objectives]
        else:
            scores = [f"Under {name}, the score is {SCORES[name]}." for name in objectives]
        return [" ".join([_LEGEND, *scores]), *notes(self.rows())]

    def _table(self) -> list[Row]:
        return pivot(self.rows(), [self.field], _cell)


def _cell(row: Row) -> str:
    as_is = f"; {cell('raw_secrecy', row['raw_secrecy'])}" if row["feasible"].mean < 100 else ""
    return f"{cell('score', row['score'])} ({row['feasible'].mean:.3g}%{as_is})"
