"""How the design answers prices, in the preconditioned layer.

A group of columns has the metric C = Tᴴ T, with T lower triangular like the rows. All follows from Z = [R; Xᴴ] T⁻¹,
which keeps the rows' zeros. A quantity has slopes in only some columns, and the others are skipped.
"""

from typing import NamedTuple

import numpy as np

from unfolded_isac.algorithm.linear import LOADING
from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.compiled.arena import Arena, complexes, mark, reals, release
from unfolded_isac.compiled.lanes import Lane, conj, maximum, power, real, sqrt
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.linear import forward, row_power, subtract_adjoint, weighted_gram
from unfolded_isac.compiled.mirror.loads import Loads
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.tables import Table, block, epsilon, fill, zero

COMMON, ROWS = -2, -1  # the last two rows of `reads`


def quantities(users: int, lit: int, size: int, pooled: bool, channel_error: bool) -> np.ndarray:
    """`reads` [C+2,m+1]. Its row c lists the quantities with a slope in column c, and then -1.

    For a beam, those that all beams have come first. The next row holds their number, and the last each quantity's row.
    """
    leakage, sums = users, users * (lit + 1)
    spending = sums + size
    count, common = spending + (1 if pooled else users + 1), [*range(users), *range(sums, spending + pooled)]
    lists = [[*common, *range(leakage + k, sums, users), *[spending + k] * (not pooled)] for k in range(users)]
    lists += [[*range(0 if channel_error else users, spending), count - 1], [len(common)]]
    lists.append([*range(users), *np.repeat(users + np.arange(lit), users), *range(users, users + size)])
    reads = np.full((users + 3, count + 1), -1, np.int64)
    for row, values in zip(reads, lists, strict=True):
        row[: len(values)] = values
    reads[ROWS] = reads[ROWS].clip(0)  # any row will do for a column's own power
    return reads


class Response(NamedTuple):
    pulls: Table  # [m,C] u r x, set only where `reads` lists a slope, like the growth
    own: Table  # [m,C] v
    growth: Table  # [m,C] of each quantity with a beam's power
    softening: Table  # [C] β
    factors: Table  # [G·M,M] each group's T, with the reciprocals on its diagonal
    whitened: Table  # [G·(R+width),M] each group's Z
    width: int  # the beams in a group


@kernel
def respond(
    arena: Arena,
    scene: Scene,
    reads: np.ndarray,
    sent: Table,
    loads: Loads,
    curvature: Table,
    along: Table,
    own: Table,
    shared: bool,
) -> tuple[Response, Table]:
    """From the slopes u and v. Also returns the lower triangle of the coupling, with a row and a column to spare."""
    users, size, count = scene.users, sent.rows, scene.rows.rows
    width = users if shared else 1
    groups = users // width + 1
    response = Response(
        complexes(arena, along.rows, users + 1),
        own,
        reals(arena, along.rows, users + 1),
        fill(reals(arena, users + 1, 1), 0),
        complexes(arena, groups * size, size),
        complexes(arena, groups * (count + width), size),
        width,
    )
    for c in range(users + 1):
        for i in reads[c]:
            if i < 0:
                break
            response.pulls[i, c] = along[i, c] * loads.fields[reads[ROWS, i], c]
            response.growth[i, c] = along[i, c] * loads.powers[reads[ROWS, i], c] + own[i, c] * loads.spent[c]
    coupling, prices = reals(arena, along.rows + 1, along.rows + 1), reals(arena, count + 1, 1)
    for i in range(along.rows):
        fill(block(coupling, i, 1, 0, i + 1), 0)
    place = mark(arena)
    for group in range(groups):
        factor, z, first, begin, end = _of_group(scene, response, group)
        for i in range(count + 1):
            prices[i] = curvature[i, begin]
            for c in range(begin + 1, end):
                prices[i] = maximum(prices[i], curvature[i, c])
        for c in range(begin, end if shared and begin < users else begin):
            true, taken = FLOOR + curvature[count, c] * loads.spent[c], FLOOR + prices[count] * loads.spent[c]
            for i in range(count):
                true, taken = true + curvature[i, c] * loads.powers[i, c], taken + prices[i] * loads.powers[i, c]
            response.softening[c] = 1 / true - 1 / taken
        rows = block(scene.rows, first, count - first, first, factor.rows)
        _factorise(weighted_gram(rows, 0, block(prices, first, rows.rows, 0, 1), factor), prices[count])
        for m in range(factor.rows):
            for i in range(count):
                z[i, m] = scene.rows[i, first + m]
            for c in range(begin, end):
                z[count + c - begin, m] = conj(sent[first + m, c])
        _whiten(z, first, factor)
        _couple(arena, scene, reads, response, group, coupling)
        release(arena, place)
    return response, coupling


@kernel
def _factorise(matrix: Table, load: Lane) -> None:
    """Turn the lower triangle into T, with Tᴴ T = matrix + load · I."""
    for m in range(matrix.rows - 1, -1, -1):
        diagonal = pivot = real(matrix[m, m])
        for k in range(m + 1, matrix.rows):
            pivot -= power(matrix[k, m])
        inverse = 1 / sqrt(maximum(pivot, 0) + load + LOADING * epsilon(matrix) * diagonal)
        for a in range(0, m, 2):
            b = min(a + 1, m - 1)
            one, other = matrix[m, a], matrix[m, b]
            for k in range(m + 1, matrix.rows):
                one, other = one - conj(matrix[k, m]) * matrix[k, a], other - conj(matrix[k, m]) * matrix[k, b]
            matrix[m, a], matrix[m, b] = one * inverse, other * inverse
        matrix[m, m] = inverse


@kernel
def _whiten(z: Table, first: int, factor: Table) -> None:
    """z = z T⁻¹, two rows at a time. Row i is 0 from column i + 1 − `first` on."""
    for a in range(first, z.rows, 2):
        b = min(a + 1, z.rows - 1)
        length = min(b + 1 - first, z.columns)
        for m in range(length - 1, -1, -1):
            one, other = z[a, m], z[b, m]
            for n in range(m + 1, length):
                one, other = one - z[a, n] * factor[n, m], other - z[b, n] * factor[n, m]
            z[a, m], z[b, m] = one * real(factor[m, m]), other * real(factor[m, m])


@kernel
def _couple(arena: Arena, scene: Scene, reads: np.ndarray, response: Response, group: int, coupling: Table) -> None:
    """Add what a group's columns give to the coupling."""
    pulls, own, growth, count = response.pulls, response.own, response.growth, scene.rows.rows
    _, z, first, begin, end = _of_group(scene, response, group)
    inner = complexes(arena, count + end - begin, count)  # inner[i, j] = 2 z_j z_iᴴ
    fill(block(inner, 0, inner.rows, 0, first), 0)
    fill(block(inner, 0, first, first, count - first), 0)
    for j in range(first, count):
        for a in range(j, inner.rows, 2):
            b, one, other = min(a + 1, inner.rows - 1), zero(z), zero(z)
            for m in range(min(j + 1 - first, z.columns)):
                one, other = one + z[j, m] * conj(z[a, m]), other + z[j, m] * conj(z[b, m])
            inner[a, j], inner[b, j] = 2 * one, 2 * other
        for i in range(j + 1, count):
            inner[j, i] = conj(inner[i, j])

    # Each column's terms, but for those between two quantities that all of several columns have.
    common, mixed = reads[COMMON, 0] * (end - begin > 1), reals(arena, pulls.rows, pulls.columns)
    for c in range(begin, end):
        length, a = row_power(z, count + c - begin, 0), 0
        while reads[c, a] >= 0:
            i = reads[c, a]
            row, pull, slope, soft = reads[ROWS, i], pulls[i, c], own[i, c], 2 * growth[i, c] * response.softening[c]
            cross = mixed[i, c] = real(conj(pull) * inner[count + c - begin, row]) + slope * length
            for b in range((a + 1) * (a >= common)):
                j = reads[c, b]
                along = real(pull * conj(pulls[j, c]) * inner[row, reads[ROWS, j]])
                coupling[max(i, j), min(i, j)] += along + soft * growth[j, c] + cross * own[j, c] + slope * mixed[j, c]
            a += 1
    scaled = reals(arena, 1, pulls.columns)
    for a in range(common):
        i = reads[0, a]
        for c in range(begin, end):
            scaled[0, c] = 2 * growth[i, c] * response.softening[c]
        for b in range(a + 1):
            j, field, total = reads[0, b], zero(pulls), zero(coupling)
            for c in range(begin, end):
                field, total = field + pulls[i, c] * conj(pulls[j, c]), total + scaled[0, c] * growth[j, c]
            if (scene.pooled and a == common - 1) or (scene.flags.channel_error and b < scene.users):
                for c in range(begin, end):
                    total += mixed[i, c] * own[j, c] + mixed[j, c] * own[i, c]
            coupling[i, j] += total + real(field * inner[reads[ROWS, i], reads[ROWS, j]])


@kernel
def move(
    arena: Arena, scene: Scene, reads: np.ndarray, response: Response, net: Table, length: Lane, sent: Table
) -> None:
    """Take the step that the net prices ask for."""
    count, columns = scene.rows.rows, sent.columns
    pulls, own, scaling = (
        fill(complexes(arena, count, columns), 0),
        fill(reals(arena, columns, 1), 0),
        fill(reals(arena, columns, 1), 0),
    )
    for c in range(columns):
        for i in reads[c]:
            if i < 0:
                break
            pulls[reads[ROWS, i], c] += response.pulls[i, c] * net[i]
            own[c], scaling[c] = own[c] + response.own[i, c] * net[i], scaling[c] + response.growth[i, c] * net[i]
    step = complexes(arena, sent.rows, columns)
    for group in range(scene.users // response.width + 1):
        factor, z, first, begin, end = _of_group(scene, response, group)
        part = block(step, 0, factor.rows, begin, end - begin)
        for c in range(begin, end):
            for m in range(factor.rows):
                step[m, c] = conj(z[count + c - begin, m]) * -own[c]
        rows = block(z, first, count - first, 0, factor.rows)
        subtract_adjoint(part, rows, 0, block(pulls, first, rows.rows, begin, end - begin), part)
        forward(factor, part)
        for c in range(begin, end):
            kept = 1 - length * scaling[c] * response.softening[c]
            for m in range(factor.rows):
                sent[first + m, c] = sent[first + m, c] * kept + length * step[m, c]


@kernel
def _of_group(scene: Scene, response: Response, group: int) -> tuple[Table, Table, int, int, int]:
    """Its T and Z, on the coordinates that it may use; the first of those; and the range of its columns."""
    size, height, begin = scene.rows.columns, scene.rows.rows + response.width, group * response.width
    first, end = (min(begin, size), begin + 1) if begin == scene.users else (0, begin + response.width)
    z = block(response.whitened, group * height, scene.rows.rows + end - begin, 0, size - first)
    return block(response.factors, group * size, z.columns, 0, z.columns), z, first, begin, end
