"""One way to run a network, which PyTorch does here and the compiled kernel restates."""

from collections import deque
from typing import NamedTuple

from unfolded_isac.algorithm.finish import finished
from unfolded_isac.algorithm.refine import Effort, refine
from unfolded_isac.algorithm.subspace import coordinates, reduce
from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.solution import Solution

UNREFINED = Effort(0)


class Recipe(NamedTuple):
    """The first `layers` of a network from a start, then a refinement, then the finish."""

    network: Network
    layers: int
    start: str = "regularised"
    effort: Effort = UNREFINED

    def run(self, batch: Batch, warm: Solution | None = None) -> Solution:
        """With a `warm` design, that is refined in place of the network's."""
        if not self.effort.layers and warm is None:
            return self.network(batch, self.start, self.layers)
        scene, basis = reduce(batch)
        if warm is None:
            start, before = self.network.begin(scene, self.start), self.layers
            sent = deque(self.network.iterates_from(scene, start, self.start, self.layers), maxlen=1)[0]
        else:
            start, before, sent = None, 0, coordinates(scene, basis, warm)
        sent, layers, converged = refine(batch, scene, basis, sent, start, self.effort)
        return finished(batch, scene, basis, sent)._replace(iterations=before + layers, converged=converged)
