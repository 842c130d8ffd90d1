"""H-FRO, the paper's Algorithm 1: user weights μ that trade rate against fairness, for fixed SINRs ρ.

    L(μ) = (1 − χ) G Σ μ_k log2(1 + ρ_k) + χ F(μ∘ρ) + ν H(μ) − λ max(0, ξ − F(μ∘ρ))²,   G = 1 / max_k log2(1 + ρ_k)

The path starts at χ = 1, where μ ∝ 1/ρ, and walks χ down in stages of projected gradient ascent on the simplex.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from unfolded_isac.system.metrics import jain

ENTROPY_WEIGHT = 0.01  # ν
FAIRNESS_PENALTY = 10.0  # λ
STAGES = 10  # T: χ falls by 1/T in each
INNER_ITERATIONS = 10  # I
FIRST_STEP = 1.0  # α in each stage; it grows after a step that raises L, and shrinks after one that does not
TRUST_RATE = 0.8  # η: the share of the weight that one stage may move
SILENT = 1e-12  # a user this far below the best gets no weight at the start
_FLOOR = 1e-30


@dataclass(frozen=True)
class Tradeoff:
    """L for SINRs [B,K], with χ and ξ as [B,1]."""

    sinr: Tensor
    tradeoff: Tensor
    min_fairness: Tensor
    entropy_weight: float = ENTROPY_WEIGHT
    fairness_penalty: float = FAIRNESS_PENALTY

    @cached_property
    def _rates(self) -> Tensor:
        return (1 - self.tradeoff) * relative_rates(self.sinr)

    def evaluate(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """L [B,1] and its gradient [B,K]."""
        effective = weights * self.sinr + _FLOOR**3
        total, squares = effective.sum(-1, keepdim=True), effective.square().sum(-1, keepdim=True)
        fairness = total.square() / (weights.shape[-1] * squares)
        shortfall = (self.min_fairness - fairness).clamp_min(0)
        linear = self._rates - self.entropy_weight * weights.clamp_min(_FLOOR).log()

        value = (weights * linear).sum(-1, keepdim=True)
        value = value + self.tradeoff * fairness - self.fairness_penalty * shortfall.square()
        along_fairness = 2 * fairness * self.sinr * (1 / total - effective / squares)
        pull = self.tradeoff + 2 * self.fairness_penalty * shortfall
        return value, linear - self.entropy_weight + pull * along_fairness


def hfro_weights(
    sinr: Tensor,
    tradeoff: float | Tensor,
    min_fairness: float | Tensor,
    entropy_weight: float = ENTROPY_WEIGHT,
    fairness_penalty: float = FAIRNESS_PENALTY,
) -> Tensor:
    """μ [B,K] where the path reaches χ = `tradeoff`. χ and ξ are scalars or one value per instance."""
    *_, weights = hfro_path(sinr, tradeoff, min_fairness, entropy_weight, fairness_penalty)
    return weights


def hfro_path(
    sinr: Tensor,
    tradeoff: float | Tensor,
    min_fairness: float | Tensor,
    entropy_weight: float = ENTROPY_WEIGHT,
    fairness_penalty: float = FAIRNESS_PENALTY,
) -> Iterator[Tensor]:
    """μ at χ = 1, 1 − 1/T, …, 0. An instance stops moving once it has reached its `tradeoff`."""
    kind, sinr = sinr.dtype, sinr.detach().double()
    last, floor = (
        torch.as_tensor(x, dtype=sinr.dtype, device=sinr.device).reshape(-1, 1) for x in (tradeoff, min_fairness)
    )
    weights = equalising_weights(sinr)
    yield weights.to(kind)
    for stage in reversed(range(STAGES)):
        objective = Tradeoff(sinr, last.clamp_min(stage / STAGES), floor, entropy_weight, fairness_penalty)
        moved = _ascend(objective, weights)
        weights = torch.where(last < (stage + 1) / STAGES - 1e-6, moved, weights)
        if not stage:
            greedy = throughput_weights(sinr, entropy_weight)
            unpenalised = fairness_penalty * (floor - jain(greedy * sinr)[:, None]) <= 0
            weights = torch.where((last == 0) & unpenalised, greedy, weights)
        yield weights.to(kind)


def _ascend(objective: Tradeoff, anchor: Tensor) -> Tensor:
    """One stage: ascent within the trust region (1 − η) anchor + η Δ."""
    point, step = anchor, torch.full_like(anchor[:, :1], FIRST_STEP)
    value, gradient = objective.evaluate(anchor)
    for _ in range(INNER_ITERATIONS):
        trial = onto_simplex(point + step * gradient)
        new_value, new_gradient = objective.evaluate(anchor.lerp(trial, TRUST_RATE))
        better = new_value > value
        point, value = torch.where(better, trial, point), torch.where(better, new_value, value)
        gradient, step = torch.where(better, new_gradient, gradient), torch.where(better, 2 * step, step / 4)
    return anchor.lerp(point, TRUST_RATE)


def equalising_weights(sinr: Tensor) -> Tensor:
    """The end point χ = 1: μ ∝ 1/ρ. No weight can equalise a silent user, so it gets none, unless all are silent."""
    top = sinr.amax(-1, keepdim=True)
    inverse = torch.where(sinr > SILENT * top, top / sinr, (top == 0).to(sinr.dtype))
    return inverse / inverse.sum(-1, keepdim=True)


def throughput_weights(sinr: Tensor, entropy_weight: float) -> Tensor:
    """The end point χ = 0 without the penalty: μ ∝ exp(G log2(1 + ρ) / ν), all on the best user as ν → 0."""
    return (relative_rates(sinr) / max(entropy_weight, _FLOOR)).softmax(-1)


def relative_rates(sinr: Tensor) -> Tensor:
    """G log2(1 + ρ): each user's rate as a share of the best."""
    rates = sinr.log1p()
    return rates / rates.amax(-1, keepdim=True).clamp_min(_FLOOR)


def onto_simplex(points: Tensor) -> Tensor:
    """The nearest points whose entries are not negative and sum to 1."""
    points = points - points.amax(-1, keepdim=True)
    counts = torch.arange(1, points.shape[-1] + 1, device=points.device)
    shifts = (points.sort(-1, descending=True).values.cumsum(-1) - 1) / counts
    return (points - shifts.amax(-1, keepdim=True)).clamp_min(0)
