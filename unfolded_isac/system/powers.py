"""The table of powers that every rate and every limit is read from."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.gradients import Pullback, own_gradient
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.cells import Cells
from unfolded_isac.system.combining import combined, mmse_combiners, unit_length, whiten
from unfolded_isac.system.proofs.between_points import proved_worst_directions
from unfolded_isac.system.rows import BOUND, NOISE


class Powers(NamedTuple):
    """What the K beams and the artificial noise deliver. All noise beams count as one, so C = K + 1."""

    at_users: Tensor  # [B,K,C] in units of the user's noise
    spent: Tensor  # [B,C] as shares of the total power
    at_lit: Tensor  # [B,L,C] in units of the group's bound, where the sum is least in its cell
    overheard: Tensor  # [B,L,K] a listener's SINR for each beam, where it is highest in the cell
    at_ceilings: Tensor  # [B,S,C] in units of the group's bound, where the sum is most in its cell
    masking: Tensor  # [B,L,K or 1] noise and artificial noise behind a listener's combiner, in units of the bound
    user_gain: Tensor  # [B,K] ‖h_k‖² behind each user's combiner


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


def tabulate(
    batch: Batch, beams: Tensor, noise: Tensor, combiners: Tensor | None = None, *, proved: bool = False
) -> Powers:
    """The powers of beams [B,N,K] and noise [B,N] or [B,N,D], in double precision.

    Users with several antennas take `combiners` [B,K,R], or their best. If `proved`, no direction of a sector or a
    mask is worse than those that were found. That takes several times as long as the search alone.
    """
    layout, table, _, _ = batch.rows
    users, sent = beams.shape[-1], columns_of(beams, noise)
    channels = batch.channels.to(torch.complex128)
    if channels.ndim == 4:
        combiners = best_combiners(batch, sent) if combiners is None else unit_length(combiners.to(channels.dtype))
        channels = combined(channels, combiners)
    at_users = noise_as_one(power(channels @ sent), users) / batch.noise_power_mw[..., None]
    spent = noise_as_one(power(sent).sum(1), users) / batch.total_power_mw

    # The first two lists begin with no groups, so that a problem without limits still has something to join.
    at_groups, overheard, masking = [at_users[:, :0]], [at_users[:, :0, :users]], []
    for (block, span), rows in zip(layout.spans, batch.limit_groups(sent), strict=True):
        own = table[:, span]
        # The fields are [B,groups,directions,width,K+D]. A cell has a worst direction for each beam's leakage, and
        # last one for the summed power. Any other group has only one direction.
        if block.axes:
            cells = Cells(batch, block, own)
            directions = cells.worst_directions(sent, users)
            if proved:
                directions = proved_worst_directions(cells, sent, users, *directions)
            fields = cells.fields(sent, *directions)
        else:
            fields = (rows.flatten(1, 2) @ sent).unflatten(1, (block.size, 1, block.width))
        delivered = noise_as_one(power(fields[:, :, -1]).sum(-2), users)
        at_groups.append(_held_to_information(batch, sent, delivered, own[..., BOUND]) if block.echo else delivered)
        if not block.ceiling:
            listener_noise = own[..., NOISE] / own[..., BOUND]
            heard, masked = eavesdrop(fields, users, listener_noise[..., None])
            overheard.append(heard[:, :, :-1].diagonal(dim1=-2, dim2=-1) if block.axes else heard[:, :, 0])
            masking.append(masked[:, :, -1])
    at_lit, at_ceilings = torch.cat(at_groups, 1).tensor_split([layout.lit], 1)
    return Powers(
        at_users,
        spent,
        at_lit,
        torch.cat(overheard, 1),
        at_ceilings,
        masking=join_masking(masking, like=at_lit),
        user_gain=power(channels).sum(-1),
    )


def best_combiners(batch: Batch, sent: Tensor) -> Tensor:
    """The users' MMSE combiners [B,K,R] for the columns `sent` [B,N,C], in complex128."""
    sent = sent.to(torch.complex128)
    noise = batch.noise_power_mw + batch.channel_error_variance * power(sent).sum((1, 2))[:, None]
    return mmse_combiners(batch.channels.to(sent.dtype) @ sent[:, None], noise)


def eavesdrop(fields: Tensor, users: int, noise_power: Tensor) -> tuple[Tensor, Tensor]:
    """A listener's SINR [...,K] for each beam, from the `fields` [...,R,K+D] at its antennas and its σ² [...].

    Also returns the masking [...,K or 1]: the power of its noise and of the artificial noise behind its combiner.
    """
    beams, noise = fields.split([users, fields.shape[-1] - users], -1)
    if fields.shape[-2] == 1:
        masking = power(noise).sum(-1) + noise_power[..., None]
        return power(beams[..., 0, :]) / masking, masking
    white = whiten(beams, noise, noise_power)
    # The combiner u = C⁻¹ g has uᴴ C u = ρ, of which σ² ‖u‖² is the listener's own noise.
    overheard, own_noise = power(white.signals).sum(-2), power(white.signals.mH @ white.own_noise).sum(-1)
    tiny = torch.finfo(overheard.dtype).tiny ** 0.5  # a beam that is not heard at all then has the masking σ²
    return overheard, noise_power[..., None] * (overheard + tiny) / (own_noise + tiny)


def join_masking(parts: list[Tensor], like: Tensor) -> Tensor:
    """The blocks' maskings [B,·,K or 1] as one. `like` is any [B,L,·] of their precision."""
    width = max((part.shape[-1] for part in parts), default=1)
    return torch.cat([like[:, :0, :width], *(part.expand(-1, -1, width) for part in parts)], 1)


def worst_rows(batch: Batch, beams: Tensor, noise: Tensor) -> Tensor:
    """`Batch.limit_rows` at each cell's worst direction, [B,rows,K+1,N]: for each beam's leakage, then for the sum."""
    layout, table, _, _ = batch.rows
    users, sent = beams.shape[-1], columns_of(beams, noise)
    rows = batch.limit_rows(sent)[:, :, None].repeat(1, 1, users + 1, 1)
    for (block, span), (_, row_span) in zip(layout.spans, layout.row_spans, strict=True):
        if block.axes:
            cells = Cells(batch, block, table[:, span])
            rows[:, row_span] = cells.rows(*cells.worst_directions(sent, users)).transpose(2, 3).flatten(1, 2)
    return rows


def columns_of(beams: Tensor, noise: Tensor) -> Tensor:
    """X = [W, V] in complex128, [B,N,K+D], from noise that is [B,N] or [B,N,D]."""
    return torch.cat([beams, noise[..., None] if noise.ndim == 2 else noise], -1).to(torch.complex128)


def noise_as_one(powers: Tensor, users: int) -> Tensor:
    """`powers` [...,K+D] with those of the noise beams summed, [...,K+1]."""
    if powers.shape[-1] == users + 1:
        return powers
    return torch.cat([powers[..., :users], powers[..., users:].sum(-1, keepdim=True)], -1)


def _held_to_information(batch: Batch, sent: Tensor, powers: Tensor, bounds: Tensor) -> Tensor:
    """The `powers` [B,J,C] along an accuracy limit's rows, scaled to sum to the information over its `bounds` [B,J].

    The two differ only where unknowns can hardly be told apart. There the rows alone would promise too much.
    """
    assert batch.echo is not None
    information, total = batch.echo.information(sent, powers.shape[1]) / bounds, powers.sum(-1)
    return powers * (information / total.where(total > 0, 1))[..., None]
