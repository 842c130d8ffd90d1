"""A problem as the algorithms take it: tensors on one device, with every default and every axis filled in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from unfolded_isac.system.geometry.steering import line_of_sight
from unfolded_isac.system.rows import AZIMUTH, BOUND, ELEVATION, Rows


@dataclass(frozen=True)
class Batch:
    """B instances with K users and N antennas. Real fields are float64, in `Problem`'s units.

    Solvers and metrics know the limits only through `rows`. The fields that describe the J targets are there for
    reports: to change one, change the `Problem`.
    """

    channels: Tensor  # [B,K,N] complex
    target_angles_deg: Tensor  # [B,J]
    noise_power_mw: Tensor  # [B,K]
    target_noise_power_mw: Tensor  # [B,1]
    target_gain: Tensor  # [B,J]
    total_power_mw: Tensor  # [B,1]
    user_power_mw: Tensor  # [B,K]
    max_leakage_bits: Tensor | None  # [B,J]
    min_sensing_power_mw: Tensor  # [B,J]
    half_beamwidth_deg: Tensor | None  # [B,1]
    min_fairness: Tensor  # [B,1]
    weights: Tensor  # [B,K], each row sums to 1
    pooled: bool
    antenna_spacing: float
    channel_error_variance: Tensor  # [B,K]
    min_rate_bits: Tensor | None  # [B,K]
    rows: Rows

    def __len__(self) -> int:
        return len(self.channels)

    def __getitem__(self, instances: slice | Tensor) -> Self:
        return self._with(lambda value: value[instances])

    def to(self, device: torch.device | str) -> Self:
        return self._with(lambda value: value.to(device))

    def at_samples(self) -> Self:
        """The batch whose limits hold only at their samples. It is quicker to judge, for training."""
        return replace(self, rows=self.rows._replace(layout=self.rows.layout.at_samples()))

    def limit_rows(self) -> Tensor:
        """The lit rows and the ceilings [B,L+S,N] in complex128, each scaled so that its bound is a power of 1."""
        layout, table, channels, positions = self.rows
        parts, taken = [channels[:, :0]], 0
        for block, span in layout.spans:
            if block.given:
                parts.append(channels[:, taken : taken + block.size])
                taken += block.size
            else:
                parts.append(line_of_sight(positions, table[:, span, AZIMUTH], table[:, span, ELEVATION]))
        return torch.cat(parts, 1) * table[..., BOUND, None].rsqrt()

    def _with(self, change: Callable[[Tensor], Tensor]) -> Self:
        changed = {name: change(value) for name, value in vars(self).items() if isinstance(value, Tensor)}
        return replace(self, rows=Rows(self.rows.layout, *map(change, self.rows[1:])), **changed)  # type: ignore[arg-type]
