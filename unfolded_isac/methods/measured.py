"""From what a PyTorch method returns to a `Design`."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.precision import full_precision
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.design import Design
from unfolded_isac.system.metrics import measure
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.solution import Solution
from unfolded_isac.system.statement.fields import as_array

CHUNK_ENTRIES = 1 << 22  # of a chunk's larger intermediates: tens of megabytes, which suits a CPU's caches
GPU_FACTOR = 16
MAX_CHUNK = 1 << 14  # CUDA's batched `eigh` is reported to fail from about twice this many matrices


def chunk_size(problem: Problem, more_entries: int = 0) -> int:
    """How many instances PyTorch takes at a time, for a method that needs `more_entries` than the NQT network."""
    _, users, antennas, _ = problem.shape
    rows = users + problem.layout.size + 1
    entries = 4 * rows * (antennas + users + min(rows, antennas) + 32) + more_entries
    return min(max(CHUNK_ENTRIES * (1 if on_cpu(problem) else GPU_FACTOR) // entries, 1), MAX_CHUNK)


def on_cpu(problem: Problem) -> bool:
    return isinstance(problem.channels, np.ndarray) or problem.channels.device.type == "cpu"


def measured(problem: Problem, method: Callable[[Batch], Solution], name: str, differentiable: bool = False) -> Design:
    """The design that `method` makes. An instance whose numbers overflowed gets silence, and is judged on that."""
    with torch.set_grad_enabled(differentiable), full_precision():
        batch = problem.batch()
        batch = replace(batch, channels=_guarded(batch.channels)) if differentiable else batch
        beams, noise, iterations, converged, factor, _ = method(batch)
        finite = beams.isfinite().flatten(1).all(1) & noise.isfinite().all(1)
        beams, noise = beams.where(finite[:, None, None], 0), noise.where(finite[:, None], 0)
        design = Design(
            problem,
            beams,
            noise,
            **vars(measure(batch, beams, noise if factor is None else factor)),
            method=label(name).repeat(len(batch)),
            iterations=iterations,
            converged=converged,
            noise_covariance=None if factor is None else factor @ factor.mH,
        )
    return design if isinstance(problem.channels, Tensor) else design.mapped(problem, as_array)


@cache
def label(method: str) -> np.ndarray:
    """A method's name, in an array wide enough for those that `auto` may put in its place."""
    return np.array([method, "preconditioned"])[:1]


def _guarded(channels: Tensor) -> Tensor:
    """The subspace has no derivative where a channel is exactly 0. Such an instance gets a gradient of 0, not NaN."""
    channels = channels.view_as(channels)
    if channels.requires_grad:
        channels.register_hook(lambda grad: grad.where(grad.isfinite().flatten(1).all(1)[:, None, None], 0))
    return channels
