"""What the schedule network sees: ratios of a round's design and prices, free of units and of the users' order.

Networks of revision 1 see only the features that the paper's problem has, which come first.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.priced import LEAST_WEIGHT, Round, noise_power_load
from unfolded_isac.algorithm.subspace import Scene
from unfolded_isac.gradients import clip, soft_clip
from unfolded_isac.network.pairs import pairs_of, picked
from unfolded_isac.system.metrics import largest, power

FEATURES = {1: (15, 16, 12), 2: (18, 22, 12)}  # of each user, each pair of rows and the whole scene, by revision
SOFTNESS = 3.0  # logarithms pass unchanged near 0, and are squashed beyond this
LOUD = 3e4  # the SNR, 45 dB, above which the squashed features no longer tell SNRs apart


class Features(NamedTuple):
    users: Tensor  # [B,K,·]
    pairs: Tensor  # [B,U,·]
    scene: Tensor  # [B,·]
    presence: Tensor  # [B,U,1] each pair's part in a mean over all


class Setting(NamedTuple):
    """The features that no round changes."""

    budget: Tensor  # [B,K] each beam's power at even shares
    loudness: Tensor  # [B,K]
    apart: Tensor  # [B,U,1] how far a pair's rows are from parallel
    kinds: Tensor  # [B,U,6] of a pair's rows
    presence: Tensor  # [B,U,1]
    sizes: Tensor  # [B,5]


def setting_of(scene: Scene) -> Setting:
    """The features of a row that a pair lacks are 0."""
    users, lit, one = scene.users, scene.lit, torch.ones_like(scene.min_fairness)
    budget = scene.budget[:, :-1] / users if scene.pooled else scene.budget[:, :-1] + FLOOR
    pairs = pairs_of(scene.layout, one.device, one.dtype)

    def of_both(values: Tensor) -> tuple[Tensor, Tensor]:
        return picked(values[:, :lit], pairs.lit), picked(values[:, lit:], pairs.ceiling)

    first_rows = scene.groups.first(scene.a)
    lit_unit, ceiling_unit = of_both(first_rows * (power(first_rows).sum(-1, keepdim=True) + FLOOR).rsqrt())
    lit_share, ceiling_share = of_both(scene.share[..., None])
    shares = torch.cat([lit_share, ceiling_share], -1)
    presence = lit_share.where(lit_share > 0, ceiling_share / max(scene.layout.size, 1) ** 0.5)
    lit_count, row_count = scene.share[:, :lit].sum(-1, keepdim=True), scene.share.sum(-1, keepdim=True)
    spare = (max(scene.antennas - users, 0) / row_count.clamp_min(1)).clamp_max(2) / 2
    sizes = [min(users / scene.antennas, 1.5) * one, spare, one / users, one / (1 + lit_count), scene.pooled * one]
    roles = picked(torch.stack([1 - scene.floor, scene.uncapped], -1), pairs.lit)
    return Setting(
        budget=budget,
        loudness=((scene.h_power + FLOOR) * budget / LOUD).log1p(),
        apart=_squash(_log(1.001 - power((ceiling_unit * lit_unit.conj()).sum(-1, keepdim=True)))),
        kinds=torch.cat([1 - shares, shares == 0, roles], -1),
        presence=presence / presence.sum(1, keepdim=True),
        sizes=torch.cat(sizes, -1),
    )


def describe(scene: Scene, setting: Setting, state: Round, matched_filter: bool = False) -> Features:
    """The divisors bring the paper's Table I near 1."""
    users, lit, loads, prices = scene.users, scene.lit, state.loads, state.prices
    strength, spent, sinr = scene.h_power + FLOOR, loads.spent[:, :-1] + FLOOR, loads.sinr + FLOOR
    worth = (scene.weights + LEAST_WEIGHT) * prices.weight.exp() * sinr / (1 + sinr)
    everything, relative = loads.spent.sum(-1, keepdim=True), sinr / sinr.mean(-1, keepdim=True)
    ceiling_beams, ceiling_noise = scene.split(loads.at_ceilings)
    user_ratios = [
        sinr / 10,
        strength * setting.budget / 30,
        sinr * loads.disturbance / (strength * spent),
        loads.disturbance,
        spent / setting.budget,
        state.demand,
        state.clipped,
        largest(loads.leakage, 1),
        users * scene.weights,
        relative,
        worth / worth.mean(-1, keepdim=True),
        users * largest(ceiling_beams, 1),
    ]
    user_logs = [
        prices.weight,
        prices.power,
        prices.leakage.sum(1) / max(lit, 1),
        (scene.error * everything).log1p() if scene.layout.channel_error else scene.error,
        3 * (scene.min_sinr / sinr).log1p() if scene.layout.rate_floors else scene.min_sinr,
        setting.loudness,
    ]

    lit_beams, lit_noise = scene.split(loads.at_lit)
    lit_ratios = [
        lit_noise.squeeze(-1),
        lit_beams.sum(-1),
        loads.leakage.amax(-1),
        scene.leakage_cap * 10,
        scene.listener_noise,
        state.sensing_cost,
        state.jamming_gain,
        (scene.a_power[:, :lit] + FLOOR) / 1000,
        prices.jamming.exp(),
    ]
    total = loads.at_ceilings.sum(-1)
    ceiling_ratios = [total, ceiling_noise.squeeze(-1), ceiling_beams.sum(-1), prices.ceiling.exp()]

    floor, fairness = scene.min_fairness, relative.square().mean(-1, keepdim=True).reciprocal()
    fullest = total.amax(-1, keepdim=True) if total.shape[-1] else torch.ones_like(floor)
    scene_ratios = [noise_power_load(scene, loads), prices.noise_power.exp(), fullest]
    overall = [floor, fairness - floor, clip(everything, high=2), setting.sizes, torch.full_like(floor, matched_filter)]
    return Features(
        users=_squash(torch.cat([_log(torch.stack(user_ratios, -1)), torch.stack(user_logs, -1)], -1)),
        pairs=_of_pairs(scene, setting, torch.stack(lit_ratios, -1), torch.stack(ceiling_ratios, -1)),
        scene=torch.cat([_squash(_log(torch.cat(scene_ratios, -1))), *overall], -1),
        presence=setting.presence,
    )


def _of_pairs(scene: Scene, setting: Setting, lit_ratios: Tensor, ceiling_ratios: Tensor) -> Tensor:
    """Each pair's features, from those of its lit row, its own ceiling and the next ceiling of the same target."""
    pairs, of_ceilings = pairs_of(scene.layout, lit_ratios.device, lit_ratios.dtype), _squash(_log(ceiling_ratios))
    total, parts, price = picked(of_ceilings, pairs.ceiling).split([1, 2, 1], -1)
    next_total, _, next_price = picked(of_ceilings, pairs.next_ceiling).split([1, 2, 1], -1)
    of_lit = picked(_squash(_log(lit_ratios)), pairs.lit)
    return torch.cat([total, next_total, parts, setting.apart, price, next_price, of_lit, setting.kinds], -1)


def _log(ratio: Tensor) -> Tensor:
    return (ratio + 1e-7).log()


def _squash(logarithm: Tensor) -> Tensor:
    return soft_clip(logarithm, 2 * SOFTNESS, 1.4 * SOFTNESS)
