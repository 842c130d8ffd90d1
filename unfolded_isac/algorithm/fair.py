"""Meeting a floor on Jain's index by turning the strongest users down."""

import torch
from torch import Tensor

from unfolded_isac.algorithm.linear import solve_square
from unfolded_isac.algorithm.loads import FLOOR

MOST_FAIR = 1 - 2e-5  # within the tolerance of a floor of 1, which has no slack to clip to


def fair_scale(wanted: Tensor, crosstalk: Tensor, noise: Tensor, scale: Tensor, floor: Tensor) -> Tensor:
    """Lower the `scale` [B,K] on the beams' powers, so that the highest SINRs are clipped and the others stay put.

    At a scale of 1, user k has the power wanted_k, and is disturbed by Σ_i crosstalk_ki + noise_k.
    """
    crosstalk = crosstalk * scale[:, None]
    disturbance = crosstalk.sum(-1) + noise
    sinr = wanted * scale / disturbance + FLOOR
    kept = (fair_level(sinr, floor) / sinr).clamp_max(1)
    # The factors x solve x_k B_k = kept_k (noise_k + Σ_i crosstalk_ki x_i), a diagonally dominant system.
    coupling, eye = (kept / disturbance)[..., None], torch.eye(scale.shape[-1], dtype=scale.dtype, device=scale.device)
    factors = solve_square(eye - coupling * crosstalk, coupling * noise[..., None])[..., 0]
    return torch.where((kept < 1).any(-1, keepdim=True), scale * factors.nan_to_num(0).clamp(0, 1), scale)


def fair_level(sinr: Tensor, floor: Tensor) -> Tensor:
    """The highest level [B,1], up to the largest of the positive `sinr` [B,K], with Jain(min(sinr, level)) ≥ floor."""
    need = sinr.shape[-1] * floor.clamp_max(MOST_FAIR)
    with torch.no_grad():
        clipped = (sinr[:, None] / sinr[..., None]).clamp_max(1)
        fair = clipped.sum(-1).square() >= need * clipped.square().sum(-1)
    base = (sinr * fair).amax(-1, keepdim=True)  # the highest SINR that is itself a fair level
    above = sinr > base
    # With c users at the level ℓ and the rest summing to s, and their squares to q: (s + cℓ)² = need · (q + cℓ²).
    rest = (sinr / base).masked_fill(above, 0)
    s, q, c = rest.sum(-1, keepdim=True), rest.square().sum(-1, keepdim=True), above.sum(-1, keepdim=True)
    short = (need - c).clamp_min(1e-6)
    root = (need * (s.square() - short * q) / c.clamp_min(1)).clamp_min(1e-12).sqrt()
    return torch.minimum(base * ((s + root) / short).clamp_min(1), sinr.amax(-1, keepdim=True))
