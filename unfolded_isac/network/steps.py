"""What the schedule's outputs mean. An output of 0 gives the plain algorithm's value."""

import torch
from torch import Tensor

from unfolded_isac.algorithm.nqt import Step, Tuning
from unfolded_isac.algorithm.preconditioned import Damping
from unfolded_isac.algorithm.priced import Nudge

NUDGE_OUTPUTS = (7, 4)  # for each user and each edge, in one round of the start
LAYER_OUTPUTS = (6, 4)  # in one layer of either kind
BARRIER, BARRIER_DECAY, LEAST_BARRIER = 0.014, 0.7, 3e-4


def nudge(users: Tensor, edges: Tensor) -> Nudge:
    """From the outputs for each user [B,K,·] and each edge [B,2J,·], like the two below."""
    *per_user, noise_power = users.unbind(-1)
    per_target = _per_target(edges[..., 1:]).unbind(-1)
    return Nudge._make([*per_user, edges[..., 0], *per_target, noise_power.mean(-1, keepdim=True)])


def nqt_step(users: Tensor, edges: Tensor, weights: Tensor) -> Step:
    kappa, weight, floor, power, leakage, momentum = users.unbind(-1)
    target_dual, noise_step = _per_target(edges[..., 2:]).unbind(-1)
    tuning = Tuning(
        kappa=kappa.exp(),
        noise_step=0.2 * noise_step,
        noise_floor=floor.exp(),
        power_share=(0.3 * power).exp(),
        leakage_share=leakage.exp(),
        dual_step=0.5 * torch.cat([target_dual, edges[..., 0]], -1).exp(),
        edge_share=(0.2 * edges[..., 1]).exp(),
    )
    return Step(weights * weight.exp(), 0.5 * momentum, tuning)


def damping(users: Tensor, edges: Tensor, layer: int) -> Damping:
    length, barrier = users[..., :2].mean(1, keepdim=True).unbind(-1)
    own, interference, power, fairness = users[..., 2:].exp().unbind(-1)
    leakage, noise, noise_power = _per_target(edges[..., 1:]).unbind(-1)
    noise_power = noise_power.sum(-1, keepdim=True) / max(noise_power.shape[-1], 1)
    return Damping(
        length=(0.2 * length).exp(),
        barrier=BARRIER * BARRIER_DECAY**layer * barrier.exp() + LEAST_BARRIER,
        own=0.1 * own,
        interference=0.15 * interference,
        power=torch.cat([0.05 * power, 0.01 * noise_power.exp()], -1),
        fairness=4 * fairness,
        leakage=leakage.exp(),
        noise=3 * noise.exp(),
        edge=0.1 * edges[..., 0].exp(),
    )


def _per_target(edges: Tensor) -> Tensor:
    """The mean over each target's two edges: [B,2J,·] to [B,J,·]."""
    return edges.unflatten(1, (2, edges.shape[1] // 2)).mean(1)
