"""Several problems end to end, as one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.system.problem import Problem
from unfolded_isac.system.statement.power_limit import PowerLimit


def stack(problems: Sequence[Problem]) -> Problem | None:
    """All their instances in order, or None if they differ in more than numbers or one has no batch axis."""
    first, counts = problems[0], [problem.shape[0] for problem in problems]
    if len(problems) == 1:
        return first
    if any(not problem.batched or _form(problem) != _form(first) for problem in problems):
        return None
    limits = [
        PowerLimit(same[0].name, **_joined([limit.arrays for limit in same], counts))
        for same in zip(*(problem.limits for problem in problems), strict=True)
    ]
    arrays: dict[str, Any] = _joined([problem.tables | problem.matrices for problem in problems], counts)
    join: Any = torch.cat if isinstance(first.channels, Tensor) else np.concatenate
    return replace(first, channels=join([problem.channels for problem in problems]), limits=limits, **arrays)


def _form(problem: Problem) -> tuple:
    parts = [problem.matrices, *(limit.arrays for limit in problem.limits)]
    shapes = [{name: array.shape[1:] for name, array in part.items()} for part in parts]
    names = [limit.name for limit in problem.limits]
    channels = problem.channels.shape[1:], str(problem.channels.dtype), str(problem.channels.device)
    return channels, problem.power_sharing, problem.antenna_spacing, set(problem.tables), names, shapes


def _joined(parts: Sequence[Mapping[str, np.ndarray]], counts: Sequence[int]) -> dict[str, np.ndarray]:
    """Arrays [B or 1,…] by name. One that all instances share stays single."""
    joined = {}
    for name, first in parts[0].items():
        arrays = [part[name] for part in parts]
        if len(first) == 1 and all(np.array_equal(array, first) for array in arrays):
            joined[name] = first
        else:
            shape = np.broadcast_shapes(*(array.shape[1:] for array in arrays))
            joined[name] = np.concatenate(
                [np.broadcast_to(a, (n, *shape)) for a, n in zip(arrays, counts, strict=True)]
            )
    return joined
