"""How a design counts in a result row."""

from collections.abc import Iterable

import numpy as np
import torch

from unfolded_isac.system.design import Design
from unfolded_isac.system.metrics import objective
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.statement.accuracy_limit import AccuracyLimit
from unfolded_isac.system.statement.fields import as_array
from unfolded_isac.workbench.estimates import mean_of, percent_of
from unfolded_isac.workbench.tables import Row

Outcomes = dict[str, np.ndarray]

# For each objective, the column that shows how well a method serves it.
AIMS = {"sum": "secrecy", "max_min": "max_min"}

_RATES = ("secrecy", "score", "weakest", "rate", "raw_secrecy", "raw_rate")
_OF_THE_SOLVED = ("leakage", "fairness")
_FLAGS = ("feasible", "solved")


def aim_of(rows: Iterable[Row]) -> str:
    """The column that a figure of these rows leads with: the sum secrecy rate, unless their objective is another."""
    return next((AIMS[row["objective"]] for row in rows if "objective" in row), AIMS["sum"])


def outcomes(design: Design, own_limits: bool = True) -> Outcomes:
    """One value per instance for each column. An instance that the method did not solve has rates of zero.

    Solved means feasible. With `own_limits` SDR is the exception: it has no leakage cap or fairness floor, and counts
    as solved when it met its SINR thresholds and the limits that it does have. The `raw_` rates are never zeroed.
    """
    feasible = solved = as_array(design.feasible)
    score = as_array(design.score)
    secrecy, rate = as_array(design.secrecy_rate).sum(-1), as_array(design.rate).sum(-1)
    if own_limits and design.noise_covariance is not None and design.converged is not None:
        solved, batch = as_array(design.converged), design.problem.batch()
        each_user = torch.as_tensor(design.secrecy_rate, device=batch.weights.device).reshape(batch.weights.shape)
        score = solved * as_array(objective(each_user, batch.weights, design.problem.objective == "max_min"))
    values = {
        "secrecy": solved * secrecy,
        "score": score,
        "weakest": solved * as_array(design.secrecy_rate).min(-1),
        "rate": solved * rate,
        "raw_secrecy": secrecy,
        "raw_rate": rate,
        "leakage": as_array(design.leakage).max(-1),
        "fairness": as_array(design.fairness),
        "feasible": feasible,
        "solved": solved,
    }
    if design.problem.objective == "max_min":  # the score, under a name that says so on an axis
        values["max_min"] = score
    if design.problem.accuracy_limit is not None:
        values["accuracy_margin"] = as_array(design.margins[AccuracyLimit.name])
    return {name: np.atleast_1d(column) for name, column in values.items()}


def no_outcomes(problem: Problem) -> Outcomes:
    """Those of a method that failed: nothing is solved, and no rate is known."""
    count, unknown = problem.shape[0], (*_RATES, AIMS[problem.objective], *_OF_THE_SOLVED)
    return {name: np.full(count, np.nan) for name in unknown} | {name: np.zeros(count, bool) for name in _FLAGS}


def summarise(values: Outcomes, rows: slice | np.ndarray = slice(None)) -> Row:
    """The estimates over some instances. Leakage and fairness are those of the solved ones."""
    solved = values["solved"][rows]
    row: Row = {
        "instances": len(solved),
        **{name: mean_of(values[name][rows]) for name in (*_RATES, "max_min") if name in values},
        **{name: mean_of(values[name][rows][solved]) for name in _OF_THE_SOLVED},
        **{name: percent_of(values[name][rows]) for name in _FLAGS},
    }
    if "accuracy_margin" in values:  # one target in the dark has a margin that would swamp a mean
        row["accuracy_margin"] = 100 * float(np.median(values["accuracy_margin"][rows]))
    return row


def gains(values: Outcomes, before: Outcomes, aim: str = "secrecy") -> Row:
    """The change in `aim` from `before`, instance by instance; and in fairness, on the instances that both solved."""
    both = values["solved"] & before["solved"]
    return {
        "gain": mean_of(values[aim] - before[aim]),
        "fairness_gain": mean_of((values["fairness"] - before["fairness"])[both]),
    }
