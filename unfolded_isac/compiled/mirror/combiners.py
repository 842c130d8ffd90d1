"""The start's combiners, for users with several antennas. `combiners` is [R,K], and `channels` [K·R,M]."""

from unfolded_isac.algorithm.combiners import CAUTION, CLIMBS, LEFT_OVER, SQUARINGS, TINY
from unfolded_isac.compiled.arena import Arena, complexes, mark, reals, release
from unfolded_isac.compiled.lanes import conj, convert, power, real, sqrt, where
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.combining import combine, unit_length
from unfolded_isac.compiled.mirror.linear import identity, outer, product, row_power, scale_column, solve_loaded, trace
from unfolded_isac.compiled.tables import Table, column, duplicate, fill, part, zero


@kernel
def first_combiners(arena: Arena, channels: Table, combiners: Table) -> None:
    place, (antennas, users) = mark(arena), (combiners.rows, combiners.columns)
    left, row = (
        duplicate(channels, complexes(arena, channels.rows, channels.columns)),
        complexes(arena, 1, channels.columns),
    )
    gram, other = complexes(arena, antennas, antennas), complexes(arena, antennas, antennas)
    for k in range(users):
        own = part(left, k * antennas, (k + 1) * antennas)
        _strongest(outer(own, own, gram), other, column(combiners, k))
        combine(own, column(combiners, k), row)
        gain = row_power(row, 0, 0)
        removed = (1 - LEFT_OVER) / (gain + TINY)
        for i in range((k + 1) * antennas, left.rows):
            overlap = zero(left)
            for m in range(left.columns):
                overlap += left[i, m] * conj(row[0, m])
            for m in range(left.columns):
                left[i, m] -= removed * overlap * row[0, m]
    release(arena, place)


@kernel
def _strongest(gram: Table, room: Table, combiner: Table) -> None:
    for _ in range(SQUARINGS):
        unit = 1 / (trace(gram) + TINY)
        for r in range(gram.rows):
            scale_column(gram, r, unit)
        duplicate(product(gram, gram.rows, gram, room), gram)
    longest = convert(-1, gram)
    for s in range(gram.rows):
        longer = real(gram[s, s]) > longest
        longest = where(longer, real(gram[s, s]), longest)
        for r in range(gram.rows):
            combiner[r] = where(longer, gram[r, s], combiner[r])
    unit_length(combiner)


@kernel
def climb(arena: Arena, combiners: Table, gram: Table, powers: Table, weights: Table) -> None:
    antennas, users = combiners.rows, combiners.columns
    amplitudes, prices, place = reals(arena, users, 1), reals(arena, users, 1), mark(arena)
    for k in range(users):
        amplitudes[k] = sqrt(powers[k])
    for _ in range(CLIMBS):
        heard, uplink = complexes(arena, users * antennas, users), complexes(arena, users, users)
        for k in range(users):
            for row in range(k * antennas, (k + 1) * antennas):
                for i in range(users):
                    total = zero(gram)
                    for s in range(antennas):
                        total += gram[row, i * antennas + s] * combiners[s, i]
                    heard[row, i] = total * (amplitudes[k] * amplitudes[i])
            combine(part(heard, k * antennas, (k + 1) * antennas), column(combiners, k), part(uplink, k, k + 1))
        errors = identity(complexes(arena, users, users))
        solve_loaded(uplink, fill(reals(arena, users, 1), 1), errors)
        filtered = product(heard, users, errors, complexes(arena, heard.rows, users))
        for k in range(users):
            prices[k] = weights[k] / (real(errors[k, k]) + TINY)
        for k in range(users):
            _step(arena, part(filtered, k * antennas, (k + 1) * antennas), errors, prices, k, column(combiners, k))
        release(arena, place)


@kernel
def _step(arena: Arena, filtered: Table, errors: Table, prices: Table, user: int, combiner: Table) -> None:
    """One climb of a user's `combiner`, from its rows `filtered` [R,K], which are used up."""
    antennas, users, own_error = filtered.rows, filtered.columns, real(errors[user, user]) + TINY
    step, along = fill(complexes(arena, antennas, 1), 0), zero(filtered)
    for r in range(antennas):
        own = filtered[r, user] / own_error
        for i in range(users):
            step[r] += filtered[r, i] * errors[i, user] * prices[i]
            filtered[r, i] = (filtered[r, i] - own * errors[user, i]) * sqrt(CAUTION * own_error * prices[i])
        along += conj(combiner[r]) * step[r]
    for r in range(antennas):
        step[r] -= along * combiner[r]
    harm = outer(filtered, filtered, complexes(arena, antennas, antennas))
    solve_loaded(harm, fill(reals(arena, antennas, 1), sqrt(power(along)) + TINY), step)
    for r in range(antennas):
        combiner[r] += step[r]
    unit_length(combiner)
