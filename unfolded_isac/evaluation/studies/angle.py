"""Secrecy rate against Δθ, read as the beamwidth and as an error in the target's estimated angle."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from matplotlib.figure import Figure

from unfolded_isac.evaluation.bench import Bench
from unfolded_isac.evaluation.sweep import rate_and_share, rate_and_share_in_words, sweep
from unfolded_isac.plots.lines import draw_lines, line_figure
from unfolded_isac.plots.style import add_legend, panels
from unfolded_isac.system.design import solution_of
from unfolded_isac.system.metrics import TOLERANCE, measure, objective
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.simulation.radar import wrapped
from unfolded_isac.workbench.columns import Column, Scale, describe_columns
from unfolded_isac.workbench.estimates import UNKNOWN, mean_of, percent_of
from unfolded_isac.workbench.outcomes import aim_of
from unfolded_isac.workbench.tables import Row, distinct, pivot

_JUDGED = ("leakage", "sensed")  # beside the objective
_SPAN = "angle_uncertainty_deg"

describe_columns(
    angle_error_deg=Column("Error in the target's angle (°)", "g"),
    sensed=Column("Feasible, and senses the target (%)", ".1f", Scale.PERCENT),
)


def run(
    bench: Bench,
    methods: Sequence[str],
    antennas: int,
    half_beamwidth_deg: Sequence[float],
    angle_error_deg: Sequence[float],
    sector: dict[str, Any],
) -> None:
    report, scenario = bench.report, bench.scenario
    report.heading("Secrecy rate against Δθ")
    methods = bench.available(methods)
    antennas = bench.line_length(antennas)
    size = f"K={scenario.users}, N={antennas}, J={scenario.targets}, {scenario.snr_db:g} dB"
    setting = f"{size}: {bench.sample_note(methods)}"
    report.text(f"{setting}.")

    problem = bench.draw(antennas=antennas)
    points = [({"half_beamwidth_deg": v}, replace(problem, half_beamwidth_deg=v)) for v in half_beamwidth_deg]
    rows = sweep(bench, points, methods, "Beamwidth")
    report.text(f"Δθ as the half beamwidth. {rate_and_share_in_words(rows)}:")
    aim = aim_of(rows)
    report.figure("angle_beamwidth", line_figure(rows, "half_beamwidth_deg", (aim, "solved"), title=setting))
    report.table(pivot(rows, ["half_beamwidth_deg"], rate_and_share))
    report.data("angle_beamwidth", rows)

    rows = []
    for method in bench.progress(methods, "Angle error"):
        rows += _misled(bench, problem, method, angle_error_deg)
    report.text(
        "Δθ as an error: each design is made for the estimated angle, and the target is Δθ to either side. The rate is "
        "that achieved against the true target, by designs that were feasible for the estimate. An error of θ0 "
        "puts the target on an edge, where little power goes. The table has the instances that all methods ran."
    )
    report.figure("angle_error", line_figure(rows, "angle_error_deg", (aim, *_JUDGED), title=setting))
    report.table(pivot(rows, ["angle_error_deg"], rate_and_share))
    report.data("angle_error", rows)

    if problem.colluding:
        report.text("The design for a sector is left out, since `colluding` needs the targets' exact directions.")
        return
    (method,), spans = bench.available([sector["method"]]), dict.fromkeys([0.0, sector[_SPAN]])
    rows = [
        {_SPAN: span} | row
        for span in spans
        for row in _misled(bench, replace(problem, angle_uncertainty_deg=span), method, angle_error_deg)
    ]
    report.text(f"The same for `{method}`, designing for a single angle and for a sector of ±{max(spans):g}°.")
    report.figure("angle_sector", _sector_figure(rows, problem, f"{size}: {bench.sample_note([method])}"))
    report.table(rows, (_SPAN, "angle_error_deg", aim, *_JUDGED))
    report.data("angle_sector", rows)


def _sector_figure(rows: Sequence[Row], problem: Problem, title: str) -> Figure:
    """Both designs, with the sector shaded and the cap that holds within it."""
    names = {span: f"for a sector of ±{span:g}°" if span else "for one angle" for span in distinct(rows, _SPAN)}
    lines = [row | {"design": names[row[_SPAN]]} for row in rows]
    keys = aim_of(rows), *_JUDGED
    figure, axes = panels(1, len(keys))
    for panel, key in zip(axes[0], keys, strict=True):
        draw_lines(panel, lines, "angle_error_deg", key, "design")
        panel.axvspan(0, max(names), color="#000000", alpha=0.06, linewidth=0, label="within the sector")
        if key == "leakage" and (caps := problem.table("max_leakage_bits")) is not None and caps.size:
            panel.axhline(caps.max(), color="#444444", linestyle=":", linewidth=1, label="leakage cap")
    figure.suptitle(title, fontsize="medium")
    return add_legend(figure)


def _misled(bench: Bench, problem: Problem, method: str, errors_deg: Sequence[float]) -> list[Row]:
    """One method's designs, judged with the targets moved by each error."""
    sides = bench.generator(1).choice([-1.0, 1.0], (problem.shape[0], problem.shape[3]))
    problem = bench.sample(problem, method)
    trial, count = bench.trial(problem, method), problem.shape[0]
    if (design := trial.design) is None:
        unknown = dict.fromkeys(("subset_secrecy", f"subset_{trial.aim}", "subset_solved", "sensed"), UNKNOWN)
        return [{"angle_error_deg": error, "method": method} | trial.row() | unknown for error in errors_deg]
    # Given positions let an azimuth pass ±90°, and a mask has no bearing on what is judged here.
    exact = replace(
        problem,
        antenna_positions=problem.positions,
        angle_uncertainty_deg=0.0,
        elevation_uncertainty_deg=0.0,
        max_sidelobe_db=None,
    )
    solved, solution = trial.values["solved"], solution_of(design)
    rows = []
    for error in errors_deg:
        azimuths = wrapped(problem.tables["target_angles_deg"] + error * sides[:count])
        truth = replace(exact, target_angles_deg=azimuths).batch()
        metrics = measure(truth, solution.beams, solution.noise_columns(), solution.combiners)
        rates = {"secrecy": solved * metrics.secrecy_rate.sum(-1).numpy()}
        if problem.objective == "max_min":
            rates["max_min"] = solved * objective(metrics.secrecy_rate, truth.weights, max_min=True).numpy()
        rows.append(
            {
                "angle_error_deg": error,
                "method": method,
                "instances": count,
                **{key: mean_of(values) for key, values in rates.items()},
                **{f"subset_{key}": mean_of(values[: bench.slow_instances]) for key, values in rates.items()},
                "leakage": mean_of(metrics.leakage.amax(-1).numpy()[solved]),
                "solved": percent_of(solved),
                "subset_solved": percent_of(solved[: bench.slow_instances]),
                "sensed": percent_of(solved & (metrics.margins["sensing"] >= -TOLERANCE).numpy()),
                "objective": problem.objective,
            }
        )
    return rows
