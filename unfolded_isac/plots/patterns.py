"""Transmit beam patterns with their limits: a cut in azimuth, or a map over azimuth and elevation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from unfolded_isac.plots.directions import Cut, View, dbm, view_of
from unfolded_isac.plots.limits import draw_limits
from unfolded_isac.plots.style import add_legend, colour, legend_below, literal, own_axes, panels
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.design import Design, solution_of
from unfolded_isac.system.instance import one_instance, one_problem
from unfolded_isac.system.powers import columns_of
from unfolded_isac.system.simulation.beam_pattern import power_toward
from unfolded_isac.system.solution import Solution
from unfolded_isac.workbench.columns import label as heading

_RANGE_DB = 50  # shown below the peak, or more to take in a limit
_MAP_RANGE_DB = 40  # at most
_MAP_COLUMNS = 721  # at most; a finer map would not show in a figure
_VIEWS = ("auto", "cut", "map")


def plot_pattern(
    design: Design, instance: int = 0, *, ax: Axes | None = None, view: str = "auto", label: str | None = None
) -> Axes:
    """The power that one instance sends toward each direction, with every limit of its problem.

    The power includes the elements' pattern and feed, and is summed over the polarisations. It is that of the far
    field, unless the problem has `target_distances`: a cut then lies at its target's distance, and a map at
    that of the first target.

    Args:
        design: From `solve`, `assess` or `compare`.
        instance: Which of its batch.
        ax: Where to draw; a new figure by default. Several cuts can share one.
        view: "cut", in azimuth through each target; "map", over azimuth and elevation; or "auto", which is a map if
            the elements differ in height. Azimuths go round the whole circle where the array's back differs.
        label: The curve's name. The method's by default.
    """
    one = check_design(design, instance)
    if view not in _VIEWS:
        raise ValueError(f"view: must be one of {', '.join(_VIEWS)}, got {view!r}")
    ax = own_axes(ax)
    draw_pattern(
        ax, one_instance(one.problem, 0), solution_of(one), str(one.method[0] if label is None else label), view
    )
    return legend_below(ax)


def check_design(design: Design, instance: int) -> Design:
    """That instance of a caller's design, with a batch axis."""
    if not isinstance(design, Design):
        raise TypeError(f"design: expected a Design, got {type(design).__name__}; assess(problem, beams) makes one")
    one_problem(design.problem, instance)  # refuses an instance that is not there
    return design[[instance]]


def draw_pattern(panel: Axes, batch: Batch, solution: Solution, name: str, kind: str = "auto") -> None:
    """The batch's first instance: all that is sent, and on a cut the artificial noise alone."""
    view, users = view_of(batch), solution.beams.shape[-1]
    sent = columns_of(solution.beams[:1], solution.noise_columns()[:1])[0]
    if kind == "map" or (kind == "auto" and view.upright):
        _draw_map(panel, view, sent, name)
        draw_limits(panel, batch, view, as_map=True)
        return
    azimuths, peaks = view.azimuths(), []
    for index, cut in enumerate(view.cuts):
        powers = power_toward(view.aperture, sent, azimuths, *cut)
        style: dict[str, Any] = {"color": colour(name), "alpha": 1 / (1 + index)}
        panel.plot(azimuths, dbm(powers.sum(1)), label=literal(f"{name}, in all{cut}"), **style)
        if (masking := powers[:, users:].sum(1)).any():
            panel.plot(azimuths, dbm(masking), "--", linewidth=1, label=literal(f"{name}, artificial noise"), **style)
        peaks.append(float(dbm(powers.sum(1).max())))
    finish_cut(panel, batch, view, max(peaks))


def finish_cut(panel: Axes, batch: Batch, view: View, peak_dbm: float) -> None:
    """Draw the limits, and frame the cut around them, its peak and what the panel already shows."""
    shown = () if panel.get_autoscaley_on() else panel.get_ylim()
    levels = draw_limits(panel, batch, view)
    top = max([peak_dbm, *levels]) + 3
    ends = [top, top - _RANGE_DB, *(level - 5 for level in levels), *shown]
    panel.set(ylim=(min(ends), max(ends)), ylabel=heading("power_dbm"))
    frame_azimuths(panel, view, heading("angle_deg"))


def _draw_map(panel: Axes, view: View, sent: Tensor, name: str) -> None:
    azimuths = np.linspace(-view.end_deg, view.end_deg, min(len(view.azimuths()), _MAP_COLUMNS))
    across, up = np.meshgrid(azimuths, np.linspace(-90, 90, 181))
    distance = view.cuts[0].distance
    levels = dbm(power_toward(view.aperture, sent, across.ravel(), up.ravel(), distance).sum(1)).reshape(across.shape)
    scale = {"vmin": max(levels.max() - _MAP_RANGE_DB, levels.min() - 1), "vmax": levels.max()}
    mesh = panel.pcolormesh(across, up, levels, cmap="Blues", rasterized=True, **scale)
    panel.figure.colorbar(mesh, ax=panel, label=literal(f"{name}{Cut(0, distance)}: power (dBm)"))
    panel.set(ylim=(-90, 90), yticks=range(-90, 91, 30), ylabel="Elevation (°)")
    frame_azimuths(panel, view, "Azimuth (°)")


def frame_azimuths(panel: Axes, view: View, name: str) -> None:
    """Let the horizontal axis span the azimuths in view."""
    end = view.end_deg
    panel.set(xlabel=name, xticks=range(-end, end + 1, end // 3), xlim=(-end, end))


def beam_figure(batch: Batch, solution: Solution, method: str = "unfolded", title: str = "") -> Figure:
    """The pattern of the batch's first instance."""
    figure, axes = panels(1, 1)
    draw_pattern(axes[0, 0], batch, solution, method)
    axes[0, 0].set_title(literal(title))
    return add_legend(figure)


def design_figure(designs: Mapping[str, Design], title: str) -> Figure:
    """A panel for the first instance of each design."""
    figure, axes = panels(1, len(designs), sharey=True)
    for panel, (name, design) in zip(axes.flat, designs.items(), strict=True):
        draw_pattern(panel, one_instance(design.problem, 0), solution_of(design[:1]), name)
        panel.set_title(literal(f"{name}: {'feasible' if design[:1].feasible[0] else 'infeasible'}"), fontsize="medium")
    figure.suptitle(title, fontsize="medium")
    return add_legend(figure)
