"""Whether a problem's needs are out of reach: by a closed form if one will do, and otherwise by the relaxation."""

import math

import torch
from torch import Tensor

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.proofs.certificate import most_share
from unfolded_isac.system.proofs.closed_forms import (
    floors_against_fairness,
    floors_alone,
    floors_under_ceilings,
    overcommitted,
    sinr_alone,
    sinr_floors,
)
from unfolded_isac.system.proofs.relaxation import relax, signal_count

ENTRIES = 1 << 21  # of the largest array for the instances that are worked on at once


def ruled_out(batch: Batch, most_work: float = math.inf) -> Tensor:
    """Whether it is proved that no design is feasible, [B], for a batch on the CPU. See `most_share` for the work."""
    layout, proved = batch.rows.layout, overcommitted(batch)
    if not (layout.rate_floors or any(block.floor for block in layout.blocks)):
        return proved  # sending nothing meets every other limit
    for instances in torch.arange(len(batch)).split(_instances_at_once(batch)):
        some = batch[instances]
        shares = [floors_alone(some), floors_under_ceilings(some)[0], sinr_alone(some) / sinr_floors(some)]
        proved[instances] |= (torch.cat(shares, -1) < 1).any(-1) | floors_against_fairness(some)
        if len(undecided := instances[~proved[instances]]):
            proved[undecided] = most_share(relax(batch[undecided]).inequalities, 1, most_work=most_work) < 1
    return proved


def _instances_at_once(batch: Batch) -> int:
    """The rows are as long as the array, and the search keeps a few square matrices of them for each signal."""
    layout = batch.rows.layout
    rows = layout.row_count + batch.channels.shape[1] * max(layout.user_antennas, 1)
    longest = max(batch.channels.shape[-1], batch.rows.positions.shape[1], 4 * rows * signal_count(batch))
    return max(ENTRIES // (rows * longest), 1)
