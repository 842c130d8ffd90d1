"""What the schedule's outputs mean. An output of 0 gives the plain algorithm's value.

Outputs are [..., K,·] for the users and [..., L+S,·] for the rows, where the leading axes may include the layer. Each
named tuple below gives the column of each output, and the kernel reads its columns and factors from here too.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.algorithm.linearisation import PLAIN, Damping
from unfolded_isac.algorithm.nqt import Step, Tuning
from unfolded_isac.algorithm.priced import Nudge, Round
from unfolded_isac.algorithm.subspace import Scene


class NudgeColumns(NamedTuple):
    """In one round of the start. The names are those of `Nudge`."""

    # For each user. The noise's power takes the mean over the users.
    weight: int = 0
    power: int = 1
    leakage: int = 2
    interference: int = 3
    boost: int = 4
    headroom: int = 5
    noise_power: int = 6
    # For each ceiling, and then for each lit row.
    ceiling: int = 0
    jamming: int = 1
    sensing: int = 2
    inertia: int = 3


class NqtColumns(NamedTuple):
    """In one NQT layer. The names are those of `Step` and `Tuning`."""

    # For each user.
    kappa: int = 0
    weight: int = 1
    noise_floor: int = 2
    power_share: int = 3
    leakage_share: int = 4
    momentum: int = 5
    # For each ceiling, and then for each lit row.
    ceiling_dual_step: int = 0
    ceiling_share: int = 1
    lit_dual_step: int = 2
    noise_step: int = 3


class DampingColumns(NamedTuple):
    """In one preconditioned layer. The names are those of `Damping`."""

    # For each user. The length and the barrier take the mean over the users.
    length: int = 0
    barrier: int = 1
    own: int = 2
    interference: int = 3
    power: int = 4
    fairness: int = 5
    # For each ceiling, and then for each lit row. The noise's power takes the mean over the lit rows.
    ceiling: int = 0
    leakage: int = 1
    noise: int = 2
    noise_power: int = 3


class Gains(NamedTuple):
    """Factors on the outputs of those parameters to which a layer is most sensitive. All others have a gain of 1."""

    momentum: float = 0.5
    noise_step: float = 0.2
    power_share: float = 0.3
    ceiling_share: float = 0.2
    length: float = 0.2


NUDGE, NQT, DAMPING, GAINS = NudgeColumns(), NqtColumns(), DampingColumns(), Gains()
NUDGE_OUTPUTS = (7, 4)  # for each user and each row, in one round of the start
LAYER_OUTPUTS = (6, 4)  # in one layer of any kind
DUAL_STEP = 0.5  # untrained: half of the step that would be exact for a row alone, since rows overlap
BARRIER, BARRIER_DECAY, LEAST_BARRIER = 0.014, 0.7, 3e-4  # untrained: in the first layer, its fall in each, and its end


def nudge(users: Tensor, rows: Tensor, lit: int) -> Nudge:
    """One round's."""
    of_users, (of_lit, of_ceilings) = users.unbind(-1), _lit_and_ceilings(rows, lit)
    return Nudge(
        weight=of_users[NUDGE.weight],
        power=of_users[NUDGE.power],
        leakage=of_users[NUDGE.leakage],
        interference=of_users[NUDGE.interference],
        boost=of_users[NUDGE.boost],
        headroom=of_users[NUDGE.headroom],
        ceiling=of_ceilings[NUDGE.ceiling],
        jamming=of_lit[NUDGE.jamming],
        sensing=of_lit[NUDGE.sensing],
        inertia=of_lit[NUDGE.inertia],
        noise_power=of_users[NUDGE.noise_power].mean(-1, keepdim=True),
    )


def nqt_steps(scene: Scene, start: Round, users: Tensor, rows: Tensor) -> list[Step]:
    """One for each layer, which is the first axis."""
    of_users, (of_lit, of_ceilings) = users.unbind(-1), _lit_and_ceilings(rows, scene.lit)
    weights = scene.weights * start.prices.weight.exp() * of_users[NQT.weight].exp()
    tuning = Tuning(
        kappa=of_users[NQT.kappa].exp(),
        noise_step=GAINS.noise_step * of_lit[NQT.noise_step],
        noise_floor=of_users[NQT.noise_floor].exp(),
        power_share=(GAINS.power_share * of_users[NQT.power_share]).exp(),
        leakage_share=of_users[NQT.leakage_share].exp(),
        dual_step=DUAL_STEP * torch.cat([of_lit[NQT.lit_dual_step], of_ceilings[NQT.ceiling_dual_step]], -1).exp(),
        ceiling_share=(GAINS.ceiling_share * of_ceilings[NQT.ceiling_share]).exp(),
    )
    layers = zip(weights, GAINS.momentum * of_users[NQT.momentum], *tuning, strict=True)
    return [Step(mu, momentum, Tuning(*own)) for mu, momentum, *own in layers]


def dampings(scene: Scene, _: Round, users: Tensor, rows: Tensor) -> list[Damping]:
    """One for each layer, which is the first axis."""
    of_users, (of_lit, of_ceilings) = users.unbind(-1), _lit_and_ceilings(rows, scene.lit)
    layer = torch.arange(len(users), dtype=users.dtype, device=users.device)[:, None, None]
    barrier = BARRIER * BARRIER_DECAY**layer * of_users[DAMPING.barrier].mean(-1, keepdim=True).exp()
    noise_power = of_lit[DAMPING.noise_power].sum(-1, keepdim=True) / max(scene.lit, 1)
    each = Damping(
        length=(GAINS.length * of_users[DAMPING.length].mean(-1, keepdim=True)).exp(),
        barrier=barrier + LEAST_BARRIER,
        own=PLAIN.own * of_users[DAMPING.own].exp(),
        interference=PLAIN.interference * of_users[DAMPING.interference].exp(),
        power=torch.cat([PLAIN.power * of_users[DAMPING.power].exp(), PLAIN.noise_power * noise_power.exp()], -1),
        fairness=PLAIN.fairness * of_users[DAMPING.fairness].exp(),
        leakage=of_lit[DAMPING.leakage].exp(),
        noise=PLAIN.noise * of_lit[DAMPING.noise].exp(),
        ceiling=PLAIN.ceiling * of_ceilings[DAMPING.ceiling].exp(),
    )
    return [Damping(*values) for values in zip(*each, strict=True)]


def _lit_and_ceilings(rows: Tensor, lit: int) -> list[tuple[Tensor, ...]]:
    """Each column of the lit rows' outputs, and each of the ceilings'."""
    return [part.unbind(-1) for part in rows.tensor_split([lit], -2)]
