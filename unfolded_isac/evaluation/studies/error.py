"""Reported against delivered rate where the channels are only estimates, designing for the error and ignoring it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from unfolded_isac.config.channel_file import problem_from_file
from unfolded_isac.evaluation.bench import Bench
from unfolded_isac.plots.lines import draw_lines
from unfolded_isac.plots.style import add_legend, panels
from unfolded_isac.system.design import solution_of
from unfolded_isac.system.metrics import measure
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.simulation.scenario import draw_channels
from unfolded_isac.workbench.estimates import UNKNOWN, mean_of
from unfolded_isac.workbench.tables import Row, distinct, where

READS_CHANNELS = True
_DESIGNS = ("ignores the error", "designed for the error")
_RATES = ("delivered", "reported")
_SHARE = "Error's power, as a share of the estimate's"


class _Point(NamedTuple):
    share: float  # the error's power over the estimate's
    variance: np.ndarray  # [B,K] of each entry's error
    truth: np.ndarray  # shaped like the channels


def run(bench: Bench, methods: Sequence[str], error_share: Sequence[float], true_channels: str | None) -> None:
    if true_channels and not bench.channels_path:
        raise ValueError("study.error.true_channels: names a variable of the file in channels.path, and there is none")
    if min(error_share) < 0:
        raise ValueError(f"study.error.error_share: must not be negative, got {min(error_share)}")
    report = bench.report
    report.heading("Channel error")
    methods = bench.available(methods)
    problem = bench.read_channels() if bench.channels_path else bench.draw()
    points = [_from_file(bench, problem, true_channels)] if true_channels else list(_drawn(bench, problem, error_share))
    steps = [(point, method, design) for point in points for method in methods for design in _DESIGNS]
    rows = [_row(bench, problem, *step) for step in bench.progress(steps, "Channel error")]

    source = "The true channels are the estimates plus a Gaussian error, with that share of each user's mean gain."
    if true_channels:
        source = (
            "The true channels are the file's. The design takes `channel_error_variance` where that is set, and else "
            "each user's mean squared error over the file."
        )
    report.text(
        f"Every design is made from the estimates. {source} The reported rate is the design's own, and the delivered "
        "rate is that of its beams on the true channels. Both are sums over the users."
        + " Each user keeps the combiner that was designed from the estimates."
        * bool(problem.user_antennas)
    )
    report.figure("error", _figure(rows, "K={1}, N={2}, J={3}".format(*problem.shape)))
    report.table(rows, ("error_share", "method", "design", "instances", "reported_bits", "delivered_bits", "solved"))
    if true_channels and any(_overstates(row) for row in where(rows, design=_DESIGNS[1])):
        report.text(
            "The design for the error reports more than it delivers here. Its rate is a lower bound only if the error "
            "has the variance given, and is independent of the estimate and between antennas. A least-squares "
            "estimate holds its own error, and so breaks this."
        )
    report.data("error", rows)


def _overstates(row: Row) -> bool:
    return row["reported_bits"].mean > row["delivered_bits"].high


def _drawn(bench: Bench, problem: Problem, shares: Sequence[float]) -> Iterator[_Point]:
    """One draw of the errors, at each size."""
    estimates = problem.channels
    errors, gains = draw_channels(bench.generator(1), estimates.shape), _by_user(abs(estimates) ** 2)
    for share in shares:
        spread = np.sqrt(share * gains).reshape(*gains.shape, *[1] * (estimates.ndim - 2))
        yield _Point(share, share * gains, estimates + spread * errors)


def _by_user(powers: np.ndarray) -> np.ndarray:
    """The mean [B,K] over the antennas at both ends."""
    return powers.reshape(*powers.shape[:2], -1).mean(-1, dtype=float)


def _from_file(bench: Bench, problem: Problem, variable: str) -> _Point:
    keys = bench.config["channels"] | {"variable": variable}
    truth = problem_from_file(keys, bench.config["scenario"], bench.generator())[0].channels
    estimates = problem.channels
    if truth.shape != estimates.shape:
        raise ValueError(
            f"study.error.true_channels: {variable!r} has shape {list(truth.shape)}, "
            f"and the estimates have {list(estimates.shape)}"
        )
    if not estimates.any():
        raise ValueError("channels.variable: every estimate is zero, so the error is no share of it")
    squared, stated = abs(truth.astype(complex) - estimates) ** 2, problem.tables["channel_error_variance"]
    variance = np.broadcast_to(stated if stated.any() else _by_user(squared).mean(0), truth.shape[:2])
    return _Point(float(squared.mean() / (abs(estimates) ** 2).mean(dtype=float)), variance, truth)


def _row(bench: Bench, problem: Problem, point: _Point, method: str, design: str) -> Row:
    assumed = bench.sample(replace(problem, channel_error_variance=point.variance * (design == _DESIGNS[1])), method)
    trial = bench.trial(assumed, method)
    row = {"error_share": point.share, "method": method, "design": design} | trial.row()
    row |= {"reported_bits": row["rate"], "delivered_bits": UNKNOWN, "delivered_secrecy_bits": UNKNOWN}
    if trial.design is None:
        return row
    actual = replace(assumed, channels=point.truth[: assumed.shape[0]], channel_error_variance=0.0)
    solution, solved = solution_of(trial.design), trial.values["solved"]
    metrics = measure(actual.batch(), solution.beams, solution.noise_columns(), solution.combiners)
    rates = {"delivered_bits": metrics.rate, "delivered_secrecy_bits": metrics.secrecy_rate}
    return row | {key: mean_of(solved * rate.sum(-1).numpy()) for key, rate in rates.items()}


def _figure(rows: Sequence[Row], title: str) -> Figure:
    """A panel for each design, against the error's size; or one panel of both designs, if there is only one size."""
    lines = [row | {"sum_rate_bits": row[f"{kind}_bits"], "rate": kind} for kind in _RATES for row in rows]
    shares = distinct(rows, "error_share")
    figure, axes = panels(1, len(_DESIGNS) if len(shares) > 1 else 1, sharey=True)
    if len(shares) == 1:
        draw_lines(axes[0, 0], lines, "design", "sum_rate_bits", "rate")
        axes[0, 0].set(xlabel=f"{_SHARE}: {shares[0]:.3g}", xlim=(-0.5, 1.5))
    else:
        for panel, design in zip(axes[0], _DESIGNS, strict=True):
            draw_lines(panel, where(lines, design=design), "error_share", "sum_rate_bits", "rate")
            panel.set(title=design.capitalize(), xlabel=_SHARE)
        axes[0, 1].set_ylabel("")
    figure.suptitle(title, fontsize="medium")
    return add_legend(figure)
