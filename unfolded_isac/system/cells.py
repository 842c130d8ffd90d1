"""What a design delivers in the cells of a sector or of a sidelobe mask, and where in each cell that is worst.

Each limit there is on the largest value of a *goal*. A lit block has K + 1 goals: a listener's SINR for each beam, and
minus the summed power, which must stay above a floor. A ceiling has one, the summed power.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.combining import whiten
from unfolded_isac.system.geometry.continuum import worst_directions
from unfolded_isac.system.rows import BOUND, CELL, NOISE, Block

SEARCH_ENTRIES = 1 << 21  # of the line-of-sight rows that a search holds at once


class Cells(NamedTuple):
    """The Q cells of one block of a batch's rows."""

    batch: Batch
    block: Block
    table: Tensor  # [B,Q,COLUMNS]: the block's part of the rows' table

    def rows(self, azimuths: Tensor, elevations: Tensor) -> Tensor:
        """The rows [B,Q,G,P,N] toward directions [B,Q,G] in the cells, scaled so that each bound is a power of 1."""
        rows = self.batch.aperture.rows(*self._listed(azimuths, elevations)).unflatten(1, azimuths.shape[1:])
        return rows * self.table[..., BOUND, None, None, None].rsqrt()

    def fields(self, sent: Tensor, azimuths: Tensor, elevations: Tensor) -> Tensor:
        """`rows` times the columns `sent` [B,N,C], as [B,Q,G,P,C], without holding all those rows at once."""
        fields = self.radiated(self.batch.aperture.signals(sent), azimuths, elevations)
        return fields * self.table[..., BOUND, None, None, None].rsqrt()

    def worst_directions(self, sent: Tensor, users: int) -> tuple[Tensor, Tensor]:
        """The azimuth and the elevation [B,Q,G] at which each goal is largest in each cell."""
        signals, noise_power = self.batch.aperture.signals(sent), self.table[..., NOISE, None, None]

        def terms(azimuths: Tensor, elevations: Tensor) -> tuple[Tensor, Tensor]:
            fields = self.radiated(signals, azimuths, elevations)
            every_goal = goal_terms(fields, users, None if self.block.ceiling else noise_power)
            if fields.shape[2] == 1:  # the goals share their points
                numerators, denominators = (term[:, :, 0].mT for term in every_goal)
            else:
                numerators, denominators = (term.diagonal(dim1=2, dim2=4).mT for term in every_goal)
            return numerators, denominators

        tracked = torch.is_grad_enabled() and (signals.requires_grad or self.table.requires_grad)
        return worst_directions(self.table[..., CELL : CELL + 4], self.block.axes, terms, tracked)

    def radiated(self, signals: Tensor, azimuths: Tensor, elevations: Tensor) -> Tensor:
        """The fields [B,Q,...,P,C] of the elements' `signals` [B,M,P,C] in directions [B,Q,...] of the cells."""
        azimuths, elevations = torch.broadcast_tensors(azimuths, elevations)
        count, elements, polarisations, columns = signals.shape
        step = max(SEARCH_ENTRIES // (count * max(elements, polarisations * columns)), 1)
        parts = zip(*(values.split(step, 1) for values in self._listed(azimuths, elevations)), strict=True)
        fields = [self.batch.aperture.radiated(signals, *where) for where in parts]
        return torch.cat(fields, 1).unflatten(1, azimuths.shape[1:])

    def _listed(self, azimuths: Tensor, elevations: Tensor) -> list[Tensor]:
        """Directions [B,Q,...] as the [B,A] that an `Aperture` takes, with their cells' distances if they have any."""
        where = [azimuths.flatten(1), elevations.flatten(1)]
        if (distances := self.batch.distances(self.table)) is not None:
            where.append(distances.repeat_interleave(azimuths.shape[2:].numel(), 1))
        return where


def goal_terms(fields: Tensor, users: int, noise_power: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each goal as a numerator over a denominator, both [...,G], from the `fields` [...,P,K+D] in a direction.

    `noise_power` [...] is the listener's σ², or None for a ceiling. An SINR is gᴴ adj(C) g / det(C), with the
    covariance C in units of σ². Both are polynomials in the fields, and stay smooth where the ratio has a peak.
    """
    powers = _squared(fields).sum(-2)
    total = powers.sum(-1, keepdim=True)
    if noise_power is None:
        return total, torch.ones_like(total)
    if fields.shape[-2] == 1:
        heard = powers[..., :users] / noise_power[..., None]
        determinant = 1 + powers[..., users:].sum(-1) / noise_power
    else:
        white = whiten(fields[..., :users], fields[..., users:], noise_power)
        heard, determinant = _squared(white.signals).sum(-2) * white.determinant[..., None], white.determinant
    return torch.cat([heard, -total], -1), torch.cat(
        [determinant[..., None].expand_as(heard), torch.ones_like(total)], -1
    )


def _squared(fields: Tensor) -> Tensor:
    return fields.real.square() + fields.imag.square()
