"""All limits but fairness together, as inequalities for `certificate.most_share`.

Each beam, and the artificial noise, is a *signal* with a covariance of any rank. That covers any number of noise beams.
Every inequality is then linear in the signals' powers on a group of rows, and every feasible design meets it:

- A listener with the rows G and the cap γ has ‖G w‖² ≤ γ (‖G V‖² + σ_e²), since its best combiner does at least as well
  as the one that is matched to G w. The same holds for the single row that it has behind any fixed combiner.
- A user with several antennas gets at most ‖H w‖². Its combiner is free, and may avoid the interference and the
  artificial noise, so neither counts against it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import NULL_SPACE_LIMIT
from unfolded_isac.system.powers import power
from unfolded_isac.system.proofs.certificate import Inequalities, most_share
from unfolded_isac.system.proofs.closed_forms import has_null_space, sinr_floors
from unfolded_isac.system.proofs.parts import (
    LOOSE,
    NEEDED,
    Part,
    group_parts,
    imitation,
    necessary_groups,
    strongest_rows,
    unit_groups,
    user_groups,
)
from unfolded_isac.system.rows import BOUND, CAP, NOISE

# A large problem is relaxed further, since a step of the search costs the cube of min(N, rows).
MOST_USER_ROWS, MOST_ROWS = 64, 192  # beyond these, an even selection stands for all
LARGE_ARRAY = 64  # with more antennas than this, no more of the limits' rows than this are kept
MOST_BEAMS_BY_GROUPS = 1024  # beyond this, the beams count as one signal even where users have rate floors
MOST_IMITATIONS = 64  # rows that listeners have behind a combiner which imitates a user's channel

POWER = Part("total_power")


class Relaxation(NamedTuple):
    """Inequalities that every feasible design meets with a share of 1."""

    inequalities: Inequalities
    parts: list[Part]  # of each inequality

    def share(self, parts: list[Part], level: float, *, tight: bool = False) -> float:
        """`most_share` of a single instance, under the power limits and these parts only."""
        chosen = {POWER, *parts}
        kept = torch.tensor([part in chosen for part in self.parts], dtype=torch.bool)
        return most_share(self.inequalities.only(kept), level, tight=tight).item()


class _Family(NamedTuple):
    """I inequalities of one form, in the terms of `certificate.py`. Each reads the summed power on one group of rows.

    `on_group` and `on_traces` broadcast to [B,I,C], and `need` and `allowed` to [B,I].
    """

    parts: list[Part]
    groups: list[range]  # the places of each group's rows in the `_RowList`
    on_group: Tensor | float = 0.0
    on_traces: Tensor | float = 0.0
    need: Tensor | float = 0.0
    allowed: Tensor | float = 0.0


class _RowList:
    """The rows of all inequalities, in the order in which they were added."""

    def __init__(self) -> None:
        self.groups: list[Tensor] = []
        self.count = 0

    def add(self, group: Tensor) -> range:
        """Append a group [B,R,N], and return the places of its rows."""
        self.groups.append(group)
        self.count += group.shape[1]
        return range(self.count - group.shape[1], self.count)


class _Signals(NamedTuple):
    """Masks over the C signals, of which the artificial noise is the last."""

    noise: Tensor  # [C]
    of_user: Tensor  # [K,C]: the signal that each user's beam is, or is part of
    budget: Tensor  # [B,1] in mW: the unit of the covariances


def relax(batch: Batch) -> Relaxation:
    """The inequalities of a batch on the CPU."""
    count, users, rows = signal_count(batch), batch.channels.shape[1], _RowList()
    each = torch.eye(count, dtype=torch.float64)
    signals = _Signals(each[-1], each[torch.arange(users) % (count - 1)], LOOSE**2 * batch.total_power_mw)
    families = [_power_limits(batch, signals), *_at_users(batch, signals, rows), *_on_groups(batch, signals, rows)]

    def joined(field: str, *last_axes: int) -> Tensor:
        values = []
        for family in families:
            value = torch.as_tensor(getattr(family, field), dtype=torch.float64)
            values.append(value.expand(len(batch), len(family.parts), *last_axes))
        return torch.cat(values, 1)

    groups = [group for family in families for group in family.groups]
    reads = np.zeros((len(groups), rows.count))
    for index, group in enumerate(groups):
        reads[index, group.start : group.stop] = 1
    inequalities = Inequalities(
        rows=torch.cat(rows.groups, 1),
        on_rows=joined("on_group", count)[..., None] * torch.from_numpy(reads)[:, None],
        on_traces=joined("on_traces", count),
        need=joined("need"),
        allowed=joined("allowed"),
    )
    return Relaxation(inequalities, [part for family in families for part in family.parts])


def signal_count(batch: Batch) -> int:
    """C: the artificial noise, and each beam or all of them as one.

    Without rate floors nothing tells the beams apart, so they count as one signal and their limits are summed.
    """
    layout, users = batch.rows.layout, batch.channels.shape[1]
    beams_apart = layout.rate_floors and users * (users + layout.size) <= MOST_BEAMS_BY_GROUPS
    return 1 + (users if beams_apart else 1)


def _power_limits(batch: Batch, signals: _Signals) -> _Family:
    """One inequality for each signal's trace."""
    beams = 1 - signals.noise if batch.pooled else LOOSE * batch.user_power_mw @ signals.of_user / signals.budget
    allowed, count = beams + _noise_budget(batch, signals) * signals.noise, len(signals.noise)
    return _Family([POWER] * count, [range(0)] * count, on_traces=torch.eye(count), allowed=allowed)


def _noise_budget(batch: Batch, signals: _Signals) -> Tensor:
    """The share of the budget that the artificial noise can have, [B,1]."""
    reserved = 0 if batch.pooled else batch.user_power_mw.sum(-1, keepdim=True)
    return (LOOSE * batch.total_power_mw - reserved).clamp_min(0) / signals.budget * has_null_space(batch)[:, None]


def _at_users(batch: Batch, signals: _Signals, rows: _RowList) -> Iterator[_Family]:
    """The null space and the rate floors."""
    layout, channels = batch.rows.layout, user_groups(batch)
    users = _evenly(channels.shape[1], max(MOST_USER_ROWS // channels.shape[2], 1))
    groups = [rows.add(group) for group in unit_groups(channels[:, users]).unbind(1)]
    one_antenna = layout.user_antennas <= 1
    if one_antenna:
        allowed = LOOSE * NULL_SPACE_LIMIT * _noise_budget(batch, signals)
        yield _Family([Part("null_space")] * len(users), groups, on_group=signals.noise, allowed=allowed)
    if layout.rate_floors:  # wanted ≥ floor · (interference + error + noise), in units of the noise
        floors, own = sinr_floors(batch)[:, users], signals.of_user[users]
        per_noise = (signals.budget / batch.noise_power_mw)[:, users]
        snr = power(channels[:, users]).sum((-1, -2)) * per_noise
        interference = floors[..., None] * (1 - own) if one_antenna else 0
        yield _Family(
            [Part("min_rate", user, need=True) for user in users],
            groups,
            on_group=snr[..., None] * (interference - own),
            on_traces=(floors * batch.channel_error_variance[:, users] * per_noise)[..., None],
            need=floors,
            allowed=floors == 0,  # a floor of 0 asks for nothing
        )


def _on_groups(batch: Batch, signals: _Signals, rows: _RowList) -> Iterator[_Family]:
    """The floors, the ceilings and the leakage caps."""
    layout, table, _, _ = batch.rows
    kept = {index: group * signals.budget.sqrt()[..., None] for index, group in _kept_groups(batch).items()}
    places, parts = {index: rows.add(group) for index, group in kept.items()}, group_parts(layout)
    floors, ceilings = [i for i in kept if parts[i].need], [i for i in kept if i >= layout.lit]
    yield _Family([parts[i] for i in floors], [places[i] for i in floors], on_group=-1.0, need=NEEDED)
    yield _Family([parts[i] for i in ceilings], [places[i] for i in ceilings], on_group=1.0, allowed=LOOSE)

    def capped(signal: int, listeners: list[int], groups: list[range]) -> _Family:
        """beam ≤ cap · (artificial noise + the listener's own), summed over the beams that make up the signal."""
        own, beams = table[:, listeners], signals.of_user[:, signal]
        caps = (LOOSE * math.log(2) * own[..., CAP, None]).expm1()
        on_group = torch.eye(len(signals.noise))[signal] / (beams.sum() * caps) - signals.noise
        return _Family([Part("leakage")] * len(groups), groups, on_group, allowed=own[..., NOISE] / own[..., BOUND])

    watched = [i for i in kept if i < layout.lit and table[:, i, CAP].isfinite().any()]
    beam_signals = len(signals.noise) - 1
    for signal in range(beam_signals):
        yield capped(signal, watched, [places[i] for i in watched])

    # A listener with several antennas can imitate a user's channel, on which the artificial noise does not mask it.
    wide = [i for i in watched if len(places[i]) > 1]
    if wide and layout.rate_floors and beam_signals == len(signals.of_user):
        channels = strongest_rows(user_groups(batch))
        listeners = [wide[i] for i in _evenly(len(wide), max(MOST_IMITATIONS // beam_signals, 1))]
        imitated = [unit_groups(imitation(channels, kept[i])[:, :, None]) @ kept[i][:, None] for i in listeners]
        for user in range(beam_signals):
            yield capped(user, listeners, [rows.add(each[:, user]) for each in imitated])


def _kept_groups(batch: Batch) -> dict[int, Tensor]:
    """Groups [B,R,N] by their place in the table: small blocks whole, and equally many rows from each of the others."""
    blocks, room = necessary_groups(batch), MOST_ROWS if batch.channels.shape[-1] <= LARGE_ARRAY else LARGE_ARRAY
    sizes = np.array([groups.shape[1] * groups.shape[2] for groups in blocks])
    quota = next((rows for rows in range(room, 1, -1) if sizes.clip(max=rows).sum() <= room), 1)
    kept = {}
    for (block, span), groups in zip(batch.rows.layout.spans, blocks, strict=True):
        width = groups.shape[2]
        for index in _evenly(block.size, max(quota // width, 1)):
            if width <= room:
                kept[span.start + index], room = groups[:, index], room - width
    return kept


def _evenly(count: int, most: int) -> list[int]:
    """At most `most` of `count` indices, evenly spread."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()
