"""What the schedule network sees: ratios of a round's design and prices, free of units and of the users' order.

The order of the features is that of the weights' inputs, and must not change. Networks of revision 1 see only
those that the paper's problem has, which come first.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.algorithm.loads import SMALL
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
    loudness: Tensor  # [B,K] how far each user's SNR is above `LOUD`
    apart: Tensor  # [B,U,1] how far a pair's rows are from parallel
    kinds: Tensor  # [B,U,6] how crowded a pair's two rows are, whether each is missing, and what its lit row is for
    presence: Tensor  # [B,U,1] as in `Features`
    sizes: Tensor  # [B,5] the numbers of users, antennas and rows, as ratios near 1; and whether power is pooled


def setting_of(scene: Scene) -> Setting:
    """The features of a row that a pair lacks are 0."""
    users, lit, one = scene.users, scene.lit, torch.ones_like(scene.min_fairness)
    budget = scene.budget[:, :-1] / users if scene.pooled else scene.budget[:, :-1] + SMALL
    pairs = pairs_of(scene.layout, one.device, one.dtype)

    def of_both(values: Tensor) -> tuple[Tensor, Tensor]:
        return picked(values[:, :lit], pairs.lit), picked(values[:, lit:], pairs.ceiling)

    first_rows = scene.groups.first(scene.a)
    lit_unit, ceiling_unit = of_both(first_rows * (power(first_rows).sum(-1, keepdim=True) + SMALL).rsqrt())
    lit_share, ceiling_share = of_both(scene.share[..., None])
    shares = torch.cat([lit_share, ceiling_share], -1)
    presence = lit_share.where(lit_share > 0, ceiling_share / max(scene.layout.size, 1) ** 0.5)
    lit_count, row_count = scene.share[:, :lit].sum(-1, keepdim=True), scene.share.sum(-1, keepdim=True)
    sizes = {
        "users for each antenna": min(users / scene.antennas, 1.5) * one,
        "spare antennas for each row": (max(scene.antennas - users, 0) / row_count.clamp_min(1)).clamp_max(2) / 2,
        "one over the users": one / users,
        "one over the lit rows": one / (1 + lit_count),
        "whether power is pooled": scene.pooled * one,
    }
    roles = picked(torch.stack([1 - scene.floor, scene.uncapped], -1), pairs.lit)
    return Setting(
        budget=budget,
        loudness=((scene.h_power + SMALL) * budget / LOUD).log1p(),
        apart=_squash(_log(1.001 - power((ceiling_unit * lit_unit.conj()).sum(-1, keepdim=True)))),
        kinds=torch.cat([1 - shares, shares == 0, roles], -1),
        presence=presence / presence.sum(1, keepdim=True),
        sizes=torch.cat(list(sizes.values()), -1),
    )


def describe(scene: Scene, setting: Setting, state: Round, matched_filter: bool = False) -> Features:
    """The features of a round. The numbers that some are divided by bring the paper's Table I near 1."""
    return Features(
        users=_of_users(scene, setting, state),
        pairs=_of_pairs(scene, setting, _of_lit(scene, state), _of_ceilings(scene, state)),
        scene=_of_scene(scene, setting, state, matched_filter),
        presence=setting.presence,
    )


def _of_users(scene: Scene, setting: Setting, state: Round) -> Tensor:
    users, loads, prices = scene.users, state.loads, state.prices
    strength, spent, sinr = scene.h_power + SMALL, loads.spent[:, :-1] + SMALL, loads.sinr + SMALL
    worth = (scene.weights + LEAST_WEIGHT) * prices.weight.exp() * sinr / (1 + sinr)
    error, short_of_floor = scene.error, scene.min_sinr  # both 0, unless the problem has them
    if scene.layout.channel_error:
        error = (scene.error * loads.spent.sum(-1, keepdim=True)).log1p()
    if scene.layout.rate_floors:
        short_of_floor = 3 * (scene.min_sinr / sinr).log1p()
    ratios = {
        "SINR": sinr / 10,
        "SNR of the matched filter": strength * setting.budget / 30,
        "share of that gain which the beam keeps": sinr * loads.disturbance / (strength * spent),
        "interference and noise": loads.disturbance,
        "share of the budget spent": spent / setting.budget,
        "power asked for over power allowed": state.demand,
        "share of the SINR that fairness left": state.clipped,
        "worst leakage over its cap": largest(loads.leakage, 1),
        "weight": users * scene.weights,
        "SINR over the mean": sinr / sinr.mean(-1, keepdim=True),
        "worth over the mean": worth / worth.mean(-1, keepdim=True),
        "most of any ceiling that the beam takes": users * largest(loads.at_ceilings[..., :-1], 1),
    }
    logarithms = {
        "factor on the weight": prices.weight,
        "price of power": prices.power,
        "mean price of leakage": prices.leakage.sum(1) / max(scene.lit, 1),
        "noise from channel error": error,
        "rate floor over the SINR": short_of_floor,
        "loudness": setting.loudness,
    }
    return _squash(torch.cat([_log(_stacked(ratios)), _stacked(logarithms)], -1))


def _of_lit(scene: Scene, state: Round) -> Tensor:
    beams, noise = scene.split(state.loads.at_lit)
    ratios = {
        "power from the noise": noise.squeeze(-1),
        "power from the beams": beams.sum(-1),
        "worst leakage over the cap": state.loads.leakage.amax(-1),
        "cap": scene.leakage_cap * 10,
        "the listener's own noise": scene.listener_noise,
        "cost of more power from the noise": state.sensing_cost,
        "gain from it": state.jamming_gain,
        "the most power that it could get": (scene.a_power[:, : scene.lit] + SMALL) / 1000,
        "factor on the jamming": state.prices.jamming.exp(),
    }
    return _stacked(ratios)


def _of_ceilings(scene: Scene, state: Round) -> Tensor:
    beams, noise = scene.split(state.loads.at_ceilings)
    ratios = {
        "load": state.loads.at_ceilings.sum(-1),
        "load from the noise": noise.squeeze(-1),
        "load from the beams": beams.sum(-1),
        "price": state.prices.ceiling.exp(),
    }
    return _stacked(ratios)


def _of_scene(scene: Scene, setting: Setting, state: Round, matched_filter: bool) -> Tensor:
    loads, least_fairness = state.loads, scene.min_fairness
    sinr, ceilings = loads.sinr + SMALL, loads.at_ceilings.sum(-1)
    fairness = (sinr / sinr.mean(-1, keepdim=True)).square().mean(-1, keepdim=True).reciprocal()
    ratios = {
        "share of its budget that the noise uses": noise_power_load(scene, loads),
        "price of the noise's power": state.prices.noise_power.exp(),
        "fullest ceiling": ceilings.amax(-1, keepdim=True) if ceilings.shape[-1] else torch.ones_like(fairness),
    }
    as_they_are = {
        "floor on fairness": least_fairness,
        "fairness above it": fairness - least_fairness,
        "power spent": clip(loads.spent.sum(-1, keepdim=True), high=2),
        "sizes": setting.sizes,
        "whether the start is the matched filter": torch.full_like(fairness, matched_filter),
    }
    return torch.cat([_squash(_log(torch.cat(list(ratios.values()), -1))), *as_they_are.values()], -1)


def _of_pairs(scene: Scene, setting: Setting, lit_ratios: Tensor, ceiling_ratios: Tensor) -> Tensor:
    """Each pair's features, from those of its lit row, its own ceiling and the next ceiling of the same target."""
    pairs, of_ceilings = pairs_of(scene.layout, lit_ratios.device, lit_ratios.dtype), _squash(_log(ceiling_ratios))
    total, parts, price = picked(of_ceilings, pairs.ceiling).split([1, 2, 1], -1)
    next_total, _, next_price = picked(of_ceilings, pairs.next_ceiling).split([1, 2, 1], -1)
    of_lit = picked(_squash(_log(lit_ratios)), pairs.lit)
    return torch.cat([total, next_total, parts, setting.apart, price, next_price, of_lit, setting.kinds], -1)


def _stacked(named: dict[str, Tensor]) -> Tensor:
    return torch.stack(list(named.values()), -1)


def _log(ratio: Tensor) -> Tensor:
    return (ratio + 1e-7).log()


def _squash(logarithm: Tensor) -> Tensor:
    return soft_clip(logarithm, 2 * SOFTNESS, 1.4 * SOFTNESS)
