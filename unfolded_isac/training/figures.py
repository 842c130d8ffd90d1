"""The figures that TensorBoard shows, on the first few validation instances."""

import torch
from matplotlib.figure import Figure

from unfolded_isac.network.unrolled import Network
from unfolded_isac.plots.lines import PAIRED_NOTE, line_figure, paired
from unfolded_isac.plots.patterns import beam_figure
from unfolded_isac.system.batch import Batch
from unfolded_isac.workbench.convergence import curves

INSTANCES = 16
ITERATIONS = 100  # of the reference


@torch.no_grad()
def draw_figures(network: Network, batch: Batch) -> dict[str, Figure]:
    rows, title = paired(curves(network, batch, ITERATIONS)), f"{len(batch)} instances\n{PAIRED_NOTE}"
    return {
        "beam_pattern": beam_figure(batch, network(batch[:1]), network.method, "The first instance"),
        "convergence": line_figure(rows, "iteration", ["secrecy"], title=title),
    }
