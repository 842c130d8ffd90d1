"""What the schedule network sees: ratios of a round's design and prices, free of units and of the users' order.

Networks of revision 1 see only the features that the paper's problem has, which come first.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.priced import LEAST_WEIGHT, Round, noise_power_load
from unfolded_isac.algorithm.subspace import Scene
from unfolded_isac.network.pairs import pairs_of, picked
from unfolded_isac.system.metrics import jain, largest, power

FEATURES = {1: (15, 16, 12), 2: (18, 22, 12)}  # of each user, each pair of rows and the whole scene, by revision
SOFTNESS = 3.0  # logarithms pass unchanged near 0, and are squashed beyond this
LOUD = 3e4  # the SNR, 45 dB, above which the squashed features no longer tell SNRs apart


class Features(NamedTuple):
    users: Tensor  # [B,K,·]
    pairs: Tensor  # [B,U,·]
    scene: Tensor  # [B,·]
    presence: Tensor  # [B,U,1] each pair's part in a mean over all


def describe(scene: Scene, state: Round, matched_filter: bool = False) -> Features:
    """The divisors bring the paper's Table I near 1."""
    users, lit, loads, prices = scene.users, scene.lit, state.loads, state.prices
    strength, spent, sinr = power(scene.h).sum(-1) + FLOOR, loads.spent[:, :-1] + FLOOR, loads.sinr + FLOOR
    budget = scene.budget[:, :-1] / users if scene.pooled else scene.budget[:, :-1] + FLOOR
    worth = (scene.weights + LEAST_WEIGHT) * prices.weight.exp() * sinr / (1 + sinr)
    everything = loads.spent.sum(-1, keepdim=True)
    user_ratios = [
        sinr / 10,
        strength * budget / 30,
        sinr * loads.disturbance / (strength * spent),
        loads.disturbance,
        spent / budget,
        state.demand,
        state.clipped,
        largest(loads.leakage, 1),
        users * scene.weights,
        sinr / sinr.mean(-1, keepdim=True),
        worth / worth.mean(-1, keepdim=True),
        users * largest(loads.at_ceilings[..., :-1], 1),
    ]
    user_logs = [prices.weight, prices.power, prices.leakage.sum(1) / max(lit, 1)]
    user_logs += [
        (scene.error * everything).log1p(),
        3 * (scene.min_sinr / sinr).log1p(),
        (strength * budget / LOUD).log1p(),
    ]

    floor, total = scene.min_fairness, loads.at_ceilings.sum(-1)
    lit_count, row_count = scene.share[:, :lit].sum(-1, keepdim=True), scene.share.sum(-1, keepdim=True)
    spare = (max(scene.antennas - users, 0) / row_count.clamp_min(1)).clamp_max(2) / 2
    no_ceilings = scene.layout.size == lit
    scene_ratios = [noise_power_load(scene, loads), prices.noise_power.exp(), largest(total)[:, None] + no_ceilings]
    overall = [floor, jain(sinr)[:, None] - floor, everything.clamp_max(2)]
    sizes: list[Tensor | float] = [
        min(users / scene.antennas, 1.5),
        spare,
        1 / users,
        1 / (1 + lit_count),
        scene.pooled,
        matched_filter,
    ]
    overall += [size if isinstance(size, Tensor) else torch.full_like(floor, size) for size in sizes]
    pairs, presence = _describe_pairs(scene, state, total)
    return Features(
        users=_squash(torch.cat([_log(torch.stack(user_ratios, -1)), torch.stack(user_logs, -1)], -1)),
        pairs=pairs,
        scene=torch.cat([_squash(_log(torch.cat(scene_ratios, -1))), *overall], -1),
        presence=presence,
    )


def _describe_pairs(scene: Scene, state: Round, total: Tensor) -> tuple[Tensor, Tensor]:
    """The features of a row that a pair lacks are 0."""
    loads, prices, pairs = state.loads, state.prices, pairs_of(scene.layout, total.device, total.dtype)
    norms = power(scene.a).sum(-1) + FLOOR
    lit_ratios = [
        loads.at_lit[..., -1],
        loads.at_lit[..., :-1].sum(-1),
        loads.leakage.amax(-1),
        scene.leakage_cap * 10,
        scene.listener_noise,
        state.sensing_cost,
        state.jamming_gain,
        norms[:, : scene.lit] / 1000,
        prices.jamming.exp(),
    ]
    ceiling_ratios = [total, loads.at_ceilings[..., -1], loads.at_ceilings[..., :-1].sum(-1), prices.ceiling.exp()]
    of_lit, of_ceilings = (_squash(_log(torch.stack(ratios, -1))) for ratios in (lit_ratios, ceiling_ratios))
    own, other = picked(of_ceilings, pairs.ceiling), picked(of_ceilings, pairs.next_ceiling)

    def of_both(values: Tensor) -> tuple[Tensor, Tensor]:
        return picked(values[:, : scene.lit], pairs.lit), picked(values[:, scene.lit :], pairs.ceiling)

    lit_unit, ceiling_unit = of_both(scene.a * norms.rsqrt()[..., None])
    apart = _squash(_log(1.001 - power((ceiling_unit * lit_unit.conj()).sum(-1, keepdim=True))))
    lit_share, ceiling_share = of_both(scene.share[..., None])
    kinds = picked(torch.stack([1 - scene.floor, scene.uncapped], -1), pairs.lit)
    columns = [
        own[..., :1],
        other[..., :1],
        own[..., 1:3],
        apart,
        own[..., 3:],
        other[..., 3:],
        picked(of_lit, pairs.lit),
    ]
    columns += [1 - lit_share, 1 - ceiling_share, lit_share == 0, ceiling_share == 0, kinds]
    presence = lit_share.where(lit_share > 0, ceiling_share / max(scene.layout.size, 1) ** 0.5)
    return torch.cat(columns, -1), presence / presence.sum(1, keepdim=True)


def _log(ratio: Tensor) -> Tensor:
    return (ratio + 1e-7).log()


def _squash(logarithm: Tensor) -> Tensor:
    return 1.4 * SOFTNESS * torch.nn.functional.softsign(logarithm / (2 * SOFTNESS))
