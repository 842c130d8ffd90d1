"""The link-level check: symbols through the channel, against the formulas; error rates; the targets' echoes."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from unfolded_isac.evaluation.bench import Bench
from unfolded_isac.plots.lines import draw_lines
from unfolded_isac.plots.style import COLOURS, add_legend, panels
from unfolded_isac.system.design import Design, solution_of
from unfolded_isac.system.link import Echo, estimate_angles, simulate_link
from unfolded_isac.system.metrics import measure
from unfolded_isac.system.statement.fields import as_array
from unfolded_isac.workbench.columns import Column, Scale, describe_columns, label
from unfolded_isac.workbench.estimates import Estimate, mean_of
from unfolded_isac.workbench.outcomes import outcomes
from unfolded_isac.workbench.tables import Row

_RECEIVERS = ("users", "eavesdroppers")
_SHOWN_SYMBOLS = 1500
_ECHOES = 8  # of each design: one would leave the measured error too uncertain to hold against the bound

describe_columns(
    users_error_rate=Column("Users' error rate", ".3g"),
    users_gap=Column("Users' gap", ".3f"),
    eavesdroppers_error_rate=Column("Eavesdroppers' error rate", ".3f"),
    eavesdroppers_gap=Column("Eavesdroppers' gap", ".3f"),
    error_rate=Column("Symbol error rate", ".3g", Scale.LOGARITHMIC),
    echo_error_deg=Column("Mean error of the echo's angle (°)", ".2g"),
    echo_rms_deg=Column("RMS error of the azimuth (°)", ".4g"),
    bound_deg=Column("Cramér-Rao bound (°)"),
)


def run(bench: Bench, method: str, snr_db: Sequence[float], order: int, symbols: int) -> None:
    report = bench.report
    report.heading("Link level")
    bench.available([method])
    rows, receivers, examples = [], [], {}
    rng = bench.generator(1)  # one for all SNRs, so that a lucky draw of the echoes does not shift the whole curve
    for snr in bench.progress(snr_db, "Link level"):
        design = bench.solve(bench.draw(bench.slow_instances, snr_db=snr, targets=bench.scenario.targets or 1), method)
        solved = np.flatnonzero(outcomes(design)["solved"]).tolist()
        heard = [{"snr_db": snr} | row for i in solved for row in _receivers(bench, design, i, order, symbols)]
        seeds = rng.integers(1 << 32, size=(len(design), _ECHOES)).tolist()
        echoes = [[_echo(design, i, seed) for seed in seeds[i]] for i in solved]
        rows.append({"snr_db": snr, "instances": len(solved)} | _summary(heard, echoes))
        receivers += heard
        if solved:
            examples[snr] = design, solved[0]

    report.text(
        f"{symbols:,} symbols of {order}-PSK through each feasible design of `{method}`, of {bench.slow_instances}. "
        f"A guess errs at a rate of {1 - 1 / order:g}. A user's eavesdropper is the one that hears best. A gap is the "
        "largest difference between log2(1 + SINR) as measured and by formula, in bit/s/Hz. Each target stands at its "
        f"sector's centre. Each design has {_ECHOES} echoes, and the Cramér-Rao bound is that of those very echoes, "
        "as a root mean square like the error. A receiver with several antennas combines them: a user as designed, and "
        "a listener in the way that is best for it."
    )
    report.table(rows)
    if examples:
        report.figure("link", _overview(rows, receivers, symbols))
        shown = min(examples, key=lambda snr: abs(snr - bench.scenario.snr_db))
        report.figure("link_example", _example(*examples[shown], order, f"One instance at {shown:g} dB"))
        report.data("link_receivers", receivers)
    report.data("link", rows)


def _echo(design: Design, instance: int, seed: int = 0) -> Echo:
    """With the receiver that the problem's accuracy limit assumes, if it has one."""
    if (limit := design.problem.accuracy_limit) is None:
        return estimate_angles(design, instance, seed=seed)
    positions = limit.arrays.get("receive_positions")
    return estimate_angles(
        design, instance, seed=seed, receive_positions=positions, elevation_known=limit.elevation_known
    )


def _receivers(bench: Bench, design: Design, instance: int, order: int, symbols: int) -> list[Row]:
    """A row for each user, and for the eavesdropper that hears it best."""
    link = simulate_link(design, instance, symbols=symbols, order=order, seed=bench.config["seed"] + instance)
    best = link.eavesdroppers.sinr.argmax(0), np.arange(len(link.users.sinr))
    sides = {
        "users": (as_array(design.rate[instance]), link.users.sinr, link.users.symbol_error_rate),
        "eavesdroppers": (
            _leakage_at_centres(design[[instance]]),
            link.eavesdroppers.sinr[best],
            link.eavesdroppers.symbol_error_rate[best],
        ),
    }
    return [
        {"instance": instance, "receiver": side, "formula": rate, "measured": math.log2(1 + sinr), "error_rate": wrong}
        for side, (rates, sinrs, wrongs) in sides.items()
        for rate, sinr, wrong in zip(rates.tolist(), sinrs, wrongs.tolist(), strict=True)
    ]


def _leakage_at_centres(design: Design) -> np.ndarray:
    """By formula, for a batch of one. `design.leakage` is that of a sector's worst direction."""
    centred = replace(design.problem, angle_uncertainty_deg=0.0, elevation_uncertainty_deg=0.0).batch().to("cpu")
    solution = solution_of(design)
    return as_array(measure(centred, solution.beams, solution.noise_columns(), solution.combiners).leakage[0])


def _summary(heard: Sequence[Row], echoes: Sequence[Sequence[Echo]]) -> Row:
    summary: Row = {}
    for side in _RECEIVERS:
        own = [row for row in heard if row["receiver"] == side]
        summary[f"{side}_error_rate"] = mean_of(np.array([row["error_rate"] for row in own]))
        summary[f"{side}_gap"] = max((abs(row["measured"] - row["formula"]) for row in own), default=math.nan)
    errors = [np.array([echo.errors_deg for echo in own]) for own in echoes]
    bounds = [np.array([echo.angle_std_deg for echo in own]) for own in echoes]
    mean_error = mean_of(np.array([abs(own).mean() for own in errors]))
    return summary | {"echo_error_deg": mean_error, "echo_rms_deg": _rms(errors), "bound_deg": _rms(bounds)}


def _rms(instances: Sequence[np.ndarray]) -> Estimate:
    """The root mean square. Its interval is over the instances, and is taken on a logarithmic scale to stay above 0."""
    squares = np.array([np.mean(own**2) for own in instances])
    if np.isinf(squares).any():
        return Estimate(math.inf, math.nan, math.nan)
    mean, _, high = mean_of(squares)
    root, factor = math.sqrt(mean), math.exp((high / mean - 1) / 2) if mean else 1.0
    return Estimate(root, root / factor, root * factor)


def _overview(rows: Sequence[Row], receivers: Sequence[Row], symbols: int) -> Figure:
    figure, axes = panels(1, 3)
    agreement, errors, angles = axes[0]
    rates: list[Row] = [
        row | {"method": side, "error_rate": row[f"{side}_error_rate"]} for side in _RECEIVERS for row in rows
    ]
    draw_lines(errors, [row for row in rates if row["error_rate"].mean > 0], "snr_db", "error_rate")
    draw_lines(angles, [row | {"method": "echo"} for row in rows], "snr_db", "echo_rms_deg")
    bounds = np.array([(row["snr_db"], row["bound_deg"].mean) for row in rows])
    angles.plot(*bounds.T, "--k", linewidth=1, label="Cramér-Rao bound")
    angles.set_yscale("log")
    for side in _RECEIVERS:
        pairs = np.array([(row["formula"], row["measured"]) for row in receivers if row["receiver"] == side])
        agreement.loglog(*pairs.T, ".", color=COLOURS[side], markersize=3)
    agreement.axline((1, 1), (2, 2), color="#BBBBBB", linewidth=0.8, zorder=0)
    floor = math.log2(1 + 1 / symbols)
    agreement.axhline(floor, color="#444444", linestyle=":", linewidth=1, label="the least that the symbols resolve")
    agreement.set(xlabel="Rate by formula (bit/s/Hz)", ylabel="Measured rate (bit/s/Hz)")
    return add_legend(figure)


def _example(design: Design, instance: int, order: int, title: str) -> Figure:
    link = simulate_link(design, instance, symbols=_SHOWN_SYMBOLS, order=order)
    echo = _echo(design, instance)
    figure, axes = panels(1, 3)
    listener = "All listeners together" if design.problem.colluding else "Target 0, listening to it"
    heard = {"User 0": link.users.constellation[0], listener: link.eavesdroppers.constellation[0, 0]}
    sent = np.angle(link.symbols[0])
    for panel, (name, samples) in zip(axes[0], heard.items(), strict=False):
        panel.scatter(samples.real, samples.imag, 2, sent, cmap="hsv", vmin=-np.pi, vmax=np.pi, rasterized=True)
        panel.set(title=name, xlabel="In phase", ylabel="Quadrature", xlim=(-2.5, 2.5), ylim=(-2.5, 2.5), aspect=1)
    panel = axes[0, 2]
    panel.plot(echo.grid_deg, echo.spectrum, color=COLOURS["echo"], label="echo")
    panel.vlines(design.problem.select([instance]).target_angles_deg[0], 0, 1, "#999999", ":", label="true angle")
    panel.plot(echo.angles_deg, np.ones(len(echo.angles_deg)), "vk", label="estimate")
    panel.set(title="Echo", xlabel=label("angle_deg"), ylabel="Share of the energy explained")
    figure.suptitle(f"{title}; a sample's colour is the symbol sent")
    return add_legend(figure)
