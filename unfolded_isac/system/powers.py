"""The table of powers that every rate and every limit is read from."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.gradients import Pullback, own_gradient
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.geometry.continuum import worst_directions
from unfolded_isac.system.geometry.steering import line_of_sight
from unfolded_isac.system.rows import BOUND, CELL, NOISE

SEARCH_ENTRIES = 1 << 21  # of the line-of-sight rows that a search holds at once


class Powers(NamedTuple):
    """What the K beams and the artificial noise, C = K + 1 columns in all, deliver."""

    at_users: Tensor  # [B,K,C] in units of the user's noise
    spent: Tensor  # [B,C] as shares of the total power
    at_lit: Tensor  # [B,L,C] in units of the row's bound, where the sum is least in its cell
    overheard: Tensor  # [B,L,K] a listener's SINR for each beam, where it is highest in the cell
    at_ceilings: Tensor  # [B,S,C] in units of the row's bound, where the sum is most in its cell


def power(x: Tensor) -> Tensor:
    """|x|² of each entry, with a finite gradient at 0."""
    return _complex_power(x) if x.is_complex() else x.square()


@own_gradient
def _complex_power(x: Tensor) -> tuple[Tensor, Pullback]:
    return (x.conj() * x).real, lambda gradient: (x * (2 * gradient),)


@own_gradient
def inner(x: Tensor, y: Tensor) -> tuple[Tensor, Pullback]:
    """Re(x̄ y) of each entry."""
    return (x.conj() * y).real, lambda gradient: (y * gradient, x * gradient)


def tabulate(batch: Batch, beams: Tensor, noise: Tensor) -> Powers:
    """The powers of beams [B,N,K] in double precision. `noise` is a beam [B,N], or a factor [B,N,R] of a covariance."""
    layout, table, _, positions = batch.rows
    users = beams.shape[-1]
    sent = _columns(beams, noise)
    at_users = _along(batch.channels.to(torch.complex128), sent, users) / batch.noise_power_mw[..., None]
    spent = _noise_as_one(power(sent).sum(1), users) / batch.total_power_mw
    at_rows, noise_floor = _along(batch.limit_rows(), sent, users), table[..., NOISE] / table[..., BOUND]
    lit = at_rows[:, : layout.lit]
    overheard = lit[..., :-1] / (lit[..., -1:] + noise_floor[:, : layout.lit, None])
    for block, span in layout.spans:
        if block.axes:
            directions = _worst(positions, table[:, span], block.axes, block.ceiling, sent, users)
            worst = _toward(positions, *directions, sent, users) / table[:, span, BOUND, None, None]
            at_rows = at_rows.slice_scatter(worst[:, :, -1], 1, span.start, span.stop)
            if not block.ceiling:
                heard = worst[:, :, :-1].diagonal(dim1=-2, dim2=-1) / (
                    worst[:, :, :-1, -1] + noise_floor[:, span, None]
                )
                overheard = overheard.slice_scatter(heard, 1, span.start, span.stop)
    return Powers(at_users, spent, at_rows[:, : layout.lit], overheard, at_rows[:, layout.lit :])


def worst_rows(batch: Batch, beams: Tensor, noise: Tensor) -> Tensor:
    """`Batch.limit_rows` at each cell's worst direction, [B,L+S,K+1,N]: for each beam's leakage, then for the sum."""
    layout, table, _, positions = batch.rows
    users, sent = beams.shape[-1], _columns(beams, noise)
    rows = batch.limit_rows()[:, :, None].repeat(1, 1, users + 1, 1)
    for block, span in layout.spans:
        if block.axes:
            directions = _worst(positions, table[:, span], block.axes, block.ceiling, sent, users)
            rows[:, span] = line_of_sight(positions[:, None], *directions) * table[:, span, BOUND, None, None].rsqrt()
    return rows


def _columns(beams: Tensor, noise: Tensor) -> Tensor:
    return torch.cat([beams, noise[..., None] if noise.ndim == 2 else noise], -1).to(torch.complex128)


def _along(rows: Tensor, sent: Tensor, users: int) -> Tensor:
    return _noise_as_one(power(rows @ sent), users)


def _noise_as_one(powers: Tensor, users: int) -> Tensor:
    if powers.shape[-1] == users + 1:
        return powers
    return torch.cat([powers[..., :users], powers[..., users:].sum(-1, keepdim=True)], -1)


def _toward(positions: Tensor, azimuths: Tensor, elevations: Tensor, sent: Tensor, users: int) -> Tensor:
    """The powers [B,...,C] in directions [B,...], in mW."""
    flat = [angles.flatten(1) for angles in (azimuths, elevations)]
    step = max(SEARCH_ENTRIES // (len(sent) * max(sent.shape[1:])), 1)
    parts = zip(*(angles.split(step, 1) for angles in flat), strict=True)
    found = torch.cat([_along(line_of_sight(positions, *part), sent, users) for part in parts], 1)
    return found.unflatten(1, azimuths.shape[1:])


def _worst(
    positions: Tensor, table: Tensor, axes: int, ceiling: bool, sent: Tensor, users: int
) -> tuple[Tensor, Tensor]:
    """Each cell's worst directions [B,Q,G]: for each beam's leakage if it is lit, and last for the sum."""

    def terms(azimuths: Tensor, elevations: Tensor) -> tuple[Tensor, Tensor]:
        powers = _toward(positions, azimuths, elevations, sent, users)
        total = powers[:, :, -1:].sum(-1)
        if ceiling:
            return total, torch.ones_like(total)
        each = powers.expand(-1, -1, users + 1, -1, -1)[:, :, :-1]
        masking = each[..., -1] + table[..., NOISE, None, None]
        return torch.cat([each.diagonal(dim1=2, dim2=4).mT, -total], 2), pad(masking, (0, 0, 0, 1), value=1)

    return worst_directions(table[..., CELL : CELL + 4], axes, terms)
