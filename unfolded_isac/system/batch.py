"""A problem as the algorithms take it: tensors on one device, with every default and every axis filled in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Batch:
    """B instances with K users, N antennas and J targets. Real fields are float64, in `Problem`'s units."""

    channels: Tensor  # [B,K,N] complex
    target_angles_deg: Tensor  # [B,J]
    noise_power_mw: Tensor  # [B,K]
    target_noise_power_mw: Tensor  # [B,1]
    target_gain: Tensor  # [B,J]
    total_power_mw: Tensor  # [B,1]
    user_power_mw: Tensor  # [B,K]
    max_leakage_bits: Tensor  # [B,J]
    min_sensing_power_mw: Tensor  # [B,J]
    half_beamwidth_deg: Tensor  # [B,1]
    min_fairness: Tensor  # [B,1]
    weights: Tensor  # [B,K], each row sums to 1
    pooled: bool
    antenna_spacing: float

    def __len__(self) -> int:
        return len(self.channels)

    def __getitem__(self, rows: slice | Tensor) -> Self:
        return self._with(lambda value: value[rows])

    def to(self, device: torch.device | str) -> Self:
        return self._with(lambda value: value.to(device))

    def _with(self, change: Callable[[Tensor], Any]) -> Self:
        return replace(self, **{name: change(value) for name, value in vars(self).items() if isinstance(value, Tensor)})
