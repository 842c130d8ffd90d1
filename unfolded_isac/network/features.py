"""What the schedule network sees: ratios of a round's design and prices, free of units and of the users' order."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.priced import Round, noise_power_load
from unfolded_isac.algorithm.subspace import EDGE_LIMIT, Scene
from unfolded_isac.system.metrics import jain, largest, power

USER_FEATURES, EDGE_FEATURES, SCENE_FEATURES = 15, 16, 12
SOFTNESS = 3.0  # logarithms pass unchanged near 0, and are squashed beyond this


class Features(NamedTuple):
    users: Tensor  # [B,K,USER_FEATURES]
    edges: Tensor  # [B,2J,EDGE_FEATURES], each with its target's
    scene: Tensor  # [B,SCENE_FEATURES]


def describe(scene: Scene, state: Round, matched_filter: bool = False) -> Features:
    users, targets, loads, prices = scene.users, scene.targets, state.loads, state.prices
    strength, spent, sinr = power(scene.h).sum(-1) + FLOOR, loads.spent[:, :-1] + FLOOR, loads.sinr + FLOOR
    share = scene.budget[:, :-1] / users if scene.pooled else scene.budget[:, :-1] + FLOOR
    worth = (scene.weights + 1e-6) * prices.weight.exp() * sinr / (1 + sinr)
    edge_load = loads.at_edges / EDGE_LIMIT
    user_ratios = [
        sinr / 10,
        strength * share / 30,
        sinr * loads.disturbance / (strength * spent),
        loads.disturbance,
        spent / share,
        state.demand,
        state.clipped,
        largest(loads.leakage, 1),
        users * scene.weights,
        sinr / sinr.mean(-1, keepdim=True),
        worth / worth.mean(-1, keepdim=True),
        users * largest(edge_load[..., :-1], 1),
    ]
    user_logs = [prices.weight, prices.power, prices.leakage.sum(1) / max(targets, 1)]

    norms = power(scene.a[:, :targets]).sum(-1)
    overlap = power((scene.a[:, targets:] * scene.a[:, :targets].repeat(1, 2, 1).conj()).sum(-1))
    total = edge_load.sum(-1)
    target_ratios = [
        loads.at_targets[..., -1],
        loads.at_targets[..., :-1].sum(-1),
        loads.leakage.amax(-1),
        scene.leakage_cap * 10,
        scene.target_noise,
        state.sensing_cost,
        state.jamming_gain,
        norms / 1000,
        prices.jamming.exp(),
    ]
    edge_ratios = [
        total,
        total.roll(targets, 1),
        edge_load[..., -1],
        edge_load[..., :-1].sum(-1),
        1.001 - overlap / norms.square().repeat(1, 2),
        prices.edge.exp(),
        prices.edge.roll(targets, 1).exp(),
    ]
    edges = torch.cat([torch.stack(edge_ratios, -1), torch.stack(target_ratios, -1).repeat(1, 2, 1)], -1)

    floor = scene.min_fairness
    spare = min(max(scene.antennas - users, 0) / max(3 * targets, 1), 2) / 2
    sizes = [min(users / scene.antennas, 1.5), spare, 1 / users, 1 / (1 + targets), scene.pooled, matched_filter]
    scene_ratios = [noise_power_load(scene, loads), prices.noise_power.exp(), largest(total)[:, None] + (not targets)]
    overall = [floor, jain(sinr)[:, None] - floor, loads.spent.sum(-1, keepdim=True).clamp_max(2)]
    overall += [torch.full_like(floor, size) for size in sizes]
    return Features(
        users=_squash(torch.cat([_log(torch.stack(user_ratios, -1)), torch.stack(user_logs, -1)], -1)),
        edges=_squash(_log(edges)),
        scene=torch.cat([_squash(_log(torch.cat(scene_ratios, -1))), *overall], -1),
    )


def _log(ratio: Tensor) -> Tensor:
    return (ratio + 1e-7).log()


def _squash(logarithm: Tensor) -> Tensor:
    return 0.7 * logarithm / (1 + logarithm.abs() / (2 * SOFTNESS))
