"""Tune the phases of a reconfigurable surface through the solver.

The base station reaches the users, an eavesdropper and a target only by way of the surface. The path to the surface,
with its phases, is the `element_feed`, so the surface's elements are the array that the target sees.
"""

import math

import torch

from unfolded_isac import Beamformer, Problem, line_array

ANTENNAS, ELEMENTS, USERS = 8, 32, 3


def main(steps: int = 60) -> tuple[float, float]:
    """The score in bit/s/Hz with the best of 32 random settings, and after tuning that one."""
    torch.manual_seed(0)
    to_surface = torch.randn(ELEMENTS, ANTENNAS, dtype=torch.complex128) / math.sqrt(ELEMENTS)
    to_users = 0.2 * torch.randn(USERS, ELEMENTS, dtype=torch.complex128)
    to_eavesdropper = 0.2 * torch.randn(1, ELEMENTS, dtype=torch.complex128)

    def fields(phases: torch.Tensor) -> dict[str, torch.Tensor]:
        """All that depends on the phases [M], or on several settings of them [B,M]."""
        feed = torch.exp(1j * phases)[..., None] * to_surface
        return {"channels": to_users @ feed, "eavesdropper_channels": to_eavesdropper @ feed, "element_feed": feed}

    settings = 2 * math.pi * torch.rand(32, ELEMENTS, dtype=torch.float64)
    surface = {"target_angles_deg": [25.0], "noise_power_mw": 1.0, "antenna_positions": line_array(ELEMENTS)}
    beamformer = Beamformer(Problem(**fields(settings), **surface), "unfolded")
    random_scores = beamformer().score

    phases = settings[random_scores.argmax()].clone().requires_grad_()
    optimiser = torch.optim.Adam([phases], lr=0.2)
    for _ in range(steps):
        optimiser.zero_grad()
        (-beamformer(**fields(phases)).secrecy_rate.sum()).backward()
        optimiser.step()

    return random_scores.max().item(), beamformer(**fields(phases.detach())).score.item()


if __name__ == "__main__":
    print("best random phases: {:.2f} bit/s/Hz, tuned phases: {:.2f} bit/s/Hz".format(*main()))
