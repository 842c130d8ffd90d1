"""How a gradient reaches a field that was given as a tensor.

Every field is checked and kept as a NumPy array, which is a reshaped copy of what was given. Where a gradient is
wanted, those arrays become tensors that are tied to the given ones. The code that makes rows from fields is written
once, in the operations that NumPy and PyTorch share, so it runs on either.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual


def carries_gradient(value: Any) -> bool:
    """Whether a value is a tensor that autograd follows, in reverse or in forward mode."""
    return isinstance(value, Tensor) and (value.requires_grad or unpack_dual(value).tangent is not None)


def tracked_like(array: np.ndarray, given: Any) -> Tensor:
    """A checked `array` as a CPU tensor, whose gradient goes to the value that was `given`, if that carries one."""
    values = torch.tensor(array, device="cpu")
    if not carries_gradient(given):
        return values
    given = given.to(values).reshape(array.shape)
    return values + (given - given.detach())


def has_moved(array: np.ndarray, given: Any) -> bool:
    """Whether a tensor with a gradient was changed in place, as an optimiser does, since `array` was read from it."""
    if not carries_gradient(given):
        return False
    values = torch.tensor(array, device="cpu")
    return not torch.equal(values, given.detach().to(values).reshape(array.shape))


def picked(array: np.ndarray, instances: Any) -> np.ndarray:
    """Some instances of an array [B or 1,...]. One that all instances share stays as it is."""
    return array if len(array) == 1 else np.ascontiguousarray(array[instances])


def picked_field(array: np.ndarray, given: Any, instances: Any) -> np.ndarray | Tensor:
    """`picked`, but from the value that was `given` if that carries a gradient."""
    if not carries_gradient(given):
        return picked(array, instances)
    tracked = tracked_like(array, given)
    return tracked if len(array) == 1 else tracked[torch.from_numpy(np.arange(len(array))[instances].copy())]


def library_of(array: Any) -> Any:
    """The module, `numpy` or `torch`, whose functions work on this array."""
    return np if isinstance(array, np.ndarray) else torch


def constant_like(constant: np.ndarray, array: Any) -> Any:
    """A NumPy `constant` that can be combined with `array`, which may be a CPU tensor."""
    return constant if isinstance(array, np.ndarray) else torch.from_numpy(constant)


def take_along_rows(array: Any, indices: Any) -> Any:
    """`array[b, indices[b, i]]` for each b and i."""
    if isinstance(array, np.ndarray):
        return np.take_along_axis(array, indices, 1)
    return torch.take_along_dim(array, indices, 1)
