"""The figures that TensorBoard shows, on the first few validation instances."""

from functools import cached_property

import torch
from matplotlib.figure import Figure

from unfolded_isac.evaluation.convergence import REFERENCES, curves
from unfolded_isac.evaluation.patterns import beam_figure
from unfolded_isac.evaluation.plots import line_figure
from unfolded_isac.evaluation.tables import Row, where
from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.batch import Batch

INSTANCES = 16
ITERATIONS = 100  # of the reference


class Figures:
    def __init__(self, network: Network, batch: Batch) -> None:
        self.network, self.batch = network, batch

    @cached_property
    def reference_curves(self) -> list[Row]:
        """They do not depend on the weights, so a run computes them once."""
        return [row for row in curves(self.network, self.batch, ITERATIONS) if row["method"] in REFERENCES]

    @torch.no_grad()
    def draw(self) -> dict[str, Figure]:
        method = self.network.method
        rows = where(curves(self.network, self.batch, iterations=0), method=method) + self.reference_curves
        return {
            "beam_pattern": beam_figure(self.batch, self.network(self.batch[:1]), method, "The first instance"),
            "convergence": line_figure(rows, "iteration", ["secrecy"], title=f"{len(self.batch)} instances"),
        }
