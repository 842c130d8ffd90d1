"""Line-of-sight rows: `row @ x` is the field that a signal x puts in a direction."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.system.geometry.aperture import unit_vectors
from unfolded_isac.system.statement.fields import shared

FLAT = 1e-5  # wavelengths: above what rounding leaves of a turned array's depth, and far below what a wave could tell


def line_of_sight(positions: Tensor, azimuths_deg: Tensor, elevations_deg: Tensor) -> Tensor:
    """Rows exp(+j 2π p_i · u), [B,A,N], for elements at `positions` [B,N,3] in wavelengths and directions [B,A]."""
    phase = unit_vectors(azimuths_deg, elevations_deg) @ (2 * math.pi * positions.mT)
    return torch.complex(phase.cos(), phase.sin())


@lru_cache(maxsize=64)
def paper_line(antennas: int, spacing: float) -> np.ndarray:
    """The positions [1,N,3] of the paper's array, p_i = (0, −d i, 0)."""
    return shared(np.outer(np.arange(antennas), [0, -spacing, 0])[None].astype(float))


def has_depth(positions: np.ndarray) -> np.ndarray:
    """Whether elements at `positions` [...,N,3] leave the y–z plane, in which an array's back mirrors its front."""
    return np.ptp(positions[..., 0], axis=-1) > FLAT


def steering(angles_deg: Tensor, antennas: int, spacing: float = 0.5) -> Tensor:
    """The paper's rows a(θ)ᴴ, [..., angles, N], with a(θ)_i = exp(j 2π d i sin θ)."""
    index = torch.arange(antennas, dtype=angles_deg.dtype, device=angles_deg.device)
    phase = (-2 * math.pi * spacing) * torch.deg2rad(angles_deg).sin()[..., None] * index
    return torch.complex(phase.cos(), phase.sin())
