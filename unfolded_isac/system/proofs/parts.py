"""What every proof reads of a problem: its parts by name, and its rows, with each limit loosened by the tolerance.

A proof must cover all that would be called feasible. So a floor asks for only `NEEDED` of its bound, and a ceiling
allows `LOOSE` times its own.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import TINY, TOLERANCE
from unfolded_isac.system.powers import power
from unfolded_isac.system.rows import Layout

LOOSE = 1 + TOLERANCE
NEEDED = 1 - TOLERANCE
HEARD = 1e-6  # a receiver's weaker directions, as a share of its strongest, are taken for rounding


class Part(NamedTuple):
    """The piece of a problem that an inequality comes from."""

    name: str  # of its margin
    owner: int | None = None  # its target, or the user of a rate floor
    need: bool = False  # whether it asks for power, rather than limits it


def group_parts(layout: Layout) -> list[Part]:
    """The part that each group's floor or ceiling belongs to."""
    parts = []
    for block in layout.blocks:
        owners = range(block.size) if block.echo else block.targets or [None] * block.size
        parts += [Part(block.name, owner, need=block.floor) for owner in owners]
    return parts


def groups_with(layout: Layout, field: str) -> Tensor:
    """Whether each group's block has that field set, [L+S]."""
    return torch.from_numpy(layout.of_rows(field).astype(bool))


def necessary_groups(batch: Batch) -> list[Tensor]:
    """`Batch.limit_groups` whose limits every feasible design meets. No group has more rows than there are ports.

    An accuracy limit holds at every ν. These rows are those of the ν that is worst under an even illumination.
    """
    even = None if batch.echo is None else even_illumination(batch)
    groups = []
    for block, rows in zip(batch.rows.layout.blocks, batch.limit_groups(even), strict=True):
        if block.echo:  # its tolerance is on the angle's error, which is one over the root of the power
            rows = rows * (NEEDED**0.5 * LOOSE)
        groups.append(_fewest_rows(rows))
    return groups


def even_illumination(batch: Batch) -> Tensor:
    """Columns [B,N,·] that send equally along everything that the echo of an accuracy limit depends on."""
    assert batch.echo is not None
    return torch.linalg.qr(batch.echo.rows.mH).Q


def user_groups(batch: Batch) -> Tensor:
    """The users' channels as [B,K,R,N] in complex128, also where each has one antenna."""
    channels = batch.channels.to(torch.complex128)
    return _fewest_rows(channels) if channels.ndim == 4 else channels[:, :, None]


def best_gain(groups: Tensor) -> Tensor:
    """The most power that 1 mW can put on each of `groups` [...,R,N]: its largest singular value, squared."""
    if groups.shape[-2] == 1:
        return power(groups).sum((-1, -2))
    return torch.linalg.svdvals(groups)[..., 0].square()


def unit_groups(groups: Tensor) -> Tensor:
    """Each of `groups` [...,R,N] with a Frobenius norm of 1, or 0."""
    return groups / power(groups).sum((-1, -2), keepdim=True).clamp_min(TINY).sqrt()


def strongest_rows(groups: Tensor) -> Tensor:
    """The row [...,N] that each of `groups` [...,R,N] has behind its strongest combiner."""
    if groups.shape[-2] == 1:
        return groups[..., 0, :]
    _, sizes, rows = torch.linalg.svd(groups, full_matrices=False)
    return sizes[..., :1] * rows[..., 0, :]


def imitation(rows: Tensor, listeners: Tensor) -> Tensor:
    """The weights [...,·,R] with which `listeners` [...,R,N] come closest to each of the `rows` [...,·,N]."""
    return rows @ torch.linalg.pinv(listeners, rtol=HEARD)


def _fewest_rows(groups: Tensor) -> Tensor:
    """A receiver with more antennas than there are ports hears no more than N combiners give it."""
    return torch.linalg.qr(groups, mode="r").R if groups.shape[-2] > groups.shape[-1] else groups
