"""How many times faster `auto` is than SLSQP, on easy problems and on hard ones."""

from collections.abc import Callable, Sequence
from functools import partial
from statistics import mean, median
from typing import Any

import numpy as np

from unfolded_isac.beamformer import Beamformer
from unfolded_isac.evaluation.bench import Bench
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.statement.fields import as_array
from unfolded_isac.workbench.columns import Column, describe_columns
from unfolded_isac.workbench.estimates import share_of
from unfolded_isac.workbench.tables import Row
from unfolded_isac.workbench.timing import timed

PROBLEMS: dict[str, dict[str, Any]] = {  # what each changes in the scenario
    "scenario": {},
    "crowded": {"antennas": 16, "users": 8, "targets": 2},
    "large": {"antennas": 64, "users": 8, "targets": 2},
    "scarce": {"antennas": 8, "users": 4, "targets": 2},
    "full": {"antennas": 8, "users": 8, "targets": 0, "power_sharing": "pooled", "min_fairness": 0.0},
    "antenna_limits": {"antenna_power_mw": 6.25},
    "sector": {"angle_uncertainty_deg": 5.0},
    "panel": {"array": "panel", "antennas": 32, "angle_uncertainty_deg": 2.0, "elevation_uncertainty_deg": 2.0},
    "mask": {
        "max_sidelobe_db": -10.0,
        "min_sensing_power_mw": 200.0,
        "power_sharing": "pooled",
        "half_beamwidth_deg": 15.0,
    },
    "two_antenna_users": {"user_antennas": 2},
    "max_min": {"objective": "max_min", "power_sharing": "pooled", "path_loss_spread_db": 20.0},
    "two_antenna_listener": {"eavesdroppers": 1, "eavesdropper_antennas": 2},
    "accuracy": {"max_angle_std_deg": 0.1, "echo_gain": 3e-3, "power_sharing": "pooled"},
}
_CALLS = 5  # of `auto` on each lone instance, as in a loop over slots. The median counts

describe_columns(
    problem=Column("Problem"),
    slsqp_ms=Column("SLSQP (ms)", ".4g"),
    alone_ms=Column("auto, one instance (ms)", ".4g"),
    batched_ms=Column("auto, each in a batch (ms)", ".4g"),
    lead_alone=Column("Times faster, one instance", ",.0f"),
    lead_batched=Column("Times faster in a batch", ",.0f"),
    of_slsqp=Column("Share of SLSQP's score (%)", ".1f"),
    unsolved=Column("Infeasible, as drawn (%)", ".1f"),
    drawn_ms=Column("auto, each as drawn (ms)", ".4g"),
)


def run(bench: Bench, problems: Sequence[str], rounds: int) -> None:
    if unknown := [name for name in problems if name not in PROBLEMS]:
        raise ValueError(f"study.lead.problems: must be among {', '.join(PROBLEMS)}, got {unknown[0]!r}")
    bench.report.heading("The lead over SLSQP")
    settings = bench.progress([{"problem": name} for name in problems], "Problems")
    drawn = bench.points(settings, lambda problem: bench.draw(**PROBLEMS[problem]))
    rows = [setting | _row(bench, problem, rounds) for setting, problem in drawn]
    bench.report.text(
        f"The leads are on the first {bench.slow_instances} instances for which `auto` finds a feasible design. SLSQP "
        f"and a `Beamformer` solve them one at a time, and `solve` repeats them in a batch of {bench.instances:,}. "
        f"Each time is a mean over them, and the median of {rounds} rounds. The last columns are for one call on "
        f"{bench.instances:,} instances as they were drawn, where each infeasible one costs a search."
    )
    bench.report.table(rows)
    bench.report.data("lead", rows)


def _row(bench: Bench, problem: Problem, rounds: int) -> Row:
    bench.solve(problem.select([0]), "auto")  # compiles
    design, seconds = timed(partial(bench.solve, problem, "auto"))
    solved = np.flatnonzero(as_array(design.feasible))
    as_drawn = {"unsolved": 100 * (1 - len(solved) / len(design)), "drawn_ms": 1e3 * seconds / len(design)}
    if not len(chosen := solved[: bench.slow_instances]):
        return as_drawn
    few, batch = problem.select(chosen), problem.select(np.resize(chosen, bench.instances))
    of_slsqp = share_of(as_array(design.score)[chosen], as_array(bench.solve(few, "slsqp").score))
    beamformers = [Beamformer(bench.place(problem.select([index]))) for index in chosen]
    timers: dict[str, Callable[[], float]] = {
        "slsqp_ms": lambda: timed(partial(bench.solve, few, "slsqp"))[1] / len(chosen),
        "alone_ms": lambda: mean(map(_seconds_alone, beamformers)),
        "batched_ms": lambda: timed(partial(bench.solve, batch, "auto"))[1] / bench.instances,
    }
    measured = [{name: timer() for name, timer in timers.items()} for _ in range(rounds)]
    times = {name: 1e3 * median(each[name] for each in measured) for name in timers}
    leads = {f"lead_{way}": times["slsqp_ms"] / times[f"{way}_ms"] for way in ("alone", "batched")}
    return times | leads | {"of_slsqp": of_slsqp} | as_drawn


def _seconds_alone(beamformer: Beamformer) -> float:
    return median(timed(partial(beamformer, beamformer.problem.channels))[1] for _ in range(_CALLS))
