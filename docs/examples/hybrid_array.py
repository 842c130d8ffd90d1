"""Tune the analog phases of a hybrid array, in which a few radio chains each drive all elements.

`Problem` counts power at the ports, and the analog stage A radiates ‖A x‖², which differs from ‖x‖² unless A's columns
are orthonormal. So factor A = Q R, and pass Q as the `element_feed`. The digital beams are then R⁻¹ times the design's.
"""

import math

import numpy as np
import torch

from unfolded_isac import Beamformer, Problem, line_array

ELEMENTS, CHAINS, USERS = 32, 4, 3
TARGET_DEG = 25.0


def main(steps: int = 60) -> tuple[float, float]:
    """The score in bit/s/Hz with each chain's phases matched to one user or to the target, and after tuning them."""
    torch.manual_seed(0)
    positions = line_array(ELEMENTS)
    at_elements = 0.2 * torch.randn(USERS, ELEMENTS, dtype=torch.complex128)
    toward_target = torch.tensor(np.exp(2j * math.pi * positions[:, 1] * math.sin(math.radians(TARGET_DEG))))

    def fields(phases: torch.Tensor) -> dict[str, torch.Tensor]:
        feed = torch.linalg.qr(torch.exp(1j * phases)).Q
        return {"channels": at_elements @ feed, "element_feed": feed}

    phases = -torch.vstack([at_elements, toward_target]).T.angle()  # [M,N]
    array = {"target_angles_deg": [TARGET_DEG], "noise_power_mw": 1.0, "antenna_positions": positions}
    beamformer = Beamformer(Problem(**fields(phases), **array), "unfolded")
    matched = beamformer().score.item()

    optimiser = torch.optim.Adam([phases.requires_grad_()], lr=0.05)
    for _ in range(steps):
        optimiser.zero_grad()
        (-beamformer(**fields(phases)).secrecy_rate.sum()).backward()
        optimiser.step()

    design = beamformer(**fields(phases.detach()))
    analog = torch.exp(1j * phases.detach())
    digital = torch.linalg.solve(torch.linalg.qr(analog).R, torch.column_stack([design.beams, design.artificial_noise]))
    radiated_mw = (analog @ digital).abs().square().sum()
    assert radiated_mw <= design.problem.total_power_mw * (1 + 1e-4)
    return matched, design.score.item()


if __name__ == "__main__":
    print("matched phases: {:.2f} bit/s/Hz, tuned phases: {:.2f} bit/s/Hz".format(*main()))
