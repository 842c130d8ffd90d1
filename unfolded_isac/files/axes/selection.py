"""Slices of a file's samples, subcarriers and antennas, and groups of users drawn from its positions."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from unfolded_isac.files.axes.layout import ORDER, Layout, length
from unfolded_isac.system.statement.sizes import check_size

log = logging.getLogger(__name__)

Slice = int | str | slice | Sequence[int] | np.ndarray | None


class Origin(NamedTuple):
    """Where the chosen channels lie in the file, so that its other variables can follow them."""

    stored: tuple[int, ...]  # the file's samples, subcarriers, users and antennas
    positions: np.ndarray  # [samples, K], counting the file's users sample by sample
    subcarriers: np.ndarray
    antennas: np.ndarray
    drawn: bool  # whether a sample here is a new group, not one of the file's
    spare: int  # positions at the end of the file that fill no group
    in_order: bool  # whether one stored axis lists the positions, in the order in which `positions` counts them

    @property
    def groups(self) -> np.ndarray:
        """The sample [B] that each instance belongs to."""
        return np.repeat(np.arange(len(self.positions)), len(self.subcarriers))

    def instance_rows(self) -> dict[int, np.ndarray]:
        """For each number of rows that a variable may have, the row [B or 1] that each instance takes."""
        groups, (samples, subcarriers, users, _) = self.groups, self.stored
        rows = {len(self.positions): groups, len(groups): np.arange(len(groups))}
        if not self.drawn:  # where the counts are equal, the file's own rows are meant
            own = self.positions[groups, 0] // users
            rows |= {samples: own, samples * subcarriers: own * subcarriers + np.resize(self.subcarriers, len(own))}
        return rows | {1: np.zeros(1, int)}

    def of_positions(self, table: np.ndarray) -> np.ndarray | None:
        """[B,K] from a table with one value for each of the file's positions, where its users were grouped here."""
        samples, subcarriers, users, _ = self.stored
        is_list = min(table.shape) == 1 and (self.drawn or table.size not in (users, samples, samples * subcarriers))
        if is_list and table.size == samples * users + self.spare and self.in_order:
            return table.ravel()[self.positions[self.groups]]
        if self.drawn and (samples, users) in (table.shape, table.T.shape):
            return (table if table.shape == (samples, users) else table.T).ravel()[self.positions[self.groups]]
        return None

    def take(self, grid: np.ndarray) -> np.ndarray:
        """Channels [B,K,N] from the file's [samples, subcarriers, K, N]."""
        places = (self.positions.ravel(), self.subcarriers, self.antennas)
        sizes = (self.stored[0] * self.stored[2], self.stored[1], self.stored[3])
        if self.drawn or not all(np.array_equal(own, np.arange(size)) for own, size in zip(places, sizes, strict=True)):
            samples, users = np.divmod(self.positions[:, None, :, None], self.stored[2])
            grid = grid[samples, self.subcarriers[:, None, None], users, self.antennas]
        return grid.reshape(-1, *grid.shape[2:])


@dataclass(frozen=True)
class Selection:
    """The options of `load_channels` that have these names."""

    samples: Slice = None
    subcarriers: Slice = None
    antennas: Slice = None
    users: int | None = None
    seed: int = 0

    def origin(self, layout: Layout) -> Origin:
        """What this picks from an array with these axes."""
        stored = tuple(length(layout, name) for name in ORDER)
        antennas = _places("antennas", self.antennas, stored[3])
        _check_whole("seed", self.seed, 0)
        if self.users is not None:
            _check_whole("users", self.users, 1)
        check_size(self.users or stored[2], len(antennas))
        positions = _places("samples", self.samples, stored[0])[:, None] * stored[2] + np.arange(stored[2])
        if self.users is not None:
            positions = _draw(positions.ravel(), self.users, np.random.default_rng(self.seed))
        subcarriers = _places("subcarriers", self.subcarriers, stored[1])
        places = [
            [axis.name for axis in packed if axis.name in ("sample", "user") and axis.size > 1] for packed in layout
        ]
        in_order = list(filter(None, places)) in ([["sample"]], [["user"]], [["sample", "user"]])
        spare = sum(axis.spare for packed in layout for axis in packed)
        return Origin(stored, positions, subcarriers, antennas, self.users is not None, spare, in_order)


def _draw(positions: np.ndarray, users: int, rng: np.random.Generator) -> np.ndarray:
    """No position is used twice, so that a training split of the groups shares none."""
    count, spare = divmod(len(positions), users)
    if not count:
        raise ValueError(f"users: {users} cannot be drawn from {len(positions)} positions")
    if spare:
        log.warning("Dropped %d of %d positions, left over from groups of %d users", spare, len(positions), users)
    return rng.permutation(positions)[: count * users].reshape(count, users)


def _places(name: str, wanted: Any, size: int) -> np.ndarray:
    """A place past the end is an error, where Python would cut the slice short."""
    if wanted is None:
        return np.arange(size)
    if isinstance(wanted, str) and re.fullmatch(r"(-?\d+)?:(-?\d+)?(:(-?[1-9]\d*)?)?", wanted.replace(" ", "")):
        wanted = slice(*(int(word) if word.strip() else None for word in wanted.split(":")))
    if _is_whole(wanted) and wanted > 0:
        wanted = slice(wanted)
    if (
        isinstance(wanted, slice)
        and wanted.step != 0
        and all(map(_is_whole, _given(wanted.start, wanted.stop, wanted.step)))
    ):
        places = np.arange(size)[wanted]
        fits = all(-size <= end <= size for end in _given(wanted.start, wanted.stop))
    elif isinstance(wanted, Sequence | np.ndarray) and not isinstance(wanted, str) and all(map(_is_whole, wanted)):
        fits = all(-size <= place < size for place in wanted)
        places = np.array([place % size for place in wanted], int)
    else:
        raise ValueError(f"{name}: expected a count, a slice such as 0:64:2 or a list of places, got {wanted!r}")
    if not fits or not 0 < len(places) == len(set(places.tolist())):
        raise ValueError(f"{name}: must pick some of the file's {size} {name}, each once and counting from 0")
    return places


def _given(*values: Any) -> list[Any]:
    return [value for value in values if value is not None]


def _is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _check_whole(name: str, value: Any, least: int) -> None:
    if not _is_whole(value) or value < least:
        raise ValueError(f"{name}: must be a whole number of at least {least}, got {value!r}")
