"""The finish: rescale a design's columns, keeping their directions, until it meets every constraint."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.subspace import EDGE_LIMIT, Scene, column_power
from unfolded_isac.system.metrics import largest, power

PASSES = 2
SENSING_RESERVE = 1e-3  # each pass keeps this much sensing power in hand for the fairness step after it
RESERVE = 1e-4  # and this much of each upper limit, so that rounding cannot close the gap left for n
LEAST_SCALE = 1e-6  # beams stay this strong where no scale is feasible
ROUNDING = 3.0  # a field aᴴx is trusted to this many machine epsilons of ‖a‖‖x‖
MOST_FAIR = 1 - 2e-5  # within the tolerance of a floor of 1, which has no slack to clip to


def finish(scene: Scene, sent: Tensor) -> Tensor:
    """A feasible design along the columns of `sent` [B,M,K+1], if these passes find one. Beams are never scaled up.

    Where they find none, the beams are turned down until their limits and fairness hold, and sensing falls short.
    """
    targets = scene.targets
    spent = column_power(sent) + FLOOR
    received = power(scene.h @ sent[..., :-1])
    field = (power(scene.a @ sent) + FLOOR).sqrt()
    doubt = ROUNDING * torch.finfo(spent.dtype).eps * (power(scene.a).sum(-1)[..., None] * spent[:, None]).sqrt()
    most, least = (field + doubt).square(), (field[:, :targets] - doubt[:, :targets]).clamp_min(0).square() + FLOOR
    leaked = most[:, :targets, :-1] / scene.leakage_cap[..., None]

    # Each upper limit reads: (beams' load) + (n's load) <= 1.
    if scene.pooled:
        upper = torch.cat([most[:, targets:] / EDGE_LIMIT, spent[:, None]], 1)
    else:
        own = pad(spent[:, None, -1:] / (scene.budget[:, None, -1:] + FLOOR), (scene.users, 0))
        upper = torch.cat([most[:, targets:] / EDGE_LIMIT, own], 1)

    def loudest_noise(scale: Tensor) -> Tensor:
        room = 1 - (upper[..., :-1] * scale[:, None]).sum(-1)
        return (room.clamp_min(0) / upper[..., -1]).amin(-1, keepdim=True)

    def within_leakage(scale: Tensor, noise_scale: Tensor) -> Tensor:
        masking = noise_scale * least[..., -1] + scene.target_noise
        return scale / largest(leaked * scale[:, None] / masking[..., None], 1).clamp_min(1)

    scale = (scene.budget[:, :-1] / spent[:, :-1]).clamp_max(1)
    if targets:
        scale = within_leakage(scale, loudest_noise(scale).clamp_min(1))
    for _ in range(PASSES):
        scale = _fair_scale(received, scale, scene.min_fairness)
        scale = scale * _common_scale(scale, upper, least, leaked, scene.target_noise)
    scale = _fair_scale(received, scale, scene.min_fairness)
    scales = torch.cat([scale, loudest_noise(scale)], -1)
    return sent * torch.where(scales > 0, scales.clamp_min(FLOOR**2).sqrt(), 0)[:, None]


def _common_scale(scale: Tensor, upper: Tensor, sensed: Tensor, leaked: Tensor, target_noise: Tensor) -> Tensor:
    """The largest b ≤ 1 on all beams' powers that leaves room for some scale s on n's: [B,1].

    Sensing and leakage bound s from below, as s ≥ low + b·rise; power and edges from above, as s ≤ (1 − b·load) / n's
    load. Each pair of a lower and an upper bound is then one linear condition on b.
    """
    scale = scale[:, None]
    lit = sensed[..., -1].repeat(1, 2)
    low = torch.cat([torch.full_like(target_noise, 1 + SENSING_RESERVE), -target_noise], -1)
    rise = torch.cat([-(sensed[..., :-1] * scale).sum(-1), (leaked * scale).amax(-1)], -1)
    load, noise_load = (1 + RESERVE) * (upper[..., :-1] * scale).sum(-1), (1 + RESERVE) * upper[..., -1]
    ratio = noise_load[:, None] / lit[..., None]
    slope = load[:, None] + ratio * rise[..., None]
    room = 1 - ratio * low[..., None]
    binding = (slope > 0) & (slope > room)
    paired = torch.where(binding, room / torch.where(binding, slope, 1), 1).flatten(1)
    return torch.cat([paired, 1 / load.clamp_min(1)], -1).amin(-1, keepdim=True).clamp_min(LEAST_SCALE)


def _fair_scale(received: Tensor, scale: Tensor, floor: Tensor) -> Tensor:
    """Lower the beams' powers so that the highest SINRs are clipped to the fair level and the others stay put."""
    eye = torch.eye(scale.shape[-1], dtype=scale.dtype, device=scale.device)
    received = received * scale[:, None]
    crosstalk = received * (1 - eye)
    disturbance = crosstalk.sum(-1) + 1
    sinr = received.diagonal(dim1=-2, dim2=-1) / disturbance + FLOOR
    kept = (fair_level(sinr, floor) / sinr).clamp_max(1)
    # The factors x solve x_k B_k = kept_k (1 + Σ_i crosstalk_ki x_i), a diagonally dominant system.
    coupling = kept / disturbance
    factors = torch.linalg.solve_ex(eye - coupling[..., None] * crosstalk, coupling[..., None]).result[..., 0]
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
