"""What a listener would overhear from each direction, behind its best combiner."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfolded_isac.plots.directions import view_of
from unfolded_isac.plots.limits import LISTENER_COLOUR, blocks_of, draw_targets
from unfolded_isac.plots.patterns import check_design, frame_azimuths
from unfolded_isac.plots.style import add_legend, colour, legend_below, literal, own_axes, panels
from unfolded_isac.system.design import Design, solution_of
from unfolded_isac.system.instance import one_instance
from unfolded_isac.system.powers import columns_of
from unfolded_isac.system.simulation.beam_pattern import leakage_through, leakage_toward
from unfolded_isac.workbench.columns import label as heading

_LEAST_BITS = 1e-3  # the bottom of the logarithmic axis, unless the cap is near it. Lower rates are drawn there


def plot_leakage(design: Design, instance: int = 0, *, ax: Axes | None = None, label: str | None = None) -> Axes:
    """The rate at which a listener in each direction would overhear the user that it hears best.

    The listener is like a target: it has the line of sight alone, with that target's gain, elevation and distance. If
    there is no target, its gain is 1. Under a panel with slants it has both polarisations, and takes its best combiner.
    The cap holds only at the targets and in their sectors, so the curve shows who else could listen. What the
    eavesdroppers with known channels hear, or all listeners together if they collude, is a level across the figure.

    Args:
        design: From `solve`, `assess` or `compare`.
        instance: Which of its batch.
        ax: Where to draw; a new figure by default. Several designs can share one.
        label: The curve's name. The method's by default.
    """
    one = check_design(design, instance)
    ax = own_axes(ax)
    draw_leakage(ax, one, str(one.method[0] if label is None else label))
    return legend_below(ax)


def draw_leakage(panel: Axes, design: Design, name: str) -> None:
    """The design's first instance."""
    batch, solution = one_instance(design.problem, 0), solution_of(design[:1])
    view, users, noise_mw = view_of(batch), design.problem.shape[1], batch.target_noise_power_mw.item()
    sent, azimuths = columns_of(solution.beams, solution.noise_columns())[0], view.azimuths()
    caps = np.unique(design.problem.select([0], as_read=True).tables.get("max_leakage_bits", []))
    bottom = min([_LEAST_BITS, *(caps / 10)])

    gains = dict.fromkeys(view.cuts, 0.0)  # of the strongest target on each cut
    for cut, gain in zip(view.target_cuts, batch.target_gain[0].tolist(), strict=True):
        gains[cut] = max(gains[cut], gain)
    for index, (cut, gain) in enumerate(gains.items()):
        rates = leakage_toward(view.aperture, sent, users, noise_mw / (gain or 1), azimuths, *cut).max(1)
        text = literal(f"{name}, to a listener in that direction{cut}")
        panel.plot(azimuths, rates.clip(bottom), color=colour(name), alpha=1 / (1 + index), label=text)

    known = [rows for block, _, rows in blocks_of(batch) if rows is not None and not (block.floor or block.ceiling)]
    if known:
        rate = max(leakage_through(rows, sent, users, noise_mw).max() for rows in known)
        who = "all listeners together" if design.problem.colluding else "the best known eavesdropper"
        text = literal(f"{name}, to {who}: {rate:.3g} bit/s/Hz")
        panel.axhline(max(rate, bottom), color=colour(name), linestyle="--", linewidth=1, label=text)
    for cap in caps:
        panel.axhline(cap, color=LISTENER_COLOUR, linestyle=":", label=f"leakage cap β: {cap:.3g} bit/s/Hz")
    draw_targets(panel, batch, view)
    panel.set(yscale="log", ylabel="Leakage (bit/s/Hz)")
    frame_azimuths(panel, view, heading("angle_deg"))


def leakage_figure(designs: Mapping[str, Design], title: str) -> Figure:
    """The first instance of each design, on one panel."""
    figure, axes = panels(1, 1)
    for name, design in designs.items():
        draw_leakage(axes[0, 0], design, name)
    figure.suptitle(title, fontsize="medium")
    return add_legend(figure)
