"""Projection onto the limits on power, leakage, floors and ceilings, by a fixed number of sweeps on its dual."""

from typing import NamedTuple

from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.nqt import SWEEPS
from unfolded_isac.compiled.arena import Arena, complexes, reals
from unfolded_isac.compiled.elementary import clamp
from unfolded_isac.compiled.lanes import conj, maximum, minimum, power, real, sqrt
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.linear import column_power, product, scale_column, subtract_adjoint
from unfolded_isac.compiled.mirror.subspace import Scene, toward
from unfolded_isac.compiled.tables import Table, block, column, column_sum, fill, zero


class Limits(NamedTuple):
    power: Table  # [C]
    most: Table  # [L,C]
    least: Table  # [L,C]
    ceiling: Table  # [S]


@kernel
def overlaps(arena: Arena, scene: Scene) -> Table:
    """a aᴴ for the beams, and below it the same in the null space for n; or nothing, where the rows are many.

    With few rows, a sweep by these is cheaper than one that forms the columns.
    """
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
    arena: Arena, scene: Scene, gram: Table, point: Table, duals: Table, limits: Limits, step: Table, out: Table
) -> None:
    """Sweep `duals`, and put the projection of `point` in `out`."""
    users, size, a = scene.users, scene.size, toward(scene, scene.size)
    scales, fields, base = (
        reals(arena, users + 1, 1),
        complexes(arena, size, users + 1),
        complexes(arena, size, users + 1),
    )
    lengths = reals(arena, users + 1, 1)
    fill(block(point, 0, min(users, out.rows), users, 1), 0)
    if gram.rows:
        product(a, users, point, base)
        for c in range(users + 1):
            lengths[c] = column_power(point, c)
    for left in range(SWEEPS if size else 0, -1, -1):
        if left and gram.rows:
            subtract_adjoint(base, block(gram, 0, size, 0, size), size, block(duals, 0, size, 0, users), fields)
            subtract_adjoint(
                column(base, users), block(gram, size, size, 0, size), size, column(duals, users), column(fields, users)
            )
            for c in range(users + 1):
                spent = lengths[c]
                for s in range(size):
                    spent -= real(conj(duals[s, c]) * (base[s, c] + fields[s, c]))
                scales[c] = maximum(spent, 0)
        else:
            subtract_adjoint(point, a, users, duals, out)
            fill(block(out, 0, min(users, out.rows), users, 1), 0)
            for c in range(users + 1):
                scales[c] = column_power(out, c)
            if left:
                product(a, users, out, fields)
        if scene.pooled:
            fill(scales, column_sum(scales))
        for c in range(users + 1):
            scales[c] = sqrt(minimum((limits.power[c] + FLOOR**2) / (scales[c] + FLOOR), 1))
        if left:
            _sweep(fields, scales, duals, limits, step)
    for c in range(users + 1):
        scale_column(out, c, scales[c])


@kernel
def _sweep(fields: Table, scales: Table, duals: Table, limits: Limits, step: Table) -> None:
    lit = limits.most.rows
    for s in range(duals.rows):
        inverse, total = 1 / step[s], zero(step)
        for c in range(duals.columns):
            shifted = fields[s, c] * scales[c] + duals[s, c] * inverse
            reached = power(shifted) + FLOOR
            if s < lit:
                shifted *= step[s] * (1 - sqrt(clamp(reached, limits.least[s, c], limits.most[s, c]) / reached))
            duals[s, c], total = shifted, total + reached
        if s >= lit:
            factor = step[s] * (1 - sqrt(minimum(limits.ceiling[s - lit] / total, 1)))
            for c in range(duals.columns):
                duals[s, c] *= factor
