"""Several problems end to end, as one."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.system.problem import Problem


def stack(problems: Sequence[Problem]) -> Problem | None:
    """All their instances in order, or None if they differ in more than numbers or one has no batch axis."""
    first, counts = problems[0], [problem.shape[0] for problem in problems]
    if len(problems) == 1:
        return first
    if any(not problem.batched or _form(problem) != _form(first) for problem in problems):
        return None
    limits = []
    for same in zip(*(problem.limits for problem in problems), strict=True):
        limits.append(replace(same[0], **_joined([limit.arrays for limit in same], counts)))
    arrays = _joined([problem.tables | problem.matrices for problem in problems], counts)
    join: Any = torch.cat if isinstance(first.channels, Tensor) else np.concatenate
    return replace(first, channels=join([problem.channels for problem in problems]), limits=limits, **arrays)


def _form(problem: Problem) -> list[Any]:
    """All that the instances of one problem must share."""
    channels, arrays = problem.channels, problem.tables | problem.matrices
    form = [problem.shape[1:], channels.shape[1:], str(channels.dtype), str(channels.device)]
    form += [_shapes(arrays), _settings(problem, {"channels", "limits", *arrays})]
    return form + [(type(limit), _shapes(limit.arrays), _settings(limit, {*limit.arrays})) for limit in problem.limits]


def _shapes(arrays: Mapping[str, np.ndarray]) -> dict[str, tuple[int, ...]]:
    """The shape of each instance's matrix. The rows of a table broadcast, so only its name counts."""
    return {name: array.shape[1:] if array.ndim > 2 else () for name, array in arrays.items()}


def _settings(holder: Any, arrays: set[str]) -> dict[str, Any]:
    """The fields of a problem or a limit that are one value for all instances, such as the objective."""
    return {field.name: getattr(holder, field.name) for field in fields(holder) if field.name not in arrays}


def _joined(parts: Sequence[Mapping[str, np.ndarray]], counts: Sequence[int]) -> dict[str, Any]:
    """Arrays [B or 1,…] by name. One that all instances share stays single."""
    joined = {}
    for name, first in parts[0].items():
        arrays = [part[name] for part in parts]
        if len(first) == 1 and all(np.array_equal(array, first) for array in arrays):
            joined[name] = first
        else:
            shape = np.broadcast_shapes(*(array.shape[1:] for array in arrays))
            filled = [np.broadcast_to(array, (count, *shape)) for array, count in zip(arrays, counts, strict=True)]
            joined[name] = np.concatenate(filled)
    return joined
