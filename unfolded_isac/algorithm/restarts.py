"""Other starts for the instances whose first design is in doubt.

Where antennas are scarce the best design leaves some users out, and each choice of users is a local optimum. Where the
listeners have more antennas than the noise has dimensions, so is each choice of its phases at them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.algorithm.holding import hold
from unfolded_isac.algorithm.loads import SMALL
from unfolded_isac.algorithm.start import matched_filter
from unfolded_isac.algorithm.subspace import Scene, column_power
from unfolded_isac.system.rows import Layout

DROPPED = 0.02  # a user with less than this share of the highest rate counts as not served
HUSHED = 1e-2  # on the amplitude of a beam that is tried off: from exactly 0 it could not come back
REVIVED = 0.3  # on the amplitude of the matched filter, for a user who is tried on: it must not drown the others
OTHER_STARTS = 2
GOLDEN = (5**0.5 - 1) / 2  # of a turn: its multiples spread phases most evenly
LEAST_SCATTERED = 0.1  # of the power goes to scattered noise, even where the first design found noise of no use


class Doubts(NamedTuple):
    """Which designs of a problem get other starts, beside those that are infeasible or still moving."""

    always: bool
    if_a_user_is_dropped: bool  # with a dimension for each user and each row, the first start drops the right users
    outnumbered: bool  # leakage has no cap, and the listeners have more antennas than the null space has dimensions


def doubts_of(users: int, antennas: int, layout: Layout) -> Doubts:
    outnumbered = layout.uncapped and layout.lit_rows > antennas - users > 0
    return Doubts(users >= antennas or outnumbered, antennas < users + layout.row_count, outnumbered)


def doubted(doubts: Doubts, rate: Tensor, settled: Tensor) -> Tensor:
    """Which instances [B] get other starts, given their rates [B,K] and whether they are feasible and converged."""
    if doubts.always:
        return torch.ones_like(settled)
    if not doubts.if_a_user_is_dropped:
        return ~settled
    serves_all, only_silence_is_fair = rate.amin(-1) > DROPPED * rate.amax(-1), rate.amax(-1) == 0
    return ~(settled & (serves_all | only_silence_is_fair))


def other_starts(scene: Scene, sent: Tensor, rate: Tensor) -> list[Tensor]:
    """Two designs with the artificial noise of `sent`, whose users have these rates [B,K].

    The first is the matched filter, which lets all users compete anew. The second exchanges the weakest user who is
    served for those who are not. Where the array is `outnumbered`, both are the matched filter, with other noise.
    """
    scene, sent = hold(scene, sent)
    beams, noise = scene.split(sent)
    matched, rate = matched_filter(scene, noise), rate.to(scene.weights.dtype)
    if doubts_of(scene.users, scene.antennas, scene.layout).outnumbered:
        return [torch.cat([matched, _scattered(scene, noise, start)], -1) for start in range(OTHER_STARTS)]
    dropped = rate < DROPPED * rate.amax(-1, keepdim=True)
    weakest = rate <= rate.masked_fill(dropped, torch.inf).amin(-1, keepdim=True)
    exchanged = torch.where(dropped[:, None], REVIVED * matched, torch.where(weakest[:, None], HUSHED * beams, beams))
    return [torch.cat([other, noise], -1) for other in (matched, exchanged)]


def _scattered(scene: Scene, noise: Tensor, start: int) -> Tensor:
    """Noise as strong as `noise` [B,M,D] toward all lit rows, with phases that differ for each `start` and beam."""
    row, beam = (torch.arange(count, device=noise.device) for count in (scene.layout.lit_rows, noise.shape[-1]))
    turns = GOLDEN * ((row[:, None] + 1) ** 2 * (start + 1 + OTHER_STARTS * beam)).double() % 1
    toward = scene.a_lit.mH * (column_power(scene.a_lit.mH) + SMALL).rsqrt()[:, None]
    scattered = scene.unheard(toward @ (2j * math.pi * turns).exp().to(noise.dtype))
    wanted, spent = (column_power(each).sum(-1)[:, None, None] for each in (noise, scattered))
    return scattered * (wanted.clamp_min(LEAST_SCATTERED) / (spent + SMALL)).sqrt()
