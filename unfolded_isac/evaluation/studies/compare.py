"""The methods side by side, on the scenario's channels or on a file's."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import median

import torch

from unfolded_isac.algorithm.start import STARTS
from unfolded_isac.evaluation.bench import SLOW, Bench
from unfolded_isac.files.designs import save_design
from unfolded_isac.files.source import problem_from_file
from unfolded_isac.network.checkpoint import load_network, shipped
from unfolded_isac.plots.lines import convergence_figure
from unfolded_isac.plots.patterns import beam_figure
from unfolded_isac.system.problem import Problem
from unfolded_isac.workbench.convergence import REFERENCES, curves, verdict
from unfolded_isac.workbench.estimates import mean_of
from unfolded_isac.workbench.outcomes import Outcomes, gains, outcomes, summarise
from unfolded_isac.workbench.tables import Row, markdown, where
from unfolded_isac.workbench.timing import repeat_timed, timed

READS_CHANNELS = True

_BAR_FROM = 10_000  # instances, from which each method shows its own progress
_WARM_UP = 32  # instances
_STEADY_S = 0.05  # a call shorter than this is repeated for as long, and its median time counts


def run(bench: Bench, methods: Sequence[str], iterations: int, designs: str, against: str) -> None:
    report, config = bench.report, bench.config
    rival = _rival(bench, against)
    if config["channels"]["path"] is None:
        problem, source = bench.draw(), f"Random channels at {bench.scenario.snr_db:g} dB"
    else:
        problem, _ = problem_from_file(config["channels"], config["scenario"], bench.generator())
        source = f"The channels of {config['channels']['path']}"
    count, users, antennas, targets = problem.shape
    subset = problem.select(bench.subset_rows(problem))
    report.heading("Comparison")
    report.text(
        f"{source}, with K={users}, N={antennas} and J={targets}. Times are those of `solve` on each table's instances "
        "as one batch: on the CPU the networks run compiled, and `iterative` in PyTorch."
    )
    methods = bench.available(methods)

    columns = ["method", "secrecy", "behind", "rate", "leakage", "fairness", "feasible", "time_ms"]
    if "weights" in problem.tables:
        columns.insert(2, "score")
    if "sdr" in methods:
        columns.insert(-1, "solved")
    rows: list[Row] = []
    whole = [method for method in methods if method not in SLOW or subset.shape[0] == count]
    if whole:
        rows += _compare(bench, problem, whole, iterations, designs, "")
        report.text(f"All {count:,} instances:\n\n{markdown(rows, columns)}")
    if whole != methods:
        part = _compare(bench, subset, methods, iterations, designs, "_subset")
        report.text(f"The same {subset.shape[0]:,} of them for every method:\n\n{markdown(part, columns)}")
        rows += part
    report.data("compare", rows)
    if rival:
        _beside_rival(bench, problem, rival, against)

    batch, name = subset.batch().to(bench.device), bench.network.method
    with torch.no_grad():
        report.figure("beam_pattern", beam_figure(batch, bench.network(batch[:1]), name, "The first instance"))
    if iterations:
        points = []
        for start in STARTS:
            points += curves(bench.network, batch, iterations, start, progress=True)
            report.text(verdict(where(points, start=start)))
        title = f"K={users}, N={antennas}, J={targets}: the same {len(batch)} instances, all in PyTorch"
        report.figure("convergence_curves", convergence_figure(points, title))
        report.data("convergence_curves", points)


def _compare(
    bench: Bench, problem: Problem, methods: Sequence[str], iterations: int, designs: str, suffix: str
) -> list[Row]:
    """A row for each method. `behind` is its distance from the best method, instance by instance."""
    rows, scores = [], []
    for method in bench.progress(methods, "Comparing"):
        path = None if designs == "none" else bench.report.folder / "designs" / f"{method}{suffix}.{designs}"
        values, seconds = _trial(bench, bench.place(problem), method, iterations, path)
        rows.append({"method": method} | summarise(values) | {"time_ms": 1e3 * seconds / problem.shape[0]})
        scores.append(values["score"])
    best = max(scores, key=lambda score: score.mean())
    return [row | {"behind": mean_of(best - score)} for row, score in zip(rows, scores, strict=True)]


def _trial(bench: Bench, problem: Problem, method: str, iterations: int, path: Path | None) -> tuple[Outcomes, float]:
    """Time a method, save its design and let go of it, so that memory holds one design at a time."""
    options = {"iterations": iterations} if method in REFERENCES and iterations else {}
    briefly = {"iterations": 1} if method in REFERENCES else {}
    # Importing, compiling and loading weights are not part of the time.
    bench.solve(problem.select(slice(1 if method in SLOW else _WARM_UP)), method, **briefly)
    call = partial(bench.solve, problem, method, progress=problem.shape[0] >= _BAR_FROM, **options)
    design, seconds = timed(call)
    if seconds < _STEADY_S:
        seconds = median(repeat_timed(call, _STEADY_S))
    if path:
        save_design(design, path)
    return outcomes(design), seconds


def _rival(bench: Bench, against: str) -> Path | None:
    """The weights that the run's checkpoint is set against, if it has one."""
    method = bench.network.method
    if against == "shipped":
        return shipped(method) if bench.checkpoint else None
    if not bench.checkpoint:
        raise ValueError("study.compare.against: also give `checkpoint`, the weights to set against these")
    if (kind := load_network(against).method) != method:
        raise ValueError(f"study.compare.against: these weights are for {kind}, and the checkpoint's for {method}")
    return Path(against).expanduser()


def _beside_rival(bench: Bench, problem: Problem, rival: Path, name: str) -> None:
    """What a training run changed, in secrecy rate and in fairness, on the same instances."""
    method = bench.network.method
    call = partial(bench.solve, problem, method, progress=problem.shape[0] >= _BAR_FROM)
    before, after = outcomes(call(checkpoint=rival)), outcomes(call())
    rows = [{"weights": name} | summarise(before), {"weights": "checkpoint"} | summarise(after) | gains(after, before)]
    bench.report.text(f"`{method}` with each set of weights. The gains are the checkpoint's, instance by instance:")
    bench.report.table(rows, ("weights", "secrecy", "gain", "fairness", "fairness_gain", "feasible"))
    bench.report.data("checkpoint", rows)
