"""Transmit beam patterns, and their figure with the limits drawn in."""

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from unfolded_isac.plots.style import COLOURS, add_legend, panels
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import power
from unfolded_isac.system.solution import Solution
from unfolded_isac.system.steering import steering
from unfolded_isac.workbench.tables import label

DIRECTIONS_DEG = torch.linspace(-90, 90, 361, dtype=torch.float64)
FLOOR_DBM = -25.0


def dbm(power_mw: Tensor) -> Tensor:
    return 10 * power_mw.clamp_min(1e-30).log10()


def pattern(columns: Tensor, spacing: float, directions_deg: Tensor = DIRECTIONS_DEG) -> Tensor:
    """Σ_c |a(θ)ᴴ column_c|² in mW, [B, directions], for columns [B,N,C]. The result is on the CPU."""
    rows = steering(directions_deg, columns.shape[1], spacing)
    return power(rows @ columns.detach().cpu().to(rows.dtype)).sum(-1)


def noise_columns(solution: Solution) -> Tensor:
    """The artificial noise as columns [B,N,R], whether it is one beam or a covariance."""
    return solution.noise[..., None] if solution.noise_factor is None else solution.noise_factor


def draw_limits(panel: Axes, batch: Batch) -> None:
    """Mark the first instance's sensing floors and beamwidth ceilings, as transmitted powers: η/g and η/2g."""
    angles, width = batch.target_angles_deg[0].cpu(), batch.half_beamwidth_deg[0].cpu()
    floors = (batch.min_sensing_power_mw / batch.target_gain)[0].cpu()
    if len(angles):
        edges = torch.cat([angles - width, angles + width])
        panel.plot(angles, dbm(floors), "^", color="#117733", markersize=6, label="sensing floor η")
        panel.plot(edges, dbm(floors / 2).repeat(2), "v", color="#CC3311", markersize=6, label="edge ceiling η/2")
    panel.set(xlabel=label("angle_deg"), ylabel=label("power_dbm"), xlim=(-90, 90), xticks=range(-90, 91, 30))


def beam_figure(batch: Batch, solution: Solution, method: str = "unfolded", title: str = "") -> Figure:
    """The pattern of the batch's first instance: all that is sent, and the artificial noise alone."""
    masking = pattern(noise_columns(solution)[:1], batch.antenna_spacing)[0]
    total = dbm(masking + pattern(solution.beams[:1], batch.antenna_spacing)[0])
    figure, axes = panels(1, 1)
    panel = axes[0, 0]
    panel.plot(DIRECTIONS_DEG, total, color=COLOURS[method], label=f"{method}, in all")
    panel.plot(DIRECTIONS_DEG, dbm(masking), "--", color=COLOURS[method], linewidth=1, label="artificial noise")
    draw_limits(panel, batch)
    top = max(float(total.max()), FLOOR_DBM) + 3
    panel.set(ylim=(top - 50, top), title=title)
    return add_legend(figure)
