"""Move antennas along a rail to where the secrecy rate is highest.

The positions set both the users' channels and the rows toward the target, and the gradient comes through both.
"""

import math

import torch
from torch.nn.functional import pad

from unfolded_isac import Beamformer, Problem

ANTENNAS, USERS, PATHS = 8, 3, 4
RAIL, LEAST_GAP = 6.0, 0.5  # in wavelengths


def positions_of(shares: torch.Tensor) -> torch.Tensor:
    """Positions [N,3] on the y axis that stay on the rail and apart. `shares` [N+1] divide the rail's spare length."""
    spare = RAIL - LEAST_GAP * (ANTENNAS - 1)
    along = LEAST_GAP * torch.arange(ANTENNAS) + spare * shares.softmax(0).cumsum(0)[:-1]
    return pad(along[:, None], (1, 1))


def main(steps: int = 60) -> tuple[float, float]:
    """The score in bit/s/Hz with the antennas evenly spread, and after moving them."""
    torch.manual_seed(0)
    sines = 2 * torch.rand(USERS, PATHS, 1, dtype=torch.float64) - 1  # of each path's azimuth
    gains = torch.randn(USERS, PATHS, 1, dtype=torch.complex128) / math.sqrt(PATHS)

    def fields(shares: torch.Tensor) -> dict[str, torch.Tensor]:
        positions = positions_of(shares)
        channels = (gains * torch.exp(2j * math.pi * sines * positions[:, 1])).sum(1)
        return {"channels": channels, "antenna_positions": positions}

    shares = torch.zeros(ANTENNAS + 1, dtype=torch.float64)
    beamformer = Beamformer(Problem(**fields(shares), target_angles_deg=[25.0], noise_power_mw=10.0), "unfolded")
    evenly_spread = beamformer().score.item()

    optimiser = torch.optim.Adam([shares.requires_grad_()], lr=0.2)
    for _ in range(steps):
        optimiser.zero_grad()
        (-beamformer(**fields(shares)).secrecy_rate.sum()).backward()
        optimiser.step()

    return evenly_spread, beamformer(**fields(shares.detach())).score.item()


if __name__ == "__main__":
    print("evenly spread: {:.2f} bit/s/Hz, moved: {:.2f} bit/s/Hz".format(*main()))
