"""The Newton system of the preconditioned layer in the general kernel, on the gradients F of `gradients.py`.

Each level is one more column of F, and each mix of quantities one more row.
"""

import math
from typing import NamedTuple

from unfolded_isac.algorithm.linear import LOADING
from unfolded_isac.algorithm.newton import LEVEL_FREEDOM, REGULARISATION
from unfolded_isac.compiled.arena import Arena, in_double, mark, reals, release
from unfolded_isac.compiled.lanes import Lane, convert, maximum, sqrt
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.gradients import Gradients, add_row, own_columns, times_row
from unfolded_isac.compiled.mirror.linear import solve_loaded
from unfolded_isac.compiled.tables import Table, epsilon, fill, part, reshaped

ROOT_FREEDOM = math.sqrt(LEVEL_FREEDOM)
AT_ONCE = 4  # rows that one pass over the matrix takes, which is too large for the fastest cache
SLACK, PRICE, BARRIER, LEAKAGE_LEVEL, WEAKEST_LEVEL = range(5)  # the columns of `Limits.table`


class Limits(NamedTuple):
    table: (
        Table  # [limits,5]. The last two say how much its user's level of leakage and the max-min level add to a load
    )
    level_worth: Table  # [K+1] of those levels


@kernel
def row_of(gradients: Gradients, row: int) -> Table:
    """A row of F as a vector [n]."""
    return reshaped(part(gradients.table, row, row + 1), gradients.table.columns)


@kernel
def newton(arena: Arena, gradients: Gradients, cost: Table, stiffness: Table, limits: Limits) -> tuple[Table, Table]:
    """The K prices with which `stiffness` resists, and then those of the limits; and Fᵀ times the net prices."""
    users, table = stiffness.rows, gradients.table
    direction = fill(reals(arena, table.columns, 1), 0)
    for i in range(cost.rows):
        add_row(gradients, i, cost[i], direction)
    right, load = reals(arena, table.rows, 1), reals(arena, table.rows, 1)
    for i in range(table.rows):
        right[i] = -times_row(gradients, i, direction, 0, gradients.tail)
        if i < users:
            load[i] = 1 / stiffness[i]
            continue
        own, diagonal = part(limits.table, i - users, i - users + 1), _squared_length(gradients, i)
        aim = own[0, BARRIER] / own[0, PRICE]
        assumed = maximum(own[0, SLACK], aim) + REGULARISATION * diagonal * own[0, PRICE]
        right[i], load[i] = right[i] + aim + assumed - own[0, SLACK], assumed / own[0, PRICE]
        table[i, table.columns - 1] = ROOT_FREEDOM * own[0, WEAKEST_LEVEL]
        right[i] += LEVEL_FREEDOM * own[0, WEAKEST_LEVEL] * limits.level_worth[users]
        user = gradients.owners[i] if i < cost.rows else i - cost.rows - 1  # the first mix is fairness
        if 0 <= user < users:
            table[i, (user + 1) * gradients.segment - 1] = ROOT_FREEDOM * own[0, LEAKAGE_LEVEL]
            right[i] += LEVEL_FREEDOM * own[0, LEAKAGE_LEVEL] * limits.level_worth[user]
    place = mark(arena)
    if table.rows > table.columns:
        _solve_by_columns(arena, gradients, load, right)
    else:
        _solve_by_rows(arena, gradients, load, right)
    release(arena, place)
    for i in range(table.rows):
        add_row(gradients, i, right[i], direction)
    direction[table.columns - 1] = 0  # the levels are no part of the design
    for k in range(users):
        direction[(k + 1) * gradients.segment - 1] = 0
    return right, direction


@kernel
def _squared_length(gradients: Gradients, row: int) -> Lane:
    return times_row(gradients, row, row_of(gradients, row), 0, gradients.tail)


@kernel
def _solve_by_rows(arena: Arena, gradients: Gradients, load: Table, right: Table) -> None:
    """right = (F Fᵀ + diag(load))⁻¹ right."""
    matrix = reals(arena, right.rows, right.rows)
    for i in range(right.rows):
        row, (first, stop) = row_of(gradients, i), own_columns(gradients, i)
        for j in range(i + 1):
            matrix[i, j] = times_row(gradients, j, row, first, stop)
    solve_loaded(matrix, load, right)


@kernel
def _solve_by_columns(arena: Arena, gradients: Gradients, load: Table, right: Table) -> None:
    """The same by Woodbury's identity, whose work grows only in proportion to the rows. It needs double precision."""
    wide, table, size = in_double(arena), gradients.table, gradients.table.columns
    matrix, pulled, weights = (
        fill(reals(wide, size, size), 0),
        fill(reals(wide, size, 1), 0),
        reals(wide, right.rows, 1),
    )
    for i in range(right.rows):
        weights[i] = 1 / convert(load[i] + LOADING * epsilon(arena) * _squared_length(gradients, i), wide)
        add_row(gradients, i, weights[i] * convert(right[i], wide), pulled)
    waiting = reals(wide, AT_ONCE, size)
    for owner in range(-1, gradients.softening.rows + 1):
        count = first = stop = 0
        for i in range(right.rows):
            if gradients.owners[i] == owner:
                (first, stop), scale = own_columns(gradients, i), sqrt(weights[i])
                for low, high in ((first, stop), (gradients.tail, size)):
                    for n in range(low, high):
                        waiting[count, n] = scale * convert(table[i, n], wide)
                count = (count + 1) % AT_ONCE
                if not count:
                    _add_outer_products(waiting, first, stop, gradients.tail, matrix)
        if count:
            fill(part(waiting, count, AT_ONCE), 0)
            _add_outer_products(waiting, first, stop, gradients.tail, matrix)
    solve_loaded(matrix, fill(reals(wide, size, 1), 1), pulled)
    for i in range(right.rows):
        left = convert(right[i], wide) - times_row(gradients, i, pulled, 0, gradients.tail)
        right[i] = convert(weights[i] * left, arena)


@kernel
def _add_outer_products(rows: Table, first: int, stop: int, tail: int, matrix: Table) -> None:
    """Of four `rows`, to the lower triangle. They are 0 but from `first` to `stop`, and from the `tail` on."""
    for low, high in ((first, stop), (tail, matrix.rows)):
        for i in range(low, high):
            a, b, c, d = rows[0, i], rows[1, i], rows[2, i], rows[3, i]
            for left, right in ((first, min(stop, i + 1)), (tail, i + 1)):
                for j in range(left, right):
                    matrix[i, j] = matrix[i, j] + a * rows[0, j] + b * rows[1, j] + c * rows[2, j] + d * rows[3, j]
