"""`compare`: several methods on the same instances, as a table and as arrays."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from unfolded_isac.system.design import Design
from unfolded_isac.system.problem import Problem, present_problem
from unfolded_isac.workbench.estimates import Estimate, mean_of
from unfolded_isac.workbench.tables import Row, html, notes, plain, present, write_csv
from unfolded_isac.workbench.trial import Method, Trial, try_method

Methods = Mapping[str, Method] | Sequence[str]

SCORES = {
    "sum": "the weighted sum of the secrecy rates, K Σ μ_k SR_k",
    "max_min": "the weakest user's secrecy rate over its weight, min_k SR_k / μ_k",
}
_COLUMNS = ("method", "score", "behind", "raw_secrecy", "raw_rate", "feasible", "accuracy_margin", "time_ms", "misses")


def compare(problem: Problem, methods: Methods, *, timing: bool = True) -> "Comparison":
    """Run each method on `problem`, and judge all by the same metrics. One that raises gets a row that says so.

    Args:
        problem: One instance or a batch.
        methods: By the name to show. Each is a method of `solve`, a dict of its arguments, a `Beamformer`, a function
            of the problem, or what such a function returns. That is beams [B,N,K], (beams, artificial_noise),
            (beams, artificial_noise, combiners) as `assess` takes them, or a `Design`. A function gets its own copy of
            the problem. A list of `solve`'s methods also serves.
        timing: Time each method after an untimed call, so that none pays for compiling. False calls each once.
    """
    problem = present_problem(problem)
    return Comparison({name: try_method(problem, method, timing=timing) for name, method in named(methods).items()})


def named(methods: Methods) -> dict[str, Method]:
    """The methods by name, checked."""
    if isinstance(methods, list | tuple) and all(isinstance(method, str) for method in methods):
        methods = {method: method for method in methods}
    if not isinstance(methods, Mapping) or not methods or not all(isinstance(name, str) for name in methods):
        raise TypeError('methods: expected at least one by name, as in {"mine": function, "ours": "auto"}')
    for name, method in methods.items():
        if not (callable(method) or isinstance(method, str | Mapping | np.ndarray | Tensor | tuple | Design)):
            raise TypeError(
                f"methods: {name!r} must be a function, a method's name or beams, got {type(method).__name__}"
            )
    return dict(methods)


class Comparison:
    """M methods on the same B instances. Print it for the table, and index it by a method's name for its `Design`.

    Attributes:
        methods: The names, in the order of every array's first axis.
        objective: The problem's: "sum" or "max_min".
        score: [M,B], the objective, and zero where infeasible. This and the rates are in bit/s/Hz, and NaN for a
            method that failed.
        secrecy_rate: [M,B], summed over the users, feasible or not.
        rate: [M,B], likewise.
        feasible: [M,B].
        behind: [M,3]: how far the score is behind the best method's, and the ends of the paired 95% interval.
        time_ms: [M], for one instance within the batch.
        misses: For each method, the share of the instances on which it misses each limit that it ever misses.
        errors: What each method that failed raised.
    """

    def __init__(self, trials: Mapping[str, Trial]) -> None:
        self._trials = dict(trials)
        self.methods = list(trials)
        self.objective = next(iter(trials.values())).objective
        self.score, self.secrecy_rate, self.rate, self.feasible = (
            np.stack([trial.values[key] for trial in trials.values()])
            for key in ("score", "raw_secrecy", "raw_rate", "feasible")
        )
        best = self.score[np.nan_to_num(self.score.mean(1), nan=-1).argmax()]
        self.behind = np.array([mean_of(best - score) for score in self.score])
        self.time_ms = 1e3 * np.array([trial.seconds for trial in trials.values()]) / len(best)
        self.misses = {name: trial.misses() for name, trial in trials.items()}
        self.errors = {name: trial.error for name, trial in trials.items() if trial.error}

    def __iter__(self) -> Iterator[str]:
        return iter(self.methods)

    def __getitem__(self, method: str) -> Design:
        trial = self._trial(method)
        if trial.design is None:
            raise ValueError(f"{method}: has no design; it {trial.row()['note']}") from trial.error
        return trial.design

    def difference(self, first: str, second: str) -> Estimate:
        """The score of `first` less that of `second`: its mean, and the ends of the paired 95% interval."""
        return mean_of(self._trial(first).values["score"] - self._trial(second).values["score"])

    def rows(self) -> list[Row]:
        """A dict for each method, with the columns of the CSV."""
        return [
            {"method": name} | trial.row() | {"time_ms": time, "behind": Estimate(*behind)}
            for (name, trial), time, behind in zip(
                self._trials.items(), self.time_ms.tolist(), self.behind.tolist(), strict=True
            )
        ]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        write_csv(self.rows(), Path(path).expanduser())

    def __repr__(self) -> str:
        return "\n".join([plain(self.rows(), self._columns()), "", *self._below()])

    def _repr_html_(self) -> str:
        return html(self.rows(), self._columns(), self._below())

    def _columns(self) -> list[str]:
        return present(self.rows(), _COLUMNS)

    def _below(self) -> list[str]:
        count = self.score.shape[1]
        zeros = notes([row for row in self.rows() if not row["failed"]])
        return [
            f"{count:,} instance{'s' * (count > 1)}. The score is {SCORES[self.objective]}.",
            "It is zero where a design is infeasible, and rates as is are not. ± is a 95% interval.",
            *zeros,
        ]

    def _trial(self, method: str) -> Trial:
        if method not in self._trials:
            raise KeyError(f"{method!r} is not among the methods: {', '.join(self.methods)}")
        return self._trials[method]
