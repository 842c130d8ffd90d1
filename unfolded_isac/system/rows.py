"""Limits as data: all that a solver knows of targets, edges, sidelobes, amplifiers and eavesdroppers.

A row r is a direction or a channel. Each limit reads a *group* of rows, which is mostly a single row, and otherwise the
two polarisations of a direction or the antennas of a listener. It bounds the powers |r x_c|² of the design's columns:

    floor      their sum over the group's rows and all columns is at least the group's bound
    watched    the SINR of each beam behind the group's best combiner is within a leakage cap
    ceiling    their sum is at most the group's bound

The L *lit* groups, on which artificial noise is welcome, come first: each is a floor, is watched, or both. The S
ceilings follow. A group that samples an interval of directions stands for a *cell*, the part that is nearest to it.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from unfolded_isac.system.statement.tracking import constant_like, library_of, picked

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
DISTANCE = 11  # in wavelengths, where the problem has `target_distances`
COLUMNS = 12
DEAF = 1e12  # the noise on a row that is not watched, in units of its bound
FAINT = 1e-5  # of the total power: under a lower floor a row gets far more than its bound, and DEAF would not be deaf
STRONG = 0.02  # of the power that an unsteered array would deliver: η / P_A in the paper's Table I


class Directions(NamedTuple):
    """R directions in degrees. Each array is [B or 1, R or 1], but the azimuths have all R."""

    azimuths: np.ndarray
    elevations: np.ndarray
    cells: tuple[np.ndarray, ...] = ()  # the four bounds, where the directions sample an interval
    axes: int = 0  # along which the cells extend: 1 for azimuth, and 2 for elevation too
    distances: np.ndarray | None = None  # in wavelengths; None for the far field


class EchoRows(NamedTuple):
    """The rows of an accuracy limit, which follow from the design (`echo.py`): a group for each target."""

    targets: int
    width: int


class Limit(NamedTuple):
    """R rows with one name. Bounds are [B or 1, R or 1]. Give `at_most_mw`; or `at_least_mw`, `noise_mw` or both."""

    name: str  # of its margin. Leakage always counts toward "leakage"
    where: Any  # `Directions`; `EchoRows`; channels [B or 1,R,N], or groups of them [B or 1,R,width,N]
    at_most_mw: np.ndarray | None = None
    at_least_mw: np.ndarray | None = None
    noise_mw: np.ndarray | None = None  # makes the rows watched
    max_leakage_bits: np.ndarray | None = None
    targets: tuple[int, ...] = ()  # the target that each row belongs to, if they belong to any
    share: np.ndarray | None = None  # by default 1 for directions, and found from the overlap of channels


class Block(NamedTuple):
    """What is left of a `Limit` without its numbers."""

    name: str
    size: int  # its number of groups
    ceiling: bool
    floor: bool
    uncapped: bool  # whether it is watched, and its leakage has no cap
    given: bool  # whether its rows are channels, not directions
    axes: int
    targets: tuple[int, ...]
    width: int = 1  # the rows of each group
    echo: bool = False  # whether they are `EchoRows`

    @property
    def combines(self) -> bool:
        """Whether each group is a listener with several antennas."""
        return self.width > 1 and not (self.ceiling or self.echo)


@dataclass(frozen=True, eq=False)
class Layout:
    """What the instances of a batch share: how many rows there are, and of which kinds."""

    blocks: tuple[Block, ...]
    rate_floors: bool
    channel_error: bool  # whether any instance has some
    noise_beams: int = 1  # D
    user_antennas: int = 0  # R, or 0 where the channels have no such axis
    max_min: bool = False  # whether the objective is the weakest user's secrecy rate
    panel: bool = False  # whether the directions' rows have a pattern, slants, a feed or a distance

    @cached_property
    def spans(self) -> tuple[tuple[Block, slice], ...]:
        """Each block, with its place among the groups."""
        stops = np.cumsum([block.size for block in self.blocks], dtype=int).tolist()
        return tuple((block, slice(stop - block.size, stop)) for block, stop in zip(self.blocks, stops, strict=True))

    @cached_property
    def row_spans(self) -> tuple[tuple[Block, slice], ...]:
        """Each block, with its place among the rows."""
        counts = [block.size * block.width for block in self.blocks]
        stops = np.cumsum(counts, dtype=int).tolist()
        spans = (slice(stop - count, stop) for count, stop in zip(counts, stops, strict=True))
        return tuple(zip(self.blocks, spans, strict=True))

    def of_rows(self, field: str) -> np.ndarray:
        """That field of each group's block, [L+S]."""
        return np.array([getattr(block, field) for block in self.blocks for _ in range(block.size)])

    @cached_property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @cached_property
    def lit(self) -> int:
        return sum(block.size for block in self.blocks if not block.ceiling)

    @cached_property
    def row_count(self) -> int:
        return sum(block.size * block.width for block in self.blocks)

    @cached_property
    def lit_rows(self) -> int:
        return sum(block.size * block.width for block in self.blocks if not block.ceiling)

    @cached_property
    def grouped(self) -> bool:
        """Whether any limit reads several rows."""
        return self.row_count > self.size

    @cached_property
    def echo(self) -> bool:
        """Whether there is an accuracy limit."""
        return any(block.echo for block in self.blocks)

    @cached_property
    def sampled(self) -> bool:
        """Whether any row stands for a cell."""
        return any(block.axes for block in self.blocks)

    @cached_property
    def of_the_paper(self) -> bool:
        """Whether there are only targets at known directions, each with a cap and two edges."""
        plain = all(block.targets and not (block.axes or block.uncapped) for block in self.blocks)
        wider = self.rate_floors, self.channel_error, self.noise_beams > 1, self.user_antennas, self.max_min
        return plain and self.row_count == 3 * self.lit and not any(wider)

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

    @cached_property
    def blank_table(self) -> np.ndarray:
        """A table [1,L+S,COLUMNS] with the entries that need no numbers from the problem, and the defaults."""
        table = np.zeros((1, self.size, COLUMNS))
        table[..., CAP], table[..., SHARE], table[..., IS_FLOOR] = np.inf, 1, self.of_rows("floor")
        return table

    def at_samples(self) -> "Layout":
        """The same rows, each standing only for itself."""
        flags = {each.name: getattr(self, each.name) for each in fields(self)[1:]}
        return _layout(tuple(block._replace(axes=0) for block in self.blocks), **flags)


class Rows(NamedTuple):
    """A problem's rows, as C-contiguous arrays; or as tensors with all B instances, in a `Batch`."""

    layout: Layout
    table: Any  # [B or 1,L+S,COLUMNS]
    channels: Any  # [B or 1,·,N] complex: the rows that are not directions, in their order
    positions: Any  # [B or 1,M,3] in wavelengths

    def select(self, instances: slice | np.ndarray) -> "Rows":
        """The rows of some of the instances, from arrays."""
        layout, *arrays = self
        return Rows(layout, *(picked(array, instances) for array in arrays))


def pack(
    limits: Iterable[Limit],
    positions: np.ndarray,
    total_power_mw: np.ndarray,
    ports: int,
    polarisations: int,
    **flags: Any,
) -> Rows:
    """The limits' groups in one table, lit ones first. `flags` are the fields of `Layout` after its blocks.

    The numbers are all NumPy arrays or all CPU tensors, and so are the results.
    """
    ordered = sorted(limits, key=_is_ceiling)
    layout = _layout(tuple(_block(limit, polarisations) for limit in ordered), **flags)
    columns = [_columns(limit, total_power_mw) for limit in ordered]
    count = next((len(values) for own in columns for values in own.values() if len(values) != 1), 1)
    table = constant_like(layout.blank_table.repeat(count, 0), positions)
    for (_, span), own in zip(layout.spans, columns, strict=True):
        for column, values in own.items():
            table[:, span, column] = values
    given = [limit.where for limit in ordered if _has_channels(limit)]
    channels = joined(given) if given else constant_like(np.empty((1, 0, ports), complex), positions)
    # Seen from the array's centre, neighbouring samples have nearly the same phase. A distance is from the origin.
    if layout.sampled and not any(DISTANCE in own for own in columns):
        positions = positions - positions.mean(axis=1, keepdims=True)
    return Rows(layout, table, channels, positions)


def _block(limit: Limit, polarisations: int) -> Block:
    where = limit.where
    if isinstance(where, Directions):
        size, width, axes = where.azimuths.shape[1], polarisations, where.axes
    elif isinstance(where, EchoRows):
        size, width, axes = where.targets, where.width, 0
    else:
        size, width, axes = where.shape[1], 1 if where.ndim == 3 else where.shape[2], 0
    return Block(
        limit.name,
        size,
        ceiling=limit.at_most_mw is not None,
        floor=limit.at_least_mw is not None,
        uncapped=limit.noise_mw is not None and limit.max_leakage_bits is None,
        given=_has_channels(limit),
        axes=axes,
        targets=limit.targets,
        width=width,
        echo=isinstance(where, EchoRows),
    )


def _columns(limit: Limit, total_power_mw: np.ndarray) -> dict[int, np.ndarray]:
    """The limit's values [B or 1, groups or 1] for those columns of the table that do not keep their defaults."""
    where, noise = limit.where, limit.noise_mw
    bound = limit.at_least_mw if limit.at_most_mw is None else limit.at_most_mw
    if bound is None:
        bound = _strong_power(limit, total_power_mw)
    if noise is None and not _is_ceiling(limit):
        noise = DEAF * library_of(bound).maximum(bound, FAINT * total_power_mw)
    share = _share(_as_groups(where)) if limit.share is None and _has_channels(limit) else limit.share
    columns = [(BOUND, bound), (CAP, limit.max_leakage_bits), (NOISE, noise), (SHARE, share)]
    if isinstance(where, Directions):
        columns += [(AZIMUTH, where.azimuths), (ELEVATION, where.elevations), (DISTANCE, where.distances)]
        columns += enumerate(where.cells, CELL)
    return {column: values for column, values in columns if values is not None}


@lru_cache(maxsize=1024)
def _layout(blocks: tuple[Block, ...], **flags: Any) -> Layout:
    """Equal layouts are one object, so that what is derived from one is derived once."""
    return Layout(blocks, **flags)


def _is_ceiling(limit: Limit) -> bool:
    return limit.at_most_mw is not None


def _has_channels(limit: Limit) -> bool:
    return not isinstance(limit.where, (Directions, EchoRows))


def _as_groups(channels: Any) -> Any:
    return channels[:, :, None] if channels.ndim == 3 else channels


def _strong_power(limit: Limit, total_power_mw: np.ndarray) -> np.ndarray:
    """The unit of a group that has only a listener."""
    if limit.noise_mw is None:
        raise ValueError("a Limit needs at_most_mw, at_least_mw or noise_mw")
    gain = (abs(_as_groups(limit.where)) ** 2).mean(-1).sum(-1) if _has_channels(limit) else 1.0
    return library_of(total_power_mw).maximum(STRONG * total_power_mw * gain, limit.noise_mw / DEAF)


def _share(groups: np.ndarray) -> np.ndarray:
    """For each of the `groups` [B,·,R,N], 1 where they are orthogonal, and 1/c for c copies of one.

    It is one over the sum of the cosines between its Gᴴ G and each group's, which for single rows is Σ_s cos²(r, r_s).
    """
    count, size, width, antennas = groups.shape
    units = groups / _norms(groups)
    if width > 1:
        units = units / _norms(units @ units.conj().swapaxes(2, 3)) ** 0.5
    rows = units.reshape(count, size * width, antennas)
    adjoint = rows.conj().swapaxes(1, 2)
    spread = rows @ adjoint @ rows if size * width < antennas else rows @ (adjoint @ rows)  # whichever is less work
    return 1 / (spread * rows.conj()).real.reshape(count, size, width * antennas).sum(-1).clip(min=1)


def _norms(matrices: np.ndarray) -> np.ndarray:
    """The Frobenius norms [B,·,1,1], kept just above 0."""
    return (matrices * matrices.conj()).real.sum(axis=(2, 3), keepdims=True).clip(min=1e-300) ** 0.5


def joined(channels: list[Any]) -> Any:
    """The rows of several arrays [B or 1,...,N] in turn, as complex and C-contiguous [B or 1,·,N]."""
    library, count = library_of(channels[0]), max(map(len, channels))
    rows = [part.reshape(len(part), math.prod(part.shape[1:-1]), part.shape[-1]) for part in channels]
    together = library.concatenate([library.broadcast_to(part, (count, *part.shape[1:])) for part in rows], 1)
    return np.ascontiguousarray(together, complex) if library is np else together.to(library.complex128)
