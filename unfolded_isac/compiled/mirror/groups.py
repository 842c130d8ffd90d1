"""Between rows and their groups. Each user is a group too, so group K + j is that of limit j.

In a kernel that is not `GENERAL` every group is one row, and these functions cost nothing.
"""

from typing import Any, NamedTuple

from unfolded_isac.compiled.arena import Arena, reals
from unfolded_isac.compiled.lanes import Lane, power, real
from unfolded_isac.compiled.linking import GENERAL, kernel
from unfolded_isac.compiled.tables import Table, zero


class Wide(NamedTuple):
    """What only the general kernel knows of a `Layout`. The first four are lists of whole numbers."""

    scene_rows: Any  # [K+L+S+1] where each group begins in `Scene.rows`
    tile_rows: Any  # [K+L+S] and in `Tile.rows`, in which the groups of an accuracy limit all read the echo's rows
    beam_of_row: Any  # [lit rows] from `noise_beam_of_rows`, with -1 for the rows of an accuracy limit
    owners: Any  # [m] for each quantity of `gradients.py`: the one beam in which it has a slope, -1 for all, K for none
    noise_beams: int
    user_antennas: int
    first_echo: int  # among the lit groups, the first of an accuracy limit
    echoes: int  # how many those are
    listeners_combine: bool
    max_min: bool
    patterned: bool
    near: bool
    many_lit_rows: bool  # by `noise_beam.has_many_rows`


class Flags(NamedTuple):
    """Those of the `Layout`."""

    rate_floors: bool
    channel_error: bool
    uncapped: bool
    sampled: bool
    wide: Any  # a `Wide`, which makes each function that is given it GENERAL; or None


@kernel
def first_row(flags: Flags, group: int) -> int:
    """Among the scene's rows."""
    return flags.wide.scene_rows[group] if GENERAL else group


@kernel
def rows_of(flags: Flags, group: int) -> range:
    return range(first_row(flags, group), first_row(flags, group + 1))


@kernel
def width_of(flags: Flags, group: int) -> int:
    return first_row(flags, group + 1) - first_row(flags, group)


@kernel
def noise_beams(flags: Flags) -> int:
    return flags.wide.noise_beams if GENERAL else 1


@kernel
def is_echo(flags: Flags, lit_group: int) -> bool:
    return 0 <= lit_group - flags.wide.first_echo < flags.wide.echoes


@kernel
def combines(flags: Flags, users: int, lit_group: int) -> bool:
    """Whether it is a listener with several antennas."""
    return width_of(flags, users + lit_group) > 1 and not is_echo(flags, lit_group)


@kernel
def spread(arena: Arena, flags: Flags, of_groups: Table) -> Table:
    """The first column of a table with an entry for each group, with one for each row."""
    if not GENERAL:
        return of_groups
    of_rows = reals(arena, first_row(flags, of_groups.rows), 1)
    for group in range(of_groups.rows):
        for row in rows_of(flags, group):
            of_rows[row] = of_groups[group]
    return of_rows


@kernel
def group_power(flags: Flags, fields: Table, group: int, first: int, stop: int) -> Lane:
    """The power in the `fields` [rows,C] of a group, summed over the columns from `first` to `stop`."""
    if not GENERAL:
        return power(fields[group, first])
    return block_power(fields, first_row(flags, group), first_row(flags, group + 1), first, stop)


@kernel
def block_power(fields: Table, top: int, bottom: int, first: int, stop: int) -> Lane:
    total = real(zero(fields))
    for row in range(top, bottom):
        for c in range(first, stop):
            total += power(fields[row, c])
    return total
