"""How many times faster `auto` is than SLSQP, on easy problems and on hard ones."""

from collections.abc import Callable, Sequence
from functools import partial
from statistics import mean, median
from typing import Any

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
)


def run(bench: Bench, problems: Sequence[str], rounds: int) -> None:
    if unknown := [name for name in problems if name not in PROBLEMS]:
        raise ValueError(f"study.lead.problems: must be among {', '.join(PROBLEMS)}, got {unknown[0]!r}")
    bench.report.heading("The lead over SLSQP")
    settings = bench.progress([{"problem": name} for name in problems], "Problems")
    drawn = bench.points(settings, lambda problem: bench.draw(**PROBLEMS[problem]))
    rows = [setting | _row(bench, problem, rounds) for setting, problem in drawn]
    few = min(bench.slow_instances, bench.instances)
    bench.report.text(
        f"SLSQP and a `Beamformer` solve the same {few} instances one at a time, "
        f"and `solve` takes a batch of {bench.instances:,} that begins with them. Each time is a mean over the "
        f"instances, infeasible ones included, and the median of {rounds} rounds."
    )
    bench.report.table(rows)
    bench.report.data("lead", rows)


def _row(bench: Bench, problem: Problem, rounds: int) -> Row:
    few = bench.sample(problem, "slsqp")
    count = few.shape[0]
    # These first calls also import and compile.
    scores = [as_array(bench.solve(*call).score)[:count] for call in ((problem, "auto"), (few, "slsqp"))]
    beamformers = [Beamformer(bench.place(few.select([index]))) for index in range(count)]
    timers: dict[str, Callable[[], float]] = {
        "slsqp_ms": lambda: timed(partial(bench.solve, few, "slsqp"))[1] / count,
        "alone_ms": lambda: mean(map(_seconds_alone, beamformers)),
        "batched_ms": lambda: timed(partial(bench.solve, problem, "auto"))[1] / problem.shape[0],
    }
    measured = [{name: timer() for name, timer in timers.items()} for _ in range(rounds)]
    times = {name: 1e3 * median(each[name] for each in measured) for name in timers}
    return times | {
        "lead_alone": times["slsqp_ms"] / times["alone_ms"],
        "lead_batched": times["slsqp_ms"] / times["batched_ms"],
        "of_slsqp": share_of(*scores),
    }


def _seconds_alone(beamformer: Beamformer) -> float:
    return median(timed(partial(beamformer, beamformer.problem.channels))[1] for _ in range(_CALLS))
