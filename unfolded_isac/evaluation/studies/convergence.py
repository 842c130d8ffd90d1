"""Convergence over K, J and N, from both starts."""

import math
from collections.abc import Sequence
from itertools import product

from matplotlib.figure import Figure

from unfolded_isac.algorithm.start import STARTS
from unfolded_isac.evaluation.bench import Bench
from unfolded_isac.plots.lines import PAIRED_NOTE, draw_lines, paired
from unfolded_isac.plots.style import add_legend, panels
from unfolded_isac.workbench.convergence import REFERENCES, curves, first_reaching
from unfolded_isac.workbench.tables import Row, cell, distinct, label, where

_COLUMNS = 3
_NEARLY = 0.99


def run(bench: Bench, sizes: Sequence[Sequence[int]], instances: int, iterations: int) -> None:
    report = bench.report
    report.heading("Convergence")
    rows, summary = [], []
    for (users, targets, antennas), start in bench.progress(list(product(sizes, STARTS)), "Convergence"):
        size = {"users": users, "targets": targets, "antennas": antennas}
        batch = bench.draw(instances, **size).batch().to(bench.device)
        names = {"size": f"K={users}, J={targets}, N={antennas}"} | size
        points = curves(bench.network, batch, iterations, start)
        rows += [names | point for point in points]
        summary.append({"size": names["size"], "start": start} | _milestones(points, bench.network.method))

    report.text(
        f"{instances} instances of each size, at {bench.scenario.snr_db:g} dB. The table gives each final "
        f"sum secrecy rate, and the iterations that the reference needs to match the network and to reach {_NEARLY:.0%}"
        " of its own best."
    )
    for start in STARTS:
        report.figure(f"convergence_{start}", _figure(where(rows, start=start), f"{label(start)} start"))
    report.table(summary)
    report.data("convergence", rows)


def _figure(rows: Sequence[Row], title: str) -> Figure:
    sizes = distinct(rows, "size")
    figure, axes = panels(math.ceil(len(sizes) / _COLUMNS), min(len(sizes), _COLUMNS))
    for panel, size in zip(axes.flat, sizes, strict=False):
        draw_lines(panel, paired(where(rows, size=size)), "iteration", "secrecy")
        panel.set_title(size, fontsize="medium")
    for panel in axes.flat[len(sizes) :]:
        panel.remove()
    figure.suptitle(f"{title}\n{PAIRED_NOTE}", fontsize="medium")
    return add_legend(figure)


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
