"""Fine-tune the network under a loss of your own, and save it for `solve`.

The shipped weights maximise the sum of the secrecy rates, which starves far users when the power is pooled. This loss
asks for proportional fairness instead: the sum of their logarithms.
"""

import os

import torch

from unfolded_isac import Beamformer, Design, Problem

ANTENNAS = 8
PATH_GAINS = torch.tensor([1.0, 0.1, 0.01])  # of a near, a middle and a far user


def draw_channels(count: int) -> torch.Tensor:
    return PATH_GAINS.sqrt()[:, None] * torch.randn(count, len(PATH_GAINS), ANTENNAS, dtype=torch.complex64)


def utility(design: Design) -> torch.Tensor:
    """The geometric mean of the users' secrecy rates, in bit/s/Hz. The offset keeps a starved user's slope finite."""
    return (design.secrecy_rate + 0.01).log().mean(-1).exp()


def main(steps: int = 100, path: str | os.PathLike[str] = "proportional_fair.safetensors") -> tuple[float, float]:
    """The mean utility on unseen channels, 0 where a design is infeasible: before and after fine-tuning."""
    torch.manual_seed(0)
    problem = Problem(draw_channels(256), [25.0], 5.0, power_sharing="pooled", min_fairness=0.0)
    beamformer = Beamformer(problem, "unfolded", trainable=True)

    @torch.no_grad()  # so the call runs compiled
    def evaluate() -> float:
        design = beamformer()
        return (utility(design) * design.feasible).mean().item()

    before = evaluate()
    optimiser = torch.optim.Adam(beamformer.parameters(), lr=3e-3)
    for _ in range(steps):
        design = beamformer(draw_channels(64))
        shortfall = sum((-margin).relu() for margin in design.margins.values())  # or it could learn to miss limits
        optimiser.zero_grad()
        (shortfall - utility(design)).mean().backward()
        torch.nn.utils.clip_grad_norm_(beamformer.parameters(), 1.0)
        optimiser.step()

    beamformer.save(path)  # for solve(problem, "unfolded", checkpoint=path)
    return before, evaluate()


if __name__ == "__main__":
    print("shipped weights: {:.2f} bit/s/Hz, fine-tuned: {:.2f} bit/s/Hz".format(*main()))
