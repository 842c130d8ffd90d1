"""The figures that TensorBoard shows, on the first few validation instances."""

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from unfolded_isac.network.unrolled import Network
from unfolded_isac.plots.lines import PAIRED_NOTE, line_figure, paired
from unfolded_isac.plots.patterns import beam_figure
from unfolded_isac.plots.style import colour, tidy
from unfolded_isac.precision import full_precision
from unfolded_isac.system.batch import Batch
from unfolded_isac.workbench.convergence import curves
from unfolded_isac.workbench.outcomes import aim_of

INSTANCES = 16
ITERATIONS = 100  # of the reference
STEP_LABELS = {"kappa": "κ over its bound", "momentum": "momentum m", "length": "step length α"}


@torch.no_grad()
@full_precision()
def design_figures(network: Network, batch: Batch, start: str = "regularised") -> dict[str, Figure]:
    rows, title = paired(curves(network, batch, ITERATIONS, start)), f"{len(batch)} instances\n{PAIRED_NOTE}"
    return {
        "beam_pattern": beam_figure(batch, network(batch[:1], start), network.method, "The first instance"),
        "convergence": line_figure(rows, "iteration", [aim_of(rows)], title=title),
    }


@torch.no_grad()
@full_precision()
def step_figures(network: Network, batch: Batch, start: str = "regularised") -> dict[str, Figure]:
    """For each learned step parameter, its mean in each layer beside the untrained one. κ comes first."""
    learned, plain = network.step_sizes(batch, start), network.with_untrained_layers().step_sizes(batch, start)
    names = sorted(learned, key=lambda name: name != "kappa") if network.learn == "all" else ["kappa"]
    return {
        name: _by_layer(name, learned[name].numpy(force=True), plain[name].numpy(force=True), network.method)
        for name in names
    }


def _by_layer(name: str, learned: np.ndarray, untrained: np.ndarray, method: str) -> Figure:
    """Small enough for TensorBoard's card, and with fixed margins, since finding them would double its time."""
    figure, layers = Figure(figsize=(3.7, 2.2), dpi=200), range(1, len(learned) + 1)
    panel = figure.add_axes((0.28, 0.21, 0.69, 0.64))
    panel.plot(layers, learned, "o-", markersize=4, color=colour(method), label="learned")
    panel.plot(layers, untrained, ".--", markersize=3, linewidth=1, color=colour("untrained"), label="untrained")
    panel.set(xlabel="layer", ylabel=STEP_LABELS.get(name, name.replace("_", " ")))
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panel.ticklabel_format(axis="y", useOffset=False)
    panel.locator_params(axis="y", nbins=5)
    tidy(panel)
    figure.legend(loc="upper center", ncols=2, frameon=False)
    return figure
