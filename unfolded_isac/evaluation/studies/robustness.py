"""The networks away from Table I, against SLSQP: one parameter at a time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from unfolded_isac.evaluation.bench import Bench
from unfolded_isac.plots.lines import draw_lines
from unfolded_isac.plots.style import add_legend, panels
from unfolded_isac.system.diagnosis import proved_impossible
from unfolded_isac.system.problem import Problem
from unfolded_isac.workbench.columns import Column, Scale, cell, describe_columns, label
from unfolded_isac.workbench.estimates import percent_of, share_of
from unfolded_isac.workbench.tables import Row, distinct, pivot, where

_COLUMNS = 3

describe_columns(
    share=Column("Share of SLSQP's score (%)", ".1f"),
    total_power_dbm=Column("Total power P_A (dBm)", "g"),
    users_at_half_load=Column("Users K, with N = 2K", "d", Scale.COUNT),
)


def run(bench: Bench, methods: Sequence[str], ranges: Mapping[str, Sequence[float]]) -> None:
    report, scenario = bench.report, bench.scenario
    report.heading("Away from Table I")
    methods = bench.available([*methods, "slsqp"])
    settings = [{"parameter": name, "value": value} for name, values in ranges.items() for value in values]
    if not settings:
        raise ValueError("study.robustness.ranges: at least one range needs a value")
    rows: list[Row] = []
    for setting, problem in bench.progress(list(bench.points(settings, partial(_draw, bench))), "Robustness"):
        found = {method: bench.trial(problem, method) for method in methods}
        impossible = percent_of(proved_impossible(problem.batch()).numpy()).mean
        for method, trial in found.items():
            names = setting | {"impossible": impossible, "method": method}
            rows.append(
                names | trial.row() | {"share": share_of(trial.values["score"], found["slsqp"].values["score"])}
            )

    report.text(
        f"Around K={scenario.users}, N={scenario.antennas}, J={scenario.targets} and {scenario.snr_db:g} dB, with "
        f"the same {bench.slow_instances} instances for every method at each point: the share of SLSQP's mean score, "
        "and in brackets the feasible share. For SLSQP, the score itself in bit/s/Hz. It is a local method, so a share "
        "can pass 100%. The SNR stays fixed as the total power changes."
    )
    named = [row | {"parameter": label(row["parameter"])} for row in rows]
    report.table(pivot(named, ("parameter", "value", "impossible"), _text))
    parameters = distinct(rows, "parameter")
    figure, axes = panels(2 * math.ceil(len(parameters) / _COLUMNS), min(len(parameters), _COLUMNS))
    for index, pair in enumerate(zip(axes[0::2].flat, axes[1::2].flat, strict=True)):
        for panel, y in zip(pair, ("share", "solved"), strict=True):
            if index < len(parameters):
                name = parameters[index]
                draw_lines(panel, [row | {name: row["value"]} for row in where(rows, parameter=name)], name, y)
            else:
                panel.remove()
    report.figure("robustness", add_legend(figure))
    report.data("robustness", rows)


def _draw(bench: Bench, parameter: str, value: float) -> Problem:
    count = bench.slow_instances
    if parameter == "total_power_dbm":
        return bench.draw(count, total_power_mw=10 ** (value / 10))
    if parameter == "users_at_half_load":
        return bench.draw(count, users=value, antennas=2 * value)
    if parameter == "target_deg":  # one target, on alternate sides
        return replace(
            bench.draw(count, targets=1, target_angles_deg=None),
            target_angles_deg=value * (-1.0) ** np.arange(count)[:, None],
        )
    return bench.draw(count, 0, **{parameter: value})


def _text(row: Row) -> str:
    first = cell("secrecy", row["score"].mean) if row["method"] == "slsqp" else cell("share", row["share"])
    return f"{first} ({row['solved'].mean:.0f}%)"
