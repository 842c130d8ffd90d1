"""How a design counts in a result row."""

import numpy as np

from unfolded_isac.system.design import Design
from unfolded_isac.system.statement.fields import as_array
from unfolded_isac.workbench.estimates import mean_of, percent_of
from unfolded_isac.workbench.tables import Row

Outcomes = dict[str, np.ndarray]

_RATES = ("secrecy", "score", "rate", "raw_secrecy", "raw_rate")
_OF_THE_SOLVED = ("leakage", "fairness")
_FLAGS = ("feasible", "solved")


def outcomes(design: Design, own_limits: bool = True) -> Outcomes:
    """One value per instance for each column. An instance that the method did not solve has rates of zero.

    Solved means feasible. With `own_limits` SDR is the exception: it has no leakage cap or fairness floor, and counts
    as solved when it met its SINR thresholds and the limits that it does have. The `raw_` rates are never zeroed.
    """
    feasible = solved = as_array(design.feasible)
    score = as_array(design.score)
    secrecy, rate = as_array(design.secrecy_rate).sum(-1), as_array(design.rate).sum(-1)
    if own_limits and design.noise_covariance is not None and design.converged is not None:
        solved = as_array(design.converged)
        weights = as_array(design.problem.batch().weights)
        score = solved * weights.shape[1] * (weights * as_array(design.secrecy_rate)).sum(-1)
    values = {
        "secrecy": solved * secrecy,
        "score": score,
        "rate": solved * rate,
        "raw_secrecy": secrecy,
        "raw_rate": rate,
        "leakage": as_array(design.leakage).max(-1),
        "fairness": as_array(design.fairness),
        "feasible": feasible,
        "solved": solved,
    }
    return {name: np.atleast_1d(column) for name, column in values.items()}


def no_outcomes(count: int) -> Outcomes:
    """Those of a method that failed: nothing is solved, and no rate is known."""
    flags = {name: np.zeros(count, bool) for name in _FLAGS}
    return {name: np.full(count, np.nan) for name in (*_RATES, *_OF_THE_SOLVED)} | flags


def summarise(values: Outcomes, rows: slice | np.ndarray = slice(None)) -> Row:
    """The estimates over some instances. Leakage and fairness are those of the solved ones."""
    solved = values["solved"][rows]
    return {
        "instances": len(solved),
        **{name: mean_of(values[name][rows]) for name in _RATES},
        **{name: mean_of(values[name][rows][solved]) for name in _OF_THE_SOLVED},
        **{name: percent_of(values[name][rows]) for name in _FLAGS},
    }


def gains(values: Outcomes, before: Outcomes) -> Row:
    """The change from `before`, instance by instance. That of fairness is on the instances that both solved."""
    both = values["solved"] & before["solved"]
    return {
        "gain": mean_of(values["secrecy"] - before["secrecy"]),
        "fairness_gain": mean_of((values["fairness"] - before["fairness"])[both]),
    }
