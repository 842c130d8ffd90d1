"""What the schedule's outputs mean. An output of 0 gives the plain algorithm's value.

Outputs are [..., K,·] for the users and [..., L+S,·] for the rows, where the leading axes may include the layer.
"""

import torch
from torch import Tensor

from unfolded_isac.algorithm.nqt import Step, Tuning
from unfolded_isac.algorithm.preconditioned import PLAIN, Damping
from unfolded_isac.algorithm.priced import Nudge, Round
from unfolded_isac.algorithm.subspace import Scene

NUDGE_OUTPUTS = (7, 4)  # for each user and each row, in one round of the start
LAYER_OUTPUTS = (6, 4)  # in one layer of any kind
BARRIER, BARRIER_DECAY, LEAST_BARRIER = 0.014, 0.7, 3e-4


def nudge(users: Tensor, rows: Tensor, lit: int) -> Nudge:
    *per_user, noise_power = users.unbind(-1)
    return Nudge._make([*per_user, rows[:, lit:, 0], *rows[:, :lit, 1:].unbind(-1), noise_power.mean(-1, keepdim=True)])


def nqt_steps(scene: Scene, start: Round, users: Tensor, rows: Tensor) -> list[Step]:
    """One for each layer, which is the first axis."""
    lit, weights = scene.lit, scene.weights * start.prices.weight.exp()
    kappa, weight, floor, power, leakage, momentum = users.unbind(-1)
    tuning = Tuning(
        kappa=kappa.exp(),
        noise_step=0.2 * rows[..., :lit, 3],
        noise_floor=floor.exp(),
        power_share=(0.3 * power).exp(),
        leakage_share=leakage.exp(),
        dual_step=0.5 * torch.cat([rows[..., :lit, 2], rows[..., lit:, 0]], -1).exp(),
        ceiling_share=(0.2 * rows[..., lit:, 1]).exp(),
    )
    layers = zip(weights * weight.exp(), 0.5 * momentum, *tuning, strict=True)
    return [Step(mu, m, Tuning(*own)) for mu, m, *own in layers]


def dampings(scene: Scene, _: Round, users: Tensor, rows: Tensor) -> list[Damping]:
    """One for each layer, which is the first axis."""
    lit = scene.lit
    length, barrier = users[..., :2].mean(-2, keepdim=True).unbind(-1)
    own, interference, power, fairness = users[..., 2:].exp().unbind(-1)
    leakage, noise, noise_power = rows[..., :lit, 1:].unbind(-1)
    layer = torch.arange(len(users), dtype=users.dtype, device=users.device)[:, None, None]
    each = Damping(
        length=(0.2 * length).exp(),
        barrier=BARRIER * BARRIER_DECAY**layer * barrier.exp() + LEAST_BARRIER,
        own=PLAIN.own * own,
        interference=PLAIN.interference * interference,
        power=torch.cat(
            [PLAIN.power * power, PLAIN.noise_power * (noise_power.sum(-1, keepdim=True) / max(lit, 1)).exp()], -1
        ),
        fairness=PLAIN.fairness * fairness,
        leakage=leakage.exp(),
        noise=PLAIN.noise * noise.exp(),
        ceiling=PLAIN.ceiling * rows[..., lit:, 0].exp(),
    )
    return [Damping(*values) for values in zip(*each, strict=True)]
