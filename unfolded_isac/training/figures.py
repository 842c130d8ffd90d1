"""The figures that TensorBoard shows, on the first few validation instances."""

from functools import cached_property

import torch
from matplotlib.figure import Figure

from unfolded_isac.algorithm import reference
from unfolded_isac.evaluation.estimates import mean_of
from unfolded_isac.evaluation.patterns import beam_figure
from unfolded_isac.evaluation.plots import line_figure
from unfolded_isac.system.metrics import measure
from unfolded_isac.training.module import Learner
from unfolded_isac.training.opening import METHODS

INSTANCES = 32
ITERATIONS = (0, 1, 2, 5, 10, 20, 50, 100)


class Figures:
    def __init__(self, learner: Learner) -> None:
        self.network = learner.network
        self.batch = learner.data.validation.select(slice(INSTANCES)).batch().to(learner.device)

    def _rows(self, method, at, solutions):
        return [
            {"method": method, "iteration": i, "secrecy": mean_of(measure(self.batch, s.beams, s.noise).score.numpy())}
            for i, s in zip(at, solutions)
        ]

    @cached_property
    def reference(self):
        return self._rows("iterative", ITERATIONS, reference.trace(self.batch, ITERATIONS))

    @torch.no_grad()
    def draw(self) -> dict[str, Figure]:
        method = METHODS[self.network.layer]
        rows = self._rows(method, range(self.network.layers + 1), self.network.trace(self.batch))
        return {
            "beam_pattern": beam_figure(self.batch, self.network(self.batch), method),
            "convergence": line_figure(rows + self.reference, "iteration", ["secrecy"]),
        }
