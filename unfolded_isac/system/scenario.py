"""Random channels and targets for a stated scenario."""

from dataclasses import dataclass

import numpy as np
import torch

from unfolded_isac.system.problem import Problem
from unfolded_isac.system.sizes import check_size
from unfolded_isac.system.steering import steering


def draw_channels(
    rng: np.random.Generator,
    shape: tuple[int, int, int],
    rician_factor: float | np.ndarray = 0.0,
    spacing: float = 0.5,
    sector_deg: float | np.ndarray = 90.0,
) -> np.ndarray:
    """Rician channels [B,K,N] of unit mean gain, with users uniform within ±`sector_deg`. A factor of 0 is Rayleigh.

    The factor and the sector are scalars or [B,1].
    """
    scattered = rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)
    if not np.any(rician_factor):
        return scattered.astype(np.complex64)
    angles = torch.from_numpy(rng.uniform(-1, 1, shape[:2]) * sector_deg)
    direct = steering(angles, shape[2], spacing).numpy() * np.exp(2j * np.pi * rng.random((*shape[:2], 1)))
    share = np.asarray(rician_factor / (1 + rician_factor))[..., None]
    return (np.sqrt(share) * direct + np.sqrt(1 - share) * scattered).astype(np.complex64)


def draw_angles(
    rng: np.random.Generator,
    count: int,
    targets: int,
    max_angle_deg: float | np.ndarray = 60.0,
    separation_deg: float | np.ndarray = 30.0,
) -> np.ndarray:
    """Target angles [B,J], uniform over all placements within ±`max_angle_deg` that keep the separation."""
    room = 2 * max_angle_deg - max(targets - 1, 0) * separation_deg
    if np.any(room < 0):
        raise ValueError(f"targets: {targets} do not fit within ±{max_angle_deg}° when {separation_deg}° apart")
    angles = np.sort(rng.random((count, targets)), 1) * room + np.arange(targets) * separation_deg - max_angle_deg
    return rng.permuted(angles, axis=1)


@dataclass(frozen=True)
class Scenario:
    """One setting of the system. The defaults are those of the paper's Table I; SNR means P_A / σ²."""

    antennas: int = 16
    users: int = 4
    targets: int = 1
    snr_db: float = 20.0
    total_power_mw: float = 100.0
    power_sharing: str = "per_user"
    max_leakage_bits: float = 0.1
    min_sensing_power_mw: float = 2.0
    half_beamwidth_deg: float = 10.0
    min_fairness: float = 0.5
    target_gain: float = 1.0
    antenna_spacing: float = 0.5
    max_angle_deg: float = 60.0
    separation_deg: float = 30.0
    rician_factor: float = 0.0
    path_loss_spread_db: float = 0.0  # each user loses a uniform share of this

    def draw(self, rng: np.random.Generator, count: int) -> Problem:
        """`count` random instances, in complex64."""
        for name, least in (("antennas", 1), ("users", 1), ("targets", 0)):
            if getattr(self, name) < least:
                raise ValueError(f"{name}: must be at least {least}, got {getattr(self, name)}")
        check_size(self.users, self.antennas, self.targets)
        channels = draw_channels(rng, (count, self.users, self.antennas), self.rician_factor, self.antenna_spacing)
        channels *= 10 ** (-self.path_loss_spread_db * rng.random((count, self.users, 1)) / 20)
        return Problem(
            channels,
            draw_angles(rng, count, self.targets, self.max_angle_deg, self.separation_deg),
            noise_power_mw=self.total_power_mw / 10 ** (self.snr_db / 10),
            target_gain=self.target_gain,
            total_power_mw=self.total_power_mw,
            power_sharing=self.power_sharing,
            max_leakage_bits=self.max_leakage_bits,
            min_sensing_power_mw=self.min_sensing_power_mw,
            half_beamwidth_deg=self.half_beamwidth_deg,
            min_fairness=self.min_fairness,
            antenna_spacing=self.antenna_spacing,
        )
