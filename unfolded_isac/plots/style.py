"""What all figures share: a colour for each method, the panels and the legend."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

# Paul Tol's colours, which readers with colour blindness can tell apart.
COLOURS = {
    "unfolded": "#0077BB",
    "unfolded_torch": "#332288",
    "learned_start": "#33BBEE",
    "preconditioned": "#009988",
    "preconditioned_torch": "#004D40",
    "auto": "#66CC33",
    "iterative": "#EE7733",
    "extrapolated": "#CC3311",
    "null_steering": "#999933",
    "start": "#999999",
    "slsqp": "#000000",
    "sdr": "#AA4499",
    "untrained": "#666666",
    "kappa_alone": "#DDAA33",
    "trained_at_depth": "#882255",
    "shipped": "#0077BB",
    "fine-tuned": "#EE3377",
    "users": "#44AA99",
    "eavesdroppers": "#CC6677",
    "echo": "#666666",
}
_SPARE = ("#EE3377", "#DDAA33", "#882255", "#44AA99", "#6699CC", "#994F00", "#BB5566", "#117733")
_given: dict[str, str] = {}


def colour(name: str) -> str:
    """The colour of a method. A name that is new here takes the next spare one, and keeps it."""
    if name not in COLOURS and name not in _given:
        _given[name] = _SPARE[len(_given) % len(_SPARE)]
    return COLOURS.get(name) or _given[name]


def panels(rows: int, columns: int, *, sharex: bool = False, sharey: bool = False) -> tuple[Figure, np.ndarray]:
    """A figure and its axes [rows, columns], made without pyplot so that no display or global state is involved."""
    figure = Figure(figsize=(max(3.7 * columns + 0.8, 6.4), 2.8 * rows + 1.1), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, sharex=sharex and "col", sharey=sharey and "row")
    for panel in axes.flat:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def add_legend(figure: Figure) -> Figure:
    """One legend below all panels, with each label once."""
    entries: dict[str, Any] = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    columns = int(figure.get_figwidth() / (0.7 + 0.075 * max(map(len, entries))))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=max(columns, 1), frameon=False)
    return figure
