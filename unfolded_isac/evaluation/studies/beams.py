"""Beam gain for several target directions and beamwidths, and the main lobe that a sector and a mask give."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfolded_isac.evaluation.bench import Bench
from unfolded_isac.plots.directions import View, dbm, view_of
from unfolded_isac.plots.patterns import draw_pattern, finish_cut
from unfolded_isac.plots.style import add_legend, colour, literal, panels
from unfolded_isac.system.design import Design, solution_of
from unfolded_isac.system.instance import one_instance
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.simulation.beam_pattern import matched_beam, power_toward
from unfolded_isac.system.statement.fields import as_array
from unfolded_isac.workbench.columns import Column, cell, describe_columns
from unfolded_isac.workbench.estimates import Estimate, mean_of
from unfolded_isac.workbench.outcomes import aim_of
from unfolded_isac.workbench.tables import Row
from unfolded_isac.workbench.text import code
from unfolded_isac.workbench.trial import Trial

_POWERS = ("target_dbm", "edge_dbm", "peak_dbm")
_AS_IN_THE_PAPER: Row = {"angle_uncertainty_deg": 0.0, "elevation_uncertainty_deg": 0.0, "max_sidelobe_db": None}

describe_columns(
    target_dbm=Column("At the target (dBm)", ".2f"),
    edge_dbm=Column("At the worse edge (dBm)", ".2f"),
    peak_dbm=Column("Peak (dBm)", ".1f"),
)


def run(
    bench: Bench,
    method: str,
    target_deg: Sequence[float],
    half_beamwidth_deg: Sequence[float],
    main_lobe: Mapping[str, Any] | None,
) -> None:
    report, scenario = bench.report, bench.scenario
    report.heading("Beam gain")
    bench.available([method, main_lobe["method"]] if main_lobe else [method])
    drawn = _one_target(bench, method)
    report.text(
        f"{code(method)} with K={scenario.users}, N={scenario.antennas} and J=1, at {scenario.snr_db:g} dB: the mean "
        f"power over the feasible designs among {drawn.shape[0]} instances, or over all where none is. The narrow "
        "beam puts all power on the target and serves no user."
    )
    figure, axes = panels(len(target_deg), len(half_beamwidth_deg), sharex=True, sharey=True)
    cases = list(zip(axes.flat, product(target_deg, half_beamwidth_deg), strict=True))
    summary, curves, examples = [], [], []
    for panel, (target, width) in bench.progress(cases, "Beam gain"):
        names = {"target_deg": target, "half_beamwidth_deg": width}
        problem = replace(drawn, target_angles_deg=[target], half_beamwidth_deg=width)
        trial = bench.trial(problem, method)
        powers, curve = _draw(panel, problem, trial, method, narrow=True)
        summary.append(row := names | {"method": method} | trial.row() | powers)
        curves += [names | point for point in curve]
        title = f"Target at {target:g}°, θ0 = {width:g}°"
        panel.set_title(f"{title}: {_verdict(row)}", fontsize="medium")
        panel.label_outer()
        examples.append((title, trial.design and trial.design[[trial.values["solved"].argmax()]]))
    report.figure("beams", add_legend(figure))
    if view_of(one_instance(drawn, 0)).upright or _own_eavesdroppers(drawn):
        report.text("What a mean on one cut cannot show, in the first feasible instance of each:")
        report.figure("beams_instance", _instance_figure(examples, axes.shape, method))
    report.table(summary, ("target_deg", "half_beamwidth_deg", "solved", *_POWERS, "misses"))
    report.data("beams", summary)
    report.data("beams_patterns", curves)
    if main_lobe:
        _main_lobe(bench, **main_lobe)


def _instance_figure(examples: Sequence[tuple[str, Design | None]], shape: tuple[int, ...], method: str) -> Figure:
    """A single instance in each panel, with its own eavesdroppers, and as a map if the array has a height."""
    figure, axes = panels(*shape)
    for panel, (title, design) in zip(axes.flat, examples, strict=True):
        if design is not None:
            draw_pattern(panel, one_instance(design.problem, 0), solution_of(design), method)
        fault = ": failed" if design is None else "" if design.feasible[0] else ": infeasible"
        panel.set_title(title + fault, fontsize="medium")
    return add_legend(figure)


def _main_lobe(bench: Bench, method: str, antennas: int, target_deg: float, power_sharing: str, **changes: Any) -> None:
    """The same users under the scenario's limits without a sector or a mask, and under those of `changes`."""
    scenario = bench.scenario
    antennas = bench.line_length(antennas)
    try:
        drawn = _one_target(bench, method, antennas=antennas, power_sharing=power_sharing, **_AS_IN_THE_PAPER)
    except ValueError as error:
        raise ValueError(f"study.beams.main_lobe: does not fit the scenario; null leaves it out. {error}") from error
    flat = replace(drawn, target_angles_deg=[target_deg])
    if flat.colluding and changes["angle_uncertainty_deg"]:
        bench.report.text("The main lobe is left out, since it has a sector and `colluding` needs exact directions.")
        return
    problems = {"The paper's limits": flat, "With a sector and a sidelobe mask": replace(flat, **changes)}
    figure, axes = panels(1, 2, sharey=True)
    figure.set_size_inches(10, 4.4)
    rows: list[Row] = []
    curves, rates = [], []
    for panel, (name, problem) in bench.progress(list(zip(axes.flat, problems.items(), strict=True)), "Main lobe"):
        trial = bench.trial(problem, method)
        powers, curve = _draw(panel, problem, trial, method, narrow=False)
        rates.append(trial.values[trial.aim])
        rows.append(row := {"limits": name, "method": method} | trial.row() | powers)
        row["gain"] = mean_of(rates[-1] - rates[0])
        curves += [{"limits": name} | point for point in curve]
        rate = "" if row["failed"] else f"{cell(trial.aim, row[trial.aim])} bit/s/Hz, "
        panel.set_title(f"{name}\n{rate}{_verdict(row)}", fontsize="medium")
        panel.label_outer()
    if np.isfinite(cost := -rows[1]["gain"].mean):
        setting = f"K={scenario.users}, N={antennas}, {scenario.snr_db:g} dB, {power_sharing.replace('_', '-')} power"
        what = "the max-min score" if flat.objective == "max_min" else "sum secrecy rate"
        figure.suptitle(f"The main lobe costs {cost:.1f} bit/s/Hz of {what} ({setting})")
    settings = ", ".join(f"{key}={value}" for key, value in changes.items())
    bench.report.text(f"A main lobe, by {code(method)} with {code(settings)}. The gain is instance by instance.")
    bench.report.figure("main_lobe", add_legend(figure))
    bench.report.table(rows, ("limits", aim_of(rows), "gain", "solved", *_POWERS, "misses"))
    bench.report.data("main_lobe", rows)
    bench.report.data("main_lobe_patterns", curves)


def _one_target(bench: Bench, method: str, **changes: Any) -> Problem:
    return bench.sample(bench.draw(targets=1, target_angles_deg=None, **changes), method)


def _own_eavesdroppers(problem: Problem) -> bool:
    """Whether they differ from one instance to the next."""
    return len(problem.matrices.get("eavesdropper_channels", ())) > 1


def _verdict(row: Row) -> str:
    return "failed" if row["failed"] else f"{row['solved'].mean:.0f}% feasible"


def _draw(panel: Axes, problem: Problem, trial: Trial, method: str, narrow: bool) -> tuple[Row, list[Row]]:
    """Draw the mean pattern on the cut through the target. Return its powers at the limits, and the curve.

    Behind it stands the narrow beam, or else one instance's pattern.
    """
    batch = one_instance(replace(problem, eavesdropper_channels=None) if _own_eavesdroppers(problem) else problem, 0)
    view = view_of(batch)
    azimuths, target = view.azimuths(), batch.target_angles_deg.item()
    reference = dbm(batch.total_power_mw.item() * _narrow_beam(view, target, azimuths))
    if narrow:
        panel.plot(azimuths, reference, color="#BBBBBB", linewidth=0.8, label="narrow beam")
    if (design := trial.design) is None:
        finish_cut(panel, batch, view, reference.max())
        return {}, []

    design = design[solved] if (solved := trial.values["solved"]).any() else design
    elevation = design.problem.table("target_elevations_deg")  # each instance is cut through its own target
    total = as_array(design.pattern(azimuths, elevation))
    noise = as_array(replace(design, beams=0 * design.beams).pattern(azimuths, elevation))
    if not narrow:
        panel.plot(azimuths, dbm(total[0]), color="#999999", linewidth=0.8, label="one instance")
    means = {"power_dbm": list(map(_mean_dbm, total.T)), "noise_dbm": list(map(_mean_dbm, noise.T))}
    for key, dash, name in (("power_dbm", "-", f"{method}, mean"), ("noise_dbm", "--", "its artificial noise")):
        mean, low, high = np.array(means[key]).T
        panel.plot(azimuths, mean, dash, color=colour(method), linewidth=1.2, label=literal(name))
        panel.fill_between(azimuths, low, high, color=colour(method), alpha=0.15, linewidth=0)
    finish_cut(panel, batch, view, reference.max() if narrow else float(dbm(total.max())))

    powers = {"target_dbm": as_array(design.pattern(target, elevation))[:, 0], "peak_dbm": total.max(1)}
    if (width := batch.half_beamwidth_deg) is not None:
        powers["edge_dbm"] = as_array(design.pattern(target + width.item() * np.array([-1, 1]), elevation)).max(1)
    columns = {"angle_deg": azimuths.tolist(), **means, "narrow_dbm": reference.tolist()}
    curve = [dict(zip(columns, point, strict=True)) for point in zip(*columns.values(), strict=True)]
    return {key: _mean_dbm(values) for key, values in powers.items()}, curve


def _narrow_beam(view: View, target_deg: float, azimuths: np.ndarray) -> np.ndarray:
    """The pattern of a unit power, matched to the target."""
    (cut,) = view.cuts
    return power_toward(view.aperture, matched_beam(view.aperture, target_deg, *cut), azimuths, *cut)[:, 0]


def _mean_dbm(power_mw: np.ndarray) -> Estimate:
    return Estimate(*dbm(np.array(mean_of(power_mw))).tolist())
