"""What sensing costs: secrecy rate against the accuracy of the target's azimuth, as the sensing floor η moves."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from unfolded_isac.evaluation.bench import Bench
from unfolded_isac.plots.lines import draw_lines
from unfolded_isac.plots.style import add_legend, panels
from unfolded_isac.system.accuracy import sensing_accuracy
from unfolded_isac.system.statement.fields import as_array
from unfolded_isac.workbench.estimates import UNKNOWN, Estimate, mean_of
from unfolded_isac.workbench.tables import Row
from unfolded_isac.workbench.trial import Trial

READS_CHANNELS = True
_BOUND = "Cramér-Rao bound on the azimuth (°)"


def run(
    bench: Bench,
    methods: Sequence[str],
    power_sharing: str,
    min_sensing_power_mw: Sequence[float],
    echo_gain: float,
    snapshots: int,
    false_alarm_rate: float,
) -> None:
    report = bench.report
    report.heading("Secrecy rate against sensing accuracy")
    methods = bench.available(methods)
    problem = bench.read_channels() if bench.channels_path else bench.draw(targets=bench.scenario.targets or 1)
    if not problem.shape[3]:
        raise ValueError("scenario.targets: the accuracy study needs at least one")
    problem = replace(problem, power_sharing=power_sharing)
    radar = {"echo_gain": echo_gain, "snapshots": snapshots, "false_alarm_rate": false_alarm_rate}
    rows = []
    for method, floor in bench.progress([(m, floor) for m in methods for floor in min_sensing_power_mw], "Accuracy"):
        trial = bench.trial(replace(bench.sample(problem, method), min_sensing_power_mw=floor), method)
        rows.append({"min_sensing_power_mw": floor, "method": method} | trial.row() | _sensing(trial, radar))

    setting = "K={1}, N={2}, J={3}".format(*problem.shape) + f", {power_sharing.replace('_', '-')} power"
    setting += f", echo gain {echo_gain:g}, {snapshots} snapshots"
    report.text(
        f"{setting}, with the targets' noise power at each element. Detection is at a false-alarm rate of "
        f"{false_alarm_rate:g}. It and the bound's root are means over the targets of the feasible designs. The "
        "ceiling on the beam's edges is η/2, so raising a low η can raise the rate too."
    )
    report.figure("accuracy", _figure(rows, setting))
    columns = ("min_sensing_power_mw", "method", "instances", "secrecy", "solved", "angle_std_deg", "detection")
    report.table(rows, columns)
    report.data("accuracy", rows)


def _sensing(trial: Trial, radar: dict[str, Any]) -> Row:
    if trial.design is None or not trial.values["solved"].any():
        return {"angle_std_deg": UNKNOWN, "detection": UNKNOWN}
    design = trial.design[trial.values["solved"]]
    found = sensing_accuracy(design, noise_power_mw=design.problem.table("target_noise_power_mw"), **radar)
    spread, detection = (as_array(values).mean(1) for values in (found.angle_std_deg, found.detection_probability))
    bound = mean_of(spread) if np.isfinite(spread).all() else Estimate(math.inf, math.nan, math.nan)
    return {"angle_std_deg": bound, "detection": Estimate(*np.clip(mean_of(detection), 0, 1).tolist())}


def _figure(rows: Sequence[Row], title: str) -> Figure:
    figure, axes = panels(1, 3)
    trade, bound, detection = axes[0]
    draw_lines(trade, [row for row in rows if math.isfinite(row["angle_std_deg"].mean)], "angle_std_deg", "secrecy")
    draw_lines(bound, rows, "min_sensing_power_mw", "angle_std_deg")
    draw_lines(detection, rows, "min_sensing_power_mw", "detection")
    trade.set_xlabel(_BOUND)
    bound.set_ylabel(_BOUND)
    bound.set_ylim(bottom=0)
    detection.set(ylabel="Probability of detection", ylim=(-0.04, 1.04))
    figure.suptitle(title, fontsize="medium")
    return add_legend(figure)
