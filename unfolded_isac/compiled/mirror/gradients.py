"""How the design answers prices, in the general kernel: each quantity's whitened gradient, written out.

A row of the table F holds one quantity's, as real numbers, so that the coupling is F Fᵀ. Its columns are a *segment*
for each beam and then a *tail*:

    segment    √2 T⁻ᴴ g for the beam, √(2β) times the growth with its power, and a place for the level of its leakage
    tail       √2 T⁻ᴴ g for each noise beam, and a place for the max-min level

A row's *owner* is the one beam in whose segment it may be nonzero: or -1 for all, or K for none. Other segments are
never written or read.
"""

import math
from typing import Any, NamedTuple

from unfolded_isac.compiled.arena import Arena, complexes, indices, mark, reals, release
from unfolded_isac.compiled.lanes import Lane, conj, convert, imag, make_complex, maximum, power, real, sqrt
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.groups import first_row
from unfolded_isac.compiled.mirror.holding import set_listening_rows, stiffened_rows
from unfolded_isac.compiled.mirror.linear import dot, forward, product
from unfolded_isac.compiled.mirror.loads import Loads, beam_powers
from unfolded_isac.compiled.mirror.response import Metric, Slopes, highest_prices, metric_of, softening_of
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.tables import Table, block, duplicate, fill, part, zero

ROOT_TWO = math.sqrt(2)


class Gradients(NamedTuple):
    table: Table  # F, with rows to spare for the mixes of quantities
    owners: Any  # of each row
    segment: int  # the columns in one
    tail: int  # the first of its columns
    factors: Table  # each metric's T in turn, M rows apart; the noise's is last
    softening: Table  # [K] √β
    shared: bool


@kernel
def own_columns(gradients: Gradients, row: int) -> tuple[int, int]:
    """The range of the columns before the tail that a row may fill."""
    owner, segment = gradients.owners[row], gradients.segment
    return (0, gradients.tail) if owner < 0 else (owner * segment, min((owner + 1) * segment, gradients.tail))


@kernel
def whitened_gradients(
    arena: Arena, scene: Scene, sent: Table, loads: Loads, curvature: Table, slopes: Slopes, shared: bool, mixes: int
) -> Gradients:
    users, size, count = scene.users, sent.rows, slopes.along.rows
    segment, of_noise = 2 * size + 2, 2 * max(size - users, 0) * (sent.columns - users)
    table, owners = reals(arena, count + mixes, users * segment + of_noise + 1), indices(arena, count + mixes)
    metrics, softening = 2 if shared else users + 1, fill(reals(arena, users, 1), 0)
    gradients = Gradients(
        table, owners, segment, users * segment, complexes(arena, metrics * size, size), softening, shared
    )
    for i in range(table.rows):
        owners[i] = scene.flags.wide.owners[i] if i < count else -1
        first, stop = own_columns(gradients, i)
        fill(block(table, i, 1, first, stop - first), 0)
        fill(block(table, i, 1, gradients.tail, of_noise + 1), 0)

    start, priced = mark(arena), stiffened_rows(arena, scene, sent)
    read, fields = _read_rows(arena, scene, sent, loads)
    place = mark(arena)
    for index in range(metrics):
        begin, end = _columns_of(gradients, index, sent.columns)
        prices = highest_prices(arena, curvature, begin, min(end, users + 1))
        if shared and not index:
            squares = softening_of(arena, curvature, prices, beam_powers(arena, scene, priced, sent), loads.spent)
            for k in range(users):
                softening[k] = sqrt(maximum(squares[k], 0))
        metric = metric_of(arena, scene, priced, read, sent, prices, begin, end)
        duplicate(metric.factor, part(gradients.factors, index * size, (index + 1) * size))
        for i in range(count):
            top, bottom = _rows_read_by(scene, i)
            for c in range(begin, end):
                if c >= users or owners[i] < 0 or owners[i] == c:
                    _write(gradients, metric, fields, loads, slopes, i, c, top, bottom)
        release(arena, place)
    release(arena, start)
    return gradients


@kernel
def _columns_of(gradients: Gradients, metric: int, count: int) -> tuple[int, int]:
    """The range of the design's `count` columns that have a metric."""
    users = gradients.softening.rows
    width = users if gradients.shared else 1
    return (metric * width, (metric + 1) * width) if metric * width < users else (users, count)


@kernel
def _read_rows(arena: Arena, scene: Scene, sent: Table, loads: Loads) -> tuple[Table, Table]:
    """The scene's rows, and then the listening rows if listeners combine; and the design's fields along them."""
    if not scene.flags.wide.listeners_combine:
        return scene.rows, loads.fields
    count = scene.rows.rows
    read = duplicate(scene.rows, complexes(arena, count + scene.lit * scene.users, sent.rows))
    set_listening_rows(arena, scene, loads.fields, part(read, count, read.rows))
    return read, product(read, scene.lead, sent, complexes(arena, read.rows, sent.columns))


@kernel
def _rows_read_by(scene: Scene, quantity: int) -> tuple[int, int]:
    """Their range among the `_read_rows`."""
    users, flags, leakages = scene.users, scene.flags, scene.lit * scene.users
    if users <= quantity < users + leakages:
        listener = (quantity - users) // users
        row = scene.rows.rows + quantity - users if flags.wide.listeners_combine else first_row(flags, users + listener)
        return row, row + 1
    group = quantity if quantity < users else quantity - leakages
    return (first_row(flags, group), first_row(flags, group + 1)) if group < users + scene.size else (0, 0)


@kernel
def _place(gradients: Gradients, column: int, size: int) -> int:
    """Where in a row the gradient of one of the design's columns begins, which has `size` coordinates."""
    users = gradients.softening.rows
    return column * gradients.segment if column < users else gradients.tail + 2 * size * (column - users)


@kernel
def _write(
    gradients: Gradients,
    metric: Metric,
    fields: Table,
    loads: Loads,
    slopes: Slopes,
    i: int,
    c: int,
    top: int,
    bottom: int,
) -> None:
    """Write quantity i's gradient in column c. It reads the rows from `top` to `bottom`."""
    users, table, z = gradients.softening.rows, gradients.table, metric.z
    along, own = ROOT_TWO * slopes.along[i, min(c, users)], ROOT_TWO * slopes.own[i, min(c, users)]
    place, of_column = _place(gradients, c, z.columns), z.rows - metric.end + c
    for m in range(z.columns):
        entry = own * conj(z[of_column, m])
        for row in range(max(top, metric.first), bottom):
            entry += along * fields[row, c] * conj(z[row - metric.first, m])
        table[i, place + 2 * m], table[i, place + 2 * m + 1] = real(entry), imag(entry)
    if c < users:
        growth = own * loads.spent[c]
        for row in range(top, bottom):
            growth += along * power(fields[row, c])
        table[i, place + 2 * z.columns] = growth * gradients.softening[c]


@kernel
def descend(arena: Arena, gradients: Gradients, direction: Table, length: Lane, sent: Table) -> None:
    """Take the step against `direction`, which is Fᵀ times the net prices."""
    users, scale = gradients.softening.rows, length * (1 / ROOT_TWO)
    for index in range(gradients.factors.rows // sent.rows):
        begin, end = _columns_of(gradients, index, sent.columns)
        first = users if begin >= users else 0
        size = max(sent.rows - first, 0)
        step = complexes(arena, size, end - begin)
        for c in range(begin, end):
            place = _place(gradients, c, size)
            for m in range(size):
                step[m, c - begin] = make_complex(direction[place + 2 * m], direction[place + 2 * m + 1])
        forward(block(gradients.factors, index * sent.rows, size, 0, size), step)
        for c in range(begin, end):
            shrunk = (
                direction[_place(gradients, c, size) + 2 * size] * gradients.softening[c]
                if c < users
                else zero(direction)
            )
            for m in range(size):
                sent[first + m, c] = sent[first + m, c] * (1 - scale * shrunk) - scale * step[m, c - begin]


@kernel
def add_row(gradients: Gradients, row: int, factor: Lane, total: Table) -> None:
    """total [n] += factor · F[row]."""
    table = gradients.table
    for first, stop in (own_columns(gradients, row), (gradients.tail, table.columns)):
        for n in range(first, stop):
            total[n] += factor * convert(table[row, n], total)


@kernel
def times_row(gradients: Gradients, row: int, vector: Table, first: int, stop: int) -> Lane:
    """F[row] · vector [n], over the tail and the columns from `first` to `stop`, beyond which the vector is 0."""
    table, (own_first, own_stop), total = gradients.table, own_columns(gradients, row), zero(vector)
    for low, high in ((max(first, own_first), min(stop, own_stop)), (gradients.tail, table.columns)):
        total += dot(block(table, row, 1, low, max(high - low, 0)), part(vector, low, high))
    return total
