"""Meeting a floor on Jain's index by turning the strongest users down."""

import torch
from torch import Tensor

from unfolded_isac.algorithm.linear import solve_square
from unfolded_isac.algorithm.loads import SMALL
from unfolded_isac.gradients import Pullback, clip, own_gradient

MOST_FAIR = 1 - 2e-5  # within the tolerance of a floor of 1, which has no slack to clip to


def fair_scale(wanted: Tensor, crosstalk: Tensor, noise: Tensor, scale: Tensor, floor: Tensor) -> Tensor:
    """Lower the `scale` [B,K] on the beams' powers, so that the highest SINRs are clipped and the others stay put.

    At a scale of 1, user k has the power wanted_k, and is disturbed by Σ_i crosstalk_ki + noise_k.
    """
    crosstalk = crosstalk * scale[:, None]
    disturbance = crosstalk.sum(-1) + noise
    sinr = wanted * scale / disturbance + SMALL
    kept = clip(fair_level(sinr, floor) / sinr, high=1)
    # The factors x solve x_k B_k = kept_k (noise_k + Σ_i crosstalk_ki x_i), a diagonally dominant system.
    coupling, eye = (kept / disturbance)[..., None], torch.eye(scale.shape[-1], dtype=scale.dtype, device=scale.device)
    factors = solve_square(eye - coupling * crosstalk, coupling * noise[..., None]).squeeze(-1)
    return scale * clip(factors.nan_to_num(0), 0, 1).where((kept < 1).any(-1, keepdim=True), 1)


@own_gradient
def fair_level(sinr: Tensor, floor: Tensor) -> tuple[Tensor, Pullback]:
    """The highest level [B,1], up to the largest of the positive `sinr` [B,K], with Jain(min(sinr, level)) ≥ floor."""
    need = sinr.shape[-1] * floor.clamp_max(MOST_FAIR)
    clipped = (sinr[:, None] / sinr[..., None]).clamp_max(1)
    fair = clipped.sum(-1).square() >= need * clipped.square().sum(-1)
    base = (sinr * fair).amax(-1, keepdim=True)  # the highest SINR that is itself a fair level
    below, top = sinr <= base, sinr.amax(-1, keepdim=True)
    # With c users at the level ℓ and the rest summing to s, and their squares to q: (s + cℓ)² = need · (q + cℓ²).
    rest = sinr * below / base
    s, q, c = rest.sum(-1, keepdim=True), rest.square().sum(-1, keepdim=True), (~below).sum(-1, keepdim=True)
    short, need_each = (need - c).clamp_min(1e-6), need / c.clamp_min(1)
    root = (need_each * (s.square() - short * q)).clamp_min(1e-12).sqrt()
    level = torch.minimum(base * ((s + root) / short).clamp_min(1), top)

    def pullback(gradient: Tensor) -> tuple[Tensor]:
        highest, slope = sinr == top, below * (1 + need_each * (s - short * rest) / root) / short
        return (gradient * slope.where(level < top, highest / highest.sum(-1, keepdim=True)),)

    return level, pullback
