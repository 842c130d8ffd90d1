"""Receivers with several antennas: the best combiner of a user or a listener, and what is heard behind it."""

from unfolded_isac.compiled.arena import Arena, complexes, mark, release
from unfolded_isac.compiled.lanes import Lane, conj, convert, imag, make_complex, maximum, real, sqrt, where
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.linear import column_power, product, row_power, scale_column
from unfolded_isac.compiled.tables import Table, columns, fill, tiny, zero


@kernel
def whitening(arena: Arena, disturbances: Table, noise_power: Lane) -> Table:
    """T⁻¹ [R,R], lower triangular, for `disturbances` [R,D] and σ². It is Gram-Schmidt on the rows of [F, σ I]."""
    antennas, count, amplitude = disturbances.rows, disturbances.columns, sqrt(noise_power)
    rows = fill(complexes(arena, antennas, count + antennas), 0)
    for r in range(antennas):
        for d in range(count):
            rows[r, d] = disturbances[r, d]
        rows[r, count + r] = amplitude
        for earlier in range(r):
            overlap = zero(rows)
            for d in range(count + earlier + 1):
                overlap += rows[r, d] * conj(rows[earlier, d])
            for d in range(count + earlier + 1):
                rows[r, d] -= overlap * rows[earlier, d]
        unit = 1 / sqrt(row_power(rows, r, 0))
        for d in range(count + r + 1):
            rows[r, d] *= unit
    inverse = columns(rows, count, count + antennas)
    for r in range(antennas):
        scale_column(inverse, r, 1 / amplitude)
    return inverse


@kernel
def best_combiners(arena: Arena, signals: Table, disturbances: Table, noise_power: Lane) -> tuple[Table, Table]:
    """C⁻¹ g [R,·] for each column g of `signals`; and T⁻¹ g, whose power is the SINR behind it."""
    inverse = whitening(arena, disturbances, noise_power)
    white = product(inverse, 0, signals, complexes(arena, signals.rows, signals.columns))
    combiners = fill(complexes(arena, signals.rows, signals.columns), 0)
    for r in range(signals.rows):
        for s in range(r + 1):
            for c in range(signals.columns):
                combiners[s, c] += conj(inverse[r, s]) * white[r, c]
    return combiners, white


@kernel
def eavesdrop(arena: Arena, fields: Table, noise_power: Lane, overheard: Table, masking: Table) -> None:
    """Set a listener's SINR and masking [1,K] for each beam, from the `fields` [R,K+D] at its antennas."""
    users, place = overheard.columns, mark(arena)
    beams, noise = columns(fields, 0, users), columns(fields, users, fields.columns)
    combiners, white = best_combiners(arena, beams, noise, noise_power)
    for k in range(users):
        overheard[0, k], own_noise = column_power(white, k), noise_power * column_power(combiners, k)
        masking[0, k] = noise_power * (overheard[0, k] + tiny(fields)) / (own_noise + tiny(fields))
    release(arena, place)


@kernel
def mmse_combiner(arena: Arena, fields: Table, user: int, noise_power: Lane, combiner: Table) -> None:
    """Set a user's `combiner` [R,1] from the `fields` [R,K] of the beams, which are used up."""
    place, wanted = mark(arena), complexes(arena, fields.rows, 1)
    for r in range(fields.rows):
        wanted[r], fields[r, user] = fields[r, user], 0
    found = best_combiners(arena, wanted, fields, noise_power)[0]
    for r in range(fields.rows):
        combiner[r] = found[r]
    unit_length(combiner)
    release(arena, place)


@kernel
def unit_length(combiner: Table) -> None:
    """Bring a `combiner` [R,1] to length 1. One that is 0 becomes the first antenna."""
    largest = real(zero(combiner))
    for r in range(combiner.rows):
        largest = maximum(largest, maximum(abs(real(combiner[r])), abs(imag(combiner[r]))))
    for r in range(combiner.rows):
        first_antenna = make_complex(convert(r == 0, combiner), 0)
        combiner[r] = where(largest > tiny(combiner), combiner[r] / largest, first_antenna)
    scale_column(combiner, 0, 1 / sqrt(column_power(combiner, 0)))


@kernel
def combine(rows: Table, combiner: Table, out: Table) -> None:
    """out [1,·] = uᴴ rows, for the `combiner` u [R,1]."""
    for m in range(rows.columns):
        total = zero(out)
        for r in range(rows.rows):
            total += conj(combiner[r]) * rows[r, m]
        out[0, m] = total
