"""How much of what a problem needs any design can deliver. A share below 1 proves the instance impossible.

The needs are the floor rows and the rate floors. A few closed forms serve a problem of any size, and `relax` states all
limits together for `certificate.most_share`. Every limit is first loosened by the tolerance of `feasible`, so the
bounds hold for all that would be called feasible. Nothing here knows what a row stands for.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import NULL_SPACE_LIMIT, TINY, TOLERANCE, jain, power
from unfolded_isac.system.proofs.certificate import Inequalities, most_share
from unfolded_isac.system.rows import AZIMUTH, BOUND, CAP, CELL, ELEVATION, NOISE, Layout

LOOSE = 1 + TOLERANCE
NEEDED = 1 - TOLERANCE
# A large problem is relaxed further, since a step of the search costs the cube of min(N, rows).
MOST_USERS, MOST_ROWS = 64, 192  # beyond these, an even selection stands for all
LARGE_ARRAY = 64  # with more antennas than this, no more of the limits' rows than this are kept
MOST_BEAMS_BY_ROWS = 1024  # beyond this, the beams count as one signal even where users have rate floors
ENTRIES = 1 << 21  # of the largest array for the instances that are worked on at once


class Part(NamedTuple):
    """The piece of a problem that an inequality comes from."""

    name: str  # of its margin
    owner: int | None = None  # its target, or the user of a rate floor
    need: bool = False  # whether it asks for power, rather than limits it


class Relaxation(NamedTuple):
    """Inequalities that every feasible design meets with a share of 1."""

    inequalities: Inequalities
    parts: list[Part]  # of each inequality

    def share(self, parts: list[Part], level: float, *, tight: bool = False) -> float:
        """`most_share` of a single instance, under the power limits and these parts only."""
        chosen = {_POWER, *parts}
        kept = torch.tensor([part in chosen for part in self.parts], dtype=torch.bool)
        return most_share(self.inequalities.only(kept), level, tight=tight).item()


_POWER = Part("total_power")


def ruled_out(batch: Batch) -> Tensor:
    """Whether a closed form or the relaxation shows that no design is feasible, [B], for a batch on the CPU."""
    layout, (_, users, antennas) = batch.rows.layout, batch.channels.shape
    proved = overcommitted(batch)
    if not (layout.rate_floors or any(block.floor for block in layout.blocks)):
        return proved  # sending nothing meets every other limit
    rows = layout.size + users
    for some in torch.arange(len(batch)).split(max(ENTRIES // (rows * max(antennas, 4 * rows * _signals(batch))), 1)):
        few = batch[some]
        short = torch.cat([floors_alone(few), floors_under_ceilings(few)[0], sinr_alone(few) / sinr_floors(few)], -1)
        proved[some] |= (short < 1).any(-1) | floors_against_fairness(few)
        if len(left := some[~proved[some]]):
            proved[left] = most_share(relax(batch[left]).inequalities, 1) < 1
    return proved


def overcommitted(batch: Batch) -> Tensor:
    """Whether the users' fixed powers alone exceed the total, [B]."""
    return (batch.user_power_mw.sum(-1) > LOOSE * batch.total_power_mw[:, 0]) & (not batch.pooled)


def has_null_space(batch: Batch) -> Tensor:
    """Whether any n ≠ 0 might pass the null-space test, [B]."""
    _, users, antennas = batch.channels.shape
    if users < antennas:
        return torch.ones(len(batch), dtype=torch.bool)
    return torch.linalg.svdvals(_unit_rows(batch))[:, -1].square() <= users * LOOSE * NULL_SPACE_LIMIT


def sinr_floors(batch: Batch) -> Tensor:
    """The SINR that each user's rate floor asks for, [B,K]."""
    floors = torch.zeros_like(batch.noise_power_mw) if batch.min_rate_bits is None else batch.min_rate_bits
    return (NEEDED * math.log(2) * floors).expm1()


def sinr_alone(batch: Batch, *, elements: bool = True) -> Tensor:
    """The highest SINR that each user could get if nothing else were sent, [B,K]."""
    channels = batch.channels.to(torch.complex128)
    gains, budget = power(channels).sum(-1), LOOSE * (batch.total_power_mw if batch.pooled else batch.user_power_mw)
    wanted = _most_power(batch, channels, budget, elements)
    return wanted / (batch.channel_error_variance * wanted / gains.clamp_min(TINY) + batch.noise_power_mw)


def most_fairness(batch: Batch) -> Tensor:
    """The highest Jain's index of SINRs that each lie between the user's floor and what it could get alone, [B].

    The fairest are all clipped to one level. That is one of the ends, or Σ ρ² / Σ ρ of those that are held at an end.
    """
    lowest = sinr_floors(batch)[:, None]
    highest = sinr_alone(batch)[:, None].maximum(lowest)
    ends = torch.cat([lowest, highest], -1).mT
    held = ends.clamp(lowest, highest) * ((lowest > ends) | (highest <= ends))  # at levels just above each end
    between = held.square().sum(-1, keepdim=True) / held.sum(-1, keepdim=True).clamp_min(TINY)
    return jain(torch.cat([ends, between], 1).clamp(lowest, highest)).amax(-1)


def floors_against_fairness(batch: Batch) -> Tensor:
    """Whether the rate floors lift some users too far above what others can get, [B]."""
    return most_fairness(batch) < batch.min_fairness[:, 0] - TOLERANCE


def floors_alone(batch: Batch, *, elements: bool = True) -> Tensor:
    """The share of its floor that each lit row would get if all power went there, [B,L]; infinite for no floor."""
    layout = batch.rows.layout
    most = _most_power(batch, batch.limit_rows()[:, : layout.lit], LOOSE**2 * batch.total_power_mw, elements)
    return (most / NEEDED).where(_of_rows(layout, "floor")[: layout.lit], torch.inf)


def floors_under_ceilings(batch: Batch) -> tuple[Tensor, Tensor]:
    """The share of each lit row's floor that the lowest ceiling inside its cell allows, and that ceiling's row: [B,L].

    The samples alone would miss this, since a design can put a notch between them.
    """
    layout, table, _, _ = batch.rows
    if not layout.sampled or layout.lit in (0, layout.size):
        return torch.full((len(batch), layout.lit), torch.inf), torch.zeros(len(batch), layout.lit, dtype=torch.long)
    lit, ceilings = table[:, : layout.lit, None], table[:, None, layout.lit :]
    left, right, bottom, top = lit[..., CELL : CELL + 4].unbind(-1)
    inside = (ceilings[..., AZIMUTH] - left) % 360 <= right - left
    inside &= (bottom <= ceilings[..., ELEVATION]) & (ceilings[..., ELEVATION] <= top)
    inside &= (_of_rows(layout, "floor") & _of_rows(layout, "axes"))[: layout.lit, None]
    inside &= ~_of_rows(layout, "given")[layout.lit :]
    lowest, row = ceilings[..., BOUND].where(inside, torch.inf).min(-1)
    return LOOSE * lowest / (NEEDED * lit[..., 0, BOUND]), layout.lit + row


def on_one_element(batch: Batch) -> Tensor:
    """Which rows are ceilings on a single element, [B,L+S]."""
    layout, _, channels, _ = batch.rows
    single = torch.zeros(len(batch), layout.size, dtype=torch.bool)
    single[:, _of_rows(layout, "given")] = (channels != 0).sum(-1) == 1
    return single & _of_rows(layout, "ceiling")


def row_parts(layout: Layout) -> list[Part]:
    """The part that each row's floor or ceiling belongs to."""
    return [Part(b.name, owner, b.floor) for b in layout.blocks for owner in b.targets or [None] * b.size]


def relax(batch: Batch) -> Relaxation:
    """Every limit but fairness, with a covariance of any rank in place of each beam and of the artificial noise.

    Without rate floors nothing tells the beams apart, so they count as one signal and their limits are summed.
    """
    users, rows = _evenly(batch.channels.shape[1], MOST_USERS), _kept_rows(batch)
    budget = LOOSE**2 * batch.total_power_mw  # the unit of the covariances
    vectors = torch.cat([_unit_rows(batch)[:, users], batch.limit_rows()[:, rows] * budget.sqrt()[..., None]], 1)
    groups = list(_groups(batch, users, rows, budget))
    shape = len(batch), _signals(batch)

    def joined(field: str, *last: int) -> Tensor:
        parts = [(torch.as_tensor(getattr(group, field), dtype=torch.float64), len(group.parts)) for group in groups]
        return torch.cat([values.expand(shape[0], count, *last) for values, count in parts], 1)

    places = one_hot(torch.tensor([place for group in groups for place in group.places]).long(), vectors.shape[1])
    on_rows = joined("on_row", shape[1])[..., None] * places[:, None]
    inequalities = Inequalities(vectors, on_rows, joined("on_traces", shape[1]), joined("need"), joined("allowed"))
    return Relaxation(inequalities, [part for group in groups for part in group.parts])


class _Group(NamedTuple):
    """I inequalities that each have one row. The values broadcast to [B,I,C], or for the last two to [B,I]."""

    parts: list[Part]
    places: list[int]  # of the rows, among the users and then the limits' rows
    on_row: Tensor | float = 0.0
    on_traces: Tensor | float = 0.0
    need: Tensor | float = 0.0
    allowed: Tensor | float = 0.0


def _groups(batch: Batch, users: list[int], rows: list[int], budget: Tensor) -> Iterator[_Group]:
    layout, table, _, _ = batch.rows
    signals = torch.eye(_signals(batch), dtype=torch.float64)
    noise = signals[-1]
    carries = signals[torch.arange(batch.channels.shape[1]) % (len(signals) - 1)]  # [K,C]: the signal of each beam

    reserved = batch.user_power_mw * (not batch.pooled)
    spare = (LOOSE * batch.total_power_mw - reserved.sum(-1, keepdim=True)).clamp_min(0) / budget
    spare = spare * has_null_space(batch)[:, None]
    each = (1 - noise if batch.pooled else LOOSE * reserved @ carries / budget) + spare * noise
    yield _Group([_POWER] * len(signals), [0] * len(signals), on_traces=signals, allowed=each)

    at_users = list(range(len(users)))
    yield _Group([Part("null_space")] * len(users), at_users, noise, allowed=LOOSE * NULL_SPACE_LIMIT * spare)
    if layout.rate_floors:
        floors, own = sinr_floors(batch)[:, users, None], carries[users]
        snr = (power(batch.channels.to(torch.complex128)).sum(-1) * budget / batch.noise_power_mw)[:, users, None]
        error = (batch.channel_error_variance * budget / batch.noise_power_mw)[:, users, None]
        parts = [Part("min_rate", user, need=True) for user in users]
        sinr = snr * (floors * (1 - own) - own)  # wanted ≥ floor · (interference + error + noise)
        yield _Group(parts, at_users, sinr, floors * error, floors[..., 0], floors[..., 0] == 0)

    parts, place = row_parts(layout), {row: len(users) + index for index, row in enumerate(rows)}
    needy, ceilings = [row for row in rows if parts[row].need], [row for row in rows if row >= layout.lit]
    yield _Group([parts[row] for row in needy], [place[row] for row in needy], -1.0, need=NEEDED)
    yield _Group([parts[row] for row in ceilings], [place[row] for row in ceilings], 1.0, allowed=LOOSE)

    watched = [row for row in rows if row < layout.lit and table[:, row, CAP].isfinite().any()]
    caps, floor = (LOOSE * math.log(2) * table[:, watched, CAP]).expm1(), table[:, watched, NOISE]
    for signal, beams in zip(signals[:-1], carries.sum(0), strict=False):
        leak = signal / (beams * caps[..., None]) - noise  # beam ≤ cap · (artificial noise + the listener's own)
        places = [place[row] for row in watched]
        yield _Group([Part("leakage")] * len(watched), places, leak, allowed=floor / table[:, watched, BOUND])


def _signals(batch: Batch) -> int:
    """C: the artificial noise, and each beam or all of them as one."""
    layout, users = batch.rows.layout, batch.channels.shape[1]
    return 1 + (users if layout.rate_floors and users * (users + layout.size) <= MOST_BEAMS_BY_ROWS else 1)


def _kept_rows(batch: Batch) -> list[int]:
    """Small blocks whole, and the same number of rows from each of the others."""
    layout, most = batch.rows.layout, MOST_ROWS if batch.channels.shape[2] <= LARGE_ARRAY else LARGE_ARRAY
    sizes = np.array([block.size for block in layout.blocks])
    quota = next((each for each in range(most, 1, -1) if sizes.clip(max=each).sum() <= most), 1)
    return [span.start + row for block, span in layout.spans for row in _evenly(block.size, quota)][:most]


def _evenly(count: int, most: int) -> list[int]:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def _most_power(batch: Batch, rows: Tensor, budget: Tensor, elements: bool) -> Tensor:
    """The most power on each of `rows` [B,R,N] from `budget`, and with `elements` under the ceilings on single ones."""
    most = power(rows).sum(-1) * budget
    if not elements or not (single := on_one_element(batch)).any():
        return most
    each = (LOOSE / power(batch.limit_rows())).where(single[..., None], torch.inf).amin(1, keepdim=True)
    return most.fmin((rows.abs() * each.minimum(budget[..., None]).sqrt()).sum(-1).square())


def _of_rows(layout: Layout, field: str) -> Tensor:
    """Whether each row's block has that field set, [L+S]."""
    return torch.from_numpy(layout.of_rows(field).astype(bool))


def _unit_rows(batch: Batch) -> Tensor:
    channels = batch.channels.to(torch.complex128)
    return channels / power(channels).sum(-1, keepdim=True).clamp_min(TINY).sqrt()
