"""What all figures share: a colour for each method, the panels and the legend."""

import math
from collections.abc import Iterable
from colorsys import hsv_to_rgb
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from unfolded_isac.workbench.text import one_line

# Paul Tol's colours, which readers with colour blindness can tell apart.
COLOURS = {
    "unfolded": "#0077BB",
    "unfolded_torch": "#6699CC",
    "learned_start": "#33BBEE",
    "preconditioned": "#009988",
    "preconditioned_torch": "#004D40",
    "auto": "#332288",
    "iterative": "#EE7733",
    "extrapolated": "#CC3311",
    "null_steering": "#999933",
    "start": "#999999",
    "slsqp": "#000000",
    "sdr": "#AA4499",
    "untrained": "#666666",
    "untrained_preconditioned": "#AA7744",
    "trained_preconditioned": "#117733",
    "cold": "#0077BB",
    "warm": "#CC3311",
    "kappa_alone": "#DDAA33",
    "trained_at_depth": "#882255",
    "shipped": "#0077BB",
    "fine-tuned": "#EE3377",
    "users": "#44AA99",
    "eavesdroppers": "#CC6677",
    "echo": "#666666",
}
_SPARE = ("#EE3377", "#DDAA33", "#882255", "#44AA99", "#66CC33", "#994F00", "#BB5566", "#117733")
_GOLDEN = 0.618  # steps of this many turns keep any run of hues well apart
_UNDER_AXIS_POINTS = 34  # the height of tick labels and an axis label
_LEGEND_LINES, _LINE_INCHES = 2, 0.21  # for which `panels` leaves room, and the height of one
_given: dict[str, str] = {}


def colour(name: str) -> str:
    """The colour of a method. A name that is new here takes the next spare one, and keeps it."""
    if name not in COLOURS and name not in _given:
        taken = len(_given)
        _given[name] = _SPARE[taken] if taken < len(_SPARE) else to_hex(hsv_to_rgb(taken * _GOLDEN % 1, 0.8, 0.7))
    return COLOURS.get(name) or _given[name]


def literal(text: object) -> str:
    """A label that shows as it is: `$` opens no formula, and a leading `_` does not hide it from the legend."""
    text = one_line(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def panels(rows: int, columns: int, *, sharex: bool = False, sharey: bool = False) -> tuple[Figure, np.ndarray]:
    """A figure and its axes [rows, columns], made without pyplot so that no display or global state is involved."""
    figure = Figure(figsize=(max(3.7 * columns + 0.8, 6.4), 2.8 * rows + 1.1), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, sharex=sharex and "col", sharey=sharey and "row")
    for panel in axes.flat:
        tidy(panel)
    return figure, axes


def own_axes(ax: Axes | None) -> Axes:
    """The caller's axes, or those of a new pyplot figure, which a notebook or `plt.show` then shows."""
    if ax is None:
        from matplotlib import pyplot

        return tidy(pyplot.subplots(layout="constrained")[1])
    if not isinstance(ax, Axes) or ax.name != "rectilinear":
        raise TypeError(f"ax: expected one pair of Cartesian Matplotlib axes, got {type(ax).__name__}")
    return ax


def add_legend(figure: Figure) -> Figure:
    """One legend below all panels, with each label once. The figure grows so that a long one squeezes no panel."""
    if entries := _entries(figure.axes):
        columns = _columns(figure.get_figwidth(), entries)
        extra_lines = max(math.ceil(len(entries) / columns) - _LEGEND_LINES, 0)
        figure.set_figheight(figure.get_figheight() + _LINE_INCHES * extra_lines)
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def legend_below(panel: Axes) -> Axes:
    """The legend of one panel, under its axis label, where it hides no curve."""
    if entries := _entries([panel]):
        below = offset_copy(panel.transAxes, panel.figure.figure, y=-_UNDER_AXIS_POINTS, units="points")
        place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
        columns = _columns(1.2 * panel.bbox.width / panel.figure.dpi, entries)  # the small font fits a fifth more
        panel.legend(entries.values(), entries, ncols=columns, frameon=False, fontsize="small", **place)
    return panel


def tidy(panel: Axes) -> Axes:
    """A faint grid, and no frame above or to the right."""
    panel.grid(alpha=0.25)
    panel.spines[["top", "right"]].set_visible(False)
    return panel


def _entries(axes: Iterable[Axes]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for panel in axes:
        handles, labels = panel.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    return entries


def _columns(inches: float, labels: Iterable[str]) -> int:
    """How many fit side by side: a handle and its gaps take about 0.7 inches, and a letter 0.075."""
    return max(int(inches / (0.7 + 0.075 * max(map(len, labels)))), 1)
