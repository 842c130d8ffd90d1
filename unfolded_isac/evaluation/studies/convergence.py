"""Convergence over K, J and N, from both starts."""

from collections.abc import Sequence
from itertools import product

from unfolded_isac.evaluation.bench import Bench
from unfolded_isac.evaluation.convergence import REFERENCES, curves, first_reaching, method_of
from unfolded_isac.evaluation.plots import add_legend, draw_lines, panels
from unfolded_isac.evaluation.tables import Row, cell, distinct, where

_STARTS = ("regularised", "matched_filter")
_COLUMNS = 3
_NEARLY = 0.99


def run(bench: Bench, sizes: Sequence[Sequence[int]], iterations: int) -> None:
    report = bench.report
    report.heading("Convergence")
    rows, summary = [], []
    for (users, targets, antennas), start in bench.progress(list(product(sizes, _STARTS)), "Convergence"):
        size = {"users": users, "targets": targets, "antennas": antennas}
        batch = bench.draw(bench.slow_instances, **size).batch().to(bench.device)
        names = {"size": f"K={users}, J={targets}, N={antennas}"} | size | {"start": start}
        points = curves(bench.network, batch, iterations, start)
        rows += [names | point for point in points]
        summary.append({"size": names["size"], "start": start} | _milestones(points, method_of(bench.network)))

    shown = distinct(rows, "size")
    figure, axes = panels(-(-len(shown) // _COLUMNS), min(len(shown), _COLUMNS))
    for panel, name in zip(axes.flat, shown, strict=False):
        draw_lines(panel, where(rows, size=name), "iteration", "secrecy", dash="start")
        panel.set_title(name, fontsize="medium")
    for panel in axes.flat[len(shown) :]:
        panel.remove()
    report.text(
        f"{bench.slow_instances} instances of each size, at {bench.scenario.snr_db:g} dB. The table gives each final "
        f"sum secrecy rate, and the iterations that the reference needs to match the network and to reach {_NEARLY:.0%}"
        " of its own best."
    )
    report.figure("convergence", add_legend(figure))
    report.table(summary)
    report.data("convergence", rows)


def _milestones(points: Sequence[Row], network: str) -> Row:
    level = where(points, method=network)[-1]["secrecy"].mean
    row: Row = {f"`{network}`": cell("secrecy", level)}
    for method in REFERENCES:
        curve = where(points, method=method)
        match = first_reaching(curve, level)
        settled = first_reaching(curve, _NEARLY * max(point["secrecy"].mean for point in curve))
        row[f"`{method}`"] = cell("secrecy", curve[-1]["secrecy"].mean)
        row[f"`{method}` matches at"] = match["iteration"] if match else "never"
        row[f"`{method}` at {_NEARLY:.0%}"] = settled["iteration"] if settled else None
    return row
