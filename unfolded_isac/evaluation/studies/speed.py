"""Every method's latency, throughput and memory, and how the fast ones scale."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import cycle
from statistics import median

import numpy as np
import torch

from unfolded_isac.evaluation.bench import Bench
from unfolded_isac.evaluation.methods import SLOW
from unfolded_isac.evaluation.probes import first_calls, with_peak_memory
from unfolded_isac.network.checkpoint import load_network, shipped
from unfolded_isac.plots.lines import draw_lines, paired
from unfolded_isac.plots.style import add_legend, panels
from unfolded_isac.system.problem import Problem
from unfolded_isac.workbench.columns import Column, Scale, cell, describe_columns
from unfolded_isac.workbench.convergence import REFERENCES
from unfolded_isac.workbench.estimates import mean_of
from unfolded_isac.workbench.outcomes import aim_of
from unfolded_isac.workbench.tables import Row, pivot, where
from unfolded_isac.workbench.timing import now, timed
from unfolded_isac.workbench.trial import Trial, failed_trial, failure, prepared, run_method, trial_of

_COMPILED = ("unfolded", "preconditioned")
_NETWORKS = (*_COMPILED, "unfolded_torch", "preconditioned_torch")
_SCALED = ("null_steering", *_NETWORKS)  # the methods whose work is fixed
_LATENCY_CALLS = 200  # if they fit in this many times `seconds`:
_LATENCY_PATIENCE = 25
_THREADS_PATIENCE = 16  # times `seconds`: on a shared host either core may be slowed for a second or so
_GROWTH_BATCH = {"antennas": 256, "users": 64}

describe_columns(
    batch=Column("Batch size", "d", Scale.DOUBLING),
    median_ms=Column("Median latency (ms)", ".4g", Scale.LOGARITHMIC),
    p99_ms=Column("99th percentile (ms)", ".4g"),
    throughput=Column("Instances per second", ",.0f"),
    memory_mb=Column("Peak memory (MB)", ".1f"),
    one_thread=Column("One thread", ",.0f"),
    two_threads=Column("Two threads", ",.0f"),
    gflops=Column("Achieved (GFLOP/s)", ".1f"),
    peak_gflops=Column("Peak (GFLOP/s)", ".1f"),
    peak_share=Column("Share of the peak (%)", ".1f"),
    import_s=Column("Import (s)", ".2f"),
    first_call_s=Column("First call (s)", ".2f"),
)


def run(
    bench: Bench,
    methods: Sequence[str],
    seconds: float,
    antennas: Sequence[int],
    users: Sequence[int],
    batch: Sequence[int],
    first_call: bool,
) -> None:
    report = bench.report
    report.heading("Speed")
    methods = bench.available(methods)
    _side_by_side(bench, methods, seconds)
    if scaled := [method for method in methods if method in (*_SCALED, *bench.imported)]:
        _growth(bench, scaled, seconds, {"antennas": antennas, "users": users, "batch": batch})
    if bench.device.type == "cpu" and (threaded := [method for method in methods if method in ("auto", *_NETWORKS)]):
        _threads(bench, threaded, seconds, max(batch))
    if first_call:
        rows = first_calls([method for method in ("auto", *_COMPILED) if method in methods] or ["auto"])
        report.text("The first call in a new process, on the CPU. Each method calls after those above it:")
        report.table(rows)
        report.data("speed_first_call", rows)


def _seconds(bench: Bench, problem: Problem, method: str) -> float:
    """The time of one call."""
    return timed(prepared(*bench.resolve(problem, method)))[1]


def _median_seconds(bench: Bench, problem: Problem, method: str, seconds: float) -> float:
    """Over calls for at least `seconds`, after one that compiles what this problem needs."""
    _seconds(bench, problem, method)
    deadline, durations = now() + seconds, [_seconds(bench, problem, method)]
    while now() < deadline:
        durations.append(_seconds(bench, problem, method))
    return median(durations)


def _side_by_side(bench: Bench, methods: Sequence[str], seconds: float) -> None:
    problem, shared, rows, rates = bench.draw(), slice(bench.slow_instances), [], []
    for method in bench.progress(methods, "Side by side"):
        # The reference gains from a large batch as the networks do. SLSQP and SDR take one instance after another.
        batch = problem if method in REFERENCES else bench.sample(problem, method)
        try:
            costs, trial = _costs(bench, problem, batch, method, seconds)
        except (Exception, SystemExit) as error:
            costs, trial = {"median_ms": math.nan, "time_ms": math.nan}, failed_trial(batch, error)
        rows.append({"method": method} | costs | trial.row(shared))
        rates.append(trial.values[trial.aim][shared])
    best = max(rates, key=lambda rate: np.nan_to_num(rate.mean(), nan=-1))
    rows = [row | {"gap": mean_of(rate - best)} for row, rate in zip(rows, rates, strict=True)]
    _, users, antennas, targets = problem.shape
    bench.report.text(
        f"K={users}, N={antennas}, J={targets}. Times are those of `solve`, metrics included. Latency is for one "
        "instance at a time; with under 100 calls the 99th percentile is the slowest. Throughput and memory are for a "
        f"batch. The score is on the same {min(bench.slow_instances, bench.instances)} instances for all."
    )
    columns = ("method", "median_ms", "p99_ms", "calls", "batch", "throughput", "memory_mb", aim_of(rows), "solved")
    bench.report.table(rows, (*columns, "misses"))
    figure, axes = panels(1, 2, sharey=True)
    for panel, x in zip(axes.flat, ("median_ms", "time_ms"), strict=True):
        draw_lines(panel, paired(rows), x, aim_of(rows))
        panel.label_outer()
    title = "One instance at a time, and in a batch\nBars are 95% intervals of the gap to the best method"
    figure.suptitle(title, fontsize="medium")
    bench.report.figure("speed", add_legend(figure))
    bench.report.data("speed", rows)


def _costs(bench: Bench, problem: Problem, batch: Problem, method: str, seconds: float) -> tuple[Row, Trial]:
    """Latency on the instances of `problem`, and throughput, memory and quality on `batch`."""
    if method not in SLOW:
        spent = _median_seconds(bench, batch, method, seconds)  # first, since a batch compiles all that is needed
    latency = _latency(bench, problem, method, seconds)
    call = partial(run_method, *bench.resolve(batch, method))
    (design, once), memory = with_peak_memory(partial(timed, call), bench.device)
    count, spent = batch.shape[0], once if method in SLOW else spent
    costs = {"batch": count, "time_ms": 1e3 * spent / count, "throughput": count / spent, "memory_mb": memory}
    return latency | costs, trial_of(design, own_limits=True)


def _latency(bench: Bench, problem: Problem, method: str, seconds: float) -> Row:
    instances = cycle([problem.select([i]) for i in range(min(problem.shape[0], _LATENCY_CALLS))])
    _seconds(bench, next(instances), method)  # compiles, imports and loads weights
    durations: list[float] = []
    began = now()
    while not durations or now() - began < seconds * (_LATENCY_PATIENCE if len(durations) < _LATENCY_CALLS else 1):
        durations.append(_seconds(bench, next(instances), method))
    slowest = float(np.quantile(durations, 0.99, method="higher"))
    return {"median_ms": 1e3 * median(durations), "p99_ms": 1e3 * slowest, "calls": len(durations)}


def _growth(bench: Bench, methods: Sequence[str], seconds: float, ranges: dict[str, Sequence[int]]) -> None:
    roomy = max(2 * max(ranges["users"]), bench.scenario.antennas)
    counts = {name: min(count, bench.instances) for name, count in _GROWTH_BATCH.items()}
    draws: dict[str, Callable[[int], Problem]] = {
        "antennas": lambda value: bench.draw(counts["antennas"], antennas=value),
        "users": lambda value: bench.draw(counts["users"], users=value, antennas=roomy),
        "batch": bench.draw,
    }
    rows = []
    steps = [{"swept": name, "value": value} for name, values in ranges.items() for value in values]
    for step, problem in bench.points(bench.progress(steps, "Growth"), lambda swept, value: draws[swept](value)):
        count, users, antennas, _ = problem.shape
        times: dict[str, Row] = {}
        for method in methods:
            try:
                times[method] = {"time_ms": 1e3 * _median_seconds(bench, problem, method, seconds) / count}
            except (Exception, SystemExit) as error:
                times[method] = {"time_ms": math.nan} | failure(error)
        for row in times.values() if "unfolded" in times else ():
            row["over_unfolded"] = row["time_ms"] / times["unfolded"]["time_ms"]
        size = step | {"antennas": antennas, "users": users, "batch": count}
        rows += [size | {"method": method} | row for method, row in times.items()]
    figure, axes = panels(1, len(ranges))
    for panel, name in zip(axes.flat, ranges, strict=True):
        draw_lines(panel, where(rows, swept=name), name, "time_ms")
    ratios = ", and in brackets as a multiple of the time of `unfolded`" * ("unfolded" in methods)
    bench.report.text(f"Milliseconds per instance as the problem grows{ratios}:")
    bench.report.table(pivot(rows, ("swept", "antennas", "users", "batch"), _time_and_ratio))
    bench.report.figure("speed_growth", add_legend(figure))
    bench.report.data("speed_growth", rows)


def _time_and_ratio(row: Row) -> str:
    ratio = row.get("over_unfolded", math.nan)
    return cell("time_ms", row["time_ms"]) + f" ({ratio:.1f}×)" * (math.isfinite(ratio) and row["method"] != "unfolded")


def _threads(bench: Bench, methods: Sequence[str], seconds: float, count: int) -> None:
    """One thread against two, and the compiled path's share of one core's floating-point peak."""
    from unfolded_isac.compiled.peak import count_flops, measure_peak_flops

    problem = bench.draw(count)
    rows: list[Row] = []
    for method in bench.progress(methods, "Threads"):
        try:
            rows.append({"method": method} | _one_thread_and_two(bench, problem, method, _THREADS_PATIENCE * seconds))
        except Exception as error:
            rows.append({"method": method} | failure(error))

    counted = [row for row in rows if row["method"] in _COMPILED and "one_thread" in row]
    if counted and problem.layout.of_the_paper:  # the operations are counted only for that problem
        peak = measure_peak_flops()
        for row in counted:
            network = load_network(bench.options(row["method"]).get("checkpoint") or shipped(row["method"]))
            achieved = count_flops(network, *problem.shape[1:]) * row["one_thread"]
            row |= {"gflops": achieved / 1e9, "peak_gflops": peak / 1e9, "peak_share": 100 * achieved / peak}
    bench.report.text(
        f"Instances per second in the median call on {count:,}, the median ratio of neighbouring calls, and the "
        "arithmetic on one thread:"
    )
    bench.report.table(rows)
    bench.report.data("speed_threads", rows)


def _one_thread_and_two(bench: Bench, problem: Problem, method: str, seconds: float) -> Row:
    """Called in turn, so that a drift in the machine's speed hits both. The first pair only warms up."""
    before = torch.get_num_threads()
    pairs: list[list[float]] = []

    def pair() -> list[float]:
        durations = []
        for threads in (1, 2):
            torch.set_num_threads(threads)
            durations.append(_seconds(bench, problem, method))
        return durations

    try:
        pair()
        deadline = now() + seconds
        while not pairs or now() < deadline:
            pairs.append(pair())
    finally:
        torch.set_num_threads(before)
    one, two = problem.shape[0] / np.array(pairs).T
    return {"one_thread": median(one), "two_threads": median(two), "ratio": median(two / one)}
