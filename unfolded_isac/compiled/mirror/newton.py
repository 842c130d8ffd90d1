"""The Newton system of the preconditioned layer in the general kernel, on the gradients F of `gradients.py`.

Each level is one more column of F, and each mix of quantities one more row.
"""

import math
from typing import NamedTuple

from unfolded_isac.algorithm.linear import LOADING
from unfolded_isac.algorithm.newton import LEVEL_FREEDOM, REGULARISATION
from unfolded_isac.compiled.arena import Arena, in_double, mark, reals, release
from unfolded_isac.compiled.lanes import Lane, any_lane, convert, maximum, sqrt, where
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.gradients import Gradients, add_row, own_columns, times_row
from unfolded_isac.compiled.mirror.linear import solve_loaded
from unfolded_isac.compiled.tables import Table, columns, epsilon, fill, part, reshaped

ROOT_FREEDOM = math.sqrt(LEVEL_FREEDOM)
AT_ONCE = 24  # rows that one pass over the matrix takes, which is too large for the fastest cache
LIGHT = 1.0  # a row whose weight times its squared length is less than this adds less than the I does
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
    """The same by Woodbury's identity, whose work grows only in proportion to the rows.

    It solves with I + Fᵀ W F. The rows of binding limits outweigh the I so far that they need double precision. Most
    rows do not bind, and are summed in the arena's precision, which is quicker.
    """
    wide, size = in_double(arena), gradients.table.columns
    weights, pulled = reals(wide, right.rows, 1), fill(reals(wide, size, 1), 0)
    heavy, light = reals(wide, right.rows, 1), reals(arena, right.rows, 1)  # the roots of the weights, or 0
    for i in range(right.rows):
        squared = _squared_length(gradients, i)
        weights[i] = 1 / convert(load[i] + LOADING * epsilon(arena) * squared, wide)
        add_row(gradients, i, weights[i] * convert(right[i], wide), pulled)
        is_light, root = weights[i] * convert(squared, wide) < LIGHT, sqrt(weights[i])
        heavy[i], light[i] = where(is_light, 0, root), convert(where(is_light, root, 0), arena)
    matrix, of_light = _weighted_gram(wide, gradients, heavy), _weighted_gram(arena, gradients, light)
    for i in range(size):
        for j in range(i + 1):
            matrix[i, j] += convert(of_light[i, j], wide)
    solve_loaded(matrix, fill(reals(wide, size, 1), 1), pulled)
    for i in range(right.rows):
        left = convert(right[i], wide) - times_row(gradients, i, pulled, 0, gradients.tail)
        right[i] = convert(weights[i] * left, arena)


@kernel
def _weighted_gram(arena: Arena, gradients: Gradients, roots: Table) -> Table:
    """The lower triangle of Fᵀ diag(roots²) F. A row whose root is 0 in every lane costs nothing."""
    table, size = gradients.table, gradients.table.columns
    matrix, waiting = fill(reals(arena, size, size), 0), reals(arena, size, AT_ONCE)  # scaled rows, as columns
    for owner in range(-1, gradients.softening.rows + 1):
        count = first = stop = 0
        for i in range(roots.rows):
            if gradients.owners[i] == owner and any_lane(roots[i] > 0):
                first, stop = own_columns(gradients, i)
                for low, high in ((first, stop), (gradients.tail, size)):
                    for n in range(low, high):
                        waiting[n, count] = roots[i] * convert(table[i, n], arena)
                count += 1
            if count == AT_ONCE or (count and i == roots.rows - 1):
                _add_outer_products(columns(waiting, 0, count), first, stop, gradients.tail, matrix)
                count = 0
    return matrix


@kernel
def _add_outer_products(x: Table, first: int, stop: int, tail: int, matrix: Table) -> None:
    """Add x xᵀ to the lower triangle, where x is 0 but in its rows from `first` to `stop`, and from the `tail` on."""
    for low, high in ((first, stop), (tail, matrix.rows)):
        for a in range(low, high, 3):  # in blocks of 3 × 2, which at an edge repeat their last row or column
            b, c = min(a + 1, high - 1), min(a + 2, high - 1)
            for left, right in ((first, min(stop, c + 1)), (tail, c + 1)):
                for j in range(left, right, 2):
                    e = min(j + 1, right - 1)
                    aj, bj, cj = matrix[a, j], matrix[b, j], matrix[c, j]
                    ae, be, ce = matrix[a, e], matrix[b, e], matrix[c, e]
                    for k in range(x.columns):
                        aj, bj, cj = aj + x[a, k] * x[j, k], bj + x[b, k] * x[j, k], cj + x[c, k] * x[j, k]
                        ae, be, ce = ae + x[a, k] * x[e, k], be + x[b, k] * x[e, k], ce + x[c, k] * x[e, k]
                    matrix[a, j], matrix[b, j], matrix[c, j] = aj, bj, cj
                    matrix[a, e], matrix[b, e], matrix[c, e] = ae, be, ce
