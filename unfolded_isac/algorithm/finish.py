"""The finish: rescale a design's columns, keeping their directions, until it meets every constraint."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.fair import fair_scale
from unfolded_isac.algorithm.loads import FLOOR, Loads, observe, observe_worst
from unfolded_isac.algorithm.subspace import Scene, expand
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import TOLERANCE, judge, largest, power
from unfolded_isac.system.powers import tabulate
from unfolded_isac.system.solution import Solution

PASSES = 2
CELL_PASSES = 2  # on the continuum, where rescaling moves the worst directions a little
FLOOR_RESERVE = 1e-3  # each pass keeps this much of a floor in hand for the fairness step after it
RESERVE = 1e-4  # and this much of each upper limit, so that rounding cannot close the gap left for n
RATE_RESERVE = 0.02  # a user near its rate floor is lifted this far above it, for the common scale after it
LEAST_SCALE = 1e-6  # beams stay this strong where no scale is feasible
ROUNDING = 3.0  # a field r x is trusted to this many machine epsilons of ‖r‖‖x‖


def finished(batch: Batch, scene: Scene, basis: Tensor, sent: Tensor) -> Solution:
    """The design in antenna space, finished at the rows, and then in their cells where it still misses a limit."""
    sent = finish(scene, sent)
    for _ in range(CELL_PASSES * scene.layout.sampled):
        powers = tabulate(batch, *expand(basis, sent)[:2])
        rescaled = sent * _amplitudes(scene, observe_worst(scene, powers))
        sent = sent.where(judge(batch, powers).feasible[:, None, None], rescaled)
    return expand(basis, sent)


def finish(scene: Scene, sent: Tensor) -> Tensor:
    """A design along the columns of `sent` [B,M,K+1] that is feasible at the rows, if these passes find one.

    A beam is scaled up only to meet its rate floor. Where they find none, the beams are turned down until the upper
    limits and fairness hold, and a floor falls short.
    """
    return sent * _amplitudes(scene, observe(scene, sent))


def _amplitudes(scene: Scene, loads: Loads) -> Tensor:
    """The factor on each column, [B,1,K+1]. Inside, `scale` is that on each beam's power."""
    users, spent = scene.users, loads.spent + FLOOR
    upper, least, leaked = _bounds(scene, loads, spent)
    upper_beams, upper_noise = upper[..., :-1], upper[..., -1]
    wanted = loads.at_users.diagonal(dim1=-2, dim2=-1)
    own = torch.eye(users, dtype=torch.bool, device=spent.device)
    crosstalk = loads.at_users[..., :-1].masked_fill(own, 0).addcmul(scene.error[..., None], spent[:, None, :-1])

    def loudest_noise(scale: Tensor) -> Tensor:
        room = 1 - (upper_beams * scale[:, None]).sum(-1)
        return (room.clamp_min(0) / upper_noise).amin(-1, keepdim=True)

    def user_noise(noise_scale: Tensor) -> Tensor:
        return 1 + scene.error * spent[:, -1:] * noise_scale

    noise_scale = loudest_noise((scene.budget[:, :-1] / spent[:, :-1]).clamp_max(1))
    masking = noise_scale.clamp_min(1) * least[..., -1] + scene.listener_noise
    highest = 1 / (spent[:, :-1] / (scene.budget[:, :-1] + FLOOR**2)).maximum(largest(leaked / masking[..., None], 1))
    scale, noise = highest.clamp_max(1), user_noise(noise_scale)
    for _ in range(PASSES):
        if scene.layout.rate_floors:
            owed = scene.min_sinr * ((crosstalk * scale[:, None]).sum(-1) + noise) / (wanted + FLOOR)
            scale = torch.where(scale < (1 + FLOOR_RESERVE) * owed, highest.minimum((1 + RATE_RESERVE) * owed), scale)
        scale = fair_scale(wanted, crosstalk, noise, scale, scene.min_fairness)
        scale = scale * _common_scale(scene, scale, upper, least, leaked)
        noise = user_noise(noise_scale := loudest_noise(scale))
    scale = fair_scale(wanted, crosstalk, noise, scale, scene.min_fairness)

    # Where too few users hear anything to meet the fairness floor, only silence is fair.
    served = ((wanted > 0) & (scene.budget[:, :-1] > 0)).sum(-1, keepdim=True)
    scale = scale * (served >= users * (scene.min_fairness - TOLERANCE)) * (scene.budget[:, :-1] > 0)
    noise_scale = noise_scale.where(scene.error.any(-1, keepdim=True), loudest_noise(scale))
    scales = torch.cat([scale, noise_scale], -1)
    return torch.where(scales > 0, scales.clamp_min(FLOOR**2).sqrt(), 0)[:, None]


def _bounds(scene: Scene, loads: Loads, spent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """What rounding may make of the loads: those on the upper limits [B,S+2,K+1], each of which sums to at most 1;
    the least powers at the lit rows [B,L,K+1]; and the most that each beam leaks there, over the cap [B,L,K].
    """
    lit, cap = scene.lit, scene.leakage_cap[..., None]
    doubt = (
        ROUNDING * torch.finfo(spent.dtype).eps * (power(scene.a).sum(-1)[..., None] * spent[:, None]).detach().sqrt()
    )
    least = ((loads.at_lit + FLOOR).sqrt() - doubt[:, :lit]).clamp_min(0).square() + FLOOR
    leaked = ((loads.leakage * loads.masking * cap + FLOOR).sqrt() + doubt[:, :lit, :-1]).square() / cap
    ceilings = ((loads.at_ceilings + FLOOR).sqrt() + doubt[:, lit:]).square()
    noise_power = pad(spent[:, -1:] / (scene.budget[:, -1:] + FLOOR), (scene.users, 0))

    # Under channel error the users hear n, so it grows no louder than a floor needs.
    needed = largest(scene.floor * (1 + 3 * FLOOR_RESERVE) / least.sum(-1))[:, None].clamp_min(1 + RESERVE)
    heard = pad(torch.where(scene.error.any(-1, keepdim=True), 1 / needed.square(), FLOOR), (scene.users, 0))
    return torch.cat([ceilings, (spent if scene.pooled else noise_power)[:, None], heard[:, None]], 1), least, leaked


def _common_scale(scene: Scene, scale: Tensor, upper: Tensor, least: Tensor, leaked: Tensor) -> Tensor:
    """The largest b ≤ 1 on all beams' powers that leaves room for some scale s on n's: [B,1].

    Floors and leakage bound s from below, as s ≥ low + b·rise; the upper limits from above, as s ≤ (1 − b·load) / n's
    load. Each pair of a lower and an upper bound is then one linear condition on b.
    """
    scale, upper = scale[:, None], (1 + RESERVE) * upper
    low = torch.cat([(1 + FLOOR_RESERVE) * scene.floor, -scene.listener_noise], -1)
    rise = torch.cat([-(least[..., :-1] * scale).sum(-1), (leaked * scale).amax(-1)], -1)
    load = (upper[..., :-1] * scale).sum(-1)
    ratio = upper[:, None, :, -1] / least[..., -1:].repeat(1, 2, 1)
    slope, room = load[:, None] + ratio * rise[..., None], 1 - ratio * low[..., None]
    binding = (slope > 0) & (slope > room)
    paired = torch.where(binding, room / slope.where(binding, 1), 1).flatten(1)
    return torch.cat([paired, 1 / load.clamp_min(1)], -1).amin(-1, keepdim=True).clamp_min(LEAST_SCALE)
