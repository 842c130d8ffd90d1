"""The table of powers of a design in antenna space, in double precision."""

from typing import NamedTuple

import numpy as np

from unfolded_isac.compiled.arena import Arena, complexes, reals
from unfolded_isac.compiled.lanes import convert, power
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.batch import AXES, Tile
from unfolded_isac.compiled.mirror.continuum import search
from unfolded_isac.compiled.mirror.linear import column_power, product
from unfolded_isac.compiled.mirror.steering import walk
from unfolded_isac.compiled.tables import Table, block
from unfolded_isac.system.rows import BOUND, NOISE


class Powers(NamedTuple):
    at_rows: Table  # [R,C]: at the users, the lit rows and the ceilings
    spent: Table  # [C]
    overheard: Table  # [L,K]


@kernel
def tabulate(arena: Arena, tile: Tile, kinds: np.ndarray | None, design: Table) -> Powers:
    """Of a design [C,N], at the worst direction of each row's cell.

    With None for the rows' `kinds` there are no cells, and Numba leaves the search out of what it compiles.
    """
    users, count = design.rows - 1, tile.rows.rows
    sent = complexes(arena, design.columns, design.rows)
    for c in range(design.rows):
        for n in range(design.columns):
            sent[n, c] = convert(design[c, n], arena)
    fields = product(tile.rows, tile.rows.columns, sent, complexes(arena, count, users + 1))
    at_rows, spent, overheard = (
        reals(arena, count, users + 1),
        reals(arena, users + 1, 1),
        reals(arena, tile.lit, users),
    )
    for i in range(count):
        unit = 1 / tile.noise_power[i] if i < users else convert(1, arena)
        for c in range(users + 1):
            at_rows[i, c] = power(fields[i, c]) * unit
    for c in range(users + 1):
        spent[c] = column_power(sent, c) / tile.total_power[0]
    for j in range(tile.lit):
        unit = 1 / (at_rows[users + j, users] + tile.table[j, NOISE] / tile.table[j, BOUND])
        for k in range(users):
            overheard[j, k] = at_rows[users + j, k] * unit
    if kinds is not None:
        path = walk(arena, tile.positions)
        for i in range(len(kinds)):
            if kinds[i, AXES]:
                row, own = block(tile.table, i, 1, 0, tile.table.columns), block(at_rows, users + i, 1, 0, users + 1)
                search(arena, path, row, kinds[i, AXES], sent, own, block(overheard, i, 1, 0, users * (i < tile.lit)))
    return Powers(at_rows, spent, overheard)
