"""A problem as the algorithms take it: tensors on one device, with every default and every axis filled in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from unfolded_isac.system.echo import Echo
from unfolded_isac.system.geometry.aperture import Aperture
from unfolded_isac.system.rows import AZIMUTH, BOUND, DISTANCE, ELEVATION, Rows


@dataclass(frozen=True)
class Batch:
    """B instances with K users and N antennas. Real fields are float64, in `Problem`'s units.

    Solvers and metrics know the limits only through `rows`. The fields that describe the J targets are there for
    reports: to change one, change the `Problem`.
    """

    channels: Tensor  # [B,K,N] complex, or [B,K,R,N] for users with several antennas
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
    element_pattern: str = "isotropic"
    element_slants_deg: Tensor | None = None  # [B,M]
    element_feed: Tensor | None = None  # [B,M,N] complex128
    target_distances: Tensor | None = None  # [B,J]
    echo: Echo | None = None  # of the accuracy limit, if there is one

    @property
    def aperture(self) -> Aperture:
        """The array that the rows of directions are made with."""
        return Aperture(self.rows.positions, self.element_pattern, self.element_slants_deg, self.element_feed)

    def __len__(self) -> int:
        return len(self.channels)

    def __getitem__(self, instances: slice | Tensor) -> Self:
        return self.mapped(lambda value: value[instances])

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Self:
        return self.mapped(lambda value: value.to(device, non_blocking=non_blocking))

    def pin_memory(self) -> Self:
        """In page-locked memory, from which a GPU can copy it while the host goes on."""
        return self.mapped(lambda value: value.contiguous().pin_memory())  # a broadcast tensor cannot be pinned

    def at_samples(self) -> Self:
        """The batch whose limits hold only at their samples. It is quicker to judge, for training."""
        return replace(self, rows=self.rows._replace(layout=self.rows.layout.at_samples()))

    def limit_rows(self, sent: Tensor | None = None) -> Tensor:
        """The rows of all groups in turn, [B,rows,N] in complex128, scaled so that each bound is a power of 1.

        The rows of an accuracy limit are those that are worst for the design `sent` [B,N,C]. Without a design they are
        those of an even illumination, and their floor is necessary but not sufficient.
        """
        return torch.cat([self.rows.channels[:, :0], *(rows.flatten(1, 2) for rows in self.limit_groups(sent))], 1)

    def limit_groups(self, sent: Tensor | None = None) -> list[Tensor]:
        """`limit_rows` of each block of the layout, [B,size,width,N]."""
        layout, table, channels, _ = self.rows
        groups, taken = [], 0
        for block, span in layout.spans:
            own = table[:, span]
            if block.given:
                count = block.size * block.width
                rows, taken = channels[:, taken : taken + count].unflatten(1, (block.size, block.width)), taken + count
            elif block.echo:
                assert self.echo is not None
                rows = self.echo.worst_rows(self.echo.rows.mH if sent is None else sent, block.size)
            else:
                rows = self.aperture.rows(own[..., AZIMUTH], own[..., ELEVATION], self.distances(own))
            groups.append(rows * own[..., BOUND, None, None].rsqrt())
        return groups

    def distances(self, table: Tensor) -> Tensor | None:
        """The distances [B,·] of some directions of the rows' `table`, or None in the far field."""
        return None if self.target_distances is None else table[..., DISTANCE]

    def mapped(self, change: Callable[[Tensor], Tensor]) -> Self:
        """The batch whose every tensor, each with its first axis B, is `change` of this one's."""
        changed: dict[str, Any] = {name: change(x) for name, x in vars(self).items() if isinstance(x, Tensor)}
        echo = None if self.echo is None else Echo(*map(change, self.echo))
        return replace(self, rows=Rows(self.rows.layout, *map(change, self.rows[1:])), echo=echo, **changed)
