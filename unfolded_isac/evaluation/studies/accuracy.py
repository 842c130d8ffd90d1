"""What sensing costs: secrecy rate against the accuracy of the azimuth, by the floor η and by an `AccuracyLimit`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from unfolded_isac.evaluation.bench import Bench
from unfolded_isac.plots.lines import draw_lines
from unfolded_isac.plots.style import add_legend, panels
from unfolded_isac.system.accuracy import sensing_accuracy
from unfolded_isac.system.metrics import TOLERANCE
from unfolded_isac.system.statement.accuracy_limit import AccuracyLimit
from unfolded_isac.system.statement.fields import as_array
from unfolded_isac.workbench.columns import Column, Scale, describe_columns
from unfolded_isac.workbench.estimates import UNKNOWN, Estimate, mean_of
from unfolded_isac.workbench.outcomes import aim_of, summarise
from unfolded_isac.workbench.tables import Row
from unfolded_isac.workbench.trial import Trial

READS_CHANNELS = True
_BY_LIMIT, _BY_FLOOR = "AccuracyLimit", "the best η"

describe_columns(
    angle_std_deg=Column("Bound on the azimuth (°)", ".3g", Scale.LOGARITHMIC),
    detection=Column("Probability of detection", ".3f"),
)


class _Sensed(NamedTuple):
    """A trial, and what its designs do for each instance and target [B,J]. Both are NaN where it solved none."""

    trial: Trial
    bound_deg: np.ndarray
    detection: np.ndarray


def run(
    bench: Bench,
    methods: Sequence[str],
    power_sharing: str,
    beam_edges: bool,
    min_sensing_power_mw: Sequence[float],
    max_angle_std_deg: Sequence[float] | None,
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
    receiver = problem.accuracy_limit or bench.scenario
    radar = AccuracyLimit(
        1.0,  # each point has its own
        echo_gain,
        snapshots,
        problem.table("target_noise_power_mw"),
        receiver.receive_positions,
        receiver.elevation_known,
    )
    own_limits = [limit for limit in problem.limits if limit is not problem.accuracy_limit]
    problem = replace(problem, power_sharing=power_sharing, limits=own_limits)
    if not beam_edges and problem.max_sidelobe_db is None:  # a mask begins at the edges
        problem = replace(problem, half_beamwidth_deg=None)
    limits = {most: replace(radar, max_angle_std_deg=most) for most in max_angle_std_deg or ()}

    def sensed(method: str, **changes: Any) -> _Sensed:
        return _sense(bench.trial(bench.sample(replace(problem, **changes), method), method), radar, false_alarm_rate)

    floor_rows, limit_rows = [], []
    for method in methods:
        by_floor = []
        for floor in bench.progress(min_sensing_power_mw, f"{method} along η"):
            by_floor.append(sensed(method, min_sensing_power_mw=floor))
            floor_rows.append({"min_sensing_power_mw": floor, "method": method} | _row(by_floor[-1]))
        for most in bench.progress(limits, f"{method} along the limit"):
            direct = _row(sensed(method, limits=[*own_limits, limits[most]]))
            for way, row in ((_BY_LIMIT, direct), (_BY_FLOOR, _best_floor(by_floor, most))):
                limit_rows.append({"max_angle_std_deg": most, "by": way, "method": method} | row)

    setting = "K={1}, N={2}, J={3}".format(*problem.shape) + f", {power_sharing.replace('_', '-')} power"
    setting += f", echo gain {echo_gain:g}, {snapshots} snapshots"
    edges = "The beam has no edges, whose ceiling η/2 would move with η."
    if problem.half_beamwidth_deg is not None:
        edges = "The ceiling on the beam's edges is η/2, so raising η loosens it, and can raise the rate too."
    report.text(
        f"{setting}, with the targets' noise power at each element. Detection is at a false-alarm rate of "
        f"{false_alarm_rate:g}. It and the root of the Cramér-Rao bound are means over the targets of the feasible "
        f"designs. {edges}"
    )
    report.figure("accuracy", _figure(floor_rows, limit_rows, setting))
    outcome = ("method", "instances", aim_of(floor_rows), "solved", "angle_std_deg", "detection")
    report.table(floor_rows, ("min_sensing_power_mw", *outcome))
    report.data("accuracy", floor_rows)
    if limit_rows:
        report.text(
            "Two ways to hold every target's bound under a figure. One is an `AccuracyLimit`, at the scenario's η. The "
            "other takes for each instance the best of the designs above that meets the figure, so a finer list of η "
            "would raise it. An instance counts as zero where its way fails. The limit does not ask for detection: a "
            "beam with a steep flank at the target locates it well, and may hardly light it."
        )
        report.table(limit_rows, ("max_angle_std_deg", "by", *outcome))
        report.data("accuracy_limit", limit_rows)


def _sense(trial: Trial, radar: AccuracyLimit, false_alarm_rate: float) -> _Sensed:
    """The trial loses its design, to spare memory."""
    solved = trial.values["solved"]
    if trial.design is None:
        return _Sensed(trial, *np.full((2, len(solved), 1), math.nan))
    echo = radar.select(slice(len(solved))).arrays  # a slow method takes the first instances
    found = sensing_accuracy(
        trial.design,
        echo["echo_gain"],
        radar.snapshots,
        echo["noise_power_mw"],
        false_alarm_rate,
        receive_positions=echo.get("receive_positions"),
        elevation_known=radar.elevation_known,
    )
    values = (
        np.where(solved[:, None], as_array(x), math.nan) for x in (found.angle_std_deg, found.detection_probability)
    )
    return _Sensed(replace(trial, design=None), *values)


def _row(sensed: _Sensed) -> Row:
    return sensed.trial.row() | _means(sensed.bound_deg, sensed.detection, sensed.trial.values["solved"])


def _best_floor(by_floor: Sequence[_Sensed], most_deg: float) -> Row:
    """The row of one who picks η for each instance: the best score among the designs that are accurate enough."""
    trials, bounds, detections = zip(*by_floor, strict=True)
    if failed := [trial for trial in trials if trial.error]:
        return failed[0].row() | {"angle_std_deg": UNKNOWN, "detection": UNKNOWN}
    accurate = np.max(bounds, -1) <= most_deg * (1 + TOLERANCE)  # [floors,B]; NaN is not
    scores = np.where(accurate, [trial.values["score"] for trial in trials], -1)
    best, met = (scores.argmax(0), np.arange(scores.shape[1])), accurate.any(0)
    values = {key: np.array([trial.values[key] for trial in trials])[best] * met for key in trials[0].values}
    about = {"failed": False, "objective": trials[0].objective}
    return summarise(values) | about | _means(np.array(bounds)[best], np.array(detections)[best], met)


def _means(bound_deg: np.ndarray, detection: np.ndarray, solved: np.ndarray) -> Row:
    if not solved.any():
        return {"angle_std_deg": UNKNOWN, "detection": UNKNOWN}
    bounds, chances = bound_deg[solved].mean(1), detection[solved].mean(1)
    bound = mean_of(bounds) if np.isfinite(bounds).all() else Estimate(math.inf, math.nan, math.nan)
    return {"angle_std_deg": bound, "detection": Estimate(*np.clip(mean_of(chances), 0, 1).tolist())}


def _figure(floor_rows: Sequence[Row], limit_rows: Sequence[Row], title: str) -> Figure:
    """A row of panels along η, and below it one along the accuracy that is asked for."""
    figure, axes = panels(2 if limit_rows else 1, 3)
    aim, (trade, bound, detection) = aim_of(floor_rows), axes[0]
    draw_lines(trade, [row for row in floor_rows if math.isfinite(row["angle_std_deg"].mean)], "angle_std_deg", aim)
    draw_lines(bound, floor_rows, "min_sensing_power_mw", "angle_std_deg")
    draw_lines(detection, floor_rows, "min_sensing_power_mw", "detection")
    if limit_rows:
        for panel, y in zip(axes[1], (aim, "solved", "detection"), strict=True):
            draw_lines(panel, limit_rows, "max_angle_std_deg", y, dash="by")
    for panel in axes[:, -1]:
        panel.set_ylim(-0.04, 1.04)
    figure.suptitle(title, fontsize="medium")
    return add_legend(figure)
