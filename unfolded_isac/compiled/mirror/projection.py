"""Projection onto the limits on power, leakage, floors and ceilings, by a fixed number of sweeps on its dual."""

from typing import NamedTuple

from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.nqt import SWEEPS
from unfolded_isac.compiled.arena import Arena, complexes, reals
from unfolded_isac.compiled.elementary import clamp
from unfolded_isac.compiled.lanes import minimum, power, sqrt
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.linear import column_power, product, scale_column, subtract_adjoint
from unfolded_isac.compiled.mirror.subspace import Scene, toward
from unfolded_isac.compiled.tables import Table, block, column_sum, fill, zero


class Limits(NamedTuple):
    power: Table  # [C]
    most: Table  # [L,C]
    least: Table  # [L,C]
    ceiling: Table  # [S]


@kernel
def project(arena: Arena, scene: Scene, point: Table, duals: Table, limits: Limits, step: Table, out: Table) -> None:
    """Sweep `duals`, and put the projection of `point` in `out`."""
    scales, fields = reals(arena, out.columns, 1), complexes(arena, duals.rows, duals.columns)
    for left in range(SWEEPS if scene.size else 0, -1, -1):
        _columns(scene, point, duals, limits.power, out, scales)
        if left:
            _sweep(product(toward(scene, duals.rows), scene.users, out, fields), scales, duals, limits, step)
    for c in range(out.columns):
        scale_column(out, c, scales[c])


@kernel
def _columns(scene: Scene, point: Table, duals: Table, budget: Table, out: Table, scales: Table) -> None:
    """The columns, and the scales that would bring them within their power limits."""
    subtract_adjoint(point, toward(scene, duals.rows), scene.users, duals, out)
    fill(block(out, 0, min(scene.users, out.rows), scene.users, 1), 0)
    for c in range(out.columns):
        scales[c] = column_power(out, c)
    if scene.pooled:
        fill(scales, column_sum(scales))
    for c in range(out.columns):
        scales[c] = sqrt(minimum((budget[c] + FLOOR**2) / (scales[c] + FLOOR), 1))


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
