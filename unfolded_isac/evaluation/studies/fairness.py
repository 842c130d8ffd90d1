"""Three ways to be fair, and what each costs in sum secrecy rate: H-FRO's weights, a floor ξ, and max-min."""

from collections.abc import Sequence
from dataclasses import replace

from matplotlib.figure import Figure

from unfolded_isac.evaluation.bench import Bench
from unfolded_isac.evaluation.sweep import Point, sweep
from unfolded_isac.fairness import fair_path
from unfolded_isac.plots.lines import draw_lines
from unfolded_isac.plots.style import add_legend, literal, panels
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.statement.fields import as_array
from unfolded_isac.workbench.columns import Column, describe_columns, label
from unfolded_isac.workbench.estimates import mean_of
from unfolded_isac.workbench.tables import Row, distinct, where
from unfolded_isac.workbench.trial import failed_trial

_TABLED = (0.0, 0.5, 0.8, 1.0)  # the values of χ in the report's table; the CSV has the whole path
_MAX_MIN = "max-min"

describe_columns(
    tradeoff=Column("Trade-off χ", "g"),
    weighted_fairness=Column("Weighted index F(μ∘ρ)", ".3f"),
)


def run(bench: Bench, methods: Sequence[str], path_loss_spread_db: float, min_fairness: Sequence[float]) -> None:
    report = bench.report
    report.heading("The fairness trade-off")
    problem = bench.draw(power_sharing="pooled", min_fairness=0.0, path_loss_spread_db=path_loss_spread_db)
    problem = replace(problem, objective="sum")
    floors = [({"along": "ξ", "min_fairness": floor}, replace(problem, min_fairness=floor)) for floor in min_fairness]
    weakest: list[Point] = [({"along": _MAX_MIN}, replace(problem, objective="max_min"))]
    rows = []
    for method in bench.progress(bench.available(methods), "Fairness"):
        rows += _along_tradeoff(bench, bench.sample(problem, method), method)
        rows += sweep(bench, floors + weakest, [method], "ξ and max-min")
    report.text(
        f"Pooled power at {bench.scenario.snr_db:g} dB, with users up to {path_loss_spread_db:g} dB apart. Along χ, "
        "the weights are H-FRO's, from a first design by the same method (by the network, for one of yours), with no "
        "floor. Along ξ, they are the scenario's. With `objective=max_min` they are the scenario's too, and there is "
        "no floor. Every design is judged by the plain sum of the secrecy rates, and by the least of them. F(ρ) is "
        "what users get; the paper's index F(μ∘ρ) is what H-FRO sees, at the first design's SINRs."
    )
    report.figure("fairness", _figure(rows))
    columns = ("method", "along", "instances", "tradeoff", "min_fairness", "secrecy", "weakest", "fairness")
    tabled = [row for row in rows if row.get("tradeoff", 0.0) in _TABLED]
    report.table(tabled, (*columns, "weighted_fairness", "solved", "misses"))
    report.data("fairness", rows)


def _along_tradeoff(bench: Bench, problem: Problem, method: str) -> list[Row]:
    first = bench.network.method if method in bench.imported else method
    try:
        path = fair_path(bench.place(problem), **bench.options(first))
    except Exception as error:
        return [{"along": "χ", "method": method} | failed_trial(problem, error).row()]
    points = [
        (
            {"along": "χ", "tradeoff": tradeoff, "weighted_fairness": mean_of(index)},
            replace(problem, weights=weights),
        )
        for tradeoff, weights, index in zip(
            path.tradeoffs.tolist(), as_array(path.weights), as_array(path.weighted_fairness), strict=True
        )
    ]
    return sweep(bench, points[::-1], [method], "χ")


def _figure(rows: Sequence[Row]) -> Figure:
    methods = distinct(rows, "method")
    figure, axes = panels(3, len(methods), sharey=True)
    for (upper, middle, lower), method in zip(axes.T, methods, strict=True):
        own = where(rows, method=method, failed=False)
        outcome = f"{own[0]['instances']} instances" if own else "failed"
        upper.set_title(literal(f"{method}, {outcome}"), fontsize="medium")
        for panel, x in ((upper, "fairness"), (middle, "weakest")):
            draw_lines(panel, [row for row in own if row["along"] != _MAX_MIN], x, "secrecy", dash="along")
            for row in where(own, along=_MAX_MIN):
                panel.plot(row[x].mean, row["secrecy"].mean, "k*", markersize=10, label="objective: max-min")
                panel.vlines(row[x].mean, row["secrecy"].low, row["secrecy"].high, color="k", alpha=0.35)
        if not (path := where(own, along="χ")):
            continue
        for row, offset in ((path[0], (6, -10)), (path[-1], (-30, -10))):
            place = row["fairness"].mean, row["secrecy"].mean
            upper.annotate(f"χ={row['tradeoff']:g}", place, offset, textcoords="offset points", fontsize="small")
        draw_lines(lower, path, "tradeoff", "fairness")
        mean, low, high = zip(*(row["weighted_fairness"] for row in path), strict=True)
        lower.plot(distinct(path, "tradeoff"), mean, ":k", label=label("weighted_fairness"))
        lower.fill_between(distinct(path, "tradeoff"), low, high, color="k", alpha=0.08, linewidth=0)
        lower.set_ylabel("F(ρ), and dotted F(μ∘ρ)")
    return add_legend(figure)
