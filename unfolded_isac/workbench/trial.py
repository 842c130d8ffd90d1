"""One method on one problem: its design, its time, and what went wrong. Every table is made of these."""

import math
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.api import solve
from unfolded_isac.beamformer import Beamformer
from unfolded_isac.methods.given import assess, assess_solution
from unfolded_isac.system.design import Design, solution_of
from unfolded_isac.system.diagnosis import proved_impossible
from unfolded_isac.system.metrics import TOLERANCE
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.statement.fields import as_array
from unfolded_isac.workbench.estimates import UNKNOWN, Estimate
from unfolded_isac.workbench.outcomes import AIMS, Outcomes, no_outcomes, outcomes, summarise
from unfolded_isac.workbench.tables import Row
from unfolded_isac.workbench.text import one_line
from unfolded_isac.workbench.timing import timed

Beams = np.ndarray | Tensor | tuple[Any, ...] | Design  # W, (W, V), (W, V, combiners), or a design that holds them
Method = str | Mapping[str, Any] | Callable[[Problem], Beams] | Beams  # the first two are arguments of `solve`

# These take seconds and compile nothing, so one instance warms them up.
SLOW_SOLVERS = ("iterative", "slsqp", "sdr")

_STEADY_S = 0.05  # a call shorter than this is repeated for as long, and its median time counts
_MOST_CALLS = 25  # since each needs its own copy of the problem
_SHOWS_AS_ZERO = 0.005  # bit/s/Hz, in a table with two decimals
_CERTIFIED = 256  # instances on which a row of zeros is checked for a proof


@dataclass(frozen=True)
class Trial:
    """What a method gave.

    Attributes:
        values: A value for each instance and column. NaN if the method failed.
        design: None if it failed, or if the design was let go to spare memory.
        seconds: For the whole problem. NaN if not measured.
        missed: For each limit, whether each instance misses it.
        error: What it raised.
        why_zero: The reason, if its mean score is zero.
        objective: The problem's.
    """

    values: Outcomes
    missed: dict[str, np.ndarray]
    design: Design | None = None
    seconds: float = math.nan
    error: BaseException | None = None
    why_zero: str = ""
    objective: str = "sum"

    @property
    def aim(self) -> str:
        """The column of `values` that shows how well the objective is served."""
        return AIMS[self.objective]

    def misses(self, instances: slice | np.ndarray = slice(None)) -> dict[str, float]:
        """The share of some instances on which each limit is missed, largest first, for those that ever are."""
        shares = {name: float(missed[instances].mean()) for name, missed in self.missed.items()}
        return {name: shares[name] for name in sorted(shares, key=lambda name: -shares[name]) if shares[name]}

    def row(self, instances: slice | np.ndarray = slice(None)) -> Row:
        """The estimates over some instances, and in words the limits missed and any failure."""
        row = summarise(self.values, instances)
        if self.error:
            unknown = {key: UNKNOWN if isinstance(value, Estimate) else 0 for key, value in row.items()}
            return unknown | failure(self.error) | {"objective": self.objective}
        misses = ", ".join(f"{name} {100 * share:.3g}%" for name, share in self.misses(instances).items())
        return row | {"misses": misses or None, "failed": False, "note": self.why_zero, "objective": self.objective}


def failure(error: BaseException) -> Row:
    """The columns by which a row says that its method raised `error`."""
    text = one_line(f"failed with {type(error).__name__}: {error}").removesuffix(":")
    return {"misses": text, "failed": True, "note": text}


def try_method(problem: Problem, method: Method, *, timing: bool = False, own_limits: bool = False) -> Trial:
    """Run a method and judge it. Whatever it raises is recorded, not passed on. `own_limits` is that of `outcomes`."""
    try:
        design, seconds = _steady(problem, method) if timing else (run_method(problem, method), math.nan)
    except (Exception, SystemExit) as error:
        return failed_trial(problem, error)
    return trial_of(design, seconds, own_limits)


def failed_trial(problem: Problem, error: BaseException) -> Trial:
    return Trial(no_outcomes(problem), {}, error=error, objective=problem.objective)


def trial_of(design: Design, seconds: float = math.nan, own_limits: bool = False) -> Trial:
    values = outcomes(design, own_limits)
    missed = {name: ~(as_array(margin).reshape(-1) >= -TOLERANCE) for name, margin in design.margins.items()}
    zero = values["score"].mean() < _SHOWS_AS_ZERO
    why_zero = _why_zero(design, values, own_limits) if zero else ""
    return Trial(values, missed, design, seconds, why_zero=why_zero, objective=design.problem.objective)


def run_method(problem: Problem, method: Method) -> Design:
    """The design of any kind of method. Beams from outside are judged on `problem`, whatever they were made for."""
    return _judged(problem, method, prepared(problem, method)())


def solve_options(method: Method) -> Mapping[str, Any] | None:
    """The arguments of `solve` that a method stands for, or None if it is a function or a finished design."""
    if isinstance(method, str):
        return {"method": method}
    return method if isinstance(method, Mapping) else None


def prepared(problem: Problem, method: Method) -> Callable[[], Any]:
    """One call with nothing of ours left to do, ready to be timed. A function gets its own copy of the problem."""
    if (options := solve_options(method)) is not None:
        return partial(solve, problem, **options)
    if isinstance(method, Beamformer):  # it changes no problem, and without gradients it runs compiled
        return partial(torch.no_grad()(method), problem)
    if callable(method):
        given = (value for holder in (problem, *problem.limits) for value in vars(holder).values())
        copied = {id(x): x.detach().clone() for x in given if isinstance(x, Tensor)}  # `deepcopy` refuses a graph
        return partial(method, deepcopy(problem, copied))
    return lambda: method


def _judged(problem: Problem, method: Method, result: Any) -> Design:
    if isinstance(method, str | Mapping):
        return result
    if isinstance(result, Design):
        design = assess(problem, result.beams, result.artificial_noise, result.combiners)  # checks the shapes too
        return design if result.noise_covariance is None else assess_solution(problem, solution_of(result[:]))
    parts = tuple(result) if isinstance(result, tuple) or _lists_parts(problem, result) else (result,)
    if result is None or not 1 <= len(parts) <= 3:
        got = "None" if result is None else f"{len(parts)} values"
        raise TypeError(
            "a method returns beams, (beams, artificial_noise) or (beams, artificial_noise, combiners), "
            f"and this one returned {got}"
        )
    return assess(problem, *parts)


def _lists_parts(problem: Problem, result: Any) -> bool:
    """Whether `result` is a list like [beams, noise], and not one of each instance's beams or of each antenna's."""
    if not isinstance(result, list) or len(result) not in (2, 3):
        return False
    axes = [getattr(part, "ndim", None) for part in result]
    return len(set(axes)) > 1 or axes[0] == (3 if problem.batched else 2)


def _steady(problem: Problem, method: Method) -> tuple[Design, float]:
    """A design, and the time of a call that follows an untimed one. Beams made elsewhere have no time."""
    if not (isinstance(method, str | Mapping) or callable(method)):
        return run_method(problem, method), math.nan
    _warm_up(problem, method)
    result, seconds = timed(prepared(problem, method))
    design, durations = _judged(problem, method, result), [seconds]
    while sum(durations) < _STEADY_S and len(durations) < _MOST_CALLS:
        durations.append(timed(prepared(problem, method))[1])
    return design, median(durations)


def _warm_up(problem: Problem, method: Method) -> None:
    """Import, load and compile. It takes the whole problem, since what is compiled may depend on any instance."""
    options = solve_options(method)
    if options is not None and options.get("method") in SLOW_SOLVERS:
        briefly = {} if options["method"] == "sdr" else {"iterations": 1}
        problem, method = problem.select(slice(1)), {**options, **briefly, "progress": False}
    prepared(problem, method)()


def _why_zero(design: Design, values: Outcomes, own_limits: bool) -> str:
    problem, diagnosis = design.problem, design.explain(0)
    causes = "".join(f" {cause}" for cause in diagnosis.causes)
    if values["solved"].any():
        whose = "leave their weakest user" if problem.objective == "max_min" else "have"
        return one_line(f"the feasible designs {whose} next to no secrecy rate.{causes}")
    proved = float(proved_impossible(problem.select(slice(_CERTIFIED)).batch()).double().mean())
    if proved:
        among = "the instances" if problem.shape[0] <= _CERTIFIED else f"the first {_CERTIFIED} instances"
        finding = f"{100 * proved:.3g}% of {among} are proved impossible"
    elif own_limits and design.noise_covariance is not None:
        return "no design meets SDR's own limits; a lower sinr_threshold_db may."
    else:
        finding = f"none is proved impossible. The first instance misses {', '.join(diagnosis.failures)}"
    return one_line(f"no design is feasible, and {finding}.{causes}")
