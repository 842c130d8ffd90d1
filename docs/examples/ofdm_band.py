"""Design for a wide OFDM band, with beam squint and one power budget for all subcarriers.

The subcarriers are the batch. Measured in its own wavelength, each sees the array at another size, so a null that is
placed for the centre frequency misses the target at the band's edges.
"""

import math

import torch

from unfolded_isac import Beamformer, Problem, assess, line_array

ANTENNAS, USERS, PATHS, SUBCARRIERS = 16, 2, 2, 16
BANDWIDTH = 0.2  # as a share of the centre frequency
BUDGET_MW = 100.0 * SUBCARRIERS


def main(steps: int = 40) -> tuple[float, float, float]:
    """The mean score in bit/s/Hz: ignoring the squint, with it and equal powers, and with the budget shared out."""
    torch.manual_seed(0)
    frequencies = 1 + BANDWIDTH * torch.linspace(-0.5, 0.5, SUBCARRIERS, dtype=torch.float64)
    positions = frequencies[:, None, None] * torch.tensor(line_array(ANTENNAS))  # [B,N,3]
    sines, delays = 2 * torch.rand(2, USERS, PATHS, 1, dtype=torch.float64) - 1
    cycles = sines * positions[:, None, None, :, 1] - 10 * delays * frequencies[:, None, None, None]
    channels = (torch.randn(USERS, PATHS, 1, dtype=torch.complex128) * torch.exp(2j * math.pi * cycles)).sum(2)
    channels = channels * (1 + 0.9 * torch.exp(2j * math.pi * 10 * frequencies))[:, None, None]  # an echo near the mast

    problem = Problem(channels, [40.0], 1000.0, 1.0, power_sharing="pooled", antenna_positions=positions)
    beamformer = Beamformer(problem, "unfolded")
    narrowband = beamformer(antenna_positions=line_array(ANTENNAS))
    without_squint = assess(problem, narrowband.beams, narrowband.artificial_noise).score.mean().item()
    equal_powers = beamformer().score.mean().item()

    def powers_of(shares: torch.Tensor) -> torch.Tensor:
        """Each subcarrier keeps a tenth of an equal share, with which it can still light the target."""
        return BUDGET_MW * (0.1 / SUBCARRIERS + 0.9 * shares.softmax(0))

    shares = torch.zeros(SUBCARRIERS, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.Adam([shares], lr=0.2)
    for _ in range(steps):
        optimiser.zero_grad()
        (-beamformer(total_power_mw=powers_of(shares)).secrecy_rate.sum()).backward()
        optimiser.step()

    return without_squint, equal_powers, beamformer(total_power_mw=powers_of(shares.detach())).score.mean().item()


if __name__ == "__main__":
    print("squint ignored: {:.2f} bit/s/Hz, equal powers: {:.2f}, shared budget: {:.2f}".format(*main()))
