"""Limits as data: all that a solver knows of targets, edges, sidelobes, amplifiers and eavesdroppers.

A row r is a direction or a channel, and each limit bounds the powers |r x_c|² of the design's columns along it:

    floor      their sum is at least the row's bound
    watched    each beam's power over that of the artificial noise and the row's own noise is within a leakage cap
    ceiling    their sum is at most the row's bound

The L *lit* rows, on which artificial noise is welcome, come first: each is a floor, is watched, or both. The S
ceilings follow. A row that samples an interval of directions stands for a *cell*, the part that is nearest to it.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import compress, islice, repeat
from typing import Any, NamedTuple

import numpy as np

CONSTRAINTS = ("leakage", "user_power", "total_power", "sensing", "beamwidth", "fairness", "null_space")
MARGINS = (*CONSTRAINTS, "min_rate")  # each has a fixed slot among the margins; those of other limits follow

# The columns of `Rows.table`.
AZIMUTH, ELEVATION = 0, 1  # in degrees
CELL = 2  # four columns: the cell's lowest and highest azimuth, then elevation, in degrees
BOUND = 6  # in mW. A row that is only watched has the power that counts as a strong one there
CAP = 7  # on the leakage, in bit/s/Hz; infinite for none
NOISE = 8  # in mW, of whoever listens there
SHARE = 9  # one over the number of rows that say nearly the same, so that finer sampling leaves a solver's path alone
IS_FLOOR = 10  # 1 where the bound is a floor, else 0
COLUMNS = 11
DEAF = 1e12  # the noise on a row that is not watched, in units of its bound
STRONG = 0.02  # of the power that an unsteered array would deliver: η / P_A in the paper's Table I
_NO_CELLS = (None,) * 4
_DEFAULTS = np.zeros((1, COLUMNS))
_DEFAULTS[0, [CAP, SHARE]] = np.inf, 1


class Directions(NamedTuple):
    """R directions in degrees. Each array is [B or 1, R or 1], but the azimuths have all R."""

    azimuths: np.ndarray
    elevations: np.ndarray
    cells: tuple[np.ndarray, ...] = ()  # the four bounds, where the directions sample an interval
    axes: int = 0  # along which the cells extend: 1 for azimuth, and 2 for elevation too


class Limit(NamedTuple):
    """R rows with one name. Bounds are [B or 1, R or 1]. Give `at_most_mw`; or `at_least_mw`, `noise_mw` or both."""

    name: str  # of its margin. Leakage always counts toward "leakage"
    where: Directions | np.ndarray  # or channels [B or 1,R,N]
    at_most_mw: np.ndarray | None = None
    at_least_mw: np.ndarray | None = None
    noise_mw: np.ndarray | None = None  # makes the rows watched
    max_leakage_bits: np.ndarray | None = None
    targets: tuple[int, ...] = ()  # the target that each row belongs to, if they belong to any
    share: np.ndarray | None = None  # by default 1 for directions, and found from the overlap of channels


class Block(NamedTuple):
    """What is left of a `Limit` without its numbers."""

    name: str
    size: int
    ceiling: bool
    floor: bool
    uncapped: bool  # whether it is watched, and its leakage has no cap
    given: bool  # whether its rows are channels, not directions
    axes: int
    targets: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Layout:
    """What the instances of a batch share: how many rows there are, and of which kinds."""

    blocks: tuple[Block, ...]
    rate_floors: bool
    channel_error: bool  # whether any instance has some

    @cached_property
    def spans(self) -> tuple[tuple[Block, slice], ...]:
        """Each block, with its place among the rows."""
        stops = np.cumsum([block.size for block in self.blocks], dtype=int).tolist()
        return tuple((block, slice(stop - block.size, stop)) for block, stop in zip(self.blocks, stops, strict=True))

    def of_rows(self, field: str) -> np.ndarray:
        """That field of each row's block, [L+S]."""
        return np.array([getattr(block, field) for block in self.blocks for _ in range(block.size)])

    @cached_property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @cached_property
    def lit(self) -> int:
        return sum(block.size for block in self.blocks if not block.ceiling)

    @cached_property
    def sampled(self) -> bool:
        """Whether any row stands for a cell."""
        return any(block.axes for block in self.blocks)

    @cached_property
    def of_the_paper(self) -> bool:
        """Whether there are only targets at known directions, each with a cap and two edges."""
        plain = all(block.targets and not (block.axes or block.uncapped) for block in self.blocks)
        return plain and self.size == 3 * self.lit and not (self.rate_floors or self.channel_error)

    @cached_property
    def uncapped(self) -> bool:
        return any(block.uncapped for block in self.blocks)

    @cached_property
    def slots(self) -> dict[str, int]:
        """The margins that a design has, with the slot of each."""
        names = dict.fromkeys([*MARGINS, *(block.name for block in self.blocks)])
        return {name: slot for slot, name in enumerate(names) if name != "min_rate" or self.rate_floors}

    @cached_property
    def pairs(self) -> np.ndarray:
        """[U,3]: a lit row, a ceiling that belongs to the same target, and that target's next ceiling; or -1 for none.

        Every row is in at least one pair. Rows of one pair pull hardest against each other.
        """
        owners = [owner for block in self.blocks for owner in block.targets or [None] * block.size]
        near: dict[int, list[int]] = {}
        for row in range(self.lit, self.size):
            if (owner := owners[row]) is not None:
                near.setdefault(owner, []).append(row)
        pairs = []
        for row, owner in enumerate(owners[: self.lit]):
            ceilings = [-1] if owner is None else near.get(owner, [-1])
            pairs += [(row, *two) for two in zip(ceilings, ceilings[1:] + ceilings[:1], strict=True)]
        pairs += [(-1, row, -1) for row in sorted(set(range(self.lit, self.size)) - {pair[1] for pair in pairs})]
        return np.array(pairs, np.int64).reshape(-1, 3)

    def at_samples(self) -> "Layout":
        """The same rows, each standing only for itself."""
        return _layout(tuple(block._replace(axes=0) for block in self.blocks), self.rate_floors, self.channel_error)


class Rows(NamedTuple):
    """A problem's rows, as C-contiguous arrays; or as tensors with all B instances, in a `Batch`."""

    layout: Layout
    table: Any  # [B or 1,L+S,COLUMNS]
    channels: Any  # [B or 1,·,N] complex: the rows that are not directions, in their order
    positions: Any  # [B or 1,N,3] in wavelengths


def pack(limits: Iterable[Limit], positions: np.ndarray, total_power_mw: np.ndarray, *user_flags: bool) -> Rows:
    """The limits' rows in one table, lit ones first. `user_flags` are the last fields of `Layout`."""
    blocks, channels = [], []
    values: list[Any] = []
    for name, where, at_most, at_least, noise, cap, targets, share in sorted(limits, key=_is_ceiling):
        bound = at_least if at_most is None else at_most
        if isinstance(where, Directions):
            azimuths, elevations, cells, axes = where
            size, given = azimuths.shape[1], False
        else:
            azimuths, elevations, cells, axes, size, given = None, None, (), 0, where.shape[1], True
            channels.append(where)
            share = _share(where) if share is None else share
        if bound is None:
            bound = _strong_power(where, total_power_mw, noise)
        ceiling, floor, uncapped = at_most is not None, at_least is not None, noise is not None and cap is None
        if noise is None and not ceiling:
            noise = DEAF * bound
        values += azimuths, elevations, *(cells or _NO_CELLS), bound, cap, noise, share
        blocks.append((name, size, ceiling, floor, uncapped, given, axes, targets))
    layout = _layout(tuple(blocks), *user_flags)
    shapes = tuple(map(getattr, values, repeat("shape"), repeat(None)))  # None where a column keeps its default
    (count, places), parts = _places(layout, shapes), [_DEFAULTS, *compress(values, shapes)]
    if count != 1:
        parts = [np.broadcast_to(part, (count, part.shape[1])) for part in parts]
    if layout.sampled:  # seen from the array's centre, neighbouring samples have nearly the same phase
        positions = positions - positions.mean(1, keepdims=True)
    return Rows(layout, np.concatenate(parts, 1).take(places, 1), _joined(channels, positions.shape[1]), positions)


@lru_cache(maxsize=256)
def _places(layout: Layout, shapes: tuple[tuple[int, int] | None, ...]) -> tuple[int, np.ndarray]:
    """The table's instances, and the place [L+S,COLUMNS] of each entry among `_DEFAULTS` and values of these shapes.

    One gather then fills the table. For a lone instance, an assignment to each column would outlast the network.
    """
    places, taken = np.empty((layout.size, COLUMNS), np.intp), _DEFAULTS.size
    places[:], remaining = np.arange(COLUMNS), iter(shapes)
    for block, rows in layout.spans:
        places[rows, IS_FLOOR] = SHARE if block.floor else IS_FLOOR  # whose defaults are 1 and 0
        for column, shape in enumerate(islice(remaining, IS_FLOOR)):
            if shape is not None:
                places[rows, column], taken = taken + np.arange(shape[1]), taken + shape[1]
    return next((shape[0] for shape in shapes if shape is not None and shape[0] != 1), 1), places


@lru_cache(maxsize=1024)
def _layout(blocks: tuple[tuple[Any, ...], ...], *user_flags: bool) -> Layout:
    """Equal layouts are one object, so that what is derived from one is derived once."""
    return Layout(tuple(map(Block._make, blocks)), *user_flags)


def _is_ceiling(limit: Limit) -> bool:
    return limit.at_most_mw is not None


def _strong_power(
    where: Directions | np.ndarray, total_power_mw: np.ndarray, noise_mw: np.ndarray | None
) -> np.ndarray:
    """The unit of a row that has only a listener."""
    if noise_mw is None:
        raise ValueError("a Limit needs at_most_mw, at_least_mw or noise_mw")
    gain = 1.0 if isinstance(where, Directions) else (abs(where) ** 2).mean(-1)
    return np.maximum(STRONG * total_power_mw * gain, noise_mw / DEAF)


def _share(channels: np.ndarray) -> np.ndarray:
    """One over Σ_s cos²(r, r_s) for each row r: 1 for orthogonal rows, and 1/R for R copies of one."""
    units = channels / np.maximum(np.linalg.norm(channels, axis=-1, keepdims=True), 1e-150)
    adjoint = units.conj().swapaxes(1, 2)
    spread = units @ adjoint @ units if units.shape[1] < units.shape[2] else units @ (adjoint @ units)
    return 1 / np.maximum((spread * units.conj()).real.sum(-1), 1)


def _joined(channels: list[np.ndarray], antennas: int) -> np.ndarray:
    if not channels:
        return np.empty((1, 0, antennas), complex)
    count = max(map(len, channels))
    joined = np.empty((count, sum(part.shape[1] for part in channels), antennas), complex)
    return np.concatenate([np.broadcast_to(part, (count, *part.shape[1:])) for part in channels], 1, out=joined)
