"""Steering vectors of the uniform line array."""

import math

import torch
from torch import Tensor

from unfolded_isac.system.batch import Batch


def steering(angles_deg: Tensor, antennas: int, spacing: float = 0.5) -> Tensor:
    """Rows a(θ)ᴴ, [..., angles, N], with a(θ)_i = exp(j 2π d i sin θ): `rows @ x` is the field toward each angle."""
    index = torch.arange(antennas, dtype=angles_deg.dtype, device=angles_deg.device)
    phase = (-2 * math.pi * spacing) * torch.deg2rad(angles_deg).sin()[..., None] * index
    return torch.complex(phase.cos(), phase.sin())


def target_rows(batch: Batch) -> Tensor:
    """√(g_j / η_j) a(θ)ᴴ for the J targets, their J lower edges and their J upper edges: [B,3J,N] complex128.

    With this scaling, sensing asks for a power of at least 1 and the beamwidth for at most 1/2.
    """
    angles, width = batch.target_angles_deg, batch.half_beamwidth_deg
    directions = torch.cat([angles, angles - width, angles + width], -1)
    scale = (batch.target_gain / batch.min_sensing_power_mw).sqrt().repeat(1, 3)
    return scale[..., None] * steering(directions, batch.channels.shape[-1], batch.antenna_spacing)
