"""The table of powers of a design in antenna space, in double precision."""

from typing import NamedTuple

import numpy as np

from unfolded_isac.compiled.arena import Arena, complexes, reals
from unfolded_isac.compiled.lanes import Lane, convert
from unfolded_isac.compiled.linking import GENERAL, kernel
from unfolded_isac.compiled.mirror.aperture import signals
from unfolded_isac.compiled.mirror.batch import AXES, Tile, tile_rows_of
from unfolded_isac.compiled.mirror.combining import combine, eavesdrop, unit_length
from unfolded_isac.compiled.mirror.continuum import search
from unfolded_isac.compiled.mirror.echo import worst_mixtures
from unfolded_isac.compiled.mirror.groups import block_power, combines
from unfolded_isac.compiled.mirror.linear import product, row_power
from unfolded_isac.compiled.mirror.steering import walk
from unfolded_isac.compiled.tables import Table, block, fill, part
from unfolded_isac.system.rows import BOUND, NOISE


class Powers(NamedTuple):
    at_rows: Table  # [K+L+S,K+1]: at the users, the lit groups and the ceilings
    spent: Table  # [K+1]
    overheard: Table  # [L,K]
    masking: Table  # [L,K]
    user_gain: Table  # [K]


@kernel
def tabulate(arena: Arena, tile: Tile, kinds: np.ndarray | None, design: Table, combiners: Table) -> Powers:
    """Of a design [K+D,N] with its `combiners` [R,K], at the worst direction of each cell.

    With None for the limits' `kinds` there are no cells, and Numba leaves the search out of what it compiles.
    """
    users, size = tile.weights.rows, tile.table.rows
    sent = complexes(arena, design.columns, design.rows)
    for c in range(design.rows):
        for n in range(design.columns):
            sent[n, c] = convert(design[c, n], arena)
    fields = product(tile.rows, tile.rows.columns, sent, complexes(arena, tile.rows.rows, sent.columns))
    at_rows, spent = reals(arena, users + size, users + 1), reals(arena, users + 1, 1)
    overheard, masking = reals(arena, tile.lit, users), reals(arena, tile.lit, users)
    powers = Powers(at_rows, spent, overheard, masking, reals(arena, users, 1))
    for c in range(users + 1):
        spent[c] = block_power(sent, 0, sent.rows, c, c + 1 if c < users else sent.columns) / tile.total_power[0]
    for k in range(users):
        own, powers.user_gain[k] = part(fields, k, k + 1), tile.strength[k]
        if GENERAL and combiners.rows:
            own = _behind_combiner(arena, tile, fields, combiners, k, powers.user_gain)
        _sum_powers(own, 1 / tile.noise_power[k], part(at_rows, k, k + 1))
    for i in range(size):
        _read_limit(arena, tile, i, tile_rows_of(tile, i, fields), powers)
    if GENERAL and tile.flags.wide.echoes:
        _read_echo(arena, tile, fields, at_rows)
    if kinds is not None and tile.flags.sampled:
        path = walk(arena, tile.positions, tile.flags.wide.near if GENERAL else False)
        radiated, heard = signals(arena, tile.panel, sent) if GENERAL else sent, reals(arena, 1, users)
        for i in range(size):
            if kinds[i, AXES]:
                own, goals = tile_rows_of(tile, i, fields), block(heard, 0, 1, 0, users * (i < tile.lit))
                search(arena, tile.flags, path, part(tile.table, i, i + 1), kinds[i, AXES], radiated, users, own, goals)
                _read_limit(arena, tile, i, own, powers)
                for k in range(goals.columns):  # each beam is overheard in a direction of its own
                    overheard[i, k] = goals[0, k]
    return powers


@kernel
def _sum_powers(fields: Table, unit: Lane, out: Table) -> None:
    """Set `out` [1,K+1] to the powers of `fields` [·,K+D] times a `unit`, summed over the rows and the noise beams."""
    for c in range(out.columns):
        out[0, c] = block_power(fields, 0, fields.rows, c, c + 1 if c < out.columns - 1 else fields.columns) * unit


@kernel
def _read_limit(arena: Arena, tile: Tile, limit: int, fields: Table, powers: Powers) -> None:
    """Set a limit's entries from the `fields` [width,K+D] on its rows."""
    users = tile.weights.rows
    own = part(powers.at_rows, users + limit, users + limit + 1)
    _sum_powers(fields, convert(1, arena), own)
    if limit >= tile.lit:
        return
    noise_power = tile.table[limit, NOISE] / tile.table[limit, BOUND]
    overheard, masking = part(powers.overheard, limit, limit + 1), part(powers.masking, limit, limit + 1)
    if GENERAL and combines(tile.flags, users, limit):
        eavesdrop(arena, fields, noise_power, overheard, masking)
        return
    unit = 1 / fill(masking, own[0, users] + noise_power)[0, 0]
    for k in range(users):
        overheard[0, k] = own[0, k] * unit


@kernel
def _behind_combiner(arena: Arena, tile: Tile, fields: Table, combiners: Table, user: int, gain: Table) -> Table:
    """A user's fields [1,K+D]. This sets its `gain` too."""
    antennas, first = combiners.rows, user * combiners.rows
    combiner, row, own = (
        complexes(arena, antennas, 1),
        complexes(arena, 1, tile.rows.columns),
        complexes(arena, 1, fields.columns),
    )
    for r in range(antennas):
        combiner[r] = convert(combiners[r, user], arena)
    unit_length(combiner)
    combine(part(tile.rows, first, first + antennas), combiner, row)
    combine(part(fields, first, first + antennas), combiner, own)
    gain[user] = row_power(row, 0, 0)
    return own


@kernel
def _read_echo(arena: Arena, tile: Tile, fields: Table, at_rows: Table) -> None:
    """Set the powers along the worst rows of the accuracy limit. `compiled.accuracy` has the last word on them."""
    users, first, count = tile.weights.rows, tile.flags.wide.first_echo, tile.flags.wide.echoes
    own = tile_rows_of(tile, first, fields)
    mixtures = worst_mixtures(arena, tile.slopes, own, count)
    mixed = product(mixtures, own.rows, own, complexes(arena, mixtures.rows, own.columns))
    for j in range(count):
        out = part(at_rows, users + first + j, users + first + j + 1)
        _sum_powers(part(mixed, j * own.rows, (j + 1) * own.rows), 1 / tile.table[first + j, BOUND], out)
