"""Between rows and their groups. A limit has one price and one load, however many rows it reads."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.system.rows import Block


class Grouping(NamedTuple):
    """Runs of groups, each run as (how many groups, the rows in each). Tensors have rows or groups on their axis 1."""

    runs: tuple[tuple[int, int], ...]

    @classmethod
    def of(cls, blocks: tuple[Block, ...]) -> "Grouping":
        return cls(tuple((block.size, block.width) for block in blocks))

    @property
    def single(self) -> bool:
        """Whether each group is one row."""
        return all(width == 1 for _, width in self.runs)

    def split(self, of_rows: Tensor) -> list[Tensor]:
        """Each run's part, as [B,groups,width,...]."""
        parts = of_rows.split([size * width for size, width in self.runs], 1)
        return [part.unflatten(1, run) for part, run in zip(parts, self.runs, strict=True)]

    def sum(self, of_rows: Tensor) -> Tensor:
        """The sum over each group's rows."""
        return of_rows if self.single else torch.cat([part.sum(2) for part in self.split(of_rows)], 1)

    def mean(self, of_rows: Tensor) -> Tensor:
        return of_rows if self.single else torch.cat([part.mean(2) for part in self.split(of_rows)], 1)

    def first(self, of_rows: Tensor) -> Tensor:
        """The value of each group's first row."""
        return of_rows if self.single else torch.cat([part[:, :, 0] for part in self.split(of_rows)], 1)

    def spread(self, of_groups: Tensor) -> Tensor:
        """Each group's value, once for each of its rows."""
        if self.single:
            return of_groups
        parts = zip(of_groups.split([size for size, _ in self.runs], 1), self.runs, strict=True)
        return torch.cat([part.repeat_interleave(width, 1) for part, (_, width) in parts], 1)

    def total(self, of_rows: Tensor) -> Tensor:
        """For each row, the sum over its group."""
        return self.spread(self.sum(of_rows))
