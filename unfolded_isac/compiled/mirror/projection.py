"""Projection onto the limits on power, leakage, floors and ceilings, by a fixed number of sweeps on its dual."""

from typing import NamedTuple

from unfolded_isac.algorithm.loads import SMALL
from unfolded_isac.algorithm.nqt import SWEEPS
from unfolded_isac.compiled.arena import Arena, complexes, reals
from unfolded_isac.compiled.elementary import clamp
from unfolded_isac.compiled.lanes import conj, maximum, minimum, power, real, sqrt
from unfolded_isac.compiled.linking import GENERAL, kernel
from unfolded_isac.compiled.mirror.groups import noise_beams, rows_of
from unfolded_isac.compiled.mirror.linear import column_power, product, scale_column, subtract_adjoint
from unfolded_isac.compiled.mirror.subspace import Scene, silence_at_users
from unfolded_isac.compiled.tables import Table, column, column_sum, columns, fill, part, zero


class Limits(NamedTuple):
    power: Table  # [K+1]
    most: Table  # [L,K+1]
    least: Table  # [L,K+1]
    ceiling: Table  # [S]


@kernel
def overlaps(arena: Arena, scene: Scene) -> Table:
    """a aᴴ for the beams, and below it the same in the null space for n; or nothing, where rows are many or change.

    With few rows, a sweep by these is cheaper than one that forms the columns.
    """
    if GENERAL:
        return complexes(arena, 0, 0)
    size, users = scene.size * (scene.size < scene.rows.columns), scene.users
    gram = fill(complexes(arena, 2 * size, size), 0)
    for i in range(size):
        for j in range(size):
            for m in range(min(users + min(i, j) + 1, scene.rows.columns)):
                gram[i + size * (m >= users), j] += scene.rows[users + i, m] * conj(scene.rows[users + j, m])
            gram[i, j] += gram[size + i, j]
    return gram


@kernel
def project(
    arena: Arena,
    scene: Scene,
    whitened: Table,
    gram: Table,
    point: Table,
    duals: Table,
    limits: Limits,
    steps: Table,
    out: Table,
) -> None:
    """Sweep `duals`, and put the projection of `point` in `out`. `steps` [L+S,2] are the beams' and the noise's."""
    users, size, count, lead = scene.users, duals.rows, out.columns, scene.users + scene.lead
    a, scales, lengths = part(scene.rows, users, users + size), reals(arena, users + 1, 1), reals(arena, users + 1, 1)
    fields, base = complexes(arena, size, count), complexes(arena, size, count)
    silence_at_users(scene, point)
    if not GENERAL and gram.rows:
        product(a, lead, point, base)
        for c in range(count):
            lengths[c] = column_power(point, c)
    for left in range(SWEEPS if size else 0, -1, -1):
        if not GENERAL and left and gram.rows:
            subtract_adjoint(base, part(gram, 0, size), size, columns(duals, 0, users), fields)
            subtract_adjoint(
                column(base, users), part(gram, size, 2 * size), size, column(duals, users), column(fields, users)
            )
            for c in range(count):
                spent = lengths[c]
                for s in range(size):
                    spent -= real(conj(duals[s, c]) * (base[s, c] + fields[s, c]))
                scales[c] = maximum(spent, 0)
        else:
            # The beams are read along the whitened rows, and the noise along the rows as they are.
            beams, along = users if GENERAL else count, part(whitened, users, users + size)
            noise = columns(out, beams, count)
            subtract_adjoint(point, along, lead, columns(duals, 0, beams), out)
            if GENERAL:
                subtract_adjoint(columns(point, beams, count), a, lead, columns(duals, beams, count), noise)
            silence_at_users(scene, out)
            fill(scales, 0)
            for c in range(count):
                scales[min(c, users)] += column_power(out, c)
            if left:
                product(along, lead, columns(out, 0, beams), fields)
            if GENERAL and left:
                product(a, lead, noise, columns(fields, beams, count))
        if scene.pooled:
            fill(scales, column_sum(scales))
        for c in range(users + 1):
            scales[c] = sqrt(minimum((limits.power[c] + SMALL**2) / (scales[c] + SMALL), 1))
        if left:
            _sweep(scene, fields, scales, duals, limits, steps)
    for c in range(count):
        scale_column(out, c, scales[min(c, users)])


@kernel
def _sweep(scene: Scene, fields: Table, scales: Table, duals: Table, limits: Limits, steps: Table) -> None:
    users, lit, flags = scene.users, scene.lit, scene.flags
    for s in range(scene.size):
        total, of_beams = zero(steps), 1 / steps[s, 0]
        of_noise = 1 / steps[s, 1] if GENERAL else of_beams
        for c in range(users + 1):
            own_columns = range(c, c + (1 if c < users else noise_beams(flags)))
            inverse, reached = of_beams if c < users else of_noise, zero(steps) + SMALL
            for row in rows_of(flags, users + s):
                for d in own_columns:
                    shifted = duals[row - users, d] = (
                        fields[row - users, d] * scales[c] + duals[row - users, d] * inverse
                    )
                    reached += power(shifted)
            total += reached
            if s < lit:
                factor = steps[s, int(c == users)] * (
                    1 - sqrt(clamp(reached, limits.least[s, c], limits.most[s, c]) / reached)
                )
                for row in rows_of(flags, users + s):
                    for d in own_columns:
                        duals[row - users, d] *= factor
        if s >= lit:
            factor = steps[s, 0] * (1 - sqrt(minimum(limits.ceiling[s - lit] / total, 1)))
            for row in rows_of(flags, users + s):
                for c in range(duals.columns):
                    duals[row - users, c] *= factor
