"""Between rows and the pairs of rows (`Layout.pairs`) that the schedule network has a unit for."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.system.rows import Layout


class Pairs(NamedTuple):
    """Indices among the lit rows and among the ceilings. One past the last stands for none."""

    lit: Tensor  # [U]
    ceiling: Tensor  # [U]
    next_ceiling: Tensor  # [U]
    to_rows: Tensor  # [L+S,U] takes the mean over each row's pairs


@lru_cache(maxsize=256)
def pairs_of(layout: Layout, device: torch.device, dtype: torch.dtype) -> Pairs:
    """Kept for each device, so that a network's forward pass copies nothing from the host after its first."""
    lit, *ceilings = layout.pairs.T
    member = (np.arange(layout.size)[:, None, None] == layout.pairs[:, :2]).any(-1)
    indices = [np.where(lit < 0, layout.lit, lit), *(np.where(x < 0, layout.size, x) - layout.lit for x in ceilings)]
    with torch.inference_mode(False):  # or a later call could not be differentiated
        mean = torch.tensor(member / member.sum(1, keepdims=True), dtype=dtype, device=device)
        return Pairs._make([*(torch.tensor(index, device=device) for index in indices), mean])


def picked(values: Tensor, index: Tensor) -> Tensor:
    """The `values` [B,rows,·] of each pair's row, and 0 where it has none."""
    return pad(values, (0, 0, 0, 1))[:, index]
