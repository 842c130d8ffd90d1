"""Run a PyTorch method on a problem a chunk at a time, and measure what it returns."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import measure
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.solution import Solution

Fields = dict[str, Any]  # those of a `Design`, each with its batch axis; "margins" holds a dictionary of them
Advance = Callable[[int], Any] | None  # is told how many more instances are done

CHUNK_ENTRIES = 1 << 22  # of a chunk's larger intermediates: tens of megabytes, which suits a CPU's caches
GPU_FACTOR = 16


def chunk_size(problem: Problem, more_entries: int = 0) -> int:
    """How many instances to take at a time, for a method that needs `more_entries` than the NQT network for each."""
    _, users, antennas, targets = problem.shape
    rows = users + 3 * targets + 1
    entries = 4 * rows * (antennas + rows + 32) + more_entries
    return max(CHUNK_ENTRIES * (1 if on_cpu(problem) else GPU_FACTOR) // entries, 1)


def on_cpu(problem: Problem) -> bool:
    return isinstance(problem.channels, np.ndarray) or problem.channels.device.type == "cpu"


def in_chunks(
    problem: Problem, method: Callable[[Batch], Solution], size: int, differentiable: bool, advance: Advance
) -> Fields:
    """The design's fields, as arrays or tensors like the channels."""
    count = problem.shape[0]
    fields: Fields = {}
    with torch.set_grad_enabled(differentiable):
        for first in range(0, count, size):
            rows = slice(first, first + size)
            batch = (problem if count <= size else problem.select(rows)).batch()
            batch = replace(batch, channels=_guarded(batch.channels)) if differentiable else batch
            part = _measured(batch, method(batch))
            if count <= size:
                fields = part
            else:
                fields = fields or mapped(lambda value: value.new_empty(count, *value.shape[1:]), part)
                put(fields, rows, part)
            if advance:
                advance(len(batch))
    return fields if isinstance(problem.channels, Tensor) else mapped(lambda value: value.numpy(force=True), fields)


def labelled(fields: Fields, method: str) -> Fields:
    """With the name of the method that made them, in an array wide enough for any other."""
    fields["method"] = _label(method).repeat(len(fields["feasible"]))
    return fields


@cache
def _label(method: str) -> np.ndarray:
    return np.array([method], "U14")


def mapped(function: Callable[[Any], Any], fields: Fields) -> Fields:
    return {name: mapped(function, x) if isinstance(x, dict) else function(x) for name, x in fields.items()}


def put(fields: Fields, rows: Any, part: Fields) -> None:
    """Overwrite some instances of `fields`."""
    for name, value in fields.items():
        if isinstance(value, dict):
            put(value, rows, part[name])
        else:
            value[rows] = part[name]


def _guarded(channels: Tensor) -> Tensor:
    """The subspace has no derivative where a channel is exactly 0. Such an instance gets a gradient of 0, not NaN."""
    channels = channels.view_as(channels)
    if channels.requires_grad:
        channels.register_hook(lambda grad: grad.where(grad.isfinite().flatten(1).all(1)[:, None, None], 0))
    return channels


def _measured(batch: Batch, solution: Solution) -> Fields:
    """An instance whose numbers overflowed gets the silent design, and is judged on that."""
    finite = solution.beams.isfinite().flatten(1).all(1) & solution.noise.isfinite().all(1)
    beams, noise = (
        torch.where(finite[:, None, None], solution.beams, 0),
        torch.where(finite[:, None], solution.noise, 0),
    )
    factor = solution.noise_factor
    fields = {
        "beams": beams,
        "artificial_noise": noise,
        **vars(measure(batch, beams, noise if factor is None else factor)),
        "iterations": solution.iterations,
        "converged": solution.converged,
        "noise_covariance": None if factor is None else factor @ factor.mH,
    }
    return {name: value for name, value in fields.items() if value is not None}
