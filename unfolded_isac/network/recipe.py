"""One way to run a network, which PyTorch does here and the compiled kernel restates."""

from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.algorithm.finish import finished
from unfolded_isac.algorithm.refine import Effort, refine
from unfolded_isac.algorithm.restarts import doubted, doubts_of, other_starts
from unfolded_isac.algorithm.subspace import Scene, coordinates, reduce
from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.merit import merit_of
from unfolded_isac.system.metrics import Metrics, measure
from unfolded_isac.system.solution import Solution

UNREFINED = Effort(0)


class Recipe(NamedTuple):
    """The first `layers` of a network from a start, then a refinement and the finish; and perhaps other starts."""

    network: Network
    layers: int
    start: str = "regularised"
    effort: Effort = UNREFINED
    second_effort: Effort = UNREFINED  # for other starts, on the instances whose first design is in doubt

    @property
    def restarts(self) -> bool:
        return self.effort.layers > 0 and self.second_effort.layers > 0

    def run(self, batch: Batch, warm: Solution | None = None) -> Solution:
        """With a `warm` design, that stands in place of the network's."""
        if not self.effort.layers and warm is None:
            return self.network(batch, self.start, self.layers)
        scene, basis = reduce(batch)
        if warm is None:
            start, before = self.network.begin(scene, self.start), self.layers
            sent = deque(self.network.iterates_from(scene, start, self.start, self.layers), maxlen=1)[0]
        else:
            start, before, sent = None, 0, coordinates(scene, basis, warm)
        if not self.effort.layers:
            return finished(batch, scene, basis, sent)
        sent, layers, converged = refine(batch, scene, basis, sent, start, self.effort)
        solution = finished(batch, scene, basis, sent)._replace(iterations=before + layers, converged=converged)
        return _restarted(batch, scene, basis, solution, self.second_effort) if self.restarts else solution


def _restarted(batch: Batch, scene: Scene, basis: Tensor, solution: Solution, effort: Effort) -> Solution:
    """The best of a refined solution and, where that is in doubt, of those that other starts lead to."""
    assert solution.iterations is not None
    assert solution.converged is not None
    metrics = _judged(batch, solution)
    doubts = doubts_of(scene.users, scene.antennas, scene.layout)
    again = doubted(doubts, metrics.rate, metrics.feasible & solution.converged).nonzero()[:, 0]
    if not len(again):
        return solution
    starts = other_starts(scene, coordinates(scene, basis, solution), metrics.rate)
    each = again.repeat(len(starts))  # all starts run as one batch
    batch, scene, basis, sent = batch[each], scene[each], basis[each], torch.cat([start[again] for start in starts])
    sent, layers, converged = refine(batch, scene, basis, sent, None, effort, rival=metrics.score[each])
    others = finished(batch, scene, basis, sent)._replace(converged=converged)

    merits = torch.cat([merit_of(metrics)[again], merit_of(_judged(batch, others))]).view(-1, len(again))
    best = merits.nan_to_num(-torch.inf).argmax(0)  # 0 for the first design, which wins a tie
    wins = best.nonzero()[:, 0]
    winners = (best[wins] - 1) * len(again) + wins
    merged = {
        name: getattr(solution, name).index_copy(0, again[wins], values[winners])
        for name, values in others._asdict().items()
        if values is not None
    }
    return solution._replace(iterations=solution.iterations.index_add(0, each, layers), **merged)


@torch.no_grad()
def _judged(batch: Batch, solution: Solution) -> Metrics:
    return measure(batch, solution.beams, solution.noise, solution.combiners)
