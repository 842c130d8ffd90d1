"""Users that no design can give much secrecy: those that are silent, and those with a listener on their channel."""

from collections.abc import Iterator
from typing import NamedTuple

import torch

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import TINY
from unfolded_isac.system.powers import power, tabulate
from unfolded_isac.system.proofs.reach import row_parts, sinr_alone
from unfolded_isac.system.rows import BOUND, DEAF, NOISE

FAINT = 1e-3  # a user is as good as silent if its SINR alone is below this, and below this share of the best user's
APART = 0.02  # a listener is on a user's channel only if less than this share of that channel is out of its hearing


class Shadow(NamedTuple):
    """A listener on a user's channel. The artificial noise avoids the user, so it misses this listener too."""

    user: int
    target: int | None  # that listens, or None for an eavesdropper
    row: int  # of the listener, within its own limit
    advantage: float  # its SNR over the user's
    escape: float  # the SNR that the user could get from a beam which the listener does not hear


def silent_users(one: Batch) -> list[int]:
    """The users of one instance that have no power, or no channel to speak of."""
    sinr = sinr_alone(one)[0]
    return (sinr <= FAINT * sinr.max().clamp_max(1)).nonzero()[:, 0].tolist()


def shadows(one: Batch) -> Iterator[Shadow]:
    """For each user of one instance that has one, the strongest listener that a beam to it cannot avoid."""
    layout, table, _, _ = one.rows
    if not layout.lit:
        return
    channels = one.channels.to(torch.complex128)
    gains = power(channels[0]).sum(-1)
    matched = channels.mH / gains.clamp_min(TINY).sqrt()
    heard = tabulate(one, matched, torch.zeros_like(matched[..., 0])).overheard[0]  # [L,K], at each cell's worst
    noise = table[0, : layout.lit, NOISE, None] / table[0, : layout.lit, BOUND, None]
    apart = (1 - heard * noise / power(one.limit_rows()[0, : layout.lit]).sum(-1, keepdim=True)).clamp_min(0)
    escape = apart * sinr_alone(one)
    close = (apart < APART) & (escape < 1) & (noise < DEAF / 2)
    advantage, rows = (heard * one.noise_power_mw / gains).where(close, 0).max(0)
    parts, places = row_parts(layout), [place for block in layout.blocks for place in range(block.size)]
    for user in advantage.nonzero()[:, 0].tolist():
        row = int(rows[user])
        yield Shadow(
            user, parts[row].owner, places[row], advantage[user].item(), escape[:, user][close[:, user]].min().item()
        )
