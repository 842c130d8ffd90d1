"""The penalized secrecy-fairness objective."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import Metrics, objective, power

EXCESS_KNEE = 0.02  # an excess counts in full up to about here, and by its logarithm beyond


def channel_gains(batch: Batch) -> Tensor:
    """‖h_k‖² [B,K], summed over a user's antennas."""
    return power(batch.channels.to(torch.complex128)).flatten(2).sum(-1)


@dataclass(frozen=True)
class Objective:
    """(1 − χ) G Σ μ_k SR_k + χ F(ρ) + ν H(μ) − λ max(0, ξ − F(ρ))² − λ_c · excess, with each instance's own ξ.

    G = 1 / max_k log2(1 + P_k ‖h_k‖² / (σ_k² + ε_k P_A)) does not depend on the design: one that did would reward
    weak beams.
    Where the aim is max-min, min_k SR_k / (K μ_k) stands in place of the sum.
    The logarithm in the excess keeps instances that have no feasible design from outweighing those that do.
    """

    tradeoff: float = 0.0  # χ
    entropy_weight: float = 0.01  # ν
    fairness_penalty: float = 10.0  # λ
    constraint_penalty: float = 10.0  # λ_c

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            top = 1 if name == "tradeoff" else math.inf
            if not isinstance(value, int | float) or not 0 <= value <= top or math.isinf(value):
                raise ValueError(f"{name}: must be a finite number from 0{' to 1' * (top == 1)}, got {value!r}")

    def __call__(self, batch: Batch, metrics: Metrics) -> dict[str, Tensor]:
        """Each term with its factor, and their signed sum as "total": [B] by name."""
        noise = batch.noise_power_mw + batch.channel_error_variance * batch.total_power_mw
        snr = batch.user_power_mw * channel_gains(batch) / noise
        best_rate = (snr.amax(-1).log1p() / math.log(2)).clamp_min(1e-9)
        margins = dict(metrics.margins)
        unfair = (-margins.pop("fairness")).clamp_min(0)
        excess = (-torch.stack(list(margins.values()))).clamp_min(0)
        score = objective(metrics.secrecy_rate, batch.weights, batch.rows.layout.max_min)  # even where infeasible
        gains = {
            "secrecy": (1 - self.tradeoff) * score / batch.weights.shape[-1] / best_rate,
            "fairness": self.tradeoff * metrics.fairness,
            "entropy": self.entropy_weight * torch.special.entr(batch.weights).sum(-1),
        }
        penalties = {
            "fairness_penalty": self.fairness_penalty * unfair.square(),
            "constraint_penalty": self.constraint_penalty * EXCESS_KNEE * (excess / EXCESS_KNEE).log1p().sum(0),
        }
        total = torch.stack(list(gains.values())).sum(0) - torch.stack(list(penalties.values())).sum(0)
        return gains | penalties | {"total": total}
