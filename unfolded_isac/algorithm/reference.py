"""The plain iteration: the NQT layer with the theory's step, and nothing learned."""

from collections.abc import Iterator, Sequence
from itertools import count, islice
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.algorithm.finish import finished
from unfolded_isac.algorithm.holding import hold
from unfolded_isac.algorithm.loads import SMALL, observe
from unfolded_isac.algorithm.nqt import Iterate, Step, first_iterate, nqt_layer
from unfolded_isac.algorithm.projection import beam_limits, project_exactly
from unfolded_isac.algorithm.start import begin
from unfolded_isac.algorithm.subspace import Scene, reduce
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import largest, objective
from unfolded_isac.system.solution import Solution

MAX_ITERATIONS = 3000
WINDOW = 20  # an instance stops when its weighted sum rate has changed by less than TOLERANCE of itself in this many
TOLERANCE = 1e-6


class Progress(NamedTuple):
    sent: Tensor  # [B,M,K+D], before the finish
    iterations: Tensor  # [B]
    converged: Tensor  # [B]


def iterate(
    batch: Batch, iterations: int = MAX_ITERATIONS, start: str = "regularised", extrapolate: bool = False
) -> Solution:
    """The finished design after `iterations`, or after fewer for the instances that converge sooner."""
    return next(trace(batch, [iterations], start, extrapolate))


def trace(batch: Batch, at: Sequence[int], start: str = "regularised", extrapolate: bool = False) -> Iterator[Solution]:
    """The finished design after each of the rising iteration counts `at`, where 0 is the start."""
    scene, basis = reduce(batch)
    run, done = progress(scene, feasible_start(scene, start), extrapolate), -1
    for stop in at:
        for state in islice(run, stop - done):  # noqa: B007 - the last one is wanted
            pass
        done = stop
        solution = finished(batch, scene, basis, state.sent)
        yield solution._replace(iterations=state.iterations, converged=state.converged)


def feasible_start(scene: Scene, start: str) -> Tensor:
    """An n that meets the floors by itself, and beams projected on the set that it leaves them."""
    scene, sent = hold(scene, begin(scene, start, noise_alone=True).sent)
    w, n = scene.split(sent)
    n = n * (scene.budget[:, -1] / (observe(scene, sent).spent[:, -1] + SMALL)).clamp_max(1).sqrt()[:, None, None]
    w, _ = project_exactly(scene, w, scene.split(first_iterate(scene, sent).duals)[0], beam_limits(scene, n))
    return torch.cat([w, n], -1)


def weighted_sum_rate(scene: Scene, sent: Tensor) -> Tensor:
    """What the iteration climbs, [B]: Σ μ_k ln(1 + ρ_k), less the leakage that has no cap; or their max-min."""
    loads = observe(*hold(scene, sent))
    overheard = largest(loads.leakage * (scene.uncapped * scene.leakage_cap)[..., None], 1)
    return objective(loads.sinr.log1p() - overheard.log1p(), scene.weights, scene.layout.max_min) / scene.users


def progress(scene: Scene, sent: Tensor, extrapolate: bool) -> Iterator[Progress]:
    """The start and then each iterate, until all instances have stopped. Those that stop cost nothing more.

    Extrapolation follows Nesterov's sequence, which an instance begins again after a window in which its rate fell.
    """
    rows = torch.arange(len(sent), device=sent.device)
    iterations, converged = torch.zeros_like(rows), torch.zeros_like(rows, dtype=torch.bool)
    yield Progress(sent, iterations, converged)
    state, rate = first_iterate(scene, sent), weighted_sum_rate(scene, sent)
    age = momentum = torch.zeros_like(scene.min_fairness)
    untracked = not torch.is_grad_enabled()
    for index in count(1):
        if extrapolate:
            age = age + 1
            momentum = (age - 2).clamp_min(0) / (age + 1)
        with torch.inference_mode(untracked):  # a quarter faster than no_grad on tensors this small
            state = nqt_layer(scene, state, Step(scene.weights, momentum))
        sent, iterations = sent.index_copy(0, rows, state.sent), iterations.index_fill(0, rows, index)
        if index % WINDOW == 0:
            earlier, rate = rate, weighted_sum_rate(scene, state.sent)
            age = age * (rate > earlier)[:, None]
            settled = (rate - earlier).abs() <= TOLERANCE * rate.abs()
            converged, going = converged.index_copy(0, rows, settled), ~settled & rate.isfinite()
            if not going.all():
                rows, rate, age, momentum = (x[going] for x in (rows, rate, age, momentum))
                scene, state = scene[going], Iterate(*(x[going] for x in state))
        yield Progress(sent, iterations, converged)
        if not len(rows):
            return
