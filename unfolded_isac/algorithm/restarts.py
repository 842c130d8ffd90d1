"""Other starts for the instances whose first design is in doubt.

Where antennas are scarce the best design leaves some users out, and each choice of users is a local optimum.
"""

import torch
from torch import Tensor

from unfolded_isac.algorithm.holding import hold
from unfolded_isac.algorithm.start import matched_filter
from unfolded_isac.algorithm.subspace import Scene

DROPPED = 0.02  # a user with less than this share of the highest rate counts as not served
HUSHED = 1e-2  # on the amplitude of a beam that is tried off: from exactly 0 it could not come back
REVIVED = 0.3  # on the amplitude of the matched filter, for a user who is tried on: it must not drown the others
OTHER_STARTS = 2


def doubted(scene: Scene, rate: Tensor, settled: Tensor) -> Tensor:
    """Which instances [B] are not `settled`, or may have dropped the wrong user, given their rates [B,K]."""
    if scene.users >= scene.antennas:
        return torch.ones_like(settled)
    if (
        scene.antennas >= scene.users + scene.layout.row_count
    ):  # with room for all, the first start drops the right users
        return ~settled
    serves_all, only_silence_is_fair = rate.amin(-1) > DROPPED * rate.amax(-1), rate.amax(-1) == 0
    return ~(settled & (serves_all | only_silence_is_fair))


def other_starts(scene: Scene, sent: Tensor, rate: Tensor) -> list[Tensor]:
    """Two designs with the artificial noise of `sent`, whose users have these rates [B,K].

    The first is the matched filter, which lets all users compete anew. The second exchanges the weakest user who is
    served for those who are not.
    """
    scene, sent = hold(scene, sent)
    beams, noise = scene.split(sent)
    matched, rate = matched_filter(scene, noise), rate.to(scene.weights.dtype)
    dropped = rate < DROPPED * rate.amax(-1, keepdim=True)
    weakest = rate <= rate.masked_fill(dropped, torch.inf).amin(-1, keepdim=True)
    exchanged = torch.where(dropped[:, None], REVIVED * matched, torch.where(weakest[:, None], HUSHED * beams, beams))
    return [torch.cat([other, noise], -1) for other in (matched, exchanged)]
