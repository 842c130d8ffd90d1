"""Users that no design can give much secrecy: those that are silent, and those with a listener on their channel."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.cells import Cells
from unfolded_isac.system.metrics import TINY
from unfolded_isac.system.powers import power
from unfolded_isac.system.proofs.closed_forms import sinr_alone
from unfolded_isac.system.proofs.parts import (
    HEARD,
    best_gain,
    imitation,
    necessary_groups,
    strongest_rows,
    unit_groups,
    user_groups,
)
from unfolded_isac.system.rows import BOUND, DEAF, NOISE, Block

FAINT = 1e-3  # a user is as good as silent if its SINR alone is below this, and below this share of the best user's
APART = 0.02  # a listener is on a user's channel only if less than this share of that channel is out of its hearing


class Listener(NamedTuple):
    """A target, an eavesdropper, or all of them if they collude."""

    target: int | None  # None for an eavesdropper
    number: int  # among the eavesdroppers
    antennas: int  # the rank of its rows


class Shadow(NamedTuple):
    """A listener on a user's channel. The artificial noise avoids the user, so it cannot mask this listener either."""

    user: int
    listener: Listener
    advantage: float  # its SNR over the user's
    escape: float  # the SNR that the user could get from a beam which the listener does not hear


def silent_users(one: Batch) -> list[int]:
    """The users of one instance that have no power, or no channel to speak of."""
    sinr = sinr_alone(one)[0]
    return (sinr <= FAINT * sinr.max().clamp_max(1)).nonzero()[:, 0].tolist()


def shadows(one: Batch) -> Iterator[Shadow]:
    """For each user of one instance that has one, the strongest listener that a beam to it cannot avoid.

    A listener is on a user's channel if it can combine its own antennas into each of the user's.
    """
    channels, sinr = user_groups(one)[0], sinr_alone(one)[0]
    found: list[Shadow] = []
    for block, table, groups in _watched(one):
        if block.axes:
            each = [_imitated(channel[None], _where_best_heard(one, block, table, channel)) for channel in channels]
            apart, noise_gain = (torch.cat(values, 1) for values in zip(*each, strict=True))
        else:
            apart, noise_gain = _imitated(channels, groups)
        noise = noise_gain * (table[0, :, NOISE] / table[0, :, BOUND])[:, None]
        advantage, escape = one.noise_power_mw / noise.clamp_min(TINY), apart * sinr
        for index, user in ((apart < APART) & (escape < 1)).nonzero().tolist():
            listener = _listener(block, index, groups[index])
            found.append(Shadow(user, listener, advantage[index, user].item(), escape[index, user].item()))
    for user in sorted({shadow.user for shadow in found}):
        own = [shadow for shadow in found if shadow.user == user]
        yield max(own, key=lambda shadow: shadow.advantage)._replace(escape=min(shadow.escape for shadow in own))


def widest_listener(one: Batch) -> Listener | None:
    """The listener of one instance that has the most independent antennas, if anyone listens."""
    listeners = []
    for block, _, groups in _watched(one):
        index = int(torch.linalg.matrix_rank(groups, rtol=HEARD).argmax())
        listeners.append(_listener(block, index, groups[index]))
    return max(listeners, key=lambda listener: listener.antennas, default=None)


def _watched(one: Batch) -> Iterator[tuple[Block, Tensor, Tensor]]:
    """The blocks on which someone listens, each with its part of the table and its groups [G,R,N]."""
    layout, table, _, _ = one.rows
    for (block, span), groups in zip(layout.spans, necessary_groups(one), strict=True):
        own = table[:, span]
        if not block.ceiling and (own[..., NOISE] < DEAF / 2 * own[..., BOUND]).any():
            yield block, own, groups[0]


def _listener(block: Block, index: int, rows: Tensor) -> Listener:
    target = block.targets[index] if block.targets else None
    return Listener(target, index, antennas=int(torch.linalg.matrix_rank(rows, rtol=HEARD)))


def _imitated(channels: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
    """How well each listener of `groups` [G,·,N] can imitate each of the users' `channels` [K,R,N]. Both are [G,K].

    The first is the share of the channel that it cannot imitate. The second is the most by which it multiplies its own
    noise in doing so.
    """
    rows = channels.flatten(0, 1)
    weights, overlap = (x.unflatten(1, channels.shape[:2]) for x in (imitation(rows, groups), rows @ groups.mH))
    imitated = (weights * overlap.conj()).real.sum((-1, -2)) / power(channels).sum((-1, -2)).clamp_min(TINY)
    return (1 - imitated).clamp_min(0), best_gain(weights)


def _where_best_heard(one: Batch, block: Block, table: Tensor, channel: Tensor) -> Tensor:
    """Each cell's group [G,P,N] in the direction that best hears a beam which is matched to the `channel` [R,N]."""
    beam = unit_groups(strongest_rows(channel)[None]).mH
    cells = Cells(one, block, table)
    directions = cells.worst_directions(torch.cat([beam, 0 * beam], -1)[None], users=1)
    return cells.rows(*directions)[0, :, 0]
