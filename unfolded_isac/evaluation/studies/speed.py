"""Every method's latency, throughput and memory, and how the fast ones scale."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import cycle
from statistics import median

import numpy as np
import torch

from unfolded_isac.api import solve
from unfolded_isac.evaluation.bench import SLOW, Bench
from unfolded_isac.evaluation.probes import first_calls, with_peak_memory
from unfolded_isac.evaluation.sweep import pivot
from unfolded_isac.network.checkpoint import load_network, shipped
from unfolded_isac.plots.lines import draw_lines, paired
from unfolded_isac.plots.style import add_legend, panels
from unfolded_isac.system.design import Design
from unfolded_isac.system.problem import Problem
from unfolded_isac.workbench.convergence import REFERENCES
from unfolded_isac.workbench.estimates import mean_of
from unfolded_isac.workbench.outcomes import Outcomes, outcomes, summarise
from unfolded_isac.workbench.tables import Row, cell, where
from unfolded_isac.workbench.timing import now, repeat_timed, timed

_COMPILED = ("unfolded", "preconditioned")
_SCALED = ("null_steering", *_COMPILED, "unfolded_torch", "preconditioned_torch")  # the methods whose work is fixed
_LATENCY_CALLS = 200  # if they fit in this many times `seconds`:
_LATENCY_PATIENCE = 25
_GROWTH_BATCH = {"antennas": 256, "users": 64}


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
    if scaled := [method for method in methods if method in _SCALED]:
        _growth(bench, scaled, seconds, {"antennas": antennas, "users": users, "batch": batch})
    if bench.device.type == "cpu" and (networks := [method for method in scaled if method != "null_steering"]):
        _threads(bench, networks, seconds, max(batch))
    if first_call:
        rows = first_calls([method for method in methods if method in _COMPILED] or _COMPILED[:1])
        report.text("The first call in a new process, on the CPU. Each method calls after those above it:")
        report.table(rows)
        report.data("speed_first_call", rows)


def _call(bench: Bench, problem: Problem, method: str) -> Callable[[], Design]:
    """`solve` with nothing of the bench's left to do."""
    return partial(solve, bench.place(problem), **bench.options(method))


def _side_by_side(bench: Bench, methods: Sequence[str], seconds: float) -> None:
    problem, shared, rows, rates = bench.draw(), slice(bench.slow_instances), [], []
    for method in bench.progress(methods, "Side by side"):
        latency = _latency(bench, problem, method, seconds)
        # The reference gains from a large batch as the networks do. SLSQP and SDR take one instance after another.
        batch = problem if method in REFERENCES else bench.sample(problem, method)
        costs, values = _in_a_batch(bench, batch, method, seconds)
        rows.append({"method": method} | latency | costs | summarise(values, shared))
        rates.append(values["secrecy"][shared])
    best = max(rates, key=lambda rate: rate.mean())
    rows = [row | {"gap": mean_of(rate - best)} for row, rate in zip(rows, rates, strict=True)]
    _, users, antennas, targets = problem.shape
    bench.report.text(
        f"K={users}, N={antennas}, J={targets}. Times are those of `solve`, metrics included. Latency is for one "
        "instance at a time; with under 100 calls the 99th percentile is the slowest. Throughput and memory are for a "
        f"batch. The secrecy rate is on the same {min(bench.slow_instances, bench.instances)} instances for all."
    )
    columns = ("method", "median_ms", "p99_ms", "calls", "batch", "throughput", "memory_mb", "secrecy", "solved")
    bench.report.table(rows, columns)
    figure, axes = panels(1, 2, sharey=True)
    for panel, x in zip(axes.flat, ("median_ms", "time_ms"), strict=True):
        draw_lines(panel, paired(rows), x, "secrecy")
        panel.label_outer()
    title = "One instance at a time, and in a batch\nBars are 95% intervals of the gap to the best method"
    figure.suptitle(title, fontsize="medium")
    bench.report.figure("speed", add_legend(figure))
    bench.report.data("speed", rows)


def _latency(bench: Bench, problem: Problem, method: str, seconds: float) -> Row:
    calls = cycle([_call(bench, problem.select([i]), method) for i in range(min(problem.shape[0], _LATENCY_CALLS))])
    next(calls)()  # compiles, imports and loads weights
    durations: list[float] = []
    spent = 0.0
    while not durations or spent < seconds * (_LATENCY_PATIENCE if len(durations) < _LATENCY_CALLS else 1):
        durations.append(timed(next(calls))[1])
        spent += durations[-1]
    slowest = float(np.quantile(durations, 0.99, method="higher"))
    return {"median_ms": 1e3 * median(durations), "p99_ms": 1e3 * slowest, "calls": len(durations)}


def _in_a_batch(bench: Bench, problem: Problem, method: str, seconds: float) -> tuple[Row, Outcomes]:
    call, count = _call(bench, problem, method), problem.shape[0]
    if method not in SLOW:
        call()
    (design, spent), memory = with_peak_memory(partial(timed, call), bench.device)
    if method not in SLOW:
        spent = median(repeat_timed(call, seconds))
    costs = {"batch": count, "time_ms": 1e3 * spent / count, "throughput": count / spent, "memory_mb": memory}
    return costs, outcomes(design)


def _growth(bench: Bench, methods: Sequence[str], seconds: float, ranges: dict[str, Sequence[int]]) -> None:
    roomy = max(2 * max(ranges["users"]), bench.scenario.antennas)
    counts = {name: min(count, bench.instances) for name, count in _GROWTH_BATCH.items()}
    draws: dict[str, Callable[[int], Problem]] = {
        "antennas": lambda value: bench.draw(counts["antennas"], antennas=value),
        "users": lambda value: bench.draw(counts["users"], users=value, antennas=roomy),
        "batch": bench.draw,
    }
    rows = []
    steps = [(name, value) for name, values in ranges.items() for value in values]
    for name, value in bench.progress(steps, "Growth"):
        problem = draws[name](value)
        count, users, antennas, _ = problem.shape
        for method in methods:
            spent = median(repeat_timed(_call(bench, problem, method), seconds))
            size = {"swept": name, "value": value, "antennas": antennas, "users": users, "batch": count}
            rows.append(size | {"method": method, "time_ms": 1e3 * spent / count})
    figure, axes = panels(1, len(ranges))
    for panel, name in zip(axes.flat, ranges, strict=True):
        draw_lines(panel, where(rows, swept=name), name, "time_ms")
    bench.report.text("Milliseconds per instance as the problem grows, for the methods that do a fixed amount of work:")
    bench.report.table(pivot(rows, ("swept", "antennas", "users", "batch"), lambda r: cell("time_ms", r["time_ms"])))
    bench.report.figure("speed_growth", add_legend(figure))
    bench.report.data("speed_growth", rows)


def _threads(bench: Bench, methods: Sequence[str], seconds: float, count: int) -> None:
    """One thread against two, and the compiled path's share of one core's floating-point peak."""
    from unfolded_isac.compiled.peak import count_flops, measure_peak_flops

    problem, before = bench.draw(count), torch.get_num_threads()
    rows: list[Row] = []
    try:
        for method in bench.progress(methods, "Threads"):
            call, deadline = _call(bench, problem, method), now() + 16 * seconds
            durations: dict[int, list[float]] = {1: [], 2: []}
            while not durations[1] or now() < deadline:  # in turn, so that a drift in the machine's speed hits both
                for threads, spent in durations.items():
                    torch.set_num_threads(threads)
                    spent.append(timed(call)[1])
            # The fastest call of each, like the peak: on a shared host either core may be slowed for seconds.
            rates = [count / min(spent) for spent in durations.values()]
            rows.append(
                {"method": method, "one_thread": rates[0], "two_threads": rates[1], "ratio": rates[1] / rates[0]}
            )
    finally:
        torch.set_num_threads(before)

    peak = measure_peak_flops()
    for row in rows:
        if (method := row["method"]) in _COMPILED:
            network = load_network(bench.options(method).get("checkpoint") or shipped(method))
            achieved = count_flops(network, *problem.shape[1:]) * row["one_thread"]
            row |= {"gflops": achieved / 1e9, "peak_gflops": peak / 1e9, "peak_share": 100 * achieved / peak}
    bench.report.text(f"Instances per second in the fastest call on {count:,}, and the arithmetic on one thread:")
    bench.report.table(rows)
    bench.report.data("speed_threads", rows)
