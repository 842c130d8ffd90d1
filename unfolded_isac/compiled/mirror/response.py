"""How the design answers prices, in the preconditioned layer: `_respond` and what uses its result.

With C_c = L Lᴴ and G the gradients of a column's Q = R + 1 powers, all follows from Y = L⁻¹ G.
"""

from typing import NamedTuple

from unfolded_isac.algorithm.preconditioned import TRUST
from unfolded_isac.compiled.arena import Arena, complexes, mark, reals, release
from unfolded_isac.compiled.lanes import Lane, conj, kernel, power, real, sqrt
from unfolded_isac.compiled.mirror.linear import backward, factorise, forward, weighted_gram
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.tables import Table, block, column, fill, zero


class Response(NamedTuple):
    """The columns' matrices, one below the other."""

    factors: Table  # [C·M,M] L
    whitened: Table  # [C·M,Q] Y
    powers: Table  # [Q·Q,C] 2 Re YᴴY


@kernel
def respond(arena: Arena, scene: Scene, sent: Table, fields: Table, curvature: Table) -> Response:
    size, count = sent.rows, scene.rows.rows
    response = Response(
        complexes(arena, sent.columns * size, size),
        complexes(arena, sent.columns * size, count + 1),
        reals(arena, (count + 1) ** 2, sent.columns),
    )
    place = mark(arena)
    for c in range(sent.columns):
        factor, y, first = _of_column(scene, response, c)
        rows = block(scene.rows, first, count - first, first, y.rows)
        weighted_gram(rows, 0, block(curvature, first, rows.rows, c, 1), factor)
        factorise(factor, fill(reals(arena, y.rows, 1), curvature[count, c]))
        for m in range(y.rows):
            for i in range(count):
                y[m, i] = conj(scene.rows[i, first + m]) * fields[i, c]
            y[m, count] = sent[first + m, c]
        forward(factor, y)
        _twice_real_gram(y, column(response.powers, c))
        release(arena, place)
    return response


@kernel
def _twice_real_gram(y: Table, out: Table) -> None:
    """2 Re YᴴY, flattened. Like `linear`, it takes two columns at a time."""
    size = y.columns
    for i in range(size):
        for c in range(0, i + 1, 2):
            d = min(c + 1, i)
            one = other = zero(out)
            for m in range(y.rows):
                one, other = one + real(conj(y[m, i]) * y[m, c]), other + real(conj(y[m, i]) * y[m, d])
            out[i * size + c] = out[c * size + i] = 2 * one
            out[i * size + d] = out[d * size + i] = 2 * other


@kernel
def couple(arena: Arena, scene: Scene, response: Response, slopes: Table) -> Table:
    """How much each quantity in `slopes` falls for a unit price on each, with a row and a column to spare."""
    matrix, powers = reals(arena, slopes.rows + 1, slopes.rows + 1), response.powers
    for i in range(slopes.rows):
        row = _row(scene, i) * response.whitened.columns
        for j in range(i + 1):
            total, pair = zero(matrix), row + _row(scene, j)
            for c in range(slopes.columns):
                total += powers[pair, c] * slopes[i, c] * slopes[j, c]
            matrix[i, j] = matrix[j, i] = total
    return matrix


@kernel
def move(arena: Arena, scene: Scene, response: Response, slopes: Table, net: Table, length: Lane, sent: Table) -> None:
    """Take the step that the net prices ask for, shortened to the trusted length."""
    prices, step = (
        fill(reals(arena, response.whitened.columns, sent.columns), 0),
        complexes(arena, sent.rows, sent.columns),
    )
    for i in range(slopes.rows):
        row = _row(scene, i)
        for c in range(sent.columns):
            prices[row, c] += slopes[i, c] * net[i]
    squared_length = zero(prices)
    fill(step, 0)
    for c in range(sent.columns):
        factor, y, first = _of_column(scene, response, c)
        for m in range(y.rows):
            total = zero(step)
            for i in range(y.columns):
                total += y[m, i] * prices[i, c]
            step[first + m, c], squared_length = total, squared_length + power(total)
        backward(factor, block(step, first, y.rows, c, 1))
    scale = length / sqrt(1 + squared_length / TRUST)
    for m in range(sent.rows):
        for c in range(sent.columns):
            sent[m, c] -= scale * step[m, c]


@kernel
def _of_column(scene: Scene, response: Response, c: int) -> tuple[Table, Table, int]:
    """A column's L and Y, on the coordinates that it may use; and the first of those."""
    size = scene.rows.columns
    first = min(c, size) if c == scene.users else 0
    y = block(response.whitened, c * size, size - first, 0, response.whitened.columns)
    return block(response.factors, c * size, y.rows, 0, y.rows), y, first


@kernel
def _row(scene: Scene, index: int) -> int:
    """The power that a log SINR or a limit reads: a row of the scene, or R for the column's own."""
    users, leakages = scene.users, scene.users * scene.targets
    if index < users + leakages:
        return index if index < users else users + index // users - 1
    return min(index - leakages, scene.rows.rows)
