"""What the baselines share: double precision, fixed combiners, the weights of rows, and the merit of a design."""

from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from unfolded_isac.algorithm.subspace import Scene, reduce, with_combiners
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.merit import merit_of
from unfolded_isac.system.metrics import measure
from unfolded_isac.system.rows import DEAF
from unfolded_isac.system.solution import Solution

CEILING_WEIGHT = 0.5  # the cost of a power of 1 at a ceiling, where that at a listener costs 1
# This many ceilings, or two for each lit group, have that full weight. More share it, since few of them bind at once.
FULL_CEILINGS = 4


def reduce_in_double(batch: Batch) -> tuple[Scene, Tensor]:
    """`reduce`, in double precision whatever the channels' is."""
    return reduce(replace(batch, channels=batch.channels.to(torch.complex128)))


def listening_through(scene: Scene, combiners: Tensor | None) -> Scene:
    """The scene whose users have these `combiners` [B,K,R], and keep them through the finish."""
    if combiners is None:
        return scene
    return replace(with_combiners(scene, combiners.to(scene.h.dtype)), user_channels=None)


def watched(scene: Scene) -> Tensor:
    """Which lit groups [B,L] have a listener."""
    return scene.listener_noise < DEAF / 2


def ceiling_weights(scene: Scene) -> Tensor:
    """How much the power at each ceiling counts in a quadratic cost, [B,S]."""
    lit, ceilings = scene.share.tensor_split([scene.lit], 1)
    full = (2 * lit.sum(-1, keepdim=True)).clamp_min(FULL_CEILINGS)
    return CEILING_WEIGHT * ceilings * full / ceilings.sum(-1, keepdim=True).maximum(full)


def rounded(batch: Batch, solution: Solution) -> Solution:
    """The solution in the channels' precision and on their device."""
    parts = {name: getattr(solution, name) for name in ("beams", "noise", "noise_factor", "combiners")}
    return solution._replace(**{name: part.to(batch.channels) for name, part in parts.items() if part is not None})


def merit(batch: Batch, solution: Solution) -> Tensor:
    """The `merit_of` a solution that is not yet measured, [B]. One that overflowed has the lowest."""
    judged = measure(batch, solution.beams, solution.noise, solution.combiners)
    return merit_of(judged).nan_to_num(nan=-torch.inf, neginf=-torch.inf)


def stacked(solutions: list[Solution], device: torch.device) -> Solution:
    """Solutions for consecutive instances, as one."""
    fields = zip(*solutions, strict=True)
    return Solution._make(None if parts[0] is None else torch.cat(parts).to(device) for parts in fields)


def one_blas_thread() -> Any:
    """A context that holds BLAS to one thread. More only slow the small matrices of a solver's loop."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  # the controller sees only the libraries that are already loaded
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
