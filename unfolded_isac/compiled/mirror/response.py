"""How the design answers prices, in the preconditioned layer, where each limit reads one row and there is one n.

The beams share the metric C = Tᴴ T, and n has its own. T is lower triangular like the rows, so Z = [R; Xᴴ] T⁻¹ keeps
their zeros. Most quantities have a slope in only some columns, and the coupling is put together from those parts:

    a user's log SINR, or a row's summed power    every column, along its row. These are the *common* quantities
    a leakage                                     one beam and n, along the listener's row
    a power limit                                 its columns' own powers

`gradients.py` does the same for any problem, more plainly and more slowly.
"""

from typing import NamedTuple

from unfolded_isac.algorithm.linear import LOADING
from unfolded_isac.algorithm.loads import SMALL
from unfolded_isac.compiled.arena import Arena, complexes, mark, reals, release
from unfolded_isac.compiled.lanes import Lane, conj, maximum, power, real, sqrt
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.groups import spread
from unfolded_isac.compiled.mirror.linear import forward, row_power, subtract_adjoint, weighted_gram
from unfolded_isac.compiled.mirror.loads import Loads
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.tables import Table, block, columns, epsilon, fill, part, zero


class Slopes(NamedTuple):
    along: Table  # [m,K+1] u
    own: Table  # [m,K+1] v


class Metric(NamedTuple):
    """Of some columns, on the coordinates that they may use."""

    factor: Table  # T, with the reciprocals on its diagonal
    z: Table  # the rows that have a part in those coordinates, and then the columns, times T⁻¹
    first: int  # the first of those coordinates, and of those rows
    begin: int  # the first of the columns
    end: int


class Response(NamedTuple):
    beams: Metric
    noise: Metric
    softening: Table  # [K] β


@kernel
def metric_of(
    arena: Arena, scene: Scene, priced: Table, read: Table, sent: Table, prices: Table, begin: int, end: int
) -> Metric:
    """From the `prices` on each group of the `priced` rows, and last on power. Z has the rows that are `read`."""
    first, groups = scene.users if begin >= scene.users else 0, prices.rows - 1
    size, count = max(sent.rows - first, 0), read.rows - first
    factor, z = complexes(arena, size, size), complexes(arena, count + end - begin, size)
    on_rows = part(spread(arena, scene.flags, part(prices, 0, groups)), first, priced.rows)
    weighted_gram(block(priced, first, on_rows.rows, first, size), scene.lead, on_rows, factor)
    _factorise(factor, prices[groups])
    for m in range(size):
        for i in range(count):
            z[i, m] = read[first + i, first + m]
        for c in range(begin, end):
            z[count + c - begin, m] = conj(sent[first + m, c])
    _whiten(z, scene.lead, factor)
    return Metric(factor, z, first, begin, end)


@kernel
def highest_prices(arena: Arena, curvature: Table, begin: int, end: int) -> Table:
    """Over some columns of the `curvature`."""
    prices = reals(arena, curvature.rows, 1)
    for i in range(curvature.rows):
        prices[i] = curvature[i, begin]
        for c in range(begin + 1, end):
            prices[i] = maximum(prices[i], curvature[i, c])
    return prices


@kernel
def softening_of(arena: Arena, curvature: Table, prices: Table, powers: Table, spent: Table) -> Table:
    """β of each beam, whose metric has these `prices`. `powers` are the beams' on each group of the priced rows."""
    last, softening = powers.rows, reals(arena, curvature.columns - 1, 1)
    for k in range(softening.rows):
        true, taken = SMALL + curvature[last, k] * spent[k], SMALL + prices[last] * spent[k]
        for i in range(last):
            true, taken = true + curvature[i, k] * powers[i, k], taken + prices[i] * powers[i, k]
        softening[k] = 1 / true - 1 / taken
    return softening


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
def _whiten(z: Table, lead: int, factor: Table) -> None:
    """z = z T⁻¹, two rows at a time."""
    for a in range(0, z.rows, 2):
        b = min(a + 1, z.rows - 1)
        length = min(b + lead + 1, z.columns)
        for m in range(length - 1, -1, -1):
            one, other = z[a, m], z[b, m]
            for n in range(m + 1, length):
                one, other = one - z[a, n] * factor[n, m], other - z[b, n] * factor[n, m]
            z[a, m], z[b, m] = one * real(factor[m, m]), other * real(factor[m, m])


@kernel
def respond(
    arena: Arena, scene: Scene, sent: Table, loads: Loads, curvature: Table, slopes: Slopes
) -> tuple[Response, Table]:
    """Also returns the lower triangle of the coupling, with a row and a column to spare."""
    users, rows, count = scene.users, scene.rows, slopes.along.rows
    prices = highest_prices(arena, curvature, 0, users)
    softening = softening_of(arena, curvature, prices, loads.powers, loads.spent)
    beams = metric_of(arena, scene, rows, rows, sent, prices, 0, users)
    noise = metric_of(arena, scene, rows, rows, sent, columns(curvature, users, users + 1), users, users + 1)
    coupling = reals(arena, count + 1, count + 1)
    for i in range(count):
        fill(block(coupling, i, 1, 0, i + 1), 0)
    place = mark(arena)
    _couple_beams(arena, scene, loads, slopes, beams, softening, coupling)
    release(arena, place)
    _couple_noise(arena, scene, loads, slopes, noise, coupling)
    release(arena, place)
    return Response(beams, noise, softening), coupling


@kernel
def _inner_products(arena: Arena, metric: Metric) -> Table:
    """inner[i, j] = 2 z_j z_iᴴ for each row j of Z that is not a column's, and each i ≥ j."""
    z = metric.z
    inner = complexes(arena, z.rows, z.rows - (metric.end - metric.begin))
    for j in range(inner.columns):
        for a in range(j, z.rows, 2):
            b, one, other = min(a + 1, z.rows - 1), zero(z), zero(z)
            for m in range(min(j + 1, z.columns)):
                one, other = one + z[j, m] * conj(z[a, m]), other + z[j, m] * conj(z[b, m])
            inner[a, j], inner[b, j] = 2 * one, 2 * other
    return inner


@kernel
def _common(users: int, lit: int, row: int) -> int:
    """The common quantity that reads a row."""
    return row if row < users else row + lit * users


@kernel
def _couple_beams(
    arena: Arena, scene: Scene, loads: Loads, slopes: Slopes, metric: Metric, softening: Table, coupling: Table
) -> None:
    users, lit, count, (along, own) = scene.users, scene.lit, scene.rows.rows, slopes
    inner, spending = _inner_products(arena, metric), users * lit + count
    pulls, growth, cross = complexes(arena, count, users), reals(arena, count, users), reals(arena, count, users)
    lengths, soft = reals(arena, users, 1), reals(arena, users, 1)
    for k in range(users):
        lengths[k] = row_power(metric.z, count + k, 0)

    # The common quantities, with each other and with the power limits.
    for a in range(count):
        i = _common(users, lit, a)
        for k in range(users):
            limit = spending + k * (not scene.pooled)
            pulls[a, k] = along[i, k] * loads.fields[a, k]
            growth[a, k] = along[i, k] * loads.powers[a, k] + own[i, k] * loads.spent[k]
            cross[a, k] = real(conj(pulls[a, k]) * inner[count + k, a]) + own[i, k] * lengths[k]
            soft[k] = 2 * softening[k] * growth[a, k]
            coupling[limit, i] += own[limit, k] * (cross[a, k] + own[i, k] * lengths[k] + soft[k] * loads.spent[k])
        for b in range(a + 1):
            field, total = zero(pulls), zero(coupling)
            for k in range(users):
                field, total = field + pulls[a, k] * conj(pulls[b, k]), total + soft[k] * growth[b, k]
            if scene.flags.channel_error and b < users:
                for k in range(users):
                    total += cross[a, k] * own[b, k] + cross[b, k] * own[i, k]
            coupling[i, _common(users, lit, b)] += total + real(field * inner[a, b])

    # Each beam's leakages and its power limit.
    for k in range(users):
        limit = spending + k * (not scene.pooled)
        slope, spent = own[limit, k], loads.spent[k]
        coupling[limit, limit] += 2 * slope * slope * (lengths[k] + softening[k] * spent * spent)
        for j in range(lit):
            i, row = users * (j + 1) + k, users + j
            pull, softened = along[i, k] * loads.fields[row, k], 2 * softening[k] * along[i, k] * loads.powers[row, k]
            with_beam = real(conj(pull) * inner[count + k, row])
            coupling[limit, i] += slope * (with_beam + softened * spent)
            for b in range(users):
                overlap = real(pull * conj(pulls[b, k]) * inner[row, b])
                coupling[i, b] += overlap + softened * growth[b, k] + with_beam * own[b, k]
            for b in range(users, count):
                between = inner[row, b] if b <= row else conj(inner[b, row])
                coupling[b + lit * users, i] += real(pull * conj(pulls[b, k]) * between) + softened * growth[b, k]
            for b in range(users, row + 1):
                other = users * (b - users + 1) + k
                overlap = real(pull * conj(loads.fields[b, k]) * inner[row, b])
                coupling[i, other] += along[other, k] * (overlap + softened * loads.powers[b, k])


@kernel
def _couple_noise(arena: Arena, scene: Scene, loads: Loads, slopes: Slopes, metric: Metric, coupling: Table) -> None:
    """All quantities that read one row have the same gradient in n, but for a real factor."""
    users, lit, size, (along, own) = scene.users, scene.lit, scene.size, slopes
    inner, length = _inner_products(arena, metric), row_power(metric.z, size, 0)
    overlap, sums, limit = reals(arena, size, size), users * (lit + 1), along.rows - 1
    for a in range(size):
        for b in range(a + 1):
            fields = loads.fields[users + a, users] * conj(loads.fields[users + b, users])
            overlap[a, b] = overlap[b, a] = real(fields * inner[a, b])
    for a in range(size):
        with_noise = real(conj(loads.fields[users + a, users]) * inner[size, a])
        for member in range(users + 1 if a < lit else 1):  # the row's summed power, and then its leakages
            i = users * (a + 1) + member - 1 if member else sums + a
            slope = along[i, users]
            for b in range(a + 1 if member else lit):
                scaled = slope * overlap[a, b]
                for j in range(users * (b + 1), min(users * (b + 2), i + 1)):
                    coupling[i, j] += scaled * along[j, users]
            for b in range(0 if member else a + 1):
                coupling[i, sums + b] += slope * overlap[a, b] * along[sums + b, users]
            coupling[limit, i] += slope * with_noise * own[limit, users]
            for k in range(users if scene.flags.channel_error else 0):
                coupling[i, k] += slope * with_noise * own[k, users]
    coupling[limit, limit] += 2 * length * power(own[limit, users])
    for k in range(users if scene.flags.channel_error else 0):
        coupling[limit, k] += 2 * length * own[limit, users] * own[k, users]
        for i in range(k + 1):
            coupling[k, i] += 2 * length * own[k, users] * own[i, users]


@kernel
def move(
    arena: Arena, scene: Scene, loads: Loads, slopes: Slopes, response: Response, net: Table, length: Lane, sent: Table
) -> None:
    """Take the step that the net prices ask for."""
    users, lit, count, (along, own) = scene.users, scene.lit, scene.rows.rows, slopes
    pulls, on_power, kept = complexes(arena, count, users + 1), reals(arena, users + 1, 1), reals(arena, users + 1, 1)
    for c in range(users + 1):
        limit = users * lit + count + c * (not scene.pooled)
        on_power[c] = own[limit, c] * net[limit]
        for k in range(users if scene.flags.channel_error else 0):
            on_power[c] += own[k, c] * net[k]
        growth = on_power[c] * loads.spent[c]
        for row in range(count):
            i, leakages = _common(users, lit, row), users * (row - users + 1)
            price = along[i, c] * net[i]
            if users <= row < users + lit:
                for i in range(leakages + c, leakages + c + 1) if c < users else range(leakages, leakages + users):
                    price += along[i, c] * net[i]
            pulls[row, c], growth = price * loads.fields[row, c], growth + price * loads.powers[row, c]
        kept[c] = 1 - length * growth * (response.softening[c] if c < users else zero(net))
    for factor, z, first, begin, end in (response.beams, response.noise):
        step = complexes(arena, factor.rows, end - begin)
        for c in range(begin, end):
            for m in range(factor.rows):
                step[m, c - begin] = conj(z[count - first + c - begin, m]) * -on_power[c]
        own_pulls = block(pulls, first, count - first, begin, end - begin)
        subtract_adjoint(step, part(z, 0, count - first), 0, own_pulls, step)
        forward(factor, step)
        for c in range(begin, end):
            for m in range(factor.rows):
                sent[first + m, c] = sent[first + m, c] * kept[c] + length * step[m, c - begin]
