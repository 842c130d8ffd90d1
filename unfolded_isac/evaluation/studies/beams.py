"""Beam gain for several target directions and beamwidths, beside the narrow beam."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from unfolded_isac.evaluation.bench import Bench
from unfolded_isac.plots.patterns import DIRECTIONS_DEG, dbm, draw_limits, noise_columns, pattern
from unfolded_isac.plots.style import COLOURS, add_legend, panels
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.steering import steering
from unfolded_isac.workbench.estimates import Estimate, mean_of, percent_of
from unfolded_isac.workbench.outcomes import outcomes, solution_of
from unfolded_isac.workbench.tables import Row

_RANGE_DB = 55  # shown below the narrow beam's peak


def run(bench: Bench, method: str, target_deg: Sequence[float], half_beamwidth_deg: Sequence[float]) -> None:
    report = bench.report
    report.heading("Beam gain")
    bench.available([method])
    drawn = bench.sample(bench.draw(targets=1), method)
    figure, axes = panels(len(target_deg), len(half_beamwidth_deg), sharex=True, sharey=True)
    cases = list(zip(axes.flat, product(target_deg, half_beamwidth_deg), strict=True))
    summary, curves = [], []
    for panel, (target, width) in bench.progress(cases, "Beam gain"):
        names = {"target_deg": target, "half_beamwidth_deg": width}
        problem = replace(drawn, target_angles_deg=[target], half_beamwidth_deg=width)
        design, batch = bench.solve(problem, method), problem.batch()
        solved, solution = outcomes(design)["solved"], solution_of(design)
        noise = noise_columns(solution)[solved]
        sent = torch.cat([solution.beams[solved], noise], -1)

        marks = torch.tensor([target, target - width, target + width], dtype=torch.float64)
        at_marks, total = pattern(sent, batch.antenna_spacing, marks), pattern(sent, batch.antenna_spacing)
        powers = {"target_dbm": at_marks[:, 0], "edge_dbm": at_marks[:, 1:].amax(1), "peak_dbm": total.amax(1)}
        summary.append(names | {"solved": percent_of(solved)} | {k: _mean_dbm(v) for k, v in powers.items()})
        rows = _curves(batch, total, pattern(noise, batch.antenna_spacing))
        curves += [names | row for row in rows]
        _draw(panel, batch, rows, method)
        panel.set_title(f"Target at {target:g}°, θ0 = {width:g}°: {solved.mean():.0%} feasible", fontsize="medium")

    report.text(
        f"`{method}` with K={bench.scenario.users}, N={bench.scenario.antennas} and J=1, at {bench.scenario.snr_db:g} "
        f"dB: the mean power over the feasible designs among {drawn.shape[0]} instances. The narrow beam puts all "
        "power on the target and serves no user."
    )
    report.figure("beams", add_legend(figure))
    report.table(summary)
    report.data("beams", summary)
    report.data("beams_patterns", curves)


def _mean_dbm(power_mw: Tensor) -> Estimate:
    return Estimate(*dbm(torch.tensor(mean_of(power_mw.numpy()), dtype=torch.float64)).tolist())


def _curves(batch: Batch, total: Tensor, noise: Tensor) -> list[Row]:
    antennas = batch.channels.shape[-1]
    matched = steering(batch.target_angles_deg[:1], antennas, batch.antenna_spacing).mH
    narrow = dbm(batch.total_power_mw[0] / antennas * pattern(matched, batch.antenna_spacing)[0])
    return [
        {
            "angle_deg": angle,
            "power_dbm": _mean_dbm(total[:, i]),
            "noise_dbm": _mean_dbm(noise[:, i]),
            "narrow_dbm": gain,
        }
        for i, (angle, gain) in enumerate(zip(DIRECTIONS_DEG.tolist(), narrow.tolist(), strict=True))
    ]


def _draw(panel: Axes, batch: Batch, rows: Sequence[Row], method: str) -> None:
    narrow, colour = [row["narrow_dbm"] for row in rows], COLOURS[method]
    panel.plot(DIRECTIONS_DEG, narrow, color="#BBBBBB", linewidth=0.8, label="narrow beam")
    for key, dash, name in (("power_dbm", "-", f"{method}, in all"), ("noise_dbm", "--", "artificial noise")):
        mean, low, high = np.array([row[key] for row in rows]).T
        panel.plot(DIRECTIONS_DEG, mean, dash, color=colour, linewidth=1.2, label=name)
        panel.fill_between(DIRECTIONS_DEG, low, high, color=colour, alpha=0.15, linewidth=0)
    draw_limits(panel, batch)
    panel.set_ylim(max(narrow) - _RANGE_DB, max(narrow) + 3)
    panel.label_outer()
