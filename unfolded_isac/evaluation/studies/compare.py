"""The methods side by side, on the scenario's channels or on a file's."""

from collections.abc import Sequence

import torch

from unfolded_isac.evaluation.bench import SLOW, Bench
from unfolded_isac.evaluation.convergence import REFERENCES, STARTS, curves, method_of, verdict
from unfolded_isac.evaluation.estimates import mean_of
from unfolded_isac.evaluation.outcomes import Outcomes, outcomes, summarise
from unfolded_isac.evaluation.patterns import beam_figure
from unfolded_isac.evaluation.plots import convergence_figure
from unfolded_isac.evaluation.tables import Row, markdown, where
from unfolded_isac.evaluation.timing import timed
from unfolded_isac.files.designs import save_design
from unfolded_isac.files.source import problem_from_file
from unfolded_isac.system.problem import Problem

_BAR_FROM = 10_000  # instances, from which each method shows its own progress
_WARM_UP = 32  # instances


def run(bench: Bench, methods: Sequence[str], iterations: int) -> None:
    report, config = bench.report, bench.config
    if config["channels"]["path"] is None:
        problem, source = bench.draw(), f"Random channels at {bench.scenario.snr_db:g} dB"
    else:
        problem, _ = problem_from_file(config["channels"], config["scenario"], bench.generator())
        source = f"The channels of {config['channels']['path']}"
    count, users, antennas, targets = problem.shape
    subset = problem.select(bench.subset_rows(problem))
    report.heading("Comparison")
    report.text(f"{source}, with K={users}, N={antennas} and J={targets}.")
    methods = bench.available(methods)

    columns = ["method", "secrecy", "behind", "rate", "leakage", "fairness", "feasible", "time_ms"]
    if "weights" in problem.tables:
        columns.insert(2, "score")
    if "sdr" in methods:
        columns.insert(-1, "solved")
    rows: list[Row] = []
    whole = [method for method in methods if method not in SLOW or subset.shape[0] == count]
    if whole:
        rows += _compare(bench, problem, whole, iterations, "")
        report.text(f"All {count:,} instances:\n\n{markdown(rows, columns)}")
    if whole != methods:
        part = _compare(bench, subset, methods, iterations, "_subset")
        report.text(f"The same {subset.shape[0]:,} of them for every method:\n\n{markdown(part, columns)}")
        rows += part
    report.data("compare", rows)

    batch, name = subset.batch().to(bench.device), method_of(bench.network)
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


def _compare(bench: Bench, problem: Problem, methods: Sequence[str], iterations: int, suffix: str) -> list[Row]:
    """A row for each method. `behind` is its distance from the best method, instance by instance."""
    rows, scores = [], []
    for method in bench.progress(methods, "Comparing"):
        values, seconds = _trial(bench, bench.place(problem), method, iterations, suffix)
        rows.append({"method": method} | summarise(values) | {"time_ms": 1e3 * seconds / problem.shape[0]})
        scores.append(values["score"])
    best = max(scores, key=lambda score: score.mean())
    return [row | {"behind": mean_of(best - score)} for row, score in zip(rows, scores, strict=True)]


def _trial(bench: Bench, problem: Problem, method: str, iterations: int, suffix: str) -> tuple[Outcomes, float]:
    """Time a method, save its design and let go of it, so that memory holds one design at a time."""
    options = {"iterations": iterations} if method in REFERENCES and iterations else {}
    if method not in REFERENCES:  # importing, compiling and loading weights are not part of the time
        bench.solve(problem.select(slice(1 if method in SLOW else _WARM_UP)), method)
    design, seconds = timed(lambda: bench.solve(problem, method, progress=problem.shape[0] >= _BAR_FROM, **options))
    save_design(design, bench.report.folder / "designs" / f"{method}{suffix}.npz")
    return outcomes(design), seconds
