"""Convergence over K, J and N, from both starts."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import product

from matplotlib.figure import Figure

from unfolded_isac.algorithm.start import STARTS
from unfolded_isac.evaluation.bench import Bench
from unfolded_isac.evaluation.sweep import by_size
from unfolded_isac.plots.lines import PAIRED_NOTE, draw_lines, paired
from unfolded_isac.plots.style import add_legend, panels
from unfolded_isac.system.problem import Problem
from unfolded_isac.workbench.columns import cell, label
from unfolded_isac.workbench.convergence import REFERENCES, curves, first_reaching, score_at
from unfolded_isac.workbench.estimates import mean_of
from unfolded_isac.workbench.outcomes import aim_of
from unfolded_isac.workbench.tables import Row, distinct, where
from unfolded_isac.workbench.text import code

_COLUMNS = 3
_NEARLY = 0.99
_STARTS = {  # by whether the network's is learned
    False: "All curves begin at the same design.",
    True: "The network's start is learned. Its untrained layers and the iteration begin at one plain design.",
}


def run(bench: Bench, sizes: Sequence[Sequence[int]], instances: int, iterations: int, methods: Sequence[str]) -> None:
    report = bench.report
    report.heading("Convergence")
    methods = bench.available(methods)
    drawn = by_size(bench, sizes, partial(bench.draw, instances))
    rows, summary = [], []
    for (name, (size, problem)), start in bench.progress(list(product(drawn.items(), STARTS)), "Convergence"):
        names = {"size": name} | size
        points = curves(bench.network, problem.batch().to(bench.device), iterations, start)
        levels = _levels(bench, problem, methods, start, iterations)
        note = _why_zero(bench, problem, points)
        rows += [names | point | ({} if point.get("note") else note) for point in points + levels]
        finals = {code(row["method"]): "failed" if row["failed"] else cell("score", score_at(row)) for row in levels}
        summary.append({"size": names["size"], "start": start} | _milestones(points, bench.network.method) | finals)

    report.text(
        f"{instances} instances of each size, at {bench.scenario.snr_db:g} dB. The table gives each final score, and "
        f"the steps that the iteration needs to match the network and to reach {_NEARLY:.0%} of its own best. "
        f"{_STARTS[bench.network.start_is_learned]}"
    )
    for start in STARTS:
        report.figure(f"convergence_{start}", _figure(where(rows, start=start), f"{label(start)} start"))
    report.table(summary)
    report.data("convergence", rows)


def _levels(bench: Bench, problem: Problem, methods: Sequence[str], start: str, iterations: int) -> list[Row]:
    """Two points for each other method, at the ends of the axis."""
    if not methods:
        return []
    standard = bench.trial(problem, f"{bench.network.method}_torch", start=start).values["score"]
    rows = []
    for method in methods:
        trial = bench.trial(problem, method)
        row = trial.row() | {
            trial.aim: mean_of(trial.values["score"]),
            "gap": mean_of(trial.values["score"] - standard),
        }
        own = {key: row[key] for key in (trial.aim, "gap", "feasible", "objective", "failed", "note")}
        rows += [{"start": start, "method": method, "iteration": end} | own for end in (0, iterations)]
    return rows


def _why_zero(bench: Bench, problem: Problem, points: Sequence[Row]) -> Row:
    if any(score_at(point) > 0 for point in points):
        return {}
    return {"note": bench.trial(problem, f"{bench.network.method}_torch").why_zero}


def _figure(rows: Sequence[Row], title: str) -> Figure:
    sizes = distinct(rows, "size")
    figure, axes = panels(math.ceil(len(sizes) / _COLUMNS), min(len(sizes), _COLUMNS))
    for panel, size in zip(axes.flat, sizes, strict=False):
        draw_lines(panel, paired(where(rows, size=size)), "iteration", aim_of(rows))
        panel.set_title(size, fontsize="medium")
    for panel in axes.flat[len(sizes) :]:
        panel.remove()
    figure.suptitle(f"{title}\n{PAIRED_NOTE}", fontsize="medium")
    return add_legend(figure)


def _milestones(points: Sequence[Row], network: str) -> Row:
    finals = {point["method"]: point for point in points}
    row: Row = {
        code(name): "failed" if last.get("failed") else cell("score", score_at(last)) for name, last in finals.items()
    }
    level = score_at(finals[network])
    for method in REFERENCES:
        curve = where(points, method=method)
        match = first_reaching(curve, level)
        settled = first_reaching(curve, _NEARLY * max(map(score_at, curve)))
        row[f"`{method}` matches at"] = match["iteration"] if match else "never"
        row[f"`{method}` at {_NEARLY:.0%}"] = settled["iteration"] if settled else None
    return row
