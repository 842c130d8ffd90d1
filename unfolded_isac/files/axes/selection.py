"""Slices of a file's samples, subcarriers and antennas, and groups of users drawn from its positions."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from unfolded_isac.files.axes.layout import Layout, Sizes, names_in, sizes_of
from unfolded_isac.files.contents.notices import warn
from unfolded_isac.system.statement.sizes import MAX_USER_ANTENNAS, check_count, check_size

Slice = int | str | slice | Sequence[int] | np.ndarray | None


class Origin(NamedTuple):
    """Where the chosen channels lie in the file, so that its other variables can follow them."""

    stored: Sizes  # of the whole file
    positions: np.ndarray  # [samples, K], counting the file's users sample by sample
    subcarriers: np.ndarray
    rx_antennas: np.ndarray | None  # None where the file has no such axis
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
        groups, (samples, subcarriers, users, *_) = self.groups, self.stored
        rows = {len(self.positions): groups, len(groups): np.arange(len(groups))}
        if not self.drawn:  # where the counts are equal, the file's own rows are meant
            own = self.positions[groups, 0] // users
            rows |= {samples: own, samples * subcarriers: own * subcarriers + np.resize(self.subcarriers, len(own))}
        return rows | {1: np.zeros(1, int)}

    def of_positions(self, table: np.ndarray) -> np.ndarray | None:
        """[B,K] from a table with one value for each of the file's positions, where its users were grouped here."""
        samples, subcarriers, users, *_ = self.stored
        is_list = min(table.shape) == 1 and (self.drawn or table.size not in (users, samples, samples * subcarriers))
        if is_list and table.size == samples * users + self.spare and self.in_order:
            return table.ravel()[self.positions[self.groups]]
        if self.drawn and (samples, users) in (table.shape, table.T.shape):
            return (table if table.shape == (samples, users) else table.T).ravel()[self.positions[self.groups]]
        return None

    @property
    def is_everything(self) -> bool:
        """Whether all of the file is kept, in its own order."""
        stored = self.stored
        kept = [
            (self.positions.ravel(), stored.samples * stored.users),
            (self.subcarriers, stored.subcarriers),
            (self.antennas, stored.antennas),
        ]
        if self.rx_antennas is not None:
            kept.append((self.rx_antennas, stored.rx_antennas))
        whole = all(len(places) == size and (np.diff(places) == 1).all() for places, size in kept)
        return whole and not self.drawn and not self.spare

    def places(self) -> dict[str, np.ndarray]:
        """The places that are kept along each named axis. They broadcast to [samples, subcarriers, K, R, N]."""
        samples, users = np.divmod(self.positions[:, None, :, None, None], self.stored.users)
        if not self.drawn:  # each then varies along one axis alone, which keeps the indices small
            samples, users = samples[:, :, :1], users[:1]
        rx_antennas = np.zeros(1, int) if self.rx_antennas is None else self.rx_antennas
        return {
            "sample": samples,
            "subcarrier": self.subcarriers[:, None, None, None],
            "user": users,
            "rx_antenna": rx_antennas[:, None],
            "antenna": self.antennas,
        }


@dataclass(frozen=True)
class Selection:
    """The options of `load_channels` that have these names."""

    samples: Slice = None
    subcarriers: Slice = None
    antennas: Slice = None
    users: int | None = None
    seed: int = 0
    rx_antennas: Slice = None

    def origin(self, layout: Layout) -> Origin:
        """What this picks from the users' channels in an array with these axes."""
        stored = sizes_of(layout)
        antennas = _places("antennas", self.antennas, stored.antennas)
        _check_whole("seed", self.seed, 0)
        if self.users is not None:
            _check_whole("users", self.users, 1)
        check_size(self.users or stored.users, len(antennas))
        rx_antennas = None
        if "rx_antenna" in names_in(layout):
            rx_antennas = _places("rx_antennas", self.rx_antennas, stored.rx_antennas)
            check_count("channels", len(rx_antennas), "antennas of a user", MAX_USER_ANTENNAS, "; check the axis order")
        elif self.rx_antennas is not None:
            raise ValueError("rx_antennas: axes names no rx_antenna to pick from")
        positions = _places("samples", self.samples, stored.samples)[:, None] * stored.users + np.arange(stored.users)
        if self.users is not None:
            positions = _draw(positions.ravel(), self.users, np.random.default_rng(self.seed))
        subcarriers = _places("subcarriers", self.subcarriers, stored.subcarriers)
        return _origin(layout, positions, subcarriers, rx_antennas, antennas, drawn=self.users is not None)


def everything(layout: Layout) -> Origin:
    """All of an array with these axes, whatever its size."""
    samples, subcarriers, users, rx_antennas, antennas = sizes_of(layout)
    return _origin(
        layout,
        np.arange(samples * users).reshape(samples, users),
        np.arange(subcarriers),
        np.arange(rx_antennas) if "rx_antenna" in names_in(layout) else None,
        np.arange(antennas),
        drawn=False,
    )


def _origin(
    layout: Layout,
    positions: np.ndarray,
    subcarriers: np.ndarray,
    rx_antennas: np.ndarray | None,
    antennas: np.ndarray,
    drawn: bool,
) -> Origin:
    stored = sizes_of(layout)
    along = [[axis.name for axis in packed if axis.name in ("sample", "user") and axis.size > 1] for packed in layout]
    in_order = list(filter(None, along)) in ([["sample"]], [["user"]], [["sample", "user"]])
    if spare := sum(axis.spare for packed in layout for axis in packed):
        total = stored.samples * stored.users + spare
        warn("Dropped the last %d of %d positions, left over from whole groups", spare, total)
    return Origin(stored, positions, subcarriers, rx_antennas, antennas, drawn, spare, in_order)


def _draw(positions: np.ndarray, users: int, rng: np.random.Generator) -> np.ndarray:
    """No position is used twice, so that a training split of the groups shares none."""
    count, spare = divmod(len(positions), users)
    if not count:
        raise ValueError(f"users: {users} cannot be drawn from {len(positions)} positions")
    if spare:
        warn("Dropped %d of %d positions, left over from groups of %d users", spare, len(positions), users)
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
        places = np.arange(*wanted.indices(size))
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
